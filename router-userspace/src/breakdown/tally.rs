//! Sums by key, of which only the largest are kept.

use std::hash::Hash;
use std::ops::{AddAssign, Mul};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Figures, List, Row};

/// The keys that a tally has room for. When it is full, the smaller half goes to "others".
const KEYS: usize = 1 << 15;

/// A sample stands for several packets, and so these need not be whole.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Amount {
    pub records: f64,
    pub bytes: f64,
    pub matched_bytes: f64,
}

impl Amount {
    pub fn record(bytes: u32) -> Self {
        Self { records: 1.0, bytes: bytes.into(), matched_bytes: 0.0 }
    }

    pub fn matched(self, is_matched: bool) -> Self {
        Self { matched_bytes: if is_matched { self.bytes } else { 0.0 }, ..self }
    }

    fn rounded(self) -> Figures {
        let [records, bytes, matched_bytes] =
            [self.records, self.bytes, self.matched_bytes].map(|it| it.round() as u64);
        Figures { records, bytes, matched_bytes }
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.records += other.records;
        self.bytes += other.bytes;
        self.matched_bytes += other.matched_bytes;
    }
}

impl Mul<f64> for Amount {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        let [records, bytes, matched_bytes] =
            [self.records, self.bytes, self.matched_bytes].map(|it| it * factor);
        Self { records, bytes, matched_bytes }
    }
}

#[derive(Default)]
pub struct Tally<K> {
    sums: HashMap<K, Amount>,
    forgotten: Amount,
}

impl<K: Copy + Hash + Ord> Tally<K> {
    pub fn add(&mut self, key: K, amount: Amount) {
        if self.sums.len() == KEYS && !self.sums.contains_key(&key) {
            let (kept, rest) = self.largest(KEYS / 2);
            (self.sums, self.forgotten) = (kept.into_iter().collect(), rest);
        }
        *self.sums.entry(key).or_default() += amount;
    }

    /// The `count` largest in order, and the sum of everything else.
    fn largest(&self, count: usize) -> (Vec<(K, Amount)>, Amount) {
        let mut all = Vec::from_iter(self.sums.iter().map(|(key, sum)| (*key, *sum)));
        all.sort_unstable_by(|a, b| b.1.bytes.total_cmp(&a.1.bytes).then(a.0.cmp(&b.0)));
        let mut rest = self.forgotten;
        all.drain(count.min(all.len())..).for_each(|(_, sum)| rest += sum);
        (all, rest)
    }

    pub fn list(
        &self,
        by: String,
        limit: usize,
        scale: f64,
        name: impl Fn(K) -> Option<String>,
    ) -> List {
        let (largest, others) = self.largest(limit);
        let row =
            |(key, sum): (K, Amount)| Row { name: name(key), figures: (sum * scale).rounded() };
        List {
            by,
            rows: largest.into_iter().map(row).collect(),
            others: (others * scale).rounded(),
            complete: self.forgotten.records == 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_sender_outlasts_a_flood_of_keys_and_no_byte_is_lost() {
        let (mut tally, keys) = (Tally::default(), 3 * KEYS as u64);
        for key in 1..=keys {
            tally.add(key, Amount::record(10));
            tally.add(0, Amount::record(1));
            assert!(tally.sums.len() <= KEYS);
        }
        let list = tally.list(String::new(), 1, 1.0, |key| Some(key.to_string()));
        assert_eq!((list.rows[0].name.as_deref(), list.rows[0].figures.bytes), (Some("0"), keys));
        assert_eq!((list.others.bytes, list.complete), (10 * keys, false));
    }
}
