//! One source address that is in use at two sites.

use std::collections::BTreeMap;
use std::net::IpAddr;

use afsp_proto::ChannelId;
use router_common::counters::Counter;

use super::{Facts, MAX_ALERTS, SILENCE};
use crate::control::Alert;
use crate::dataplane;

/// Further ones wait until others have fallen silent.
const MAX_SOURCES: usize = 16_384;

/// For each channel and source: the interfaces that it has arrived on, with the first time and the
/// last, in nanoseconds.
#[derive(Default)]
pub struct Sources(BTreeMap<(ChannelId, IpAddr), BTreeMap<String, [u64; 2]>>);

impl Sources {
    pub fn check(&mut self, facts: &Facts) -> Vec<Alert> {
        for (port, flow) in facts.arrivals() {
            let Some((channel, time)) = flow.channel else { continue };
            if self.0.len() < MAX_SOURCES || self.0.contains_key(&(channel, flow.source)) {
                let interfaces = self.0.entry((channel, flow.source)).or_default();
                let name = facts.attached[&port].0.clone();
                let [_, last] = interfaces.entry(name).or_insert([time; 2]);
                *last = time.max(*last);
            }
        }
        let oldest = dataplane::now().saturating_sub(SILENCE).as_nanos() as u64;
        self.0.retain(|(channel, _), interfaces| {
            // A sender's packets also arrive on ports that are off the tree.
            let tree = facts.status.router.channels.get(channel.0).filter(|it| it.settled);
            interfaces.retain(|name, [_, last]| {
                *last > oldest && tree.is_some_and(|it| it.forwarding.contains(name))
            });
            !interfaces.is_empty()
        });
        let several = self.0.iter().filter(|(_, interfaces)| interfaces.len() > 1);
        several.filter_map(|(key, it)| alert(facts, *key, it)).take(MAX_ALERTS).collect()
    }
}

fn alert(
    facts: &Facts,
    (channel, source): (ChannelId, IpAddr),
    interfaces: &BTreeMap<String, [u64; 2]>,
) -> Option<Alert> {
    let channel = &facts.settings.channels[channel.0].0;
    // A tagged frame arrives on its trunk, and again on its VLAN's interface.
    let lasting = Vec::from_iter(interfaces.iter().filter(|(name, [first, last])| {
        first < last && facts.count(Some(channel), name, Counter::OfVlan) == 0
    }));
    // A sender that has moved, or whose way here has changed, is not on both at once.
    let shared = lasting.iter().filter(|(name, own)| {
        lasting.iter().any(|(other, it)| other != name && it[0] < own[1] && own[0] < it[1])
    });
    let names = Vec::from_iter(shared.map(|(name, _)| name.as_str()));
    let text = format!(
        "packets of `{channel}` from this one address arrive on {}, so two sites use it; a simulator may take \
         the other's packets for its own, and their fragments may mix",
        names.join(" and ")
    );
    let remedy = "give each site its own subnet, or these hosts different addresses";
    let alert = Alert::new("shared-source", names.first()?, false, text, remedy);
    Some(Alert { subject: source.to_string(), ..alert })
}
