//! Checks of where sampled packets come from and go to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use afsp_proto::ALL_ROUTERS;
use router_common::counters::Counter;

use super::Snapshot;
use super::finding::{Finding, Level};
use super::sample::Arrival;
use crate::control::{Setup, Status};

/// The most findings of each kind.
const MAX_FINDINGS: usize = 8;

#[derive(Default)]
pub struct Arrivals {
    /// DIS that belongs to no channel, by interface and destination, with its first sender.
    strays: BTreeMap<(String, SocketAddr), IpAddr>,
    /// The interfaces of each channel's tree that each source has arrived on.
    sources: BTreeMap<(String, IpAddr), BTreeSet<String>>,
}

/// The version, PDU type, family and length of a DIS header are each within narrow limits.
fn is_dis(payload: &[u8]) -> bool {
    let Some(&[version, _, pdu, family, _, _, _, _, high, low, _, _]) = payload.first_chunk::<12>()
    else {
        return false;
    };
    (4..=7).contains(&version)
        && (1..=72).contains(&pdu)
        && family <= 13
        && (12..=payload.len()).contains(&u16::from_be_bytes([high, low]).into())
}

impl Arrivals {
    pub fn add(&mut self, arrival: &Arrival, setup: &Setup, status: &Status) {
        let &Arrival { link, source, mut destination, payload } = arrival;
        let Some(interface) =
            status.interfaces.iter().map(|it| &it.name).find(|it| link.is_named(it))
        else {
            return;
        };
        match destination.ip() {
            group if group.is_multicast() => {}
            // A link with no header hands over its unicast too.
            IpAddr::V4(to)
                if !link.is_bare_ip || to.is_broadcast() || link.broadcasts.contains(&to) =>
            {
                destination.set_ip(Ipv4Addr::BROADCAST.into());
            }
            _ => return,
        }
        let is_local = |channel: &str| {
            let mut all = status.local_addresses.iter();
            all.any(|it| {
                it.channel == channel && it.interface == *interface && it.address == destination
            })
        };
        match status
            .router
            .channels
            .iter()
            .find(|it| it.address == destination || is_local(&it.name))
        {
            Some(channel) if channel.settled && channel.forwarding.contains(interface) => {
                self.sources
                    .entry((channel.name.clone(), source))
                    .or_default()
                    .insert(interface.clone());
            }
            Some(_) => {}
            // A gateway has a group for each cell.
            None if setup.gateways.contains(interface) && destination.ip().is_multicast() => {}
            None if destination.port() != ALL_ROUTERS.port() && is_dis(payload) => {
                self.strays.entry((interface.clone(), destination)).or_insert(source);
            }
            None => {}
        }
    }

    pub fn findings(&self, Snapshot { status, counters, .. }: &Snapshot) -> Vec<Finding> {
        let channels = status.router.channels.iter().take(MAX_FINDINGS);
        let channels =
            Vec::from_iter(channels.map(|it| format!("`{}` is {}", it.name, it.address)))
                .join(", ");
        let strays = self.strays.iter().map(|((interface, destination), source)| {
            let text = format!(
                "DIS from {source} arrives for {destination}, which is no channel, so it is not forwarded; {channels}"
            );
            let remedy = format!(
                "set the simulator to a channel's address, or give the interface `addresses = {{ CHANNEL = \"{destination}\" }}`"
            );
            // Beside a channel that works, it may be another exercise that is meant to stay there.
            let works = counters.iter().any(|it| it.interface == *interface && it.get(Counter::Received) > 0);
            Finding::note("no-channel", interface, text, remedy).at(if works { Level::Note } else { Level::Fault })
        });
        let shared = self.sources.iter().filter(|(_, interfaces)| interfaces.len() > 1);
        let shared = shared.map(|((channel, source), interfaces)| {
            let text = format!(
                "packets of `{channel}` from this one address arrive on {}, so two sites use it; a simulator may take \
                 the other's packets for its own, and their fragments may mix",
                Vec::from_iter(interfaces.iter().map(String::as_str)).join(" and ")
            );
            let remedy = "give each site its own subnet, or these hosts different addresses";
            Finding::note("shared-source", &source.to_string(), text, remedy)
        });
        strays.take(MAX_FINDINGS).chain(shared.take(MAX_FINDINGS)).collect()
    }
}
