//! Ethernet, IPv4 (RFC 791) and UDP (RFC 768) headers.
//!
//! They are held as 32-bit words. With smaller fields, the compiler copies them to odd places on
//! the stack, which the verifier refuses.

use core::ops::ControlFlow;

use bytemuck::{Pod, Zeroable};

use crate::frame::Frame;
use crate::loops::repeat;

/// The offset of a frame's source address.
pub const SOURCE_MAC: u32 = 6;
/// The offset of the IP header.
pub const IP: u32 = 14;
/// The offset of the TTL, which the protocol and the checksum follow.
pub const TTL: u32 = IP + 8;

const FIXED: u32 = size_of::<Ipv4>() as u32;
const ETHERTYPE: u32 = 12;
const IPV4: u16 = 0x0800;
const UDP: u8 = 17;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// The fixed part of an IPv4 header, in network byte order.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ipv4 {
    /// Version, header length and type of service, then the total length.
    lengths: u32,
    /// The id, then flags and fragment offset.
    fragment: u32,
    pub hop: Hop,
    pub source: u32,
    pub group: u32,
}

/// The word of the IP header that a router changes: TTL and protocol, then the checksum.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Hop(u32);

#[inline(always)]
fn first_half(word: u32) -> u16 {
    (u32::from_be(word) >> 16) as u16
}

#[inline(always)]
fn second_half(word: u32) -> u16 {
    u32::from_be(word) as u16
}

impl Hop {
    #[inline(always)]
    pub fn ttl(self) -> u16 {
        first_half(self.0) >> 8
    }

    /// The word after one more hop (RFC 1624, equation 3).
    #[inline(always)]
    pub fn next(self) -> Self {
        let checksum = !fold(u64::from(!second_half(self.0)) + 0xfeff);
        Self(
            (u32::from(first_half(self.0).wrapping_sub(0x100)) << 16 | u32::from(checksum)).to_be(),
        )
    }
}

impl Ipv4 {
    /// The header of `frame`, if that is UDP to a multicast group.
    #[inline(always)]
    pub fn multicast_udp(frame: &impl Frame) -> Option<Self> {
        (frame.read::<u16>(ETHERTYPE)? == IPV4.to_be()).then_some(())?;
        let ip: Self = frame.read(IP)?;
        let well_formed = matches!(first_half(ip.lengths) >> 8, 0x45..=0x4f);
        let is_udp = first_half(ip.hop.0) as u8 == UDP;
        (well_formed && is_udp && u32::from_be(ip.group) >> 28 == 0xe).then_some(ip)
    }

    #[inline(always)]
    pub fn header_length(&self) -> u32 {
        u32::from(first_half(self.lengths) >> 8 & 0xf) * 4
    }

    #[inline(always)]
    pub fn length(&self) -> u32 {
        second_half(self.lengths).into()
    }

    #[inline(always)]
    pub fn id(&self) -> u16 {
        first_half(self.fragment)
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        second_half(self.fragment) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0
    }

    /// Whether the UDP header follows.
    #[inline(always)]
    pub fn is_first(&self) -> bool {
        second_half(self.fragment) & FRAGMENT_OFFSET == 0
    }

    /// Whether the header is one that a router may forward (RFC 1812, 5.2.2).
    #[inline(always)]
    pub fn is_sound(&self, frame: &impl Frame) -> bool {
        let words: [u32; 5] = bytemuck::cast(*self);
        let mut sum: u64 = words.iter().map(|&word| u64::from(word)).sum();
        if self.header_length() > FIXED {
            repeat((self.header_length() - FIXED) / 4, |n| {
                sum += u64::from(frame.read::<u32>(IP + FIXED + 4 * n).unwrap_or(0));
                ControlFlow::Continue(())
            });
        }
        fold(sum) == 0xffff
            && self.header_length() <= self.length()
            && IP + self.length() <= frame.size()
    }

    /// The group's MAC address (RFC 1112, 6.4).
    #[inline(always)]
    pub fn group_mac(&self) -> [u8; 6] {
        let [_, a, b, c] = self.group.to_ne_bytes();
        [0x01, 0x00, 0x5e, a & 0x7f, b, c]
    }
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

    #[inline(always)]
    pub fn after(ip: &Ipv4, frame: &impl Frame) -> Option<Self> {
        frame.read(IP + ip.header_length())
    }

    #[inline(always)]
    pub fn destination(&self) -> u16 {
        second_half(self.ports)
    }

    /// The length of the payload, if it lies within the packet.
    #[inline(always)]
    pub fn payload_length(&self, ip: &Ipv4) -> Option<u32> {
        let length = u32::from(first_half(self.length_and_checksum));
        (length >= Self::LENGTH && ip.header_length() + length <= ip.length())
            .then(|| length - Self::LENGTH)
    }

    /// Whether the sender left the checksum to hardware that the packet has not passed, as on
    /// veth. XDP is not told, but the field then holds the sum of the pseudo-header.
    #[inline(always)]
    pub fn is_unfinished(&self, ip: &Ipv4) -> bool {
        let [source, group] = [ip.source, ip.group].map(|word| u64::from(u32::from_be(word)));
        let rest = u64::from(UDP) + u64::from(first_half(self.length_and_checksum));
        second_half(self.length_and_checksum) == fold(source + group + rest)
    }
}

/// The one's complement sum of the 16-bit words of `sum`, which is below 2^48.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}
