//! What inheritance costs a packet.

use anyhow::Result;
use bench::workload::{Shape, Workload};
use testbed::Config;

use super::rig::{Contestant, Rig};
use super::{PATHS, RECORDS, frames, in_kernel, median, race, ratio};
use crate::report::{Report, count};

pub fn run(report: &Report) -> Result<()> {
    let workload = Workload::new(Shape::Disjoint, 10_000, RECORDS);
    let (frames, mut rows) = (frames(&workload), Vec::new());
    for path in PATHS {
        let inheriting = Config::default().append("inherit = true");
        let mut off = Rig::new(Contestant::Afspd(path), &workload)?;
        let mut on = Rig::with_config(Contestant::Afspd(path), &workload, inheriting)?;
        let times = race(&mut [&mut off, &mut on], &frames)?;
        let [without, with] = in_kernel([&mut off, &mut on], &frames)?;
        rows.push(vec![
            ["Native XDP", "Generic XDP", "TC"][path as usize].into(),
            count(median(&times[0])),
            format!("{} ({:.2}×)", count(median(&times[1])), ratio(&times[1], &times[0])),
            count(median(&without)),
            count(median(&with)),
        ]);
    }
    let header = ["Path", "Off", "On", "In the programs, off", "The same, on"];
    report.table("inherit-cost", &header, &rows)
}
