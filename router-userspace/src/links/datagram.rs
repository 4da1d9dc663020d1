//! From the frames of a link's TAP device to the messages that cross the link, and back.
//!
//! A message is four bytes of flags and a whole IP packet. Checksums that the far end can work out
//! again are zeroed, since they would differ in every packet and not compress.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use capture::Reassembler;
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv6Header, NetSlice, SlicedPacket, TransportSlice, UdpHeader};

use crate::dataplane::split_into_fragments;

const FLAGS: usize = 4;
/// The packet came in fragments.
const FRAGMENTED: u8 = 1;
/// Its UDP checksum was right.
const CHECKSUMMED: u8 = 2;
/// Fragments of this size cross nearly any LAN without being cut again, which could reorder them.
const FRAGMENT_SIZE: usize = 1280;
const ETHERNET: usize = 14;

pub struct Datagram {
    pub message: Vec<u8>,
    pub source: IpAddr,
    pub destination: SocketAddr,
    /// Where the UDP payload is in the message.
    pub payload: std::ops::Range<usize>,
}

/// What is known of a whole UDP packet.
struct Layout {
    source: IpAddr,
    destination: SocketAddr,
    /// The UDP header and the payload.
    udp: std::ops::Range<usize>,
}

impl Layout {
    fn of(bytes: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ip(bytes).ok()?;
        let Some(TransportSlice::Udp(udp)) = &packet.transport else { return None };
        let (source, destination): (IpAddr, IpAddr) = match packet.net? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Arp(_) => return None,
        };
        let start = udp.slice().as_ptr().addr() - bytes.as_ptr().addr();
        let destination = SocketAddr::new(destination, udp.destination_port());
        Some(Self { source, destination, udp: start..start + udp.slice().len() })
    }

    fn checksum_field<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        &mut packet[self.udp.start + 6..self.udp.start + 8]
    }

    /// The UDP checksum of a packet in which that field is 0.
    fn checksum(&self, packet: &[u8]) -> [u8; 2] {
        let addresses = &packet[if self.source.is_ipv6() { 8..40 } else { 12..20 }];
        let sum = Sum16BitWords::new().add_slice(addresses).add_2bytes([0, IpNumber::UDP.0]);
        let sum = sum.add_2bytes((self.udp.len() as u16).to_be_bytes());
        sum.add_slice(&packet[self.udp.clone()]).to_ones_complement_with_no_zero().to_ne_bytes()
    }
}

impl Datagram {
    /// The UDP datagram that a frame is, or completes. `time` is that of any steady clock.
    pub fn read(frame: &[u8], time: Duration, fragments: &mut Reassembler) -> Option<Self> {
        let packet = frame.get(ETHERNET..)?;
        match Layout::of(packet) {
            Some(layout) => Some(Self::new(packet, layout, 0)),
            None => {
                let whole = reassemble(packet, time, fragments)?;
                Some(Self::new(&whole, Layout::of(&whole)?, FRAGMENTED))
            }
        }
    }

    fn new(packet: &[u8], layout: Layout, flags: u8) -> Self {
        let mut message = [&[flags, 0, 0, 0], packet].concat();
        let packet = &mut message[FLAGS..];
        if layout.source.is_ipv4() {
            packet[10..12].fill(0);
        }
        let mut stated = [0; 2];
        layout.checksum_field(packet).swap_with_slice(&mut stated);
        if stated == layout.checksum(packet) {
            message[0] |= CHECKSUMMED;
        } else {
            layout.checksum_field(packet).copy_from_slice(&stated);
        }
        let Layout { source, destination, udp } = layout;
        let payload = FLAGS + udp.start + UdpHeader::LEN..FLAGS + udp.end;
        Self { message, source, destination, payload }
    }

    pub fn ip_length(&self) -> usize {
        self.message.len() - FLAGS
    }
}

fn reassemble(fragment: &[u8], time: Duration, fragments: &mut Reassembler) -> Option<Vec<u8>> {
    let packet = SlicedPacket::from_ip(fragment).ok()?;
    let body = fragments.add(time, 0, &packet).ok()??;
    let header = match packet.net? {
        NetSlice::Ipv4(ip) => {
            let mut header = ip.header().to_header();
            (header.more_fragments, header.fragment_offset) = Default::default();
            header.options = Default::default();
            header.set_payload_len(body.len()).ok()?;
            header.to_bytes().to_vec()
        }
        NetSlice::Ipv6(ip) => {
            let (next_header, payload_length) =
                (ip.payload().ip_number, body.len().try_into().ok()?);
            Ipv6Header { next_header, payload_length, ..ip.header().to_header() }.to_bytes().into()
        }
        NetSlice::Arp(_) => return None,
    };
    Some([header, body].concat())
}

/// Makes frames of messages.
pub struct Emitter {
    /// The MAC address that the far end has in AFSP.
    source: [u8; 6],
    /// For the next IPv6 packet that is fragmented.
    id: u32,
    frame: Vec<u8>,
}

impl Emitter {
    pub fn new(source: [u8; 6], first_id: u32) -> Self {
        Self { source, id: first_id, frame: Vec::new() }
    }

    /// Where a message goes, unless it is malformed. [`Self::emit`] then sends it.
    pub fn prepare(&mut self, message: &[u8]) -> Option<SocketAddr> {
        let ([flags, ..], packet) = message.split_first_chunk::<FLAGS>()?;
        let layout = Layout::of(packet)?;
        let to = layout.destination.ip();
        let mac = if to == Ipv4Addr::BROADCAST { [0xff; 6] } else { membership::wire::mac(to) };
        let ethertype = if to.is_ipv6() { [0x86, 0xdd] } else { [8, 0] };
        self.frame.clear();
        for part in [&mac[..], &self.source, &ethertype, packet] {
            self.frame.extend_from_slice(part);
        }
        let packet = &mut self.frame[ETHERNET..];
        if flags & CHECKSUMMED != 0 {
            let checksum = layout.checksum(packet);
            layout.checksum_field(packet).copy_from_slice(&checksum);
        }
        if to.is_ipv4() {
            let sum = Sum16BitWords::new().add_slice(&packet[..layout.udp.start]);
            packet[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
        }
        Some(layout.destination)
    }

    /// Gives the frames of the message that was prepared to `write`. Returns whether it took them.
    pub fn emit(&mut self, message: &[u8], mut write: impl FnMut(&[u8]) -> bool) -> bool {
        if message[0] & FRAGMENTED == 0 {
            return write(&self.frame);
        }
        self.id = self.id.wrapping_add(1);
        let (header, packet) = self.frame.split_at(ETHERNET);
        split_into_fragments(packet, FRAGMENT_SIZE, self.id)
            .is_some_and(|all| all.iter().all(|fragment| write(&[header, fragment].concat())))
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

    fn frame(is_v6: bool, size: usize) -> Vec<u8> {
        let group = "ff15::3".parse::<std::net::Ipv6Addr>().unwrap().octets();
        let builder = match is_v6 {
            true => PacketBuilder::ethernet2(MAC, [0x33, 0x33, 0, 0, 0, 3]).ipv6([7; 16], group, 9),
            false => PacketBuilder::ethernet2(MAC, [0xff; 6]).ipv4([10, 0, 0, 1], [255; 4], 9),
        };
        let (mut frame, payload) = (Vec::new(), Vec::from_iter((0..size).map(|n| n as u8)));
        builder.udp(4000, 3000).write(&mut frame, &payload).unwrap();
        frame
    }

    fn cross(frames: &[Vec<u8>]) -> (Datagram, Vec<Vec<u8>>) {
        let (mut fragments, mut emitter) = (Reassembler::default(), Emitter::new(MAC, 1));
        let mut read =
            frames.iter().flat_map(|it| Datagram::read(it, Duration::ZERO, &mut fragments));
        let (datagram, mut emitted) = (read.next().unwrap(), Vec::new());
        assert_eq!(emitter.prepare(&datagram.message), Some(datagram.destination));
        assert!(emitter.emit(&datagram.message, |frame| {
            emitted.push(frame.to_vec());
            true
        }));
        (datagram, emitted)
    }

    #[test]
    fn a_frame_comes_out_as_it_went_in_whatever_its_checksum() {
        for (is_v6, size) in [(false, 0), (false, 145), (true, 144), (true, 9000)] {
            let right = frame(is_v6, size);
            let field = right.len() - size - 2..right.len() - size;
            for checksum in [&right[field.clone()], &[0, 0], &[1, 2]] {
                let mut frame = right.clone();
                frame[field.clone()].copy_from_slice(checksum);
                let (datagram, emitted) = cross(&[frame.clone()]);
                assert_eq!(datagram.message[0] == CHECKSUMMED, frame == right);
                assert_eq!(datagram.message[datagram.payload], frame[field.end..]);
                assert_eq!(emitted, [frame]);
            }
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_is_still_udp() {
        let (mut emitter, mut refused) = (Emitter::new(MAC, 1), 0);
        for is_v6 in [false, true] {
            let sound = cross(&[frame(is_v6, 1400)]).0.message;
            for (place, byte) in (0..60).flat_map(|place| (0..=255).map(move |byte| (place, byte)))
            {
                let mut message = sound.clone();
                message[place] = byte;
                match emitter.prepare(&message) {
                    Some(_) => assert!(
                        emitter.emit(&message, |it| SlicedPacket::from_ethernet(it).is_ok())
                    ),
                    None => refused += 1,
                }
                assert_eq!(emitter.prepare(&message[..place]), None);
            }
        }
        assert!(refused > 1000);
    }

    #[test]
    fn fragments_cross_as_one_message() {
        for is_v6 in [false, true] {
            let whole = frame(is_v6, 65_507);
            let (header, packet) = whole.split_at(ETHERNET);
            let fragments = split_into_fragments(packet, 1500, 5).unwrap();
            let frames = Vec::from_iter(fragments.iter().rev().map(|it| [header, it].concat()));
            let (first, emitted) = cross(&frames);
            assert_eq!(first.message[first.payload], whole[whole.len() - 65_507..]);
            assert!(emitted.iter().all(|frame| frame.len() <= ETHERNET + FRAGMENT_SIZE));
            assert_eq!(cross(&emitted).0.message, first.message);
        }
    }
}
