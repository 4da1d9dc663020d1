//! From a captured frame to a UDP datagram.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, IpNumber, LaxSlicedPacket, NetSlice, SlicedPacket, UdpSlice};

use crate::Datagram;
use crate::file::Frame;
use crate::fragments::Reassembler;

/// Why a frame yields no datagram.
pub enum Skip {
    NotUdp,
    /// It is cut short or malformed.
    Unreadable,
    /// It is a fragment, and others are still to come.
    Pending,
}

pub fn decode(frame: &Frame, fragments: &mut Reassembler) -> Result<Datagram, Skip> {
    let (protocol, bytes) = frame.framing.strip(frame.bytes).ok_or(Skip::Unreadable)?;
    let packet =
        SlicedPacket::from_ether_type(protocol, bytes).map_err(|_| diagnose(protocol, bytes))?;
    let (source, destination, ttl, ip): (IpAddr, IpAddr, _, _) = match &packet.net {
        Some(NetSlice::Ipv4(ip)) => {
            let header = ip.header();
            (header.source().into(), header.destination().into(), header.ttl(), ip.payload())
        }
        Some(NetSlice::Ipv6(ip)) => {
            let header = ip.header();
            (header.source().into(), header.destination().into(), header.hop_limit(), ip.payload())
        }
        _ => return Err(Skip::NotUdp),
    };
    if ip.ip_number != IpNumber::UDP {
        return Err(Skip::NotUdp);
    }

    let reassembled = if ip.fragmented {
        Some(
            fragments
                .add(frame.time, frame.interface, &packet)
                .map_err(|_| Skip::Unreadable)?
                .ok_or(Skip::Pending)?,
        )
    } else {
        None
    };
    let udp = UdpSlice::from_slice(reassembled.as_deref().unwrap_or(ip.payload))
        .map_err(|_| Skip::Unreadable)?;
    Ok(Datagram {
        time: frame.time,
        source: SocketAddr::new(source, udp.source_port()),
        destination: SocketAddr::new(destination, udp.destination_port()),
        ttl,
        payload: udp.payload().to_vec(),
        fragmented: ip.fragmented,
    })
}

/// A damaged packet is no loss if enough of it is left to show that it was not UDP.
fn diagnose(protocol: EtherType, bytes: &[u8]) -> Skip {
    match LaxSlicedPacket::from_ether_type(protocol, bytes).ip_payload() {
        Some(ip) if ip.ip_number != IpNumber::UDP => Skip::NotUdp,
        _ => Skip::Unreadable,
    }
}
