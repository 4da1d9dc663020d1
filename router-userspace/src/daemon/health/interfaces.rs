//! Interfaces that nothing is on, and LANs that nothing asks for.

use std::net::Ipv4Addr;

use afsp_proto::router::Mode;
use afsp_proto::{ChannelId, Port, Role};
use router_common::counters::Counter;

use super::Facts;
use crate::control::{Alert, State};
use crate::joins::PortSettings;

/// By then a simulator has sent a heartbeat for each entity, even at DIS's slowest usual rate.
const HEARTBEAT_SECONDS: u64 = 60;

impl Facts {
    /// The interfaces of the config that are up.
    fn ports(&self) -> impl Iterator<Item = (Port, &PortSettings)> {
        let is_up = |name: &str| {
            self.status.interfaces.iter().any(|it| it.name == name && it.state == State::Up)
        };
        self.settings.each_port().filter(move |(_, it)| is_up(&it.name))
    }

    /// Whether anything shows that something is there.
    fn is_in_use(&self, port: Port, PortSettings { name, uplink, .. }: &PortSettings) -> bool {
        *uplink
            || self.joined.contains(port)
            || self.neighbours.iter().any(|it| it.interface == *name)
            || [Counter::Received, Counter::Sent]
                .into_iter()
                .any(|it| self.count(None, name, it) > 0)
            || self.settings.configured.iter().any(|(_, configured)| *configured == port)
            || self.settings.gateways_on(port).next().is_some()
    }
}

pub fn check(facts: &Facts) -> Vec<Alert> {
    if facts.settings.mode != Mode::Router {
        return Vec::new();
    }
    let mut alerts = silent(facts);
    for (port, PortSettings { name: interface, .. }) in facts.ports() {
        for (number, (channel, _)) in ChannelId::all().zip(&facts.settings.channels) {
            let alert = match facts.settings.followed.contains(&(number, port)) {
                true => unpublished(facts, (number, channel), (port, interface)),
                false => unserved(facts, (number, channel), (port, interface)),
            };
            alerts.extend(alert.map(|it| it.about(channel)));
        }
    }
    alerts
}

/// An idle LAN looks just like a link whose far router cannot be heard. The rest of the router
/// tells which is likely.
fn silent(facts: &Facts) -> Vec<Alert> {
    let (used, unused): (Vec<_>, Vec<_>) =
        facts.ports().partition(|(port, it)| facts.is_in_use(*port, it));
    let is_alone = facts.status.router.routers == 1 && facts.status.links.is_empty();
    let is_cut_off = is_alone && used.len() == 1;
    let needs_it = is_cut_off && (unused.len() == 1 || !facts.settings.followed.is_empty());
    let alert = |(_, PortSettings { name, .. }): &(Port, &PortSettings)| {
        let link = facts.links.iter().find(|link| link.is_named(name))?;
        let is_wide_area = link.is_bare_ip || link.is_tunnel || link.is_shaped();
        let text = "no router or subscriber has been heard here, and no packet has come or gone";
        let remedy = "none is needed on an idle LAN. If a router should be there, see that afspd runs on it and \
                      that the link passes multicast and UDP port 3455; across NAT, or with no multicast, use a `[[link]]`";
        let is_fault = needs_it || is_alone && is_wide_area;
        (!is_alone || is_cut_off || is_wide_area)
            .then(|| Alert::new("no-neighbour", name, is_fault, text.into(), remedy))
    };
    unused.iter().filter_map(alert).collect()
}

/// Nobody joins a broadcast, so only the config can speak for such a LAN's simulators.
fn unserved(
    facts: &Facts,
    (number, channel): (ChannelId, &str),
    (port, interface): (Port, &str),
) -> Option<Alert> {
    let asks = |it: &afsp_proto::router::report::Neighbour| it.role == Role::Router || it.boxes > 0;
    let is_served = facts.settings.address(number, port).ip() != Ipv4Addr::BROADCAST
        || facts.settings.configured.contains(&(number, port))
        || facts.settings.gateways_on(port).any(|it| it.channel == number)
        || facts.neighbours.iter().any(|it| it.interface == interface && asks(it));
    let has_simulators = facts.count(Some(channel), interface, Counter::Received) > 0;
    (!is_served).then(|| {
        let text = "the hosts here get none of it: nobody joins a broadcast, and nothing else asks for them";
        let remedy = "if they should, add a `[[follow]]` or an `[[interest]]` for this channel and interface";
        Alert::new("broadcast-unserved", interface, has_simulators, text.into(), remedy)
    })
}

fn unpublished(
    facts: &Facts,
    (number, channel): (ChannelId, &str),
    (port, interface): (Port, &str),
) -> Option<Alert> {
    let mut followed = facts.followed.iter();
    followed.find(|it| {
        it.channel == channel && it.interface == interface && it.count == 0 && it.overflow.is_none()
    })?;
    if facts.settings.watching.contains(&(number, port)) {
        let text = "`[[follow]]` has found no entity, so it asks for nothing that has a position";
        let remedy =
            "if there should be one, check that a simulator is running it, and any `around`";
        return Some(Alert::new("follow-empty", interface, false, text.into(), remedy));
    }
    let (cause, remedy) = match facts.count(Some(channel), interface, Counter::Received) {
        0 => (
            "no packet of the channel has come from here",
            "check the simulators' interface, address and port",
        ),
        _ => ("no entity is being published here", "check that a simulator is running an entity"),
    };
    let text = format!("{cause}, so `[[follow]]` asks for nothing that has a position");
    let remedy = format!("{remedy}; for a site that only watches, add an `[[interest]]`");
    Some(Alert::new(
        "follow-empty",
        interface,
        facts.status.up_seconds >= HEARTBEAT_SECONDS,
        text,
        &remedy,
    ))
}
