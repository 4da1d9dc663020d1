//! The sides of boxes, and where a node of the tree divides its boxes by one.

use router_common::MAX_DIMENSIONS;

use super::{Containment, Member};
use crate::{Bound, Hyperbox, HyperboxExt};

const DIMENSIONS: u8 = MAX_DIMENSIONS as u8;
const SIDES: u8 = 2 * DIMENSIONS;

/// One side of one dimension. All low sides come first, so that neighbouring levels of the tree
/// cut different dimensions.
#[derive(Clone, Copy, Debug)]
pub struct Side(u8);

impl Side {
    pub const LAST: Self = Self(SIDES - 1);

    fn dimension(self) -> u8 {
        self.0 % DIMENSIONS
    }

    #[inline]
    fn after(self, steps: u8) -> Self {
        Self((self.0 + steps) % SIDES)
    }

    #[inline]
    pub fn opposite(self) -> Self {
        self.after(DIMENSIONS)
    }

    /// How far out a box goes on this side. One box contains another if it reaches at least as
    /// far on every side.
    #[inline]
    pub fn reach(self, key: &Hyperbox) -> u64 {
        let bound = key.bound(self.dimension());
        if self.0 < DIMENSIONS { !bound.low } else { bound.high }
    }
}

/// A box, with its reaches laid out so that a descent reads them without a branch.
pub struct Probe {
    reaches: [u64; SIDES as usize],
}

impl Probe {
    #[inline]
    pub fn new(key: &Hyperbox) -> Self {
        let mut reaches = [u64::MAX; _];
        for &Bound { dimension, low, high } in key.bounds() {
            if dimension < DIMENSIONS {
                reaches[usize::from(dimension)] = !low;
                reaches[usize::from(dimension + DIMENSIONS)] = high;
            }
        }
        Self { reaches }
    }

    #[inline]
    pub fn reach(&self, side: Side) -> u64 {
        self.reaches[usize::from(side.0 % SIDES)]
    }

    /// Its reach on `side`, and on the opposite one.
    #[inline]
    pub fn reaches(&self, side: Side) -> [u64; 2] {
        [self.reach(side), self.reach(side.opposite())]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub side: Side,
    /// The least reach of the second half.
    pub at: u64,
}

impl Cut {
    /// The first balanced cut of a side that comes after `previous`, else the most balanced.
    pub fn choose(entries: &[Member], previous: Side) -> Option<Self> {
        let used = entries.iter().fold(0, |bits, (_, key)| bits | key.mask());
        let sides = (1..=SIDES).map(|steps| previous.after(steps));

        let mut best = (0, None);
        for side in sides.filter(|side| used >> side.dimension() & 1 != 0) {
            let mut reaches: Vec<_> = entries.iter().map(|(_, key)| side.reach(key)).collect();
            let median = *reaches.select_nth_unstable(entries.len() / 2).1;
            for at in [median, median.saturating_add(1)] {
                let first = reaches.iter().filter(|&&reach| reach < at).count();
                let smaller = first.min(entries.len() - first);
                if smaller > best.0 {
                    best = (smaller, Some(Self { side, at }));
                }
            }
            if best.0 * 4 >= entries.len() {
                break;
            }
        }
        best.1
    }

    #[inline]
    pub fn half(self, probe: &Probe) -> usize {
        usize::from(probe.reach(self.side) >= self.at)
    }

    /// What the boxes across the cut from `half` can be to one in it. They all reach further, or
    /// all less far.
    #[inline]
    pub fn across(half: usize) -> Containment {
        Containment { around: half == 0, inside: half == 1 }
    }
}
