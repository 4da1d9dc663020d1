//! The ring buffer of packets that the programs copy for `remember`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use capture::Reassembler;
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, NetSlice, SlicedPacket, UdpSlice};
use router_common::maps::{ArrivalHeader, Channel, MARK, RAISED_TTL};

use super::mapped::Mapped;
use super::{CounterMap, object};

/// Room for 65,536 lone Entity States, or 10,000 full Ethernet frames.
pub(super) const RING_BYTES: u32 = 16 << 20;

/// What a datagram is sent on with, whatever its destination.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    /// Its sender.
    pub source: SocketAddr,
    /// Its TTL as it leaves this router.
    pub ttl: u8,
    /// The byte that has its DSCP.
    pub traffic_class: u8,
}

/// A datagram that would have been forwarded to any port that wanted it.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// Its channel.
    pub channel: ChannelId,
    /// The ingress port.
    pub port: Port,
    /// When it came, by [`super::now`].
    pub time: Duration,
    /// Its source MAC address as one word, unless this machine has sent it.
    pub mac: Option<u64>,
    /// The ports that it went to.
    pub sent: PortSet,
    /// Its headers.
    pub envelope: Envelope,
    /// Its UDP payload.
    pub payload: &'a [u8],
}

/// The packets of the channels that have `remember`, for any thread.
pub struct Arrivals {
    ring: RingBuf<MapData>,
    fragments: Reassembler,
    channels: Arc<Mapped<Channel>>,
    /// The same data plane's counters.
    pub counters: CounterMap,
}

impl Arrivals {
    pub(super) fn new(
        ebpf: &Ebpf,
        channels: Arc<Mapped<Channel>>,
        counters: CounterMap,
    ) -> Result<Self> {
        let (ring, fragments) = (object::map(ebpf, "ARRIVALS")?, Reassembler::default());
        Ok(Self { ring, fragments, channels, counters })
    }

    /// A channel as the programs see it.
    pub fn channel(&self, number: ChannelId) -> &Channel {
        &self.channels[number.0]
    }

    /// Gives the datagrams of up to `most` packets to `take`. Returns whether none is left.
    pub fn read(&mut self, most: usize, mut take: impl FnMut(Arrival, &CounterMap)) -> bool {
        for _ in 0..most {
            let Some(item) = self.ring.next() else { return true };
            let (header, packet) = item.split_at(size_of::<ArrivalHeader>());
            let header: ArrivalHeader = bytemuck::pod_read_unaligned(header);
            let (channel, take) = (&self.channels[usize::from(header.channel)], &mut take);
            let counters = &self.counters;
            unpack(header, packet, channel, &mut self.fragments, |it| take(it, counters));
        }
        false
    }
}

fn unpack(
    header: ArrivalHeader,
    packet: &[u8],
    channel: &Channel,
    fragments: &mut Reassembler,
    take: impl FnMut(Arrival),
) -> Option<()> {
    let packet = SlicedPacket::from_ip(packet.get(..header.length as usize)?).ok()?;
    let net = packet.net.as_ref()?;
    let (source, addresses, ttl, traffic_class): (IpAddr, _, _, _) = match net {
        NetSlice::Ipv4(ip) => {
            let (ip, bytes) = (ip.header(), ip.header().slice());
            (ip.source().into(), &bytes[12..20], ip.ttl(), bytes[1])
        }
        NetSlice::Ipv6(ip) => {
            let (ip, bytes) = (ip.header(), ip.header().slice());
            (ip.source().into(), &bytes[8..40], ip.hop_limit(), ip.traffic_class())
        }
        NetSlice::Arp(_) => return None,
    };
    let (port, is_own) = (Port(header.port as u8), header.is_own != 0);
    let ttl = match channel.raises_ttl(PortSet::from(port).0, is_own, ttl.into()) {
        true => RAISED_TTL as u8,
        false if u32::from(ttl) < channel.min_ttl => return None,
        false => (ttl - 1).max(1),
    };
    // A mark says that the packet was not wanted, and a replay is.
    let traffic_class = if traffic_class >> 2 == MARK { 0 } else { traffic_class };

    let (time, body) = (Duration::from_nanos(header.time), net.ip_payload_ref()?);
    let whole = match body.fragmented {
        true => Some(fragments.add(time, header.port.into(), &packet).ok()??),
        false => None,
    };
    let udp = UdpSlice::from_slice(whole.as_deref().unwrap_or(body.payload)).ok()?;
    // The later fragments of another UDP port's datagram may pass for the channel's.
    let ports = [channel.udp_port, channel.addresses[port.index()].udp_port];
    ports.contains(&udp.destination_port().to_be()).then_some(())?;
    (header.segment != 0 || has_sound_checksum(addresses, &udp)).then_some(())?;

    let arrival = |payload| Arrival {
        channel: ChannelId(header.channel.into()),
        port,
        time,
        mac: (!is_own).then_some(header.source),
        sent: PortSet(header.ports),
        envelope: Envelope { source: (source, udp.source_port()).into(), ttl, traffic_class },
        payload,
    };
    let size = if header.segment == 0 { usize::MAX } else { header.segment as usize };
    udp.payload().chunks(size).map(arrival).for_each(take);
    Some(())
}

/// A replay gets a new checksum, which must not hide damage.
fn has_sound_checksum(addresses: &[u8], udp: &UdpSlice) -> bool {
    let pseudo_header = Sum16BitWords::new().add_slice(addresses).add_2bytes([0, IpNumber::UDP.0]);
    let pseudo_header = pseudo_header.add_2bytes(udp.length().to_be_bytes());
    // That sum is what a sender writes in place of a checksum that it leaves to hardware.
    [0, !pseudo_header.clone().ones_complement().to_be()].contains(&udp.checksum())
        || pseudo_header.add_slice(udp.slice()).ones_complement() == 0
}
