//! Fragmenting IPv4 packets that are too large for an outgoing interface (RFC 791).
//!
//! The programs cannot finish a checksum or cut a frame, so they hand such packets to this thread.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use etherparse::{IpFragOffset, Ipv4Header, UdpHeader};
use nix::poll::{PollFd, PollFlags, poll};
use router_common::maps::Oversize;

use super::load;
use crate::link_socket::LinkSocket;

const ETHERNET: usize = 14;

/// The thread ends soon after this is dropped.
pub struct Fragmenter {
    _socket: Arc<LinkSocket>,
}

impl Fragmenter {
    pub fn start(ebpf: &Ebpf) -> Result<Self> {
        let mut queue: RingBuf<MapData> = load::map(ebpf, "OVERSIZE")?;
        let socket = Arc::new(LinkSocket::for_sending().context("cannot open a packet socket")?);
        let weak = Arc::downgrade(&socket);
        thread::Builder::new().name("fragments".into()).spawn(move || {
            while let Some(socket) = weak.upgrade() {
                while let Some(item) = queue.next() {
                    if let Err(error) = send(&socket, &item) {
                        tracing::debug!("cannot send a packet in fragments: {error:#}");
                    }
                }
                drop(socket);
                let _ = poll(&mut [PollFd::new(queue.as_fd(), PollFlags::POLLIN)], 5000u16);
            }
        })?;
        Ok(Self { _socket: socket })
    }
}

fn send(socket: &LinkSocket, item: &[u8]) -> Result<()> {
    let (head, rest) = item.split_at_checked(size_of::<Oversize>()).context("no head")?;
    let Oversize { ifindex, mtu, length, segment } = bytemuck::pod_read_unaligned(head);
    let to = *rest.first_chunk().context("no frame")?;
    let packet = rest.get(ETHERNET..length as usize).context("no packet")?;
    for (header, body) in packets(packet, segment as usize)? {
        for fragment in fragments(header, &body, mtu as usize)? {
            socket.send(ifindex, to, &fragment)?;
        }
    }
    Ok(())
}

/// The packets that `packet` stands for once offloads are done with it.
fn packets(packet: &[u8], segment: usize) -> Result<Vec<(Ipv4Header, Vec<u8>)>> {
    let (header, rest) = Ipv4Header::from_slice(packet)?;
    let body = rest.get(..header.payload_len()?.into()).context("it is cut off")?;
    if header.is_fragmenting_payload() {
        return Ok(vec![(header, body.into())]);
    }
    let (udp, payload) = UdpHeader::from_slice(body)?;
    if segment == 0 && udp.checksum != pseudo_header_sum(&header, udp.length) {
        return Ok(vec![(header, body.into())]);
    }
    let datagram = |(payload, number): (&[u8], u16)| {
        let udp =
            UdpHeader::with_ipv4_checksum(udp.source_port, udp.destination_port, &header, payload)?;
        let identification = header.identification.wrapping_add(number);
        Ok((Ipv4Header { identification, ..header.clone() }, [&udp.to_bytes(), payload].concat()))
    };
    payload.chunks(if segment == 0 { usize::MAX } else { segment }).zip(0..).map(datagram).collect()
}

/// What a sender writes in place of a checksum that it leaves to hardware.
fn pseudo_header_sum(header: &Ipv4Header, length: u16) -> u16 {
    let sum = etherparse::checksum::Sum16BitWords::new()
        .add_4bytes(header.source)
        .add_4bytes(header.destination)
        .add_2bytes([0, header.protocol.0])
        .add_2bytes(length.to_be_bytes());
    !sum.ones_complement().to_be()
}

fn fragments(mut header: Ipv4Header, body: &[u8], mtu: usize) -> Result<Vec<Vec<u8>>> {
    let room = Some(mtu.saturating_sub(header.header_len()) / 8 * 8).filter(|room| *room > 0);
    let (more, mut fragments) = (header.more_fragments, Vec::new());
    let mut rest = body;
    while !rest.is_empty() {
        let fits = header.header_len() + rest.len() <= mtu;
        let piece;
        (piece, rest) =
            rest.split_at(if fits { rest.len() } else { room.context("the MTU is too small")? });
        header.more_fragments = more || !rest.is_empty();
        header.set_payload_len(piece.len())?;
        header.header_checksum = header.calc_header_checksum();
        fragments.push([&header.to_bytes(), piece].concat());
        if !rest.is_empty() {
            let offset = header.fragment_offset.value() + (piece.len() / 8) as u16;
            header.fragment_offset = IpFragOffset::try_new(offset)?;
            blank_uncopied(header.options.as_mut_slice());
        }
    }
    Ok(fragments)
}

/// Overwrites the options that belong in a first fragment alone.
fn blank_uncopied(mut options: &mut [u8]) {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    loop {
        let length = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, length @ 2..=255, ..] if kind != END => usize::from(length).min(options.len()),
            _ => return,
        };
        let option;
        (option, options) = options.split_at_mut(length);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::IpNumber;

    use super::*;

    #[test]
    fn a_fragment_is_cut_again_and_only_its_first_piece_keeps_every_option() {
        let mut header =
            Ipv4Header::new(0, 9, IpNumber::UDP, [10, 0, 0, 1], [239, 1, 2, 3]).unwrap();
        let (route, alert) = ([7, 3, 4, 1], [0x94, 4, 0, 0]);
        header.options = [route, alert].concat()[..].try_into().unwrap();
        (header.more_fragments, header.fragment_offset) =
            (true, IpFragOffset::try_new(10).unwrap());
        let body: Vec<u8> = (0..=199).collect();

        let pieces = fragments(header, &body, 110).unwrap();
        let pieces: Vec<_> =
            pieces.iter().map(|piece| Ipv4Header::from_slice(piece).unwrap()).collect();
        let places = pieces
            .iter()
            .map(|(header, _)| (header.fragment_offset.value(), header.more_fragments));
        assert_eq!(Vec::from_iter(places), [(10, true), (20, true), (30, true)]);
        assert_eq!(Vec::from_iter(pieces.iter().flat_map(|piece| piece.1).copied()), body);
        assert_eq!(pieces[0].0.options[..], [route, alert].concat());
        assert_eq!(pieces[2].0.options[..], [[1; 4], alert].concat());
    }
}
