//! Laying out `show joins`.

use super::table;
use crate::joins::report::{Interface, Join, Report};

pub fn render(Report { interfaces, joins, left_out }: Report) -> String {
    if interfaces.is_empty() {
        return "No joins are tracked: no interface is up, no channel has a group, or this is a host."
            .into();
    }
    let header = ["Interface", "Protocol", "Querier", "Joins", "Joined as an uplink"];
    let mut parts = vec![table(header, interfaces.into_iter().map(interface))];
    parts.push(match joins.is_empty() {
        true => "No host has joined a channel's group.".into(),
        false => table(
            ["Interface", "Channel", "Group", "Host", "MAC", "Protocol", "Effect"],
            joins.into_iter().map(join),
        ),
    });
    parts.extend((left_out > 0).then(|| format!("... {left_out} more")));
    parts.join("\n\n")
}

fn interface(row: Interface) -> [String; 5] {
    let querier = match row.querier {
        Some(_) if row.is_querier => "this router".into(),
        Some(address) => address.to_string(),
        None => "none heard".into(),
    };
    let drawn = match &row.drawn[..] {
        [] => if row.uplink { "nothing" } else { "-" }.into(),
        groups => Vec::from_iter(groups.iter().map(ToString::to_string)).join("\n"),
    };
    let trust = if row.trust_joins { "trusted" } else { "not trusted" };
    [row.interface, row.protocol, querier, trust.into(), drawn]
}

fn join(Join { interface, channel, group, host, mac, protocol, meaning, .. }: Join) -> [String; 7] {
    let mac = mac.unwrap_or("-".into());
    [interface, channel, group.to_string(), host.to_string(), mac, protocol, meaning]
}
