//! Checks of members' delivery statistics.

use afsp_proto::router::report::Members;

use super::finding::{Finding, Level};

/// Counters that should stay at 0, each with a remedy.
const CHECKS: [(&str, Level, &str); 5] = [
    (
        "missed",
        Level::Fault,
        "lengthen the sender's deadline, have the receiver read faster, or see whether the sender died",
    ),
    (
        "cut_off",
        Level::Fault,
        "have slow receivers read faster or call `set_reliable` to take best effort, and have programs leave before they end",
    ),
    (
        "senders_lost",
        Level::Note,
        "see whether a sender died, and run `afspctl doctor` on each router between it and here",
    ),
    (
        "throttled",
        Level::Note,
        "look for heavy loss on the way to the receivers, or for a host that forges requests",
    ),
    (
        "degraded",
        Level::Fault,
        "add `or class = 4294967295` to the key's `region`, or two more boxes to its `max-boxes`",
    ),
];

pub fn check(Members { channel, interface, statistics }: &Members) -> Vec<Finding> {
    let subject = format!("{channel} on {interface}");
    let describe = |(name, meaning, count)| {
        let (_, level, remedy) = CHECKS.into_iter().find(|it| it.0 == name && count > 0)?;
        let text = format!("members there count {count} as `{name}`. {meaning}");
        Some(Finding::note(name, &subject, text, remedy).at(level))
    };
    statistics.counts().into_iter().filter_map(describe).collect()
}
