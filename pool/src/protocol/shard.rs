//! Which shard an entity is in, and sets of shards.
//!
//! A shard is one of 128 equal ranges in each octave of the entity number. So the small, consecutive
//! numbers that simulators give spread evenly, and any router can filter on a shard.

use std::ops::{BitAnd, BitOr, Not, RangeInclusive, Sub};

use bytemuck::{Pod, Zeroable};

use crate::EntityId;

const BITS: u32 = 7;
pub const SHARDS: usize = 1 << BITS;

/// The seven bits after the entity number's highest, or if there are not so many, the number.
pub fn shard_of(id: EntityId) -> usize {
    let shift = (id.entity | 1).ilog2().saturating_sub(BITS);
    usize::from(id.entity >> shift) % SHARDS
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Shards(u128);

impl Shards {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u128::MAX);

    pub fn contains(self, shard: usize) -> bool {
        self.0 >> shard & 1 != 0
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..if self == Self::NONE { 0 } else { SHARDS }).filter(move |shard| self.contains(*shard))
    }

    /// The entity numbers of a shard.
    pub fn ranges(shard: usize) -> impl Iterator<Item = RangeInclusive<usize>> {
        let octaves = (0..u16::BITS - BITS)
            .map(move |shift| (SHARDS + shard) << shift..=((SHARDS + shard + 1) << shift) - 1);
        [shard..=shard].into_iter().chain(octaves)
    }
}

impl FromIterator<usize> for Shards {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        Self(shards.into_iter().fold(0, |bits, shard| bits | 1 << shard))
    }
}

impl BitOr for Shards {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Shards {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Shards {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl Not for Shards {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_hold_each_entity_number_once_and_in_its_shard() {
        let mut shards = vec![Vec::new(); 1 << 16];
        for shard in 0..SHARDS {
            Shards::ranges(shard).flatten().for_each(|entity| shards[entity].push(shard));
        }
        for (entity, found) in (0..=u16::MAX).zip(shards) {
            assert_eq!(found, [shard_of(EntityId { entity, ..EntityId::default() })]);
        }
    }
}
