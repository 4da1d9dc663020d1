//! Checks for routers that read less of a channel than this one.

use super::finding::Finding;
use crate::control::Status;

pub fn check(status: &Status) -> Vec<Finding> {
    let mut findings = Vec::new();
    for channel in status.router.channels.iter().filter(|channel| channel.settled) {
        for interface in &channel.older_space {
            let text = "a router there has an older edition of the space, so it sends what only a \
                        test of a newer dimension would rule out";
            let (subject, remedy) = (
                format!("{} on {interface}", channel.name),
                "upgrade afspd or the space file there",
            );
            findings.push(Finding::note("older-space", &subject, text, remedy));
        }
        let Some(inheritance) = &channel.inheritance else { continue };
        for interface in &inheritance.uncertain {
            let place =
                if inheritance.not_inheriting.contains(interface) { "there" } else { "beyond it" };
            let text = format!(
                "a router {place} does not inherit, so the voice and emissions that come from \
                 that side pass every test of what they would inherit, and no departures come"
            );
            let (subject, remedy) = (
                format!("{} on {interface}", channel.name),
                "set `inherit = true` on the channel at every router",
            );
            findings.push(Finding::note("inherit-differs", &subject, &text, remedy));
        }
    }
    findings
}
