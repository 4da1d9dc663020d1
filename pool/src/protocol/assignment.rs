//! Rendezvous hashing with quotas. All who know the same workers and weights get the same result.

use std::collections::BTreeMap;

use xxhash_rust::xxh64::xxh64;

use super::{Id, SHARDS, Shards};

fn score(worker: Id, shard: usize) -> (u64, Id) {
    (xxh64(&worker.to_le_bytes(), shard as u64), worker)
}

/// What one worker should do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Duty {
    pub assigned: Shards,
    /// It keeps a copy of these, to take them over if their owner dies.
    pub standby: Shards,
}

/// Pairs of worker and shard are taken by falling score, while the worker is under its quota.
/// Without quotas, one of four workers would have more than 30% of the shards every third time.
pub fn assign(weights: &BTreeMap<Id, u32>) -> BTreeMap<Id, Duty> {
    let total: u32 = weights.values().sum();
    let pairs = weights.keys().flat_map(|id| (0..SHARDS).map(|shard| (score(*id, shard), shard)));
    let mut pairs = Vec::from_iter(pairs);
    pairs.sort_unstable();
    let mut duties = BTreeMap::<_, Duty>::new();
    let (mut assigned, mut covered) = (Shards::NONE, Shards::NONE);
    for ((_, id), shard) in pairs.into_iter().rev() {
        let (duty, shard) = (duties.entry(id).or_default(), Shards::from_iter([shard]));
        let quota = (SHARDS as u32 * weights[&id]).div_ceil(total);
        if assigned & shard == Shards::NONE && duty.assigned.count() < quota {
            (duty.assigned, assigned) = (duty.assigned | shard, assigned | shard);
        } else {
            (duty.standby, covered) = (duty.standby | (shard - covered), covered | shard);
        }
    }
    duties
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_the_weights_and_a_newcomer_moves_few_shards() {
        for first in (1..400).step_by(4) {
            let mut weights = BTreeMap::from_iter((first..).zip([32, 16, 8, 8]));
            let duties = assign(&weights);
            assert!(duties.values().map(|it| it.assigned.count()).eq([64, 32, 16, 16]));
            assert_eq!(duties.values().map(|it| it.standby.count()).sum::<u32>(), 128);
            assert!(duties.values().all(|it| it.standby & it.assigned == Shards::NONE));

            weights.values_mut().for_each(|it| *it = 32);
            let before = assign(&weights);
            weights.insert(0, 32);
            let after = assign(&weights);
            let moved = before.iter().map(|(id, it)| (it.assigned - after[id].assigned).count());
            assert!(moved.sum::<u32>() <= 48, "a fifth is 26");
        }
    }
}
