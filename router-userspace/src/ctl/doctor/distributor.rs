//! Checks of a distributor.

use distributor::report::{Member, Report};

use super::finding::{Finding, Level};

/// The most members that are named in a finding.
const NAMED: usize = 5;

/// Counters that should stay at 0, each with a remedy.
const CHECKS: [(&str, Level, &str); 7] = [
    ("unreadable", Level::Note, "run `afspctl doctor --capture` on what the senders send"),
    (
        "drop_slow",
        Level::Fault,
        "narrow that member's filter, or give it a faster path or a nearer distributor",
    ),
    (
        "drop_disconnected",
        Level::Note,
        "use reliable delivery for what must outlast a lost connection",
    ),
    (
        "drop_off_tree",
        Level::Note,
        "nothing, unless it keeps rising: then see why a link keeps going down",
    ),
    ("drop_ttl", Level::Fault, "raise the sender's multicast TTL"),
    ("drop_checksum", Level::Fault, "look for a sender or a network card that damages packets"),
    (
        "drop_signalling",
        Level::Note,
        "see that each member signs with a key that is in the key file",
    ),
];

pub fn check(report: &Report, members: &[Member]) -> Vec<Finding> {
    let subject = "distributor";
    let text = format!("it takes members at {}, and has {}", report.listen, report.members);
    let mut findings = vec![Finding::ok("distributor", subject, text)];
    if !report.encrypted && !report.listen.ip().is_loopback() {
        let text = "it has no keys, so anyone who can reach it may send and receive, unencrypted";
        findings.push(Finding::note(
            "distributor-open",
            subject,
            text,
            "give it and its members a key file",
        ));
    }
    if let Some(refused) = &report.refused {
        let (count, from, reason) = (refused.count, refused.last_from.ip(), &refused.last_reason);
        let text = format!("members refused: {count}; the last from {from}: {reason}");
        let remedy = match reason {
            _ if reason.contains("key") => {
                "give the member a key of this key file that may use the channel"
            }
            _ if reason.contains("carry") => "give the member and the distributor the same channel",
            _ if reason.contains("already") => "start another distributor, and link the two",
            _ => "upgrade the older of the two, or see what else connects to this port",
        };
        findings.push(Finding::fault("member-refused", subject, text, remedy));
    }
    for (name, meaning, count) in report.counters.all().filter(|(.., count)| *count > 0) {
        let Some((_, level, remedy)) = CHECKS.into_iter().find(|it| it.0 == name) else { continue };
        let slow = members.iter().filter(|it| name == "drop_slow" && it.drop_slow > 0).take(NAMED);
        let slow = String::from_iter(
            slow.map(|it| format!("; {} of them for {}", it.drop_slow, it.address)),
        );
        let text = format!("`{name}` is {count}. {meaning}{slow}");
        findings.push(Finding::note(name, subject, text, remedy).at(level));
    }
    for member in members.iter().filter(|it| !it.problems.is_empty()).take(NAMED) {
        let remedy = "change the member's filter or space, or its key's rights";
        findings.push(Finding::fault(
            "member",
            &member.address.to_string(),
            member.problems.join("; "),
            remedy,
        ));
    }
    findings
}
