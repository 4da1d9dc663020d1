//! Comparing what arrived with what should have.

use std::collections::HashMap;

/// What a receiver got, against what it wanted. Payloads may repeat, and every copy counts.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Tally {
    /// Datagrams that should have arrived.
    pub wanted: usize,
    /// Datagrams that did.
    pub received: usize,
    /// Wanted, but not received.
    pub missed: usize,
    /// Received, but not wanted, or more often than wanted.
    pub unwanted: usize,
}

impl Tally {
    /// Compares payloads byte for byte, in any order.
    pub fn of(
        wanted: impl IntoIterator<Item: AsRef<[u8]>>,
        received: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Self {
        let mut tally = Self::default();
        let mut owed = HashMap::<Vec<u8>, usize>::new();
        for payload in wanted {
            tally.wanted += 1;
            *owed.entry(payload.as_ref().to_vec()).or_default() += 1;
        }
        for payload in received {
            tally.received += 1;
            match owed.get_mut(payload.as_ref()) {
                Some(copies @ 1..) => *copies -= 1,
                _ => tally.unwanted += 1,
            }
        }
        Self { missed: owed.values().sum(), ..tally }
    }

    /// Whether exactly what was wanted arrived. Wanting nothing proves nothing, so it is false then.
    pub fn is_exact(&self) -> bool {
        self.wanted > 0 && self.missed == 0 && self.unwanted == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_copy_counts() {
        let tally = Tally::of(["a", "a", "b", "c"], ["b", "a", "b", "d", "c"]);
        assert_eq!(tally, Tally { wanted: 4, received: 5, missed: 1, unwanted: 2 });
        assert!(!tally.is_exact());
        assert!(Tally::of(["a", "b", "a"], ["a", "a", "b"]).is_exact());
        assert!(!Tally::default().is_exact());
    }
}
