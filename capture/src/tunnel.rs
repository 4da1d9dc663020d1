//! What is inside VXLAN (RFC 7348), Geneve (RFC 8926), GRE (RFC 2890) and IP in IP.

use etherparse::{IpNumber, SlicedPacket, UdpSlice};

use crate::link::Framing;

/// The standard port, and Linux's default.
const VXLAN: [u16; 2] = [4789, 8472];
const GENEVE: u16 = 6081;

type Inner<'a> = (Framing, &'a [u8]);

/// The frame in the payload of an IP packet, if that is a tunnel's.
pub fn inside(protocol: IpNumber, body: &[u8]) -> Option<Inner<'_>> {
    match protocol {
        IpNumber::IPV4 | IpNumber::IPV6 => Some((Framing::RawIp, body)),
        IpNumber::GRE => gre(body),
        IpNumber::UDP => {
            let udp = UdpSlice::from_slice(body).ok()?;
            let (port, payload) = (udp.destination_port(), udp.payload());
            // Either may be given another port, and there only a sound IP packet inside shows it.
            let has_ip = |(framing, frame): &Inner| {
                let packet = framing.strip(frame);
                let packet = packet.map(|(kind, bytes)| SlicedPacket::from_ether_type(kind, bytes));
                matches!(packet, Some(Ok(packet)) if packet.ip_payload().is_some())
            };
            let vxlan = vxlan(payload).filter(|inner| VXLAN.contains(&port) || has_ip(inner));
            vxlan.or_else(|| geneve(payload).filter(|inner| port == GENEVE || has_ip(inner)))
        }
        _ => None,
    }
}

fn vxlan(payload: &[u8]) -> Option<Inner<'_>> {
    let (header, frame) = payload.split_first_chunk::<8>()?;
    // The top bit is that of the group policy extension.
    (header[0] & 0x7f == 0x08 && header[7] == 0).then_some((Framing::Ethernet, frame))
}

fn geneve(payload: &[u8]) -> Option<Inner<'_>> {
    let (&[options @ ..0x40, _, high, low, .., 0], rest) = payload.split_first_chunk::<8>()? else {
        return None;
    };
    carried(u16::from_be_bytes([high, low]), rest.get(4 * usize::from(options)..)?)
}

fn gre(body: &[u8]) -> Option<Inner<'_>> {
    const SEQUENCE: u8 = 0x10;
    let (&[flags, 0, high, low], rest) = body.split_first_chunk()? else { return None };
    // A checksum, a key and a sequence number take a word each.
    let rest = rest.get(4 * (flags & 0xb0).count_ones() as usize..)?;
    // A switch's mirror port (ERSPAN) puts a header of type I, II or III before the frame.
    let mirror_header = match u16::from_be_bytes([high, low]) {
        0x88be if flags & SEQUENCE == 0 => 0,
        0x88be => 8,
        0x22eb => 12 + 8 * usize::from(rest.get(11)? & 1),
        ether_type => return carried(ether_type, rest),
    };
    Some((Framing::Ethernet, rest.get(mirror_header..)?))
}

fn carried(ether_type: u16, bytes: &[u8]) -> Option<Inner<'_>> {
    match ether_type {
        0x6558 => Some((Framing::Ethernet, bytes)),
        0x0800 | 0x86dd => Some((Framing::RawIp, bytes)),
        _ => None,
    }
}
