//! IP fragmentation (RFC 791, 3.2; RFC 8200, 4.5).
//!
//! The RFCs forbid a router to fragment IPv6, or a packet with Don't Fragment. But multicast
//! senders do no path MTU discovery, so the packet would otherwise be lost.

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, UdpHeader};

/// The fragments of `packet`, unless its headers leave no room in `mtu`. They get the
/// identification `id` if the sender has chosen none.
pub fn split(packet: &[u8], mtu: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    match packet.first()? >> 4 {
        _ if packet.len() <= mtu => Some(vec![packet.into()]),
        6 => split_v6(packet, mtu, id),
        _ => split_v4(packet, mtu, id as u16),
    }
}

/// Each piece of `body`, with its offset after `first` and whether another follows.
fn pieces(
    body: &[u8],
    room: usize,
    first: IpFragOffset,
) -> Option<Vec<(&[u8], IpFragOffset, bool)>> {
    let size = Some(room / 8 * 8).filter(|size| *size > 0)?;
    let piece = |(piece, start): (_, usize)| {
        let offset = u16::try_from(usize::from(first.value()) + start / 8).ok()?;
        Some((piece, offset.try_into().ok()?, start + size < body.len()))
    };
    body.chunks(size).zip((0..).step_by(size)).map(piece).collect()
}

fn split_v4(packet: &[u8], mtu: usize, id: u16) -> Option<Vec<Vec<u8>>> {
    let (mut header, body) = Ipv4Header::from_slice(packet).ok()?;
    // The identification of such a packet means nothing (RFC 6864, 4.1), and Linux leaves it 0.
    if header.dont_fragment && !header.is_fragmenting_payload() {
        header.identification = id;
    }
    header.dont_fragment = false;
    let (had_more, room) = (header.more_fragments, mtu.checked_sub(header.header_len())?);
    let pieces = pieces(body, room, header.fragment_offset)?;
    let fragment = |(piece, offset, has_more): (&[u8], _, bool)| {
        (header.fragment_offset, header.more_fragments) = (offset, had_more || has_more);
        header.set_payload_len(piece.len()).ok()?;
        header.header_checksum = header.calc_header_checksum();
        let fragment = [&header.to_bytes(), piece].concat();
        clear_uncopied_options(header.options.as_mut_slice());
        Some(fragment)
    };
    pieces.into_iter().map(fragment).collect()
}

fn split_v6(packet: &[u8], mtu: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    // For each header after the fixed one: where its type is named, and where it starts.
    let (mut chain, mut last) = (Vec::new(), (6, Ipv6Header::LEN));
    let kind = |(named_at, _): (usize, usize)| packet.get(named_at).copied().map(IpNumber);
    while let IpNumber::IPV6_HEADER_HOP_BY_HOP | IpNumber::IPV6_DESTINATION_OPTIONS = kind(last)? {
        chain.push(last);
        last = (last.1, last.1 + 8 + 8 * usize::from(*packet.get(last.1 + 1)?));
    }
    // Every fragment repeats what is before the Fragment header. A new one follows Hop-by-Hop.
    let is_fragment = kind(last)? == IpNumber::IPV6_FRAGMENTATION_HEADER;
    let mut positions = chain.into_iter().filter(|_| !is_fragment);
    let position = positions.find(|it| kind(*it) != Some(IpNumber::IPV6_HEADER_HOP_BY_HOP));
    let position @ (named_at, start) = position.unwrap_or(last);
    let (repeated, rest) = packet.split_at_checked(start)?;
    let (old, body) = match is_fragment {
        true => Ipv6FragmentHeader::from_slice(rest).ok()?,
        false => (Ipv6FragmentHeader::new(kind(position)?, IpFragOffset::ZERO, false, id), rest),
    };

    let room = mtu.checked_sub(start + Ipv6FragmentHeader::LEN)?;
    // The first must hold every header (RFC 7112).
    (room >= last.1 - start + UdpHeader::LEN).then_some(())?;
    let fragment = |(piece, fragment_offset, has_more): (&[u8], _, bool)| {
        let more_fragments = old.more_fragments || has_more;
        let header = Ipv6FragmentHeader { fragment_offset, more_fragments, ..old };
        let mut fragment = [repeated, &header.to_bytes(), piece].concat();
        let length = u16::try_from(fragment.len() - Ipv6Header::LEN).ok()?;
        fragment[4..6].copy_from_slice(&length.to_be_bytes());
        fragment[named_at] = IpNumber::IPV6_FRAGMENTATION_HEADER.0;
        Some(fragment)
    };
    pieces(body, room, old.fragment_offset)?.into_iter().map(fragment).collect()
}

/// Overwrites the options that belong in a first fragment alone.
fn clear_uncopied_options(mut options: &mut [u8]) {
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

        let pieces = split(&[&header.to_bytes(), &body[..]].concat(), 110, 1).unwrap();
        let pieces: Vec<_> =
            pieces.iter().map(|piece| Ipv4Header::from_slice(piece).unwrap()).collect();
        let positions = pieces
            .iter()
            .map(|(header, _)| (header.fragment_offset.value(), header.more_fragments));
        assert_eq!(Vec::from_iter(positions), [(10, true), (20, true), (30, true)]);
        assert_eq!(Vec::from_iter(pieces.iter().flat_map(|piece| piece.1).copied()), body);
        assert_eq!(pieces[0].0.options[..], [route, alert].concat());
        assert_eq!(pieces[2].0.options[..], [[1; 4], alert].concat());
    }
}
