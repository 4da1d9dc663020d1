//! What the IP header of a packet says, in either version.

use std::net::IpAddr;

use etherparse::{Ipv6ExtensionSlice, NetSlice, SlicedPacket};

use crate::link::Framing;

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
pub type Identity = (IpAddr, IpAddr, u32);

#[derive(Clone, Copy)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In IPv6 only a fragment has one.
    pub id: u32,
    /// Of a fragment.
    pub offset: u16,
    pub envelope: Envelope,
}

impl Header {
    /// `packet` is what `frame` holds.
    pub fn read(packet: &SlicedPacket, framing: Framing, frame: &[u8]) -> Option<Self> {
        let vlan = packet.vlan_ids().iter().map(|id| id.value()).find(|id| *id != 0);
        match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => {
                let (header, to) = (ip.header().to_header(), ip.header().destination_addr());
                let is_to_all = match framing {
                    Framing::Ethernet => frame.starts_with(&[0xff; 6]),
                    _ => header.destination[3] == 0xff,
                };
                let checksums = [0, header.calc_header_checksum()];
                Some(Self {
                    source: header.source.into(),
                    destination: to.into(),
                    id: header.identification.into(),
                    offset: header.fragment_offset.value(),
                    envelope: Envelope {
                        ttl: header.time_to_live,
                        length: header.total_len.into(),
                        is_broadcast: to.is_broadcast() || is_to_all && !to.is_multicast(),
                        is_corrupt: !checksums.contains(&header.header_checksum),
                        vlan,
                    },
                })
            }
            NetSlice::Ipv6(ip) => {
                let header = ip.header();
                let fragment = ip.extensions().clone().into_iter().find_map(|it| match it {
                    Ipv6ExtensionSlice::Fragment(it) => {
                        Some((it.identification(), it.fragment_offset().value()))
                    }
                    _ => None,
                });
                let (id, offset) = fragment.unwrap_or_default();
                Some(Self {
                    source: header.source().into(),
                    destination: header.destination().into(),
                    id,
                    offset,
                    envelope: Envelope {
                        ttl: header.hop_limit(),
                        length: header.header_len() as u32 + u32::from(header.payload_length()),
                        is_broadcast: false,
                        is_corrupt: false,
                        vlan,
                    },
                })
            }
            _ => None,
        }
    }
}
