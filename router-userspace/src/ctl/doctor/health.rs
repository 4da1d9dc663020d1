//! The troubles that the daemon has found by itself.

use router_common::counters::Counter;

use super::Snapshot;
use super::finding::{Finding, Level};
use crate::control::{Alert, Queue};

/// A queue that drops less than one in so many is doing its job for other traffic, such as TCP.
const TOLERATED: u64 = 1000;

pub fn check(Snapshot { health, counters, .. }: &Snapshot) -> Vec<Finding> {
    let level = |is_fault| if is_fault { Level::Fault } else { Level::Note };
    let alert = |Alert { check, subject, text, remedy, is_fault, .. }: &Alert| {
        Finding::note(check, subject, text, remedy).at(level(*is_fault))
    };
    let mut findings = Vec::from_iter(health.alerts.iter().map(alert));
    for Queue { interface, qdisc, dropped } in health.queues.iter().filter(|it| it.dropped > 0) {
        let rows = counters.iter().filter(|row| row.interface == *interface);
        let sent: u64 = rows.map(|row| row.get(Counter::Sent)).sum();
        let text = format!(
            "its `{qdisc}` queue dropped {dropped} packets, of any traffic, while afspd gave it {sent}"
        );
        let is_fault = sent > 0 && *dropped > sent / TOLERATED;
        findings
            .push(Finding::note("queue-drops", interface, text, Queue::REMEDY).at(level(is_fault)));
    }
    findings
}
