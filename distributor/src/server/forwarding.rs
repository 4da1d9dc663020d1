//! A distributor's data plane.

use std::cell::LazyCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use afsp_proto::router::{ChannelConfig, Forwarding, GrantChange, Update};
use afsp_proto::{ChannelId, Port, PortSet};
use router_common::search::Outcome;
use router_index::{Arena, HeapIndex};
use router_links::Datagram;

use super::link_queues::Egress;
use super::members::Member;
use super::queue::Frame;
use super::subscribers::Subscribers;
use crate::MEMBERS;
use crate::report::Counters;
use crate::wire::Head;

/// The source of what a member sends, if a LAN would not take its own address (RFC 7600).
const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
/// Where IPv4 addresses are in IPv6 (RFC 6052).
const TRANSLATED: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);

pub struct Channel {
    address: SocketAddr,
    pub forwarding: Forwarding,
    links: HeapIndex,
    pub subscribers: Subscribers,
}

pub struct DataPlane {
    pub channels: Vec<Channel>,
    /// By port.
    pub egress: Vec<Option<Egress>>,
    pub counters: Counters,
    arena: Arena,
    /// For the next IPv4 packet that it makes.
    id: u16,
}

impl DataPlane {
    pub fn new(channels: &[ChannelConfig], ports: usize) -> Self {
        let channel = |config: &ChannelConfig| Channel {
            address: config.address,
            forwarding: Forwarding::default(),
            links: HeapIndex::new(&config.space),
            subscribers: Subscribers::new(config.space.clone()),
        };
        Self {
            channels: channels.iter().map(channel).collect(),
            egress: vec![None; ports],
            counters: Counters::default(),
            arena: Arena::on_heap(),
            id: router_links::random() as u16,
        }
    }

    /// Changes the filters of links. Members have one each, in place of their port's.
    pub fn update_links(&mut self, Update { channel, mut added, mut removed, .. }: Update) {
        added.retain(|(port, _)| *port != MEMBERS);
        removed.retain(|(port, _)| *port != MEMBERS);
        warn_if_full(self.channels[channel.0].links.update(&mut self.arena, &added, &removed));
    }

    pub fn update_members(&mut self, channel: ChannelId, changes: Vec<GrantChange>) {
        let changes = changes.into_iter().filter(|change| change.port == MEMBERS);
        warn_if_full(self.channels[channel.0].subscribers.update(&mut self.arena, changes));
    }

    pub fn receive_from_member(&mut self, now: Instant, member: &Member, payload: &[u8]) {
        self.counters.received += 1;
        let ports = self.deliver(now, member.channel, (MEMBERS, member.address), payload);
        if !ports.is_empty() {
            let to = self.channels[member.channel.0].address;
            let from = packet_source(member.address, to);
            self.id = self.id.wrapping_add(1);
            Datagram::from_payload(from, to, self.id, payload)
                .into_iter()
                .for_each(|it| self.forward(ports, it));
        }
    }

    pub fn receive_from_link(&mut self, now: Instant, port: Port, mut datagram: Datagram) {
        let is_its = |channel: &Channel| channel.address == datagram.destination;
        let Some(number) = self.channels.iter().position(is_its) else { return };
        self.counters.received += 1;
        if !self.channels[number].forwarding.active.contains(port) {
            return self.counters.drop_off_tree += 1;
        } else if datagram.is_damaged() {
            return self.counters.drop_checksum += 1;
        }
        let ports =
            self.deliver(now, ChannelId(number), (port, datagram.source), datagram.payload());
        match datagram.count_hop() {
            true => self.forward(ports, datagram),
            false => self.counters.drop_ttl += u64::from(!ports.is_empty()),
        }
    }

    /// Queues a payload for the members that want it, and gives the links that do.
    fn deliver(
        &mut self,
        now: Instant,
        channel: ChannelId,
        (arrival, source): (Port, SocketAddr),
        payload: &[u8],
    ) -> PortSet {
        let Self { arena, counters, channels, .. } = self;
        let Channel { forwarding, links, subscribers, .. } = &channels[channel.0];
        let frame = LazyCell::new(|| {
            Rc::new(Frame { arrived: now, bytes: Head::Deliver { source }.frame(payload) })
        });
        let mut is_wanted = false;
        let is_exact = subscribers.search(arena, payload, |member| {
            if arrival != MEMBERS || member.address != source {
                member.queue.borrow_mut().push(&frame, counters);
                is_wanted = true;
            }
        });
        let (ports, outcome) = links.search(arena, payload, forwarding.active - arrival);
        counters.unwanted += u64::from(!is_wanted && ports.is_empty());
        counters.unreadable += u64::from(!is_exact || outcome != Outcome::Exact);
        ports
    }

    fn forward(&mut self, ports: PortSet, datagram: Datagram) {
        for (port, copy) in ports.iter().zip(std::iter::repeat_n(datagram, ports.len())) {
            if let Some(egress) = &self.egress[port.index()] {
                egress.send(copy);
                self.counters.forwarded += 1;
            }
        }
    }
}

fn warn_if_full(outcome: std::io::Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(event = "distributor-index", "the distributor's filters are open: {error}");
    }
}

/// The source that a member's datagram has as an IP packet.
pub fn packet_source(member: SocketAddr, channel: SocketAddr) -> SocketAddr {
    let v4 = match member.ip() {
        IpAddr::V4(own) if !own.is_loopback() => own,
        IpAddr::V6(own) if channel.is_ipv6() && !own.is_loopback() => return member,
        _ => DUMMY,
    };
    match channel {
        SocketAddr::V4(_) => (v4, member.port()).into(),
        SocketAddr::V6(_) => (TRANSLATED | v4.to_ipv6_compatible(), member.port()).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_of_the_channels_version_and_never_loopback() {
        for (member, expected) in [
            ("10.1.2.3", ["10.1.2.3", "64:ff9b::a01:203"]),
            ("127.0.0.1", ["192.0.0.8", "64:ff9b::c000:8"]),
            ("2001:db8::7", ["192.0.0.8", "2001:db8::7"]),
            ("::1", ["192.0.0.8", "64:ff9b::c000:8"]),
        ] {
            let channels = ["239.1.2.3:3000", "[ff15::3]:3000"].map(|it| it.parse().unwrap());
            let member = SocketAddr::new(member.parse().unwrap(), 5);
            assert_eq!(channels.map(|it| packet_source(member, it).ip().to_string()), expected);
        }
    }
}
