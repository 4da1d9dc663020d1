//! Writing tables and plots into `docs/reference/performance.md`, between its markers.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use plotters::prelude::*;

pub struct Report {
    /// The folder of the docs, unless results are only printed.
    pub docs: Option<PathBuf>,
}

/// `1234567` as `1,234,567`.
pub fn count(value: f64) -> String {
    let digits = format!("{value:.0}");
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

impl Report {
    pub fn text(&self, name: &str, text: &str) -> Result<()> {
        println!("\n{text}\n");
        let Some(path) = self.docs.as_ref().map(|docs| docs.join("performance.md")) else {
            return Ok(());
        };
        let (page, start) = (fs::read_to_string(&path)?, format!("<!-- {name} -->"));
        let parts = page
            .split_once(&start)
            .and_then(|(before, rest)| Some((before, rest.split_once("<!-- end -->")?.1)));
        let (before, after) =
            parts.with_context(|| format!("{} has no place for {name}", path.display()))?;
        Ok(fs::write(&path, format!("{before}{start}\n{text}\n<!-- end -->{after}"))?)
    }

    pub fn table(&self, name: &str, header: &[&str], rows: &[Vec<String>]) -> Result<()> {
        let rule = format!("|---|{}", "--:|".repeat(header.len() - 1));
        let lines = [format!("| {} |", header.join(" | ")), rule];
        let lines: Vec<_> = lines
            .into_iter()
            .chain(rows.iter().map(|row| format!("| {} |", row.join(" | "))))
            .collect();
        self.text(name, &lines.join("\n"))
    }

    /// A table of measures and their results.
    pub fn figures(&self, name: &str, rows: &[(&str, String)]) -> Result<()> {
        let rows: Vec<_> =
            rows.iter().map(|(measure, result)| vec![(*measure).into(), result.clone()]).collect();
        self.table(name, &["Measure", "Result"], &rows)
    }

    /// Nanoseconds a packet against the number of boxes, a line for each contestant.
    pub fn plot(&self, lines: &[(String, Vec<(f64, f64)>)]) -> Result<()> {
        let Some(path) = self.docs.as_ref().map(|docs| docs.join("performance.svg")) else {
            return Ok(());
        };
        let top = lines.iter().flat_map(|line| &line.1).map(|point| point.1).fold(0.0, f64::max);
        let canvas = SVGBackend::new(&path, (800, 440)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&canvas);
        let chart = chart.margin(16).margin_right(36).x_label_area_size(44).y_label_area_size(68);
        let mut chart = chart.build_cartesian_2d((10.0..1e6).log_scale(), 0.0..top * 1.05)?;
        let (label, font) = (|value: &f64| count(*value), ("sans-serif", 15));
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("Boxes").y_desc("Nanoseconds a packet").label_style(font).max_light_lines(0);
        mesh.x_label_formatter(&label).y_label_formatter(&label).draw()?;
        let colours =
            [0x0072b2, 0x56b4e9, 0x000000, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x999999u32]
                .map(u32::to_be_bytes);
        for ((name, points), [_, red, green, blue]) in lines.iter().zip(colours) {
            let style = RGBColor(red, green, blue).stroke_width(2);
            let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .label_font(font)
            .background_style(WHITE)
            .draw()?;
        Ok(canvas.present()?)
    }
}
