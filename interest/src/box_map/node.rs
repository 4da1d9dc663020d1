//! The nodes of the tree: searching them, changing them, and keeping them in shape.

use std::ops::ControlFlow;
use std::sync::OnceLock;

use super::cut::{Cut, Probe, Side};
use super::leaf::Leaf;
use super::{Containment, Id, Keys, Member};
use crate::Hyperbox;

const LEAF: usize = 32;
/// A branch is reviewed after changes to half its boxes. At every so many reviews, the ranges of
/// its halves are measured anew.
const REVIEWS_PER_REFIT: u32 = 32;

#[derive(Clone, Debug)]
pub struct Node {
    pub below: Children,
    /// Holds the reach of every box below on the side opposite to the one that its parent cuts. If
    /// too wide it is merely slow.
    opposite: Range,
    len: u32,
    /// The changes that are left before its next review.
    countdown: u32,
    reviews: u32,
    /// Worked out on demand, since most maps are never asked.
    hull: OnceLock<Box<Hyperbox>>,
}

#[derive(Clone, Debug)]
pub enum Children {
    Leaf(Leaf),
    Branch(Cut, Box<[Node; 2]>),
}

#[derive(Clone, Copy, Debug)]
struct Range {
    least: u64,
    most: u64,
}

impl Range {
    fn of(members: &[Member], side: Side) -> Self {
        let reaches = members.iter().map(|(_, key)| side.reach(key));
        reaches.fold(Self { least: u64::MAX, most: 0 }, Self::with)
    }

    #[inline]
    fn with(self, reach: u64) -> Self {
        Self { least: self.least.min(reach), most: self.most.max(reach) }
    }

    /// What its boxes can be to one that has `reach`.
    #[inline]
    fn allows(self, reach: u64) -> Containment {
        Containment { around: self.most >= reach, inside: self.least <= reach }
    }
}

/// Here `side` is always the one that the node's parent cuts.
impl Node {
    pub(super) fn build(members: &mut [Member], side: Side) -> Self {
        let (len, opposite) = (members.len(), Range::of(members, side.opposite()));
        let (below, countdown) = match (len > LEAF).then(|| Cut::choose(members, side)).flatten() {
            None => (Children::Leaf(Leaf::new(members, side)), 8 * LEAF as u32),
            Some(cut) => {
                let mut first = 0;
                for n in 0..len {
                    let is_first = cut.side.reach(members[n].1) < cut.at;
                    members.swap(first, n);
                    first += usize::from(is_first);
                }
                let halves = <[_; 2]>::from(members.split_at_mut(first));
                let halves = halves.map(|half| Self::build(half, cut.side));
                (Children::Branch(cut, Box::new(halves)), len as u32 / 2)
            }
        };
        Self { below, opposite, len: len as u32, countdown, reviews: 0, hull: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Reads what a descent will.
    #[inline]
    pub fn touch(&self) -> u64 {
        self.opposite.most ^ u64::from(self.len)
    }

    fn members<'a>(&self, keys: &'a impl Keys) -> Vec<Member<'a>> {
        let (mut members, mut stack) = (Vec::with_capacity(self.len()), vec![self]);
        while let Some(node) = stack.pop() {
            match &node.below {
                Children::Leaf(leaf) => members.extend(leaf.ids().map(|id| (id, keys.key(id)))),
                Children::Branch(_, halves) => stack.extend(halves.iter()),
            }
        }
        members
    }

    /// The least box that contains every box below, unless there are none.
    pub(super) fn hull(&self, keys: &impl Keys) -> Option<&Hyperbox> {
        let measure = || match &self.below {
            Children::Leaf(leaf) => Hyperbox::hull_of(leaf.ids().map(|id| keys.key(id))),
            Children::Branch(_, halves) => {
                Hyperbox::hull_of(halves.iter().filter_map(|half| half.hull(keys)))
            }
        };
        (self.len > 0).then(|| &**self.hull.get_or_init(|| Box::new(measure())))
    }

    /// The leaf where the probe's box belongs.
    #[inline]
    pub fn leaf(&self, probe: &Probe) -> &Leaf {
        let mut node = self;
        loop {
            match &node.below {
                Children::Branch(cut, halves) => node = &halves[cut.half(probe)],
                Children::Leaf(leaf) => return leaf,
            }
        }
    }

    /// Visits the boxes for which some of `sought` is possible, those nearest the probe first.
    pub fn search<B>(
        &self,
        probe: &Probe,
        mut sought: Containment,
        visit: &mut impl FnMut(Id, Containment) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let mut node = self;
        while sought.is_any() {
            let (cut, halves) = match &node.below {
                Children::Branch(cut, halves) => (cut, halves),
                Children::Leaf(leaf) => return leaf.search(probe, sought, visit),
            };
            let (half, reach) = (cut.half(probe), probe.reach(cut.side.opposite()));
            let (own, other) = (&halves[half], &halves[1 - half]);
            let across = sought & Cut::across(half) & other.opposite.allows(reach);
            (node, sought) = (own, sought & own.opposite.allows(reach));
            if across.is_any() {
                own.search(probe, sought, visit)?;
                (node, sought) = (other, across);
            }
        }
        ControlFlow::Continue(())
    }

    pub(super) fn insert(&mut self, probe: &Probe, id: Id, side: Side, keys: &impl Keys) {
        self.len += 1;
        self.opposite = self.opposite.with(probe.reach(side.opposite()));
        if self.hull.get().is_some_and(|hull| !hull.contains(keys.key(id))) {
            self.hull.take();
        }
        match &mut self.below {
            Children::Branch(cut, halves) => {
                halves[cut.half(probe)].insert(probe, id, cut.side, keys)
            }
            Children::Leaf(leaf) => {
                leaf.insert(probe, id);
                if self.len() > LEAF {
                    return self.review(side, keys);
                }
            }
        }
        self.count_change(side, keys);
    }

    pub(super) fn remove(
        &mut self,
        probe: &Probe,
        key: &Hyperbox,
        side: Side,
        keys: &impl Keys,
    ) -> Option<Id> {
        let id = match &mut self.below {
            Children::Branch(cut, halves) => {
                halves[cut.half(probe)].remove(probe, key, cut.side, keys)?
            }
            Children::Leaf(leaf) => leaf.remove(probe, |id| keys.key(id) == key)?,
        };
        self.len -= 1;
        if self.hull.get().is_some() {
            self.hull.take();
        }
        self.count_change(side, keys);
        Some(id)
    }

    #[inline]
    fn count_change(&mut self, side: Side, keys: &impl Keys) {
        match self.countdown.checked_sub(1) {
            Some(left) => self.countdown = left,
            None => self.review(side, keys),
        }
    }

    /// Rebuilds the node, unless it is a branch that is in balance.
    #[cold]
    fn review(&mut self, side: Side, keys: &impl Keys) {
        let len = self.len();
        match &mut self.below {
            Children::Branch(cut, halves)
                if len > LEAF / 2 && halves[0].len().min(halves[1].len()) * 8 >= len =>
            {
                (self.countdown, self.reviews) = (self.len / 2, self.reviews.wrapping_add(1));
                if self.reviews.is_multiple_of(REVIEWS_PER_REFIT) {
                    for half in halves.iter_mut() {
                        half.opposite = Range::of(&half.members(keys), cut.side.opposite());
                    }
                }
            }
            _ => *self = Self::build(&mut self.members(keys), side),
        }
    }
}
