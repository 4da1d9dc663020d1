//! Checks of links between sites.

use link::Counter;
use router_links::report::{Link, Refused};

use super::finding::{Finding, Level};

const KEYS: &str =
    "put the same router key in both key files, and run `afspctl reload` at both ends";
const FULL: &str =
    "narrow the far site's filters, raise `rate`, or name what matters in `[[reliable]]`";

/// Counters that should stay at 0, each with a remedy.
const CHECKS: [(Counter, Level, &str); 12] = [
    (
        Counter::NotAllowed,
        Level::Note,
        "widen `allow`, if they may leave; a test on a field that a record lacks is false there",
    ),
    (Counter::Replaced, Level::Note, FULL),
    (Counter::Congested, Level::Fault, FULL),
    (Counter::Down, Level::Note, "see the log for why it went down"),
    (Counter::Path, Level::Note, "name what must not be lost in `[[reliable]]`, on every router"),
    (
        Counter::ReliableFull,
        Level::Fault,
        "narrow `[[reliable]]` or give it a `deadline`, or raise `rate`",
    ),
    (
        Counter::Deadline,
        Level::Fault,
        "lengthen the other site's `deadline`; each repair takes a round trip",
    ),
    (Counter::Reset, Level::Fault, "use `afspctl reload` there, which keeps links up"),
    (Counter::Incomplete, Level::Fault, "look for loss between the sender and this router"),
    (
        Counter::Device,
        Level::Fault,
        "see that afspd is not starved of CPU, or narrow the far site's filters",
    ),
    (Counter::NoChannel, Level::Fault, "give the channel the same `address` at both ends"),
    (Counter::Malformed, Level::Fault, "upgrade the older of the two routers"),
];

pub fn check(link: &Link) -> Vec<Finding> {
    let mut findings = vec![state(link)];
    if link.transport.as_deref() == Some("tls") {
        let text = "it runs over TCP, where each lost packet delays all that follow";
        let remedy = "let UDP reach the listening port, with an MTU of 1,228 or more (IPv6: 1,248)";
        findings.push(Finding::note("link-tcp", &link.name, text, remedy));
    }
    if let Some(Refused { count, last_from, last_reason }) = &link.refused {
        let text = format!(
            "connections refused: {count}; the last from {}: {last_reason}",
            last_from.ip()
        );
        let remedy =
            if last_reason.contains("key") { KEYS } else { "connect some sites to another router" };
        findings.push(Finding::fault("link-refused", &link.name, text, remedy));
    }
    findings.extend(drops(link));
    findings
}

pub fn drops(link: &Link) -> impl Iterator<Item = Finding> {
    CHECKS.into_iter().filter(|it| link.count(it.0) > 0).map(|(counter, level, remedy)| {
        let text =
            format!("`{}` is {}. {}", counter.name(), link.count(counter), counter.meaning());
        Finding::note(counter.name(), &link.name, text, remedy).at(level)
    })
}

fn state(link: &Link) -> Finding {
    let Some(problem) = &link.problem else {
        return Finding::ok("link", &link.name, link.summary());
    };
    let remedy = match (&link.connect, link.listen) {
        _ if problem.contains("key") => KEYS.into(),
        (Some(address), _) => format!(
            "see that afspd listens at {address}, and that firewalls pass UDP or TCP to there"
        ),
        (None, None) => "read afspd's log, and restart it".into(),
        (_, Some(address)) => {
            let port = address.port();
            format!(
                "run `afspctl doctor` at the other site, and see that firewalls pass UDP or TCP to port {port} here"
            )
        }
    };
    Finding::fault("link-down", &link.name, link.summary(), remedy)
}
