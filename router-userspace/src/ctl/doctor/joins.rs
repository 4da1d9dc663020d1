//! Checks of IGMP and MLD: missing queriers, and joins with surprising effects.

use std::collections::BTreeMap;

use super::finding::{Finding, Level};
use crate::joins::Reason;
use crate::joins::report::{Interface, Report};

/// By then any querier has been heard, and a switch has forgotten its groups (RFC 3376, 8.4).
const MEMBERSHIP_SECONDS: u64 = 260;

pub fn check(report: &Report, up_seconds: u64) -> Vec<Finding> {
    let level = if up_seconds < MEMBERSHIP_SECONDS { Level::Note } else { Level::Fault };
    let unqueried = report.interfaces.iter().filter(|it| it.querier.is_none() && !it.is_querier);
    let describe = |Interface { interface, protocol, .. }: &Interface| {
        let text = format!(
            "no {protocol} querier has been heard; without one, a snooping switch forgets groups after {MEMBERSHIP_SECONDS} s"
        );
        let remedy = "set `querier = true` on the interface, or turn on the switch's querier";
        Finding::note("no-querier", interface, text, remedy).at(level)
    };
    let mut findings: Vec<_> = unqueried.map(describe).collect();

    // Only the first such join on each interface is reported.
    let mut unexpected = BTreeMap::new();
    for join in &report.joins {
        let (check, effect, remedy) = match join.reason {
            Reason::Untrusted => (
                "join-untrusted",
                "draws nothing, since joins are not trusted here",
                "run `afspctl subscribe` there, or set `trust-joins = true` on the interface",
            ),
            Reason::Suppression => (
                "join-version",
                "draws the whole channel, since in its version it suppresses other hosts' reports",
                "use IGMPv3 or MLDv2 on this link, or set `trust-joins = false`",
            ),
            _ => continue,
        };
        unexpected.entry((&join.interface, check)).or_insert_with(|| {
            let text = format!("the join of {} by {} {effect}", join.group, join.host);
            Finding::note(check, &join.interface, text, remedy)
        });
    }
    findings.extend(unexpected.into_values());
    findings
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_missing_querier_becomes_a_fault_once_it_is_overdue() {
        let lan = json!({"interface": "lan0", "protocol": "IGMPv3", "querier": null,
            "is_querier": false, "trust_joins": true, "uplink": false, "drawn": []});
        let report = json!({"interfaces": [lan], "joins": [], "left_out": 0});
        let report = serde_json::from_value(report).unwrap();
        assert_eq!([10, 300].map(|age| check(&report, age)[0].level), [Level::Note, Level::Fault]);
    }
}
