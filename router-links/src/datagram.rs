//! The datagrams that cross a link.
//!
//! A message is four bytes of flags and a whole IP packet. Checksums that the far end can work out
//! again are zeroed, since they would differ in every packet and not compress.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use etherparse::checksum::Sum16BitWords;
use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Header, NetSlice, SlicedPacket, TransportSlice, UdpHeader,
};

const FLAGS: usize = 4;
/// The packet came in fragments.
const FRAGMENTED: u8 = 1;
/// Its UDP checksum was right.
const CHECKSUMMED: u8 = 2;
/// Fragments of this size cross nearly any LAN without being cut again, which could reorder them.
pub const FRAGMENT_SIZE: usize = 1280;
/// That of a datagram which began as no IP packet.
const TTL: u8 = 64;

/// A UDP datagram, in the form of a link's message.
#[derive(Clone)]
pub struct Datagram {
    pub(crate) message: Vec<u8>,
    /// Its sender.
    pub source: SocketAddr,
    /// Its channel.
    pub destination: SocketAddr,
    /// Where the UDP header and the payload are in the message.
    udp: Range<usize>,
}

impl Datagram {
    /// Reads a message, unless it is malformed.
    pub fn parse(message: Vec<u8>) -> Option<Self> {
        let packet = SlicedPacket::from_ip(message.get(FLAGS..)?).ok()?;
        let Some(TransportSlice::Udp(udp)) = &packet.transport else { return None };
        let (source, destination): (IpAddr, IpAddr) = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Arp(_) => return None,
        };
        let start = udp.slice().as_ptr().addr() - message.as_ptr().addr();
        let (source, destination) =
            ((source, udp.source_port()).into(), (destination, udp.destination_port()).into());
        let udp = start..start + udp.slice().len();
        drop(packet);
        Some(Self { message, source, destination, udp })
    }

    /// That of a whole IP packet, if it is UDP.
    pub fn from_packet(packet: &[u8], was_fragmented: bool) -> Option<Self> {
        let flags = if was_fragmented { FRAGMENTED } else { 0 };
        let mut datagram = Self::parse([&[flags, 0, 0, 0], packet].concat())?;
        if datagram.source.is_ipv4() {
            datagram.message[FLAGS..][10..12].fill(0);
        }
        let (field, mut stated) = (datagram.checksum_field(), [0; 2]);
        datagram.message[field.clone()].swap_with_slice(&mut stated);
        if stated == datagram.checksum() {
            datagram.message[0] |= CHECKSUMMED;
        } else {
            datagram.message[field].copy_from_slice(&stated);
        }
        Some(datagram)
    }

    /// That of a payload, if it fits and the addresses are of one version. `id` is for IPv4's header.
    pub fn from_payload(
        source: SocketAddr,
        destination: SocketAddr,
        id: u16,
        payload: &[u8],
    ) -> Option<Self> {
        let length = u16::try_from(UdpHeader::LEN + payload.len()).ok()?;
        let mut flags = CHECKSUMMED;
        let header = match (source.ip(), destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header =
                    Ipv4Header::new(length, TTL, IpNumber::UDP, from.octets(), to.octets());
                let header =
                    Ipv4Header { identification: id, dont_fragment: false, ..header.ok()? };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                // Routers cannot fragment IPv6, so the link's far end does as a sender would have.
                if Ipv6Header::LEN + usize::from(length) > FRAGMENT_SIZE {
                    flags |= FRAGMENTED;
                }
                let (source, destination) = (from.octets(), to.octets());
                let header =
                    Ipv6Header { source, destination, hop_limit: TTL, ..Default::default() };
                let header =
                    Ipv6Header { payload_length: length, next_header: IpNumber::UDP, ..header };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => return None,
        };
        let mut message = Vec::with_capacity(FLAGS + header.header_len() + usize::from(length));
        message.extend([flags, 0, 0, 0]);
        header.write(&mut message).ok()?;
        if source.is_ipv4() {
            message[FLAGS..][10..12].fill(0);
        }
        let udp = message.len()..message.len() + usize::from(length);
        message.extend(
            [source.port(), destination.port(), length, 0].map(u16::to_be_bytes).as_flattened(),
        );
        message.extend_from_slice(payload);
        Some(Self { message, source, destination, udp })
    }

    /// Appends the IP packet as it was.
    pub fn put_packet(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self.message[FLAGS..]);
        let packet = &mut out[start..];
        if self.message[0] & CHECKSUMMED != 0 {
            let field = self.checksum_field();
            packet[field.start - FLAGS..field.end - FLAGS].copy_from_slice(&self.checksum());
        }
        if self.source.is_ipv4() {
            let sum = Sum16BitWords::new().add_slice(&packet[..self.udp.start - FLAGS]);
            packet[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
        }
    }

    /// What crosses the link.
    pub fn message(&self) -> &[u8] {
        &self.message
    }

    /// The UDP payload.
    pub fn payload(&self) -> &[u8] {
        &self.message[self.payload_start()..self.udp.end]
    }

    pub(crate) fn payload_start(&self) -> usize {
        self.udp.start + UdpHeader::LEN
    }

    pub(crate) fn ip_length(&self) -> usize {
        self.message.len() - FLAGS
    }

    /// Whether it came in fragments, and so must leave in fragments.
    pub fn is_fragmented(&self) -> bool {
        self.message[0] & FRAGMENTED != 0
    }

    /// Whether its UDP checksum was wrong, so that a host would drop it.
    pub fn is_damaged(&self) -> bool {
        self.message[0] & CHECKSUMMED == 0 && self.message[self.checksum_field()] != [0; 2]
    }

    /// Takes one from its TTL, and returns whether any is left.
    pub fn count_hop(&mut self) -> bool {
        let ttl = &mut self.message[FLAGS + if self.source.is_ipv4() { 8 } else { 7 }];
        *ttl = ttl.saturating_sub(1);
        *ttl > 0
    }

    fn checksum_field(&self) -> Range<usize> {
        self.udp.start + 6..self.udp.start + 8
    }

    /// The UDP checksum, while that field is 0.
    fn checksum(&self) -> [u8; 2] {
        let addresses = &self.message[FLAGS..][if self.source.is_ipv6() { 8..40 } else { 12..20 }];
        let sum = Sum16BitWords::new().add_slice(addresses).add_2bytes([0, IpNumber::UDP.0]);
        let sum = sum.add_2bytes((self.udp.len() as u16).to_be_bytes());
        sum.add_slice(&self.message[self.udp.clone()])
            .to_ones_complement_with_no_zero()
            .to_ne_bytes()
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    #[test]
    fn a_payload_becomes_the_packet_that_a_host_would_have_sent() {
        let payload = Vec::from_iter((0..=200).map(|n| n as u8));
        let mut v4 = Ipv4Header::new(0, 64, IpNumber::UDP, [10, 0, 0, 1], [239, 1, 2, 3]).unwrap();
        (v4.identification, v4.dont_fragment) = (7, false);
        let v4 = PacketBuilder::ip(IpHeaders::Ipv4(v4, Default::default()));
        for builder in [v4, PacketBuilder::ipv6([7; 16], [0xff; 16], 64)] {
            let (mut expected, mut packet) = (Vec::new(), Vec::new());
            builder.udp(4000, 3000).write(&mut expected, &payload).unwrap();
            let Datagram { source, destination, message, .. } =
                Datagram::from_packet(&expected, false).unwrap();
            let mut datagram = Datagram::from_payload(source, destination, 7, &payload).unwrap();
            datagram.put_packet(&mut packet);
            assert_eq!((&packet, &datagram.message), (&expected, &message));
            assert_eq!((0..99).filter(|_| datagram.count_hop()).count(), 63);
            assert!(Datagram::from_payload(source, destination, 7, &[0; 65_528]).is_none());
            packet[60] ^= 1;
            assert!(Datagram::from_packet(&packet, false).unwrap().is_damaged());
            assert!(!datagram.is_damaged());
        }
    }
}
