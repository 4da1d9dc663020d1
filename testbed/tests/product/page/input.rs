//! A user's hands: real events of the mouse, keyboard and touch screen, on the plot.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::eventually;

impl Browser {
    /// The value of some JavaScript, in which `plot` is the page's plot.
    pub fn plot(&mut self, script: &str) -> Result<Value> {
        self.run(&format!("import('./scene.js').then(({{ plot }}) => {script})"))
    }

    /// The middle of the view, and its size across and up.
    pub fn view(&mut self) -> Result<[f64; 4]> {
        let script = "(({ x, y, dx, dy, width, height }) => [x, y, dx * width, dy * height])";
        eventually("a view", || Ok(self.plot("plot.view !== null")? == true))?;
        Ok(serde_json::from_value(self.plot(&format!("{script}(plot.view)"))?)?)
    }

    /// Where in the window a place of the plot is.
    pub fn pixel(&mut self, [x, y]: [f64; 2]) -> Result<[f64; 2]> {
        let place = self.plot(&format!(
            "(({{ left, top }}) => [left + plot.view.column({x}), top + plot.view.row({y})])
                (plot.canvas.getBoundingClientRect())"
        ))?;
        Ok(serde_json::from_value(place)?)
    }

    pub fn hover(&mut self, [x, y]: [f64; 2]) -> Result<()> {
        self.call("Input.dispatchMouseEvent", json!({"type": "mouseMoved", "x": x, "y": y}))
            .map(drop)
    }

    /// Clicks the first element that a selector finds.
    pub fn click(&mut self, selector: &str) -> Result<()> {
        let place = self.run(&format!(
            "{{ const element = document.querySelector({selector:?});
                element.scrollIntoView({{ block: 'nearest' }});
                const {{ x, y, width, height }} = element.getBoundingClientRect();
                [x + width / 2, y + height / 2] }}"
        ))?;
        ["mousePressed", "mouseReleased"].into_iter().try_for_each(|kind| {
            let event =
                json!({"type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event).map(drop)
        })
    }

    pub fn press(&mut self, key: &str) -> Result<()> {
        ["keyDown", "keyUp"].into_iter().try_for_each(|kind| {
            self.call("Input.dispatchKeyEvent", json!({"type": kind, "key": key})).map(drop)
        })
    }

    /// Puts fingers down, moves them and lifts them.
    pub fn touch(&mut self, from: &[[f64; 2]], to: &[[f64; 2]]) -> Result<()> {
        for (kind, places) in [("touchStart", from), ("touchMove", to), ("touchEnd", &[])] {
            let points =
                places.iter().zip(0..).map(|([x, y], id)| json!({"x": x, "y": y, "id": id}));
            let event = json!({"type": kind, "touchPoints": Vec::from_iter(points)});
            self.call("Input.dispatchTouchEvent", event)?;
        }
        Ok(())
    }

    pub fn become_phone(&mut self) -> Result<()> {
        let size = json!({"width": 320, "height": 640, "deviceScaleFactor": 2, "mobile": true});
        self.call("Emulation.setDeviceMetricsOverride", size)?;
        self.call("Emulation.setTouchEmulationEnabled", json!({"enabled": true})).map(drop)
    }

    /// The labels of the axis across (0) or up (1).
    pub fn labels(&mut self, axis: usize) -> Result<Vec<String>> {
        Ok(serde_json::from_value(self.plot(&format!("plot.labels[{axis}]"))?)?)
    }

    /// What a list has chosen.
    pub fn chosen(&mut self, id: &str) -> Result<String> {
        let text =
            self.run(&format!("document.getElementById('{id}')?.selectedOptions[0]?.text"))?;
        Ok(text.as_str().unwrap_or_default().into())
    }

    /// One cell of the row of an interface, or of `ROUTER to ROUTER`, by the heading of its column.
    pub fn figure(&mut self, interface: &str, heading: &str) -> Result<String> {
        let text = self.run(&format!(
            "[...document.querySelectorAll('#network tbody tr')]
                .find(({{ cells: [a, b] }}) => [a.innerText, `${{a.firstChild.data}} ${{b.innerText}}`].includes('{interface}'))
                ?.querySelector('[data-label=\"{heading}\"]')?.innerText.trim() ?? ''"
        ))?;
        text.as_str().map(Into::into).context("no text")
    }

    pub fn wait_for_figure(&mut self, interface: &str, heading: &str, text: &str) -> Result<()> {
        let outcome = eventually(text, || Ok(self.figure(interface, heading)? == text));
        outcome.with_context(|| format!("the table has {:?}", self.text("network")))
    }
}
