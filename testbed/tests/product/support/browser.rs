//! Headless Chromium, driven through the pipe of its DevTools protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use testbed::{Node, PATIENCE};

use super::eventually;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync --remote-debugging-pipe";

/// Several at once would starve each other on a small machine.
static TURN: Mutex<()> = Mutex::new(());

/// One tab.
pub struct Browser {
    child: Child,
    messages: mpsc::Receiver<Value>,
    session: Option<Value>,
    serial: u64,
    /// What the tab has reported unasked.
    events: Vec<Value>,
    _turn: MutexGuard<'static, ()>,
}

impl Browser {
    /// Runs in a node's namespace, from which nothing outside can be reached.
    pub fn open(node: Node, url: &str) -> Result<Self> {
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let mut command = node.command("sh");
        command.args(["-c", r#"exec "$@" 3<&0 4>&1 </dev/null >/dev/null"#, "sh"]);
        command.arg(env::var_os("CHROMIUM").unwrap_or("chromium".into()));
        command.args(FLAGS.split_whitespace());
        // It refuses to start as root otherwise.
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}.browser", node.run_dir().display()));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.process_group(0).spawn()?;

        let (output, (sender, messages)) = (child.stdout.take().unwrap(), mpsc::channel());
        thread::spawn(move || {
            let texts = BufReader::new(output).split(0).map_while(Result::ok);
            texts.flat_map(|text| serde_json::from_slice(&text)).try_for_each(|it| sender.send(it))
        });
        let mut browser =
            Self { child, messages, session: None, serial: 0, events: Vec::new(), _turn };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}))?;
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", attach)?["sessionId"].take());
        let size = json!({"width": 1280, "height": 760, "deviceScaleFactor": 1, "mobile": false});
        browser.call("Emulation.setDeviceMetricsOverride", size)?;
        for domain in ["Runtime.enable", "Network.enable"] {
            browser.call(domain, json!({}))?;
        }
        browser.call("Page.navigate", json!({"url": url}))?;
        browser.wait_for_text("link", "Live")?;
        Ok(browser)
    }

    pub fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.serial += 1;
        let mut request = json!({"id": self.serial, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        write!(self.child.stdin.as_ref().unwrap(), "{request}\0")?;
        loop {
            let message = self.messages.recv_timeout(2 * PATIENCE);
            let mut message = message.context("Chromium does not answer; is it installed?")?;
            if message["id"] == self.serial {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }

    /// The value of some JavaScript, awaited.
    pub fn run(&mut self, script: &str) -> Result<Value> {
        let params = json!({"expression": script, "awaitPromise": true, "returnByValue": true});
        let mut outcome = self.call("Runtime.evaluate", params)?;
        ensure!(outcome["exceptionDetails"].is_null(), "{script}: {}", outcome["exceptionDetails"]);
        Ok(outcome["result"]["value"].take())
    }

    /// What a reader sees in an element.
    pub fn text(&mut self, id: &str) -> Result<String> {
        let text = self.run(&format!("document.getElementById('{id}')?.innerText"))?;
        Ok(super::squeeze(text.as_str().unwrap_or_default()).trim().into())
    }

    pub fn wait_for_text(&mut self, id: &str, part: &str) -> Result<()> {
        let outcome =
            eventually(&format!("`{part}` in #{id}"), || Ok(self.text(id)?.contains(part)));
        outcome.with_context(|| format!("it has {:?}; {:?}", self.text(id), self.faults()))
    }

    /// Picks from a list by the label.
    pub fn choose(&mut self, id: &str, label: &str) -> Result<()> {
        self.run(&format!(
            "{{ const list = document.getElementById('{id}');
                list.value = [...list.options].find((it) => it.text === '{label}').value;
                list.dispatchEvent(new Event('change'));
                new Promise((resume) => setTimeout(resume)) }}"
        ))
        .map(drop)
    }

    /// How many pixels of a canvas have one of the page's colours.
    pub fn pixels(&mut self, id: &str, colour: &str) -> Result<u64> {
        let count = self.run(&format!(
            "{{ const canvas = document.getElementById('{id}');
                const hex = getComputedStyle(canvas).getPropertyValue('--{colour}');
                const parts = [1, 3, 5].map((at) => parseInt(hex.substr(at, 2), 16));
                const data = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data;
                let count = 0;
                for (let at = 0; at < data.length; at += 4)
                    count += data[at + 3] > 100 && parts.every((part, k) => Math.abs(data[at + k] - part) < 6);
                count }}"
        ))?;
        count.as_u64().context("no count")
    }

    pub fn wait_for_colour(&mut self, id: &str, colour: &str) -> Result<()> {
        eventually(&format!("{colour} in #{id}"), || Ok(self.pixels(id, colour)? > 10))
    }

    /// Saves a picture as `target/tmp/NAME.png`.
    pub fn screenshot(&mut self, name: &str) -> Result<()> {
        let picture = self.call("Page.captureScreenshot", json!({}))?;
        let bytes = base64::prelude::BASE64_STANDARD.decode(picture["data"].as_str().unwrap())?;
        Ok(fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png")), bytes)?)
    }

    /// The exceptions that nothing caught, and the requests to anywhere but loopback.
    pub fn faults(&self) -> Vec<String> {
        let is_fault = |event: &&Value| match event["params"]["request"]["url"].as_str() {
            Some(url) => !url.starts_with("http://127.0.0.1:"),
            None => event["method"] == "Runtime.exceptionThrown",
        };
        self.events.iter().filter(is_fault).map(Value::to_string).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
