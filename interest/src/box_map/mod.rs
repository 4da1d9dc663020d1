//! A map from boxes that finds those around or inside a given one.
//!
//! It is a k-d tree that takes each box for a point, whose coordinates are the box's sides. That
//! needs no notion of distance, and large boxes do not spoil the search for small ones.

mod cut;
mod nearest;

use std::mem;
use std::ops::ControlFlow;

use self::cut::{Cut, choose_cut};
use crate::hyperbox::{Bound, Hyperbox, bound_of, covers};

const LEAF: usize = 16;

/// A map with boxes for keys.
#[derive(Clone, Debug)]
pub struct BoxMap<V>(Node<V>);

/// How a box lies to a given one. One that is both is equal to it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Kin {
    /// It contains the given one.
    pub around: bool,
    /// The given one contains it.
    pub inside: bool,
}

impl Kin {
    fn is_any(self) -> bool {
        self.around || self.inside
    }
}

#[derive(Clone, Debug)]
struct Node<V> {
    /// Contains every box below.
    outer: Vec<Bound>,
    /// The greatest low side and the least high side below, even if they cross.
    inner: Vec<Bound>,
    len: usize,
    /// Changes since the node was built.
    churn: usize,
    below: Below<V>,
}

#[derive(Clone, Debug)]
enum Below<V> {
    Leaf(Vec<(Hyperbox, V)>),
    Branch(Cut, Box<[Node<V>; 2]>),
}

impl<V> Default for BoxMap<V> {
    fn default() -> Self {
        Self(Node::build(Vec::new(), 0))
    }
}

impl<V> BoxMap<V> {
    /// The number of boxes.
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.len == 0
    }

    pub(crate) fn get(&self, key: &Hyperbox) -> Option<&V> {
        let mut node = &self.0;
        loop {
            match &node.below {
                Below::Branch(cut, halves) => node = &halves[cut.half(key)],
                Below::Leaf(items) => {
                    return items.iter().find(|item| item.0 == *key).map(|item| &item.1);
                }
            }
        }
    }

    /// The value of `key`.
    pub fn get_mut(&mut self, key: &Hyperbox) -> Option<&mut V> {
        let mut node = &mut self.0;
        loop {
            match &mut node.below {
                Below::Branch(cut, halves) => node = &mut halves[cut.half(key)],
                Below::Leaf(items) => {
                    return items.iter_mut().find(|item| item.0 == *key).map(|item| &mut item.1);
                }
            }
        }
    }

    /// Adds a box that is not in the map.
    pub fn insert(&mut self, key: Hyperbox, value: V) {
        self.0.insert(key, value, 0);
    }

    /// Takes a box out.
    pub fn remove(&mut self, key: &Hyperbox) -> Option<V> {
        self.0.remove(key, 0, false).map(|(value, _)| value)
    }

    /// The same, at the price of keeping [`Self::hull`] the least.
    pub(crate) fn remove_and_tighten(&mut self, key: &Hyperbox) -> Option<V> {
        self.0.remove(key, 0, true).map(|(value, _)| value)
    }

    /// A box that contains every key, unless there are none.
    pub(crate) fn hull(&self) -> Option<Hyperbox> {
        match self.len() {
            0 | 1 => self.iter().next().map(|item| item.0.clone()),
            _ => Some(Hyperbox::new(self.0.outer.iter().copied())),
        }
    }

    /// Visits the boxes that contain `key`, itself included, until `visit` breaks.
    pub fn around<B>(
        &self,
        key: &Hyperbox,
        mut visit: impl FnMut(&Hyperbox, &V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.0.around(key, &mut visit)
    }

    /// Whether some box contains `key`.
    pub fn covers(&self, key: &Hyperbox) -> bool {
        self.around(key, |_, _| ControlFlow::Break(())).is_break()
    }

    /// Whether some box other than `key` contains it.
    pub(crate) fn hides(&self, key: &Hyperbox) -> bool {
        let stop_at_another = |other: &Hyperbox, _: &V| match other == key {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        };
        self.around(key, stop_at_another).is_break()
    }

    /// Visits the boxes that `key` contains, itself included.
    pub fn inside(&mut self, key: &Hyperbox, mut visit: impl FnMut(&Hyperbox, &mut V)) {
        let kin = Kin { around: false, inside: true };
        self.0.relatives(key, kin, &mut |member, value, _| visit(member, value));
    }

    /// Visits the boxes that contain `key` or that it contains, in one pass.
    pub fn relatives(&mut self, key: &Hyperbox, mut visit: impl FnMut(&Hyperbox, &mut V, Kin)) {
        self.0.relatives(key, Kin { around: true, inside: true }, &mut visit);
    }

    /// Brings what lies on the way to each of `keys` into the cache. They go down in step, so that
    /// their misses overlap, which in a large map is most of the cost.
    pub fn prefetch(&self, keys: &[&Hyperbox]) {
        let first_side = |bounds: &[Bound]| bounds.first().map_or(0, |bound| bound.low);
        let (mut ways, mut sum): (Vec<_>, _) =
            (keys.iter().map(|&key| (key, &self.0)).collect(), 0);
        let mut leaves = Vec::with_capacity(keys.len());
        while !ways.is_empty() {
            ways.retain_mut(|(key, node)| match &node.below {
                Below::Branch(cut, halves) => {
                    sum ^= first_side(&node.outer) ^ first_side(&node.inner);
                    *node = &halves[cut.half(key)];
                    true
                }
                Below::Leaf(items) => {
                    leaves.push(items);
                    false
                }
            });
        }
        std::hint::black_box(
            leaves.into_iter().flatten().fold(sum, |sum, item| sum ^ first_side(item.0.bounds())),
        );
    }

    /// Every box, in no stated order.
    pub fn iter(&self) -> impl Iterator<Item = &(Hyperbox, V)> {
        let mut stack = vec![&self.0];
        let leaves = std::iter::from_fn(move || {
            loop {
                match &stack.pop()?.below {
                    Below::Leaf(items) => return Some(items),
                    Below::Branch(_, halves) => stack.extend(halves.iter()),
                }
            }
        });
        leaves.flatten()
    }
}

impl FromIterator<Hyperbox> for BoxMap<()> {
    fn from_iter<I: IntoIterator<Item = Hyperbox>>(boxes: I) -> Self {
        let mut items: Vec<_> = boxes.into_iter().map(|key| (key, ())).collect();
        items.sort_unstable();
        items.dedup();
        Self(Node::build(items, 0))
    }
}

impl<V> Node<V> {
    /// `turn` is the coordinate whose turn it is to be cut.
    fn build(mut items: Vec<(Hyperbox, V)>, turn: u8) -> Self {
        let len = items.len();
        let below = match (len > LEAF).then(|| choose_cut(&items, turn)).flatten() {
            None => Below::Leaf(items),
            Some(cut) => {
                let second = items.extract_if(.., |item| cut.half(&item.0) == 1).collect();
                items.shrink_to_fit();
                Below::Branch(
                    cut,
                    Box::new([items, second].map(|half| Self::build(half, cut.coordinate + 1))),
                )
            }
        };
        let mut node = Self { outer: Vec::new(), inner: Vec::new(), len, churn: 0, below };
        node.summarise();
        node
    }

    fn summarise(&mut self) {
        let Self { outer, inner, below, .. } = self;
        let mut first = true;
        let mut add = |around: &[Bound], within: &[Bound]| {
            extend(outer, inner, around, within, mem::take(&mut first))
        };
        match below {
            Below::Leaf(items) => {
                items.iter().for_each(|item| add(item.0.bounds(), item.0.bounds()))
            }
            Below::Branch(_, halves) => {
                halves
                    .iter()
                    .filter(|half| half.len > 0)
                    .for_each(|half| add(&half.outer, &half.inner));
            }
        }
    }

    fn insert(&mut self, key: Hyperbox, value: V, turn: u8) {
        extend(&mut self.outer, &mut self.inner, key.bounds(), key.bounds(), self.len == 0);
        self.len += 1;
        match &mut self.below {
            Below::Leaf(items) => items.push((key, value)),
            Below::Branch(cut, halves) => {
                halves[cut.half(&key)].insert(key, value, cut.coordinate + 1)
            }
        }
        self.rebalance(turn);
    }

    /// Also says whether the summary was tightened. One that is too wide is merely slow, so that
    /// is done only now and then, unless it must be `tight`.
    fn remove(&mut self, key: &Hyperbox, turn: u8, tight: bool) -> Option<(V, bool)> {
        let (value, tighten) = match &mut self.below {
            Below::Leaf(items) => {
                let at = items.iter().position(|item| item.0 == *key)?;
                (items.swap_remove(at).1, tight || self.churn % 32 < 2)
            }
            Below::Branch(cut, halves) => {
                halves[cut.half(key)].remove(key, cut.coordinate + 1, tight)?
            }
        };
        self.len -= 1;
        if tighten {
            self.summarise();
        }
        self.rebalance(turn);
        Some((value, tighten))
    }

    fn rebalance(&mut self, turn: u8) {
        self.churn += 1;
        let misshapen = match &self.below {
            Below::Leaf(_) => self.len > LEAF,
            Below::Branch(_, halves) => {
                let lopsided = halves.iter().any(|half| half.len * 8 < self.len);
                // Ties can make a fresh cut lopsided too, so a rebuild must be paid for by changes.
                self.len <= LEAF / 2 || lopsided && self.churn * 2 > self.len
            }
        };
        if misshapen {
            let mut items = Vec::with_capacity(self.len);
            mem::replace(&mut self.below, Below::Leaf(Vec::new())).drain_into(&mut items);
            *self = Self::build(items, turn);
        }
    }

    fn around<B>(
        &self,
        key: &Hyperbox,
        visit: &mut impl FnMut(&Hyperbox, &V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match &self.below {
            _ if !covers(&self.outer, key.bounds()) => ControlFlow::Continue(()),
            Below::Branch(_, halves) => halves.iter().try_for_each(|half| half.around(key, visit)),
            Below::Leaf(items) => items
                .iter()
                .filter(|item| item.0.contains(key))
                .try_for_each(|item| visit(&item.0, &item.1)),
        }
    }

    /// `sought` is what boxes below may still turn out to be.
    fn relatives(
        &mut self,
        key: &Hyperbox,
        sought: Kin,
        visit: &mut impl FnMut(&Hyperbox, &mut V, Kin),
    ) {
        let narrow = |sought: Kin, outer: &[Bound], inner: &[Bound]| Kin {
            around: sought.around && covers(outer, key.bounds()),
            inside: sought.inside && covers(key.bounds(), inner),
        };
        let sought = narrow(sought, &self.outer, &self.inner);
        match &mut self.below {
            _ if !sought.is_any() => {}
            Below::Branch(cut, halves) => {
                // Across the cut, one side of every box lies further out, or of every box further in.
                let own = cut.half(key);
                let further_out = own != usize::from(cut.coordinate % 2);
                let across = Kin {
                    around: sought.around && further_out,
                    inside: sought.inside && !further_out,
                };
                halves[own].relatives(key, sought, visit);
                if across.is_any() {
                    halves[1 - own].relatives(key, across, visit);
                }
            }
            Below::Leaf(items) => {
                for (member, value) in items {
                    let kin = narrow(sought, member.bounds(), member.bounds());
                    if kin.is_any() {
                        visit(member, value, kin);
                    }
                }
            }
        }
    }
}

impl<V> Below<V> {
    fn drain_into(self, all: &mut Vec<(Hyperbox, V)>) {
        match self {
            Self::Leaf(items) => all.extend(items),
            Self::Branch(_, halves) => {
                (*halves).into_iter().for_each(|half| half.below.drain_into(all))
            }
        }
    }
}

/// Widens a node's summary by another, or for its `first`, starts from that.
fn extend(
    outer: &mut Vec<Bound>,
    inner: &mut Vec<Bound>,
    around: &[Bound],
    within: &[Bound],
    first: bool,
) {
    if first {
        around.clone_into(outer);
        within.clone_into(inner);
        return;
    }
    if !covers(outer, around) {
        outer.retain_mut(|bound| {
            *bound = bound.hull(bound_of(around, bound.dimension));
            !bound.is_full()
        });
    }
    for &new in within {
        match inner.iter_mut().find(|bound| bound.dimension == new.dimension) {
            Some(bound) => {
                (bound.low, bound.high) = (bound.low.max(new.low), bound.high.min(new.high))
            }
            None => inner.push(new),
        }
    }
}
