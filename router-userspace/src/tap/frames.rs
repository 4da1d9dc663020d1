//! From the frames of a link's TAP device to the datagrams that cross the link, and back.

use std::net::Ipv4Addr;
use std::time::Duration;

use capture::Reassembler;
use etherparse::{Ipv6Header, NetSlice, SlicedPacket};
use router_links::{Datagram, FRAGMENT_SIZE};

use crate::dataplane::split_into_fragments;

const ETHERNET: usize = 14;

/// The UDP datagram that a frame is, or completes. `time` is that of any steady clock.
pub fn read(frame: &[u8], time: Duration, fragments: &mut Reassembler) -> Option<Datagram> {
    let packet = frame.get(ETHERNET..)?;
    Datagram::from_packet(packet, false)
        .or_else(|| Datagram::from_packet(&reassemble(packet, time, fragments)?, true))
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

/// Makes frames of datagrams.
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

    /// Gives the frames of a datagram to `write`. Returns whether it took them.
    pub fn emit(&mut self, datagram: &Datagram, mut write: impl FnMut(&[u8]) -> bool) -> bool {
        let to = datagram.destination.ip();
        let mac = if to == Ipv4Addr::BROADCAST { [0xff; 6] } else { membership::wire::mac(to) };
        let ethertype = if to.is_ipv6() { [0x86, 0xdd] } else { [8, 0] };
        self.frame.clear();
        for part in [&mac[..], &self.source, &ethertype] {
            self.frame.extend_from_slice(part);
        }
        datagram.put_packet(&mut self.frame);
        if !datagram.is_fragmented() {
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
        let mut read = frames.iter().flat_map(|it| read(it, Duration::ZERO, &mut fragments));
        let (datagram, mut emitted) = (read.next().unwrap(), Vec::new());
        let arrived = Datagram::parse(datagram.message().into()).unwrap();
        assert!(emitter.emit(&arrived, |frame| {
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
                assert_eq!(datagram.message()[0] == 2, frame == right);
                assert_eq!(*datagram.payload(), frame[field.end..]);
                assert_eq!(emitted, [frame]);
            }
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_is_still_udp() {
        let (mut emitter, mut refused) = (Emitter::new(MAC, 1), 0);
        for is_v6 in [false, true] {
            let sound = cross(&[frame(is_v6, 1400)]).0.message().to_vec();
            for (place, byte) in (0..60).flat_map(|place| (0..=255).map(move |byte| (place, byte)))
            {
                let mut message = sound.clone();
                message[place] = byte;
                match Datagram::parse(message.clone()) {
                    Some(datagram) => assert!(
                        emitter.emit(&datagram, |it| SlicedPacket::from_ethernet(it).is_ok())
                    ),
                    None => refused += 1,
                }
                assert!(Datagram::parse(message[..place].into()).is_none());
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
            assert_eq!(*first.payload(), whole[whole.len() - 65_507..]);
            assert!(emitted.iter().all(|frame| frame.len() <= ETHERNET + FRAGMENT_SIZE));
            assert_eq!(cross(&emitted).0.message(), first.message());
        }
    }
}
