//! Limits on handshakes, which anyone can start. With their time-out, these bound their memory.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Weak};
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
        let source = source(address);
        let has_room = self.total < TOTAL && self.counts.get(&source) < Some(&PER_ADDRESS);
        if has_room {
            self.total += 1;
            *self.counts.entry(source).or_default() += 1;
        }
        has_room
    }
}

/// What is taken to be one host.
fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        // One host may have a whole /64.
        IpAddr::V6(address) => (address & Ipv6Addr::from_bits(u128::MAX << 64)).into(),
        address => address,
    }
}

/// Members' handshakes that are under way. These are limited instead of their rate, since all the
/// members of a distributor that dies arrive at once, and perhaps from one address.
#[derive(Default)]
pub struct Handshakes(Vec<(IpAddr, Weak<()>)>);

impl Handshakes {
    const TOTAL: usize = 512;
    const PER_ADDRESS: usize = 128;

    /// Counts one more until the result is dropped, if there is room.
    pub fn admit(&mut self, address: IpAddr) -> Option<impl Send + use<>> {
        let (source, permit) = (source(address), Arc::new(()));
        self.0.retain(|(_, permit)| permit.strong_count() > 0);
        let same = self.0.iter().filter(|(other, _)| *other == source).count();
        (self.0.len() < Self::TOTAL && same < Self::PER_ADDRESS).then(|| {
            self.0.push((source, Arc::downgrade(&permit)));
            permit
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_connections_from_one_source_leave_room_for_members() {
        let mut handshakes = Handshakes::default();
        let idle = Vec::from_iter((0..1000).filter_map(|_| handshakes.admit([10, 0, 0, 1].into())));
        assert_eq!(idle.len(), 128);
        assert!(handshakes.admit([10, 0, 0, 2].into()).is_some());
        drop(idle);
        assert!(handshakes.admit([10, 0, 0, 1].into()).is_some());
    }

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
