//! Picking one packet out of a capture by its number.

use std::io::Read;
use std::net::IpAddr;

use etherparse::{Ipv6ExtensionSlice, NetSlice, SlicedPacket};

use crate::decode::{Skip, decode};
use crate::file::{CaptureFile, FileItem, Frame};
use crate::fragments::Reassembler;
use crate::link::Framing;
use crate::{Datagram, Error};

/// What a router sees of a packet, apart from its datagram.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Envelope {
    /// The TTL or hop limit.
    pub ttl: u8,
    /// The length of the IP packet, which may be one fragment.
    pub length: u32,
    /// Whether it is an IPv4 broadcast. Without an Ethernet header, that is any to x.x.x.255.
    pub is_broadcast: bool,
    /// Whether its IPv4 checksum is wrong. A 0 is taken to await an offload.
    pub is_corrupt: bool,
    /// Its outer VLAN.
    pub vlan: Option<u16>,
}

/// The source, destination and id, which the fragments of a datagram share.
type Identity = (IpAddr, IpAddr, u32);

/// The packet `number`, counting all packets from 1, with the whole datagram that it is part of.
///
/// # Errors
///
/// If the capture cannot be read that far, or the packet is not part of a UDP datagram.
pub fn find(input: impl Read, number: u64) -> Result<(Envelope, Datagram), Error> {
    let (mut file, mut fragments) = (CaptureFile::new(input)?, Reassembler::default());
    let (mut frames, mut sought) = (0, None);
    let refuse = |problem| Err(Error::Frame { number, problem });
    loop {
        let frame = match file.next_record()? {
            FileItem::Frame(frame) => frame,
            FileItem::Other => continue,
            _ if sought.is_some() => return refuse("is a fragment, and the others are missing"),
            FileItem::End | FileItem::CutOff => return Err(Error::NoFrame { number, frames }),
        };
        frames += 1;
        let decoded = decode(&frame, &mut fragments);
        if frames == number {
            match decoded {
                Err(Skip::NotUdp) => return refuse("is not UDP"),
                Err(Skip::Unreadable) if frame.snapped => {
                    return refuse("was cut short by the snap length; capture with `-s 0`");
                }
                Err(Skip::Unreadable) => return refuse("is malformed"),
                Ok(_) | Err(Skip::Pending) => sought = read(&frame),
            }
        }
        if let (Some((envelope, identity)), Ok(datagram)) = (sought, decoded)
            && datagram.fragmented == identity.is_some()
            && read(&frame).is_some_and(|(_, other)| other == identity)
        {
            return Ok((envelope, datagram));
        }
    }
}

/// A frame's envelope, and its identity if it is a fragment.
fn read(frame: &Frame) -> Option<(Envelope, Option<Identity>)> {
    let (protocol, bytes) = frame.framing.strip(frame.bytes)?;
    let packet = SlicedPacket::from_ether_type(protocol, bytes).ok()?;
    let vlan = packet.vlan_ids().iter().map(|id| id.value()).find(|id| *id != 0);
    let is_fragment = packet.is_ip_payload_fragmented();
    match packet.net? {
        NetSlice::Ipv4(ip) => {
            let header = ip.header().to_header();
            let is_to_all = match frame.framing {
                Framing::Ethernet => frame.bytes.starts_with(&[0xff; 6]),
                _ => header.destination[3] == 0xff,
            };
            let to = ip.header().destination_addr();
            let envelope = Envelope {
                ttl: header.time_to_live,
                length: header.total_len.into(),
                is_broadcast: to.is_broadcast() || is_to_all && !to.is_multicast(),
                is_corrupt: ![0, header.calc_header_checksum()].contains(&header.header_checksum),
                vlan,
            };
            let identity = (header.source.into(), to.into(), header.identification.into());
            Some((envelope, is_fragment.then_some(identity)))
        }
        NetSlice::Ipv6(ip) => {
            let header = ip.header();
            let envelope = Envelope {
                ttl: header.hop_limit(),
                length: header.header_len() as u32 + u32::from(header.payload_length()),
                is_broadcast: false,
                is_corrupt: false,
                vlan,
            };
            let id = ip.extensions().clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(fragment) => Some(fragment.identification()),
                _ => None,
            });
            let identity = |id| (header.source().into(), header.destination().into(), id);
            Some((envelope, id.filter(|_| is_fragment).map(identity)))
        }
        _ => None,
    }
}
