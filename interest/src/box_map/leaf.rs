//! A leaf of the tree: the numbers of a few boxes, each with the buckets of two opposite sides.

use std::ops::ControlFlow;

use super::cut::{Probe, Side};
use super::{Containment, Id, Member};

/// A leaf grows by this many places. Doubling would leave a third of them empty.
const GROWTH: usize = 8;

#[derive(Clone, Debug)]
pub struct Leaf {
    items: Vec<Item>,
    /// The side that its parent cuts.
    side: Side,
    /// For that side and the opposite one: the reach at which the buckets start, and the logarithm
    /// of their width.
    origins: [u64; 2],
    shifts: [u8; 2],
}

#[derive(Clone, Copy, Debug)]
struct Item {
    buckets: [u16; 2],
    id: Id,
}

impl Leaf {
    pub fn new(members: &[Member], side: Side) -> Self {
        let sides = [side, side.opposite()];
        let scales = sides.map(|side| {
            let reaches = members.iter().map(|(_, key)| side.reach(key));
            let finite = reaches.filter(|reach| ![0, u64::MAX].contains(reach));
            let (least, most) = (finite.clone().min().unwrap_or(0), finite.max().unwrap_or(0));
            // The margin is for later boxes. Those beyond it share the first bucket or the last.
            let width = most - least;
            let bits = width.saturating_mul(3).checked_ilog2().unwrap_or(0) + 1;
            (least.saturating_sub(width), bits.saturating_sub(u16::BITS) as u8)
        });
        let (origins, shifts) = (scales.map(|it| it.0), scales.map(|it| it.1));
        let mut leaf = Self { items: Vec::new(), side, origins, shifts };
        let item = |&(id, key): &Member| Item {
            buckets: leaf.buckets(sides.map(|side| side.reach(key))),
            id,
        };
        leaf.items = members.iter().map(item).collect();
        leaf
    }

    #[inline]
    fn buckets(&self, reaches: [u64; 2]) -> [u16; 2] {
        let bucket = |n: usize| reaches[n].saturating_sub(self.origins[n]) >> self.shifts[n];
        [bucket(0).min(u16::MAX.into()) as u16, bucket(1).min(u16::MAX.into()) as u16]
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.items.iter().map(|item| item.id)
    }

    /// The boxes that may be the probe's.
    #[inline]
    pub fn alike(&self, probe: &Probe) -> impl Iterator<Item = Id> {
        let buckets = self.buckets(probe.reaches(self.side));
        self.items.iter().filter(move |item| item.buckets == buckets).map(|item| item.id)
    }

    /// Visits the boxes for which some of `sought` is possible.
    #[inline]
    pub fn search<B>(
        &self,
        probe: &Probe,
        sought: Containment,
        visit: &mut impl FnMut(Id, Containment) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let [near, far] = self.buckets(probe.reaches(self.side)).map(i64::from);
        for item in &self.items {
            let beyond = [i64::from(item.buckets[0]) - near, i64::from(item.buckets[1]) - far];
            // Nearly every box reaches further on one side and less far on the other. Asking about
            // each side in turn would be a branch that cannot be predicted.
            if beyond[0] * beyond[1] >= 0 {
                let sum = beyond[0] + beyond[1];
                let possible = sought & Containment { around: sum >= 0, inside: sum <= 0 };
                if possible.is_any() {
                    visit(item.id, possible)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    #[inline]
    pub fn insert(&mut self, probe: &Probe, id: Id) {
        if self.items.len() == self.items.capacity() {
            self.items.reserve_exact(GROWTH);
        }
        self.items.push(Item { buckets: self.buckets(probe.reaches(self.side)), id });
    }

    #[inline]
    pub fn remove(&mut self, probe: &Probe, is_it: impl Fn(Id) -> bool) -> Option<Id> {
        let buckets = self.buckets(probe.reaches(self.side));
        let at = self.items.iter().position(|item| item.buckets == buckets && is_it(item.id))?;
        Some(self.items.swap_remove(at).id)
    }

    /// Reads from each of its cache lines, with no branch that depends on how many they are.
    #[inline]
    pub fn touch(&self) -> u64 {
        let last = self.items.len().saturating_sub(1);
        let items = (0..=4).filter_map(|line| self.items.get(last.min(8 * line)));
        items.fold(0, |sum, item| sum ^ u64::from(item.id))
    }
}
