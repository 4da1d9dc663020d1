//! Sets of entity ids, as few boxes.

use std::collections::BTreeMap;
use std::time::Duration;

use interest::{Bound, Hyperbox};
use router_common::follow::MAX_IDENTITY;

use super::MAX_ENTITIES;

/// With more ranges than this, the least significant part that tells them apart is given up.
const MAX_RANGES: usize = 1024;

/// The keys of an identity, after as many zeros as fill the array.
pub type Id = [u64; MAX_IDENTITY];

/// The id of these keys, if all are there.
pub fn id(keys: impl DoubleEndedIterator<Item = Option<u64>>) -> Option<Id> {
    let mut id = Id::default();
    for (part, key) in id.iter_mut().rev().zip(keys.rev()) {
        *part = key?;
    }
    Some(id)
}

/// The least and the greatest of each run of consecutive keys.
pub fn runs(keys: impl Iterator<Item = u64>) -> Vec<[u64; 2]> {
    let mut keys = Vec::from_iter(keys);
    keys.sort_unstable();
    keys.chunk_by(|a, b| b - a <= 1).map(|run| [run[0], run[run.len() - 1]]).collect()
}

/// Ids, each until some time.
#[derive(Clone, Default)]
pub struct Ids {
    until: BTreeMap<Id, Duration>,
    has_changed: bool,
}

impl Ids {
    pub fn len(&self) -> usize {
        self.until.len()
    }

    pub fn contains(&self, id: &Id) -> bool {
        self.until.contains_key(id)
    }

    /// Gives whether it is new, or `None` if there is no room for it.
    pub fn insert(&mut self, id: Id, until: Duration) -> Option<bool> {
        (self.len() < MAX_ENTITIES || self.contains(&id)).then_some(())?;
        let is_new = self.until.insert(id, until).is_none();
        self.has_changed |= is_new;
        Some(is_new)
    }

    pub fn expire(&mut self, now: Duration) {
        self.has_changed |= self.until.extract_if(.., |_, until| *until < now).count() > 0;
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Boxes that hold them all, on the dimensions `parts`. Simulators number their entities in
    /// order, so there are usually few.
    pub fn boxes(&self, parts: &[u8]) -> Vec<Hyperbox> {
        let ranges = |varying: usize, gap: u64| {
            let mut ranges = Vec::<[Id; 2]>::new();
            for id in self.until.keys() {
                match ranges.last_mut() {
                    Some([_, last])
                        if last[..varying] == id[..varying]
                            && id[varying] - last[varying] <= gap =>
                    {
                        *last = *id;
                    }
                    _ => ranges.push([*id; 2]),
                }
            }
            (varying, ranges)
        };
        let coarser = (0..MAX_IDENTITY).rev().flat_map(|part| [(part, 1), (part, u64::MAX)]);
        let found =
            coarser.map(|(part, gap)| ranges(part, gap)).find(|it| it.1.len() <= MAX_RANGES);
        let (varying, ranges) = found.unwrap_or_default();
        let hyperbox = |[low, high]: &[Id; 2]| {
            let tested = (MAX_IDENTITY - parts.len()..=varying).zip(parts);
            Hyperbox::new(tested.map(|(n, &dimension)| Bound::new(dimension, low[n], high[n])))
        };
        ranges.iter().map(hyperbox).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn boxes_hold_every_id_and_no_other_until_there_are_too_many() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for (count, values) in [(0, 4), (50, 4), (900, 12), (5000, 20), (5000, 60), (5000, 60_000)]
        {
            let mut draw = || [0, 0, 0, 0].map(|_: u64| random.random_range(0..values));
            let mut ids = Ids::default();
            (0..count).for_each(|_| _ = ids.insert(draw(), Duration::ZERO));
            let boxes = ids.boxes(&[0, 1, 2, 3]);
            let holds = |id: &Id| boxes.iter().any(|it| it.matches(|n| Some(id[usize::from(n)])));
            assert!(boxes.len() <= MAX_RANGES && ids.until.keys().all(holds));
            if count <= MAX_RANGES {
                assert!((0..500).map(|_| draw()).all(|id| holds(&id) == ids.contains(&id)));
            }
        }
    }
}
