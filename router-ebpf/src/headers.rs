//! Ethernet, IPv4 (RFC 791), IPv6 (RFC 8200) and UDP (RFC 768) headers.
//!
//! They are read as 32-bit words. With smaller fields, the compiler copies them to odd places on
//! the stack, which the verifier refuses.

use core::ops::ControlFlow;

use bytemuck::{Pod, Zeroable};
use router_common::maps::Address;

use crate::frame::Bytes;
use crate::loops::repeat;
use crate::maps::BROADCASTS;

/// The offset of a frame's source address.
pub const SOURCE_MAC: u32 = 6;
pub const ETHERTYPE: u32 = 12;
/// The length of an Ethernet header.
pub const ETHERNET: u32 = 14;
/// EtherTypes, in network byte order.
pub const IPV4: u16 = 0x0800u16.to_be();
pub const IPV6: u16 = 0x86ddu16.to_be();

const IPV4_FIXED: u32 = 20;
const IPV6_FIXED: u32 = 40;
pub const UDP: u32 = 17;
const HOP_BY_HOP: u32 = 0;
const FRAGMENT: u32 = 44;
const DESTINATION_OPTIONS: u32 = 60;
/// IPv6 extension headers that are stepped over.
const MAX_EXTENSIONS: u32 = 8;

/// The IP headers of UDP that goes to a group, or is broadcast.
///
/// The fast path is inlined for each IP version, so neither slows the other.
pub struct Ip {
    pub is_v6: bool,
    /// Where it starts in the frame.
    pub start: u32,
    /// Where the IP payload starts.
    pub body: u32,
    /// The length of the whole packet.
    pub length: u32,
    /// The word that has the TTL, as it is in memory.
    pub ttl_word: u32,
    pub source: Address,
    pub destination: Address,
    /// The identification of a fragment.
    pub id: u32,
    pub is_fragment: bool,
    /// Whether the UDP header follows.
    pub is_first: bool,
    /// The sum of the words of an IPv4 header, without its options.
    sum: u64,
}

#[inline(always)]
fn first_half(word: u32) -> u32 {
    u32::from_be(word) >> 16
}

#[inline(always)]
fn second_half(word: u32) -> u32 {
    u32::from_be(word) & 0xffff
}

/// Whether an IPv4 address is a group.
#[inline(always)]
pub fn is_group(Address([.., address]): Address) -> bool {
    u32::from_be(address) >> 28 == 0xe
}

/// A packet's destination, as a channel's address has it.
#[inline(always)]
pub fn group(destination: Address, is_v6: bool) -> Address {
    if is_v6 || is_group(destination) { destination } else { Address::BROADCAST }
}

impl Ip {
    #[inline(always)]
    pub fn v4(frame: &impl Bytes, start: u32) -> Option<Self> {
        let words @ [lengths, fragment, ttl_word, _, _] = frame.read::<[u32; 5]>(start)?;
        let (ip, version) = (Self::from_v4(words, start), first_half(lengths) >> 8);
        (matches!(version, 0x45..=0x4f) && first_half(ttl_word) & 0xff == UDP).then_some(())?;
        // Only a link header can tell the broadcast address of a subnet that the router is not in.
        let is_to_all = || match start {
            0 => BROADCASTS.get_ptr(ip.destination.0[3]).is_some(),
            _ => frame.read::<[u16; 3]>(0) == Some([u16::MAX; 3]),
        };
        (is_group(ip.destination) || ip.destination.0[3] == u32::MAX || is_to_all()).then(|| Self {
            body: start + (version & 0xf) * 4,
            id: first_half(fragment),
            is_fragment: second_half(fragment) & 0x3fff != 0,
            is_first: second_half(fragment) & 0x1fff == 0,
            ..ip
        })
    }

    /// A whole packet with no options.
    #[inline(always)]
    fn from_v4(words: [u32; 5], start: u32) -> Self {
        let [lengths, _, ttl_word, source, destination] = words;
        Self {
            is_v6: false,
            start,
            body: start + IPV4_FIXED,
            length: second_half(lengths),
            ttl_word,
            source: Address([0, 0, 0, source]),
            destination: Address([0, 0, 0, destination]),
            id: 0,
            is_fragment: false,
            is_first: true,
            sum: words.iter().map(|&word| u64::from(word)).sum(),
        }
    }

    /// Reads an Ethernet frame without checking that it has a whole UDP datagram for a group, and no
    /// options or extension headers. The flow cache knows that.
    #[inline(always)]
    pub fn assume_plain(frame: &impl Bytes, is_v6: bool) -> Option<Self> {
        match is_v6 {
            true => Self::fixed_v6(frame, ETHERNET),
            false => Some(Self::from_v4(frame.read(ETHERNET)?, ETHERNET)),
        }
    }

    /// Where the UDP header is in such a frame.
    #[inline(always)]
    pub const fn plain_body(is_v6: bool) -> u32 {
        ETHERNET + if is_v6 { IPV6_FIXED } else { IPV4_FIXED }
    }

    /// Accepts only a packet with no extension header.
    #[inline(always)]
    pub fn plain_v6(frame: &impl Bytes, start: u32) -> Option<Self> {
        Self::fixed_v6(frame, start).filter(|ip| second_half(ip.ttl_word) >> 8 == UDP)
    }

    #[inline(always)]
    pub fn v6(frame: &impl Bytes, start: u32) -> Option<Self> {
        let ip = Self::fixed_v6(frame, start)?;
        let (mut next, mut body, mut offset_and_flags, mut id) =
            (second_half(ip.ttl_word) >> 8, ip.body, 0, 0);
        if next != UDP {
            repeat(MAX_EXTENSIONS, |_| {
                let header = frame.read::<[u32; 2]>(body).filter(|_| offset_and_flags >> 3 == 0);
                let Some([word, rest]) = header else { return ControlFlow::Break(()) };
                match next {
                    HOP_BY_HOP | DESTINATION_OPTIONS => body += 8 + 8 * (first_half(word) & 0xff),
                    FRAGMENT => {
                        (body, offset_and_flags, id) = (body + 8, second_half(word) & 0xfff9, rest)
                    }
                    _ => return ControlFlow::Break(()),
                }
                next = first_half(word) >> 8;
                ControlFlow::Continue(())
            });
        }
        let (is_fragment, is_first) = (offset_and_flags != 0, offset_and_flags >> 3 == 0);
        (next == UDP || next == DESTINATION_OPTIONS && !is_first).then_some(Self {
            body,
            id,
            is_fragment,
            is_first,
            ..ip
        })
    }

    #[inline(always)]
    fn fixed_v6(frame: &impl Bytes, start: u32) -> Option<Self> {
        let [version, ttl_word]: [u32; 2] = frame.read(start)?;
        let destination: Address = frame.read(start + 24)?;
        (first_half(version) >> 12 == 6 && first_half(destination.0[0]) >> 8 == 0xff)
            .then_some(())?;
        Some(Self {
            is_v6: true,
            start,
            body: start + IPV6_FIXED,
            length: IPV6_FIXED + first_half(ttl_word),
            ttl_word,
            source: frame.read(start + 8)?,
            destination,
            id: 0,
            is_fragment: false,
            is_first: true,
            sum: 0,
        })
    }

    /// The length of the headers.
    #[inline(always)]
    pub fn header_length(&self) -> u32 {
        self.body - self.start
    }

    /// Where the UDP payload starts in the frame.
    #[inline(always)]
    pub fn payload(&self) -> u32 {
        self.body + Udp::LENGTH
    }

    #[inline(always)]
    pub fn ttl(&self) -> u32 {
        ttl(self.ttl_word, self.is_v6)
    }

    /// Whether the header is one that a router may forward (RFC 1812, 5.2.2).
    #[inline(always)]
    pub fn is_valid(&self, frame: &impl Bytes) -> bool {
        let (mut sum, options) = (self.sum, self.start + IPV4_FIXED);
        if !self.is_v6 && self.body > options {
            repeat((self.body - options) / 4, |n| {
                sum += u64::from(frame.read::<u32>(options + 4 * n).unwrap_or(0));
                ControlFlow::Continue(())
            });
        }
        (self.is_v6 || sums_to_zero(sum))
            && self.header_length() <= self.length
            && self.start + self.length <= frame.size()
    }
}

/// The TTL in an [`Ip::ttl_word`].
#[inline(always)]
pub fn ttl(ttl_word: u32, is_v6: bool) -> u32 {
    u32::from_le(ttl_word) >> if is_v6 { 24 } else { 0 } & 0xff
}

/// A frame's source address as `mac_word` gives it, or 0 if it has no link header.
#[inline(always)]
pub fn source_mac(frame: &impl Bytes, link_header: u32) -> u64 {
    // The last two bytes are the EtherType.
    let word = (link_header != 0).then(|| frame.read::<u64>(SOURCE_MAC)).flatten();
    word.map_or(0, |word| u64::from_le(word) << 16 >> 16)
}

/// The MAC address for a destination (RFC 1112, 6.4; RFC 2464, 7), in pairs of bytes.
#[inline(always)]
pub fn destination_mac(address: Address, is_v6: bool) -> [u16; 3] {
    let last = u32::from_be(address.0[3]);
    let (high, low) = ((last >> 16) as u16, last as u16);
    match is_v6 {
        true => [0x3333, high, low],
        false if is_group(address) => [0x0100, 0x5e00 | high & 0x7f, low],
        false => [u16::MAX; 3],
    }
    .map(u16::to_be)
}

/// A UDP header, in network byte order.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Udp {
    pub ports: u32,
    length_and_checksum: u32,
}

impl Udp {
    pub const LENGTH: u32 = 8;
    /// The offset of the destination port.
    pub const DESTINATION: u32 = 2;
    /// The offset of the checksum.
    pub const CHECKSUM: u32 = 6;

    #[inline(always)]
    pub fn after(ip: &Ip, frame: &impl Bytes) -> Option<Self> {
        frame.read(ip.body)
    }

    #[inline(always)]
    pub fn destination(&self) -> u16 {
        second_half(self.ports) as u16
    }

    /// The length of the payload, as the header states it.
    #[inline(always)]
    pub fn stated_length(&self) -> Option<u32> {
        first_half(self.length_and_checksum).checked_sub(Self::LENGTH)
    }

    /// The stated length, if it fits in the IP packet.
    #[inline(always)]
    pub fn payload_length(&self, ip: &Ip) -> Option<u32> {
        let length = self.stated_length()?;
        (ip.header_length() + Self::LENGTH + length <= ip.length).then_some(length)
    }

    /// Whether the checksum is still offloaded (`CHECKSUM_PARTIAL`), as on veth. XDP is not told,
    /// but the field then holds the sum of the pseudo-header.
    #[inline(always)]
    pub fn has_partial_checksum(&self, ip: &Ip) -> bool {
        let sum = |Address(words): Address| words.map(u64::from).iter().sum::<u64>();
        let rest = self.length_and_checksum ^ 0xffff_u32.to_be();
        sums_to_zero(
            sum(ip.source) + sum(ip.destination) + u64::from(UDP.to_be()) + u64::from(rest),
        )
    }
}

/// Whether the one's complement sum of the 16-bit words of `sum` is zero, which is to say that
/// 0xffff divides it. Multiplying by the inverse maps just the multiples to the smallest numbers.
#[inline(always)]
fn sums_to_zero(sum: u64) -> bool {
    const INVERSE: u64 = (u64::MAX / 0xffff).wrapping_neg();
    const { assert!(INVERSE.wrapping_mul(0xffff) == 1) };
    sum.wrapping_mul(INVERSE) <= u64::MAX / 0xffff
}
