//! Limits on handshakes, which anyone can start. With their time-out, these bound their memory.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

/// Handshakes a second: in all, from one address, and before addresses must be validated.
const TOTAL: u32 = 256;
const PER_ADDRESS: u32 = 32;
const UNVALIDATED: u32 = 8;

pub struct Admission {
    second: Instant,
    total: u32,
    counts: HashMap<IpAddr, u32>,
}

impl Admission {
    pub fn new(now: Instant) -> Self {
        Self { second: now, total: 0, counts: HashMap::new() }
    }

    fn advance(&mut self, now: Instant) {
        if now >= self.second + Duration::from_secs(1) {
            *self = Self::new(now);
        }
    }

    /// Whether a client must first show that it gets packets at its address (RFC 9000, 8.1.2).
    pub fn needs_validation(&mut self, now: Instant) -> bool {
        self.advance(now);
        self.total >= UNVALIDATED
    }

    /// Whether a handshake may start.
    pub fn admit(&mut self, now: Instant, address: IpAddr) -> bool {
        self.advance(now);
        let source = match address.to_canonical() {
            // One host may have a whole /64.
            IpAddr::V6(address) => (address & Ipv6Addr::from_bits(u128::MAX << 64)).into(),
            address => address,
        };
        let has_room = self.total < TOTAL && self.counts.get(&source) < Some(&PER_ADDRESS);
        if has_room {
            self.total += 1;
            *self.counts.entry(source).or_default() += 1;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_cannot_take_every_handshake() {
        let now = Instant::now();
        let mut admission = Admission::new(now);
        assert!(!admission.needs_validation(now));
        let mut admitted = |now, address: fn(u16) -> IpAddr| {
            (0..1000).filter(|&n| admission.admit(now, address(n))).count()
        };
        assert_eq!(admitted(now, |n| [0x2001, 0xdb8, 0, 0, 0, 0, 0, n].into()), 32);
        assert_eq!(admitted(now, |n| [10, 0, (n >> 8) as u8, n as u8].into()), 256 - 32);
        assert_eq!(admitted(now + Duration::from_secs(1), |_| [10, 0, 0, 1].into()), 32);
        assert!(admission.needs_validation(now + Duration::from_secs(1)));
    }
}
