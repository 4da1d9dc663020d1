//! Auditing by a daemon's counters.

use anyhow::{Result, ensure};
use router_common::counters::Counter;

use super::report::{Classes, Report, Row};
use crate::control::{Counters, Request, Status};
use crate::ctl::show::DaemonOptions;

pub struct CounterReader<'a> {
    daemon: &'a DaemonOptions,
    /// The run of the daemon that `start` is from.
    run: (String, u32),
    /// The channels that have been seen with marking on.
    channels: Vec<String>,
    start: Vec<Counters>,
}

impl<'a> CounterReader<'a> {
    pub fn start(daemon: &'a DaemonOptions) -> Result<Self> {
        let Status { router, .. } = daemon.ask(&Request::Status)?;
        let marking = router.channels.into_iter().filter(|channel| channel.marking);
        let channels: Vec<_> = marking.map(|channel| channel.name).collect();
        ensure!(
            !channels.is_empty(),
            "marking is off; switch it on with `afspctl mark CHANNEL on`"
        );
        Ok(Self {
            daemon,
            run: (router.node, router.run),
            channels,
            start: daemon.ask(&Request::Counters)?,
        })
    }

    pub fn report(&self) -> Result<Report> {
        let mut now: Vec<Counters> = self.daemon.ask(&Request::Counters)?;
        let Status { router, .. } = self.daemon.ask(&Request::Status)?;
        ensure!(
            (router.node, router.run) == self.run,
            "afspd has restarted or reloaded, and its counts are gone"
        );
        now.iter_mut().zip(&self.start).for_each(|(row, start)| row.subtract(start));
        let row = |row: &Counters| Row {
            name: format!("{} on {}", row.channel, row.interface),
            classes: Classes::from_fn(|class| row.get(class)),
            bytes: row.get(Counter::SentBytes),
            marked_bytes: row.get(Counter::MarkedBytes),
        };
        let rows = now.iter().filter(|row| self.channels.contains(&row.channel)).map(row);
        let mut report = Report::new(["Channel", "Sent"], rows.collect());
        let ended =
            router.channels.iter().filter(|it| !it.marking && self.channels.contains(&it.name));
        report.remarks.extend(ended.map(|it| format!("Marking of {} was switched off.", it.name)));
        Ok(report)
    }
}
