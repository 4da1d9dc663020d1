//! An IPv4 prefix.

use std::net::Ipv4Addr;

/// The addresses that share their first `length` bits with `lowest`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Subnet {
    /// The one whose other bits are 0.
    pub lowest: Ipv4Addr,
    /// From 0 to 32.
    pub length: u8,
}

impl Subnet {
    /// The one of that length that has `address` in it.
    pub fn of(address: Ipv4Addr, length: u8) -> Self {
        Self {
            lowest: address & Ipv4Addr::from_bits(!u32::MAX.unbounded_shr(length.into())),
            length,
        }
    }

    /// Whether it has all of `inner` in it.
    pub fn contains(self, inner: Self) -> bool {
        self.length <= inner.length && Self::of(inner.lowest, self.length) == self
    }
}
