//! Segmentation and checksum offloads, done in software.

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header, Ipv6Header, UdpHeader};

/// The IP packets that `packet` is segmented into. Its UDP header is at `udp`, which is 0 in a
/// fragment. `segment` is the payload of each if there are several, or else 0.
pub fn finish(packet: &[u8], udp: usize, segment: usize) -> Option<Vec<Vec<u8>>> {
    if udp == 0 {
        return Some(vec![packet.into()]);
    }
    let (headers, rest) = packet.split_at_checked(udp)?;
    let (header, payload) = UdpHeader::from_slice(rest).ok()?;
    let is_v6 = headers[0] >> 4 == 6;
    let addresses = headers.get(if is_v6 { 8..40 } else { 12..20 })?;
    let pseudo_header = |length: u16| {
        let sum = Sum16BitWords::new().add_slice(addresses).add_2bytes([0, IpNumber::UDP.0]);
        sum.add_2bytes(length.to_be_bytes())
    };
    // That sum is what a sender writes in place of a checksum that it leaves to hardware.
    if segment == 0 && header.checksum != !pseudo_header(header.length).ones_complement().to_be() {
        return Some(vec![packet.into()]);
    }

    let datagram = |(payload, number): (&[u8], u16)| {
        let length = u16::try_from(UdpHeader::LEN + payload.len()).ok()?;
        let mut header = UdpHeader { length, checksum: 0, ..header };
        let sum = pseudo_header(length).add_8bytes(header.to_bytes()).add_slice(payload);
        header.checksum = sum.to_ones_complement_with_no_zero().to_be();
        let mut packet = [headers, &header.to_bytes(), payload].concat();
        if is_v6 {
            let length = u16::try_from(packet.len() - Ipv6Header::LEN).ok()?;
            packet[4..6].copy_from_slice(&length.to_be_bytes());
        } else {
            let (mut ip, _) = Ipv4Header::from_slice(headers).ok()?;
            ip.set_payload_len(length.into()).ok()?;
            ip.identification = ip.identification.wrapping_add(number);
            ip.header_checksum = ip.calc_header_checksum();
            packet[..udp].copy_from_slice(&ip.to_bytes());
        }
        Some(packet)
    };
    let size = if segment == 0 { payload.len().max(1) } else { segment };
    payload.chunks(size).zip(0..).map(datagram).collect()
}
