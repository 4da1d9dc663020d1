//! The key of a flow: the parts of the headers that are the same in all its packets, as they are in
//! the frame. So a packet whose flow is known needs no parsing.

use router_common::maps::Address;

use crate::frame::Bytes;
use crate::headers::{Ip, UDP, is_group};

/// Beside an interface's index, which is positive.
const IS_V6: u32 = 1 << 31;

#[repr(C)]
pub struct FlowKey {
    /// The Ethernet header and the first two bytes of the IP header, or zeros if it has none.
    link: [u64; 2],
    /// Bytes 6 to 9 of an IPv4 header, or 6 and 7 of an IPv6 header.
    protocol: u32,
    udp_ports: u32,
    interface: u32,
    /// The source and the destination. IPv4 has only the first word.
    addresses: [u64; 4],
}

impl FlowKey {
    /// The key of a packet that is taken for UDP.
    #[inline(always)]
    pub fn read(frame: &impl Bytes, ifindex: u32, ip: &Ip) -> Option<Self> {
        let &Ip { is_v6, start, body: udp, .. } = ip;
        let udp_ports = frame.read(udp)?;
        let link = if start == 0 { [0; 2] } else { [frame.read(0)?, frame.read(8)?] };
        Some(if is_v6 {
            let (protocol, addresses) =
                (frame.read::<u16>(start + 6)?.into(), frame.read(start + 8)?);
            Self { link, protocol, udp_ports, interface: ifindex | IS_V6, addresses }
        } else {
            let (protocol, addresses) =
                (frame.read(start + 6)?, [frame.read(start + 12)?, 0, 0, 0]);
            Self { link, protocol, udp_ports, interface: ifindex & !IS_V6, addresses }
        })
    }

    /// Its high bits are the well-mixed ones.
    #[inline(always)]
    pub fn hash(&self, salt: u32) -> u64 {
        let [first, second, _, last] = self.addresses;
        let rest = self.udp_ports.wrapping_add(salt) ^ self.link[1] as u32;
        (first ^ second ^ last >> 8 ^ u64::from(rest) << 5).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        let same = |n: usize| self.addresses[n] == other.addresses[n];
        self.link[0] == other.link[0]
            && self.link[1] == other.link[1]
            && (self.protocol, self.udp_ports) == (other.protocol, other.udp_ports)
            && self.interface == other.interface
            && same(0)
            && (!self.is_v6() || same(1) && same(2) && same(3))
    }

    #[inline(always)]
    pub fn copy_to(&self, other: &mut Self) {
        (other.link, other.protocol, other.udp_ports) = (self.link, self.protocol, self.udp_ports);
        (other.interface, other.addresses[0]) = (self.interface, self.addresses[0]);
        if self.is_v6() {
            other.addresses = self.addresses;
        }
    }

    #[inline(always)]
    pub fn is_v6(&self) -> bool {
        self.interface & IS_V6 != 0
    }

    #[inline(always)]
    pub fn ifindex(&self) -> u32 {
        self.interface & !IS_V6
    }

    /// Whether it really is UDP, unfragmented, and has no options or extension headers.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        let (version, protocol) = (self.link[1].to_le_bytes()[6], u32::from_be(self.protocol));
        match self.is_v6() {
            true => version >> 4 == 6 && protocol >> 24 == UDP,
            false => version == 0x45 && protocol & 0x3fff_00ff == UDP,
        }
    }

    #[inline(always)]
    pub fn ttl(&self) -> u32 {
        u32::from_be(self.protocol) >> if self.is_v6() { 16 } else { 8 } & 0xff
    }

    /// As `mac_word` gives it.
    #[inline(always)]
    pub fn source_mac(&self) -> u64 {
        u64::from_le(self.link[0]) >> 48 | (u64::from_le(self.link[1]) & 0xffff_ffff) << 16
    }

    /// In pairs of bytes.
    #[inline(always)]
    pub fn destination_mac(&self) -> [u16; 3] {
        let [a, b, c, _] = bytemuck::cast(self.link[0]);
        [a, b, c]
    }

    #[inline(always)]
    pub fn source(&self) -> Address {
        self.address(0)
    }

    #[inline(always)]
    pub fn destination(&self) -> Address {
        self.address(1)
    }

    #[inline(always)]
    fn address(&self, n: usize) -> Address {
        let words: &[u32; 8] = bytemuck::cast_ref(&self.addresses);
        match self.is_v6() {
            true => Address([0, 1, 2, 3].map(|word| words[4 * n + word])),
            false => Address([0, 0, 0, words[n]]),
        }
    }

    #[inline(always)]
    pub fn is_broadcast(&self) -> bool {
        !self.is_v6() && !is_group(self.destination())
    }

    /// Both, as they are in memory.
    #[inline(always)]
    pub fn udp_ports(&self) -> u32 {
        self.udp_ports
    }

    #[inline(always)]
    pub fn destination_port(&self) -> u16 {
        u32::from_be(self.udp_ports) as u16
    }
}
