//! Sending replays on one port, at a steady rate, addressed as the programs would address them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use afsp_proto::Port;
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use interest::Hyperbox;
use router_common::maps::{Channel, FOR_MACHINE};

use super::RATE;
use super::queues::Recipient;
use crate::dataplane::{ChannelPlan, Envelope, split_into_fragments};
use crate::gateway::Gateway;
use crate::link_socket::LinkSocket;
use crate::netlink::{Link, Subnet};

/// How far sending may catch up after a delay. A receiver's default buffer holds 15 ms.
const BURST: Duration = Duration::from_millis(3);
/// The socket's buffer. A shaper holds only half of it, and so keeps its room for live packets.
const BUFFER: usize = 32 << 10;

/// What decides a channel's addresses on a port.
#[derive(Clone, Copy)]
pub struct Addressing<'a> {
    pub plan: &'a ChannelPlan,
    pub gateways: &'a [Gateway],
    pub channel: &'a Channel,
}

pub struct Output {
    port: Port,
    socket: LinkSocket,
    /// When the rate allows the next packet.
    due: Duration,
    /// The next IP identification.
    id: u32,
}

impl Output {
    pub fn open(port: Port, first_id: u32) -> io::Result<Self> {
        Ok(Self {
            port,
            socket: LinkSocket::with_buffer(BUFFER)?,
            due: Duration::ZERO,
            id: first_id,
        })
    }

    pub fn is_ready(&mut self, now: Duration) -> bool {
        self.due = self.due.max(now.saturating_sub(BURST));
        self.due <= now && self.socket.is_writable()
    }

    /// Sends one datagram of the entity at `point`, and returns its IP bytes.
    pub fn send(
        &mut self,
        (link, addressing): (&Link, Addressing),
        to: Recipient,
        point: &Hyperbox,
        (envelope, payload): &(Envelope, Vec<u8>),
    ) -> Option<usize> {
        let (Addressing { plan, channel, .. }, mut bytes) = (addressing, 0);
        let is_within =
            |it: Ipv4Addr| link.subnets.iter().any(|net| net.contains(Subnet::of(it, 32)));
        let is_on_subnet = matches!(envelope.source.ip(), IpAddr::V4(it) if is_within(it));
        let from = |new: Option<Ipv4Addr>| match new.filter(|_| envelope.source.is_ipv4()) {
            Some(new) => Envelope { source: (new, envelope.source.port()).into(), ..*envelope },
            None => *envelope,
        };
        if to != Recipient::Machine {
            let has_router = channel.routed.ports().contains(self.port);
            let own = if has_router { link.spare_address() } else { link.address };
            let envelope = from(own.filter(|_| is_on_subnet));
            let mac = if let Recipient::Host(mac) = to { Some(mac) } else { None };
            for destination in self.destinations(addressing, point) {
                bytes += self.transmit(link, envelope, destination, mac, payload)?;
            }
        }
        if to == Recipient::Machine
            || to == Recipient::Link && channel.may_listen.ports().contains(self.port)
        {
            // The stack refuses a source that is its own, or that it would not route by this link.
            let (envelope, destination) = (from(link.spare_address()), plan.address_on(self.port));
            self.socket.set_mark(FOR_MACHINE).ok()?;
            let sent = self.transmit(link, envelope, destination, None, payload);
            self.socket.set_mark(0).ok().and(sent)?;
        }
        Some(bytes)
    }

    fn destinations(&self, addressing: Addressing, point: &Hyperbox) -> Vec<SocketAddr> {
        let Addressing { plan, gateways, channel } = addressing;
        let gateway = gateways.iter().find(|it| it.port == self.port);
        let cell = gateway.map(|it| SocketAddr::new(it.group_of(point), plan.address.port()));
        let local = Some(plan.address_on(self.port)).filter(|it| *it != plan.address);
        let is_plain = cell.or(local).is_none() || channel.plain.ports().contains(self.port);
        [cell, local, is_plain.then_some(plan.address)].into_iter().flatten().collect()
    }

    fn transmit(
        &mut self,
        link: &Link,
        envelope: Envelope,
        mut destination: SocketAddr,
        mac: Option<[u8; 6]>,
        payload: &[u8],
    ) -> Option<usize> {
        let mut all = membership::wire::mac(destination.ip());
        if destination.ip() == Ipv4Addr::BROADCAST {
            destination.set_ip(link.broadcast().into());
            all = [0xff; 6];
        }
        self.id = self.id.wrapping_add(1);
        let packet = packet(envelope, destination, self.id, payload)?;
        self.due += Duration::from_secs_f64(8.0 * packet.len() as f64 / RATE);
        for fragment in split_into_fragments(&packet, link.mtu as usize, self.id)? {
            self.socket.send(link.index, mac.unwrap_or(all), &fragment).ok()?;
        }
        Some(packet.len())
    }
}

fn packet(envelope: Envelope, to: SocketAddr, id: u32, payload: &[u8]) -> Option<Vec<u8>> {
    let Envelope { source, ttl, traffic_class } = envelope;
    let headers = match (source.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header {
                dscp: (traffic_class >> 2).try_into().ok()?,
                identification: id as u16,
                dont_fragment: false,
                ..Ipv4Header::new(0, ttl, IpNumber::UDP, from.octets(), to.octets()).ok()?
            };
            IpHeaders::Ipv4(header, Default::default())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                traffic_class: traffic_class & !3,
                hop_limit: ttl,
                source: from.octets(),
                destination: to.octets(),
                ..Ipv6Header::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => return None,
    };
    let builder = PacketBuilder::ip(headers).udp(source.port(), to.port());
    let mut packet = Vec::with_capacity(builder.size(payload.len()));
    builder.write(&mut packet, payload).ok().map(|()| packet)
}
