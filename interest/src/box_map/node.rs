//! The nodes of the tree: searching them, changing them, and keeping them in shape.

use std::mem;
use std::ops::ControlFlow;
use std::sync::OnceLock;

use super::Containment;
use super::cut::{Cut, Probe, Side};
use crate::Hyperbox;

const LEAF: usize = 24;
/// A leaf grows by this many places. Doubling would leave a third of a large map empty.
const GROWTH: usize = 4;
/// Changes for each box below a branch, after which the ranges of its halves are measured anew.
const CHANGES_PER_REFIT: usize = 16;

#[derive(Clone, Debug)]
pub struct Node<V> {
    pub below: Children<V>,
    pub len: usize,
    /// Changes since the node was built.
    churn: u32,
    /// The side that its parent cuts.
    side: Side,
    /// Holds the reach of every box below on the opposite side. If too wide it is merely slow.
    opposite: Range,
    /// Worked out on demand, since most maps are never asked.
    hull: OnceLock<Hyperbox>,
}

#[derive(Clone, Debug)]
pub enum Children<V> {
    Leaf(Vec<Item<V>>),
    Branch(Cut, Box<[Node<V>; 2]>),
}

#[derive(Clone, Debug)]
pub struct Item<V> {
    /// On its leaf's side and the opposite one. They rule out most boxes without a cache miss.
    pub reaches: [u64; 2],
    pub entry: (Hyperbox, V),
}

#[derive(Clone, Copy, Debug)]
struct Range {
    least: u64,
    most: u64,
}

impl Range {
    const EMPTY: Self = Self { least: u64::MAX, most: 0 };

    fn with(self, reach: u64) -> Self {
        Self { least: self.least.min(reach), most: self.most.max(reach) }
    }
}

impl<V> Item<V> {
    fn is(&self, key: &Hyperbox, reaches: [u64; 2]) -> bool {
        self.reaches == reaches && self.entry.0 == *key
    }

    fn containment(&self, key: &Hyperbox, reaches: [u64; 2], sought: Containment) -> Containment {
        let [near, far] = self.reaches;
        let around = sought.around & (near >= reaches[0]) & (far >= reaches[1]);
        let inside = sought.inside & (near <= reaches[0]) & (far <= reaches[1]);
        Containment {
            around: around && self.entry.0.contains(key),
            inside: inside && key.contains(&self.entry.0),
        }
    }
}

impl<V> Node<V> {
    pub fn build(mut entries: Vec<(Hyperbox, V)>, side: Side) -> Self {
        let len = entries.len();
        let reaches = entries.iter().map(|(key, _)| side.opposite().reach(key));
        let opposite = reaches.fold(Range::EMPTY, Range::with);
        let below = match (len > LEAF).then(|| Cut::choose(&entries, side)).flatten() {
            None => {
                let item = |entry: (Hyperbox, V)| Item {
                    reaches: [side, side.opposite()].map(|side| side.reach(&entry.0)),
                    entry,
                };
                Children::Leaf(entries.into_iter().map(item).collect())
            }
            Some(cut) => {
                let second = entries.extract_if(.., |(key, _)| cut.side.reach(key) >= cut.at);
                let halves = [second.collect(), entries];
                let [second, first] = halves.map(|half| Self::build(half, cut.side));
                Children::Branch(cut, Box::new([first, second]))
            }
        };
        Self { below, len, churn: 0, side, opposite, hull: OnceLock::new() }
    }

    pub fn entries(&self) -> impl Iterator<Item = &(Hyperbox, V)> {
        let mut stack = vec![self];
        let leaves = std::iter::from_fn(move || {
            loop {
                match &stack.pop()?.below {
                    Children::Leaf(items) => return Some(items),
                    Children::Branch(_, halves) => stack.extend(halves.iter()),
                }
            }
        });
        leaves.flatten().map(|item| &item.entry)
    }

    /// The least box that contains every box below, unless there are none.
    pub fn hull(&self) -> Option<&Hyperbox> {
        let measure = || match &self.below {
            Children::Leaf(items) => Hyperbox::hull_of(items.iter().map(|item| &item.entry.0)),
            Children::Branch(_, halves) => Hyperbox::hull_of(halves.iter().filter_map(Self::hull)),
        };
        (self.len > 0).then(|| self.hull.get_or_init(measure))
    }

    pub fn get(&self, probe: &Probe) -> Option<&V> {
        match &self.below {
            Children::Branch(cut, halves) => halves[cut.half(probe)].get(probe),
            Children::Leaf(items) => {
                let item = items.iter().find(|item| item.is(probe.key, probe.reaches(self.side)));
                item.map(|item| &item.entry.1)
            }
        }
    }

    pub fn get_mut(&mut self, probe: &Probe) -> Option<&mut V> {
        match &mut self.below {
            Children::Branch(cut, halves) => halves[cut.half(probe)].get_mut(probe),
            Children::Leaf(items) => {
                let reaches = probe.reaches(self.side);
                let item = items.iter_mut().find(|item| item.is(probe.key, reaches));
                item.map(|item| &mut item.entry.1)
            }
        }
    }

    /// The part of `sought` that is possible for the boxes below.
    fn narrow(&self, probe: &Probe, sought: Containment) -> Containment {
        let reach = probe.reach(self.side.opposite());
        sought
            & Containment {
                around: self.opposite.most >= reach,
                inside: self.opposite.least <= reach,
            }
    }

    pub fn around<B>(
        &self,
        probe: &Probe,
        visit: &mut impl FnMut(&Hyperbox, &V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match &self.below {
            Children::Branch(cut, halves) => cut
                .ways(probe)
                .into_iter()
                .filter(|&(half, containment)| halves[half].narrow(probe, containment).around)
                .try_for_each(|(half, _)| halves[half].around(probe, visit)),
            Children::Leaf(items) => {
                let reaches = probe.reaches(self.side);
                items
                    .iter()
                    .filter(|item| item.containment(probe.key, reaches, Containment::AROUND).around)
                    .try_for_each(|Item { entry: (key, value), .. }| visit(key, value))
            }
        }
    }

    pub fn containing_or_inside(
        &mut self,
        probe: &Probe,
        sought: Containment,
        visit: &mut impl FnMut(&Hyperbox, &mut V, Containment),
    ) {
        match &mut self.below {
            Children::Branch(cut, halves) => {
                for (half, containment) in cut.ways(probe) {
                    let sought = halves[half].narrow(probe, sought & containment);
                    if sought.is_any() {
                        halves[half].containing_or_inside(probe, sought, visit);
                    }
                }
            }
            Children::Leaf(items) => {
                let reaches = probe.reaches(self.side);
                for item in items {
                    let containment = item.containment(probe.key, reaches, sought);
                    if containment.is_any() {
                        visit(&item.entry.0, &mut item.entry.1, containment);
                    }
                }
            }
        }
    }

    pub fn insert(&mut self, probe: &Probe, value: V) {
        self.len += 1;
        self.opposite = self.opposite.with(probe.reach(self.side.opposite()));
        if self.hull.get().is_some_and(|hull| !hull.contains(probe.key)) {
            self.hull.take();
        }
        match &mut self.below {
            Children::Branch(cut, halves) => halves[cut.half(probe)].insert(probe, value),
            Children::Leaf(items) => {
                if items.len() == items.capacity() {
                    items.reserve_exact(GROWTH);
                }
                let entry = (probe.key.clone(), value);
                items.push(Item { reaches: probe.reaches(self.side), entry });
            }
        }
        self.age();
    }

    pub fn remove(&mut self, probe: &Probe) -> Option<V> {
        let value = match &mut self.below {
            Children::Branch(cut, halves) => halves[cut.half(probe)].remove(probe)?,
            Children::Leaf(items) => {
                let reaches = probe.reaches(self.side);
                let at = items.iter().position(|item| item.is(probe.key, reaches))?;
                items.swap_remove(at).entry.1
            }
        };
        self.len -= 1;
        self.hull.take();
        self.age();
        Some(value)
    }

    /// Counts a change, and rebalances the node if that is due.
    #[inline]
    fn age(&mut self) {
        self.churn = self.churn.wrapping_add(1);
        let (len, churn) = (self.len, self.churn as usize);
        match &mut self.below {
            Children::Leaf(_) if len > LEAF => self.rebuild(),
            Children::Leaf(_) => {}
            Children::Branch(_, halves) => {
                let lopsided = halves[0].len.min(halves[1].len) * 8 < len;
                // Ties can make a fresh cut lopsided too, so rebuilds are limited by the number of changes.
                if len <= LEAF / 2 || lopsided && churn * 2 > len {
                    self.rebuild();
                } else if churn.trailing_zeros() > (CHANGES_PER_REFIT * len).ilog2() {
                    halves.iter_mut().for_each(Self::tighten);
                }
            }
        }
    }

    #[cold]
    fn tighten(&mut self) {
        let reaches = self.entries().map(|(key, _)| self.side.opposite().reach(key));
        self.opposite = reaches.fold(Range::EMPTY, Range::with);
    }

    #[cold]
    fn rebuild(&mut self) {
        let mut entries = Vec::with_capacity(self.len);
        mem::replace(&mut self.below, Children::Leaf(Vec::new())).drain_into(&mut entries);
        *self = Self::build(entries, self.side);
    }
}

impl<V> Children<V> {
    fn drain_into(self, all: &mut Vec<(Hyperbox, V)>) {
        match self {
            Self::Leaf(items) => all.extend(items.into_iter().map(|item| item.entry)),
            Self::Branch(_, halves) => {
                (*halves).into_iter().for_each(|half| half.below.drain_into(all))
            }
        }
    }
}
