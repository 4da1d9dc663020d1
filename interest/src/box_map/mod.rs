//! A map from boxes that finds those around or inside a given one.
//!
//! It is a k-d tree that takes each box for a point, whose coordinates are the box's sides. That
//! needs no notion of distance, and large boxes do not spoil the search for small ones. Each half
//! of a cut also knows how far its boxes reach on the opposite side, so among boxes of like size a
//! search seldom crosses a cut.

mod cut;
mod nearest;
mod node;

use std::ops::{BitAnd, ControlFlow};

use self::cut::{Probe, Side};
use self::node::{Children, Node};
use crate::Hyperbox;

/// A map with boxes for keys.
#[derive(Clone, Debug)]
pub struct BoxMap<V>(Node<V>);

/// Whether a box contains a given one, and is contained in it. If both, they are equal.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Containment {
    /// It contains the given one.
    pub around: bool,
    /// The given one contains it.
    pub inside: bool,
}

impl Containment {
    const AROUND: Self = Self { around: true, inside: false };
    const INSIDE: Self = Self { around: false, inside: true };
    const BOTH: Self = Self { around: true, inside: true };

    fn is_any(self) -> bool {
        self.around | self.inside
    }
}

impl BitAnd for Containment {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self { around: self.around & other.around, inside: self.inside & other.inside }
    }
}

impl<V> Default for BoxMap<V> {
    fn default() -> Self {
        Self(Node::build(Vec::new(), Side::LAST))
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
        self.0.get(&Probe::new(key))
    }

    /// The value of `key`.
    pub fn get_mut(&mut self, key: &Hyperbox) -> Option<&mut V> {
        self.0.get_mut(&Probe::new(key))
    }

    /// Adds a box that is not in the map.
    pub fn insert(&mut self, key: Hyperbox, value: V) {
        self.0.insert(&Probe::new(&key), value);
    }

    /// Takes a box out.
    pub fn remove(&mut self, key: &Hyperbox) -> Option<V> {
        self.0.remove(&Probe::new(key))
    }

    /// The least box that contains every key, unless there are none.
    pub(crate) fn hull(&self) -> Option<Hyperbox> {
        match self.len() {
            1 => self.iter().next().map(|(key, _)| key.clone()),
            _ => self.0.hull().cloned(),
        }
    }

    /// Visits the boxes that contain `key`, itself included, until `visit` breaks.
    pub fn around<B>(
        &self,
        key: &Hyperbox,
        mut visit: impl FnMut(&Hyperbox, &V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.0.around(&Probe::new(key), &mut visit)
    }

    /// Whether some box contains `key`.
    pub fn covers(&self, key: &Hyperbox) -> bool {
        self.around(key, |_, _| ControlFlow::Break(())).is_break()
    }

    /// Whether some box other than `key` contains it.
    pub(crate) fn strictly_covers(&self, key: &Hyperbox) -> bool {
        let stop_at_another = |other: &Hyperbox, _: &V| match other == key {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        };
        self.around(key, stop_at_another).is_break()
    }

    /// Visits the boxes that `key` contains, itself included.
    pub fn inside(&mut self, key: &Hyperbox, mut visit: impl FnMut(&Hyperbox, &mut V)) {
        let probe = Probe::new(key);
        self.0.containing_or_inside(&probe, Containment::INSIDE, &mut |member, value, _| {
            visit(member, value)
        });
    }

    /// Visits the boxes that contain `key` or that it contains, in one pass.
    pub fn containing_or_inside(
        &mut self,
        key: &Hyperbox,
        mut visit: impl FnMut(&Hyperbox, &mut V, Containment),
    ) {
        self.0.containing_or_inside(&Probe::new(key), Containment::BOTH, &mut visit);
    }

    /// Brings what lies on the way to each of `keys` into the cache. They go down in step, so that
    /// their misses overlap, which in a large map is most of the cost.
    pub fn prefetch(&self, keys: &[&Hyperbox]) {
        let mut ways: Vec<_> = keys.iter().map(|key| (Probe::new(key), &self.0)).collect();
        let (mut sum, mut descending) = (0, true);
        while std::mem::take(&mut descending) {
            for (probe, node) in &mut ways {
                if let Children::Branch(cut, halves) = &node.below {
                    sum ^= (halves[0].len ^ halves[1].len) as u64;
                    (*node, descending) = (&halves[cut.half(probe)], true);
                }
            }
        }
        for (_, node) in &ways {
            if let Children::Leaf(items) = &node.below {
                sum = items.iter().fold(sum, |sum, item| sum ^ item.reaches[0]);
            }
        }
        std::hint::black_box(sum);
    }

    /// Every box, in no stated order.
    pub fn iter(&self) -> impl Iterator<Item = &(Hyperbox, V)> {
        self.0.entries()
    }
}

impl FromIterator<Hyperbox> for BoxMap<()> {
    fn from_iter<I: IntoIterator<Item = Hyperbox>>(boxes: I) -> Self {
        let mut entries: Vec<_> = boxes.into_iter().map(|key| (key, ())).collect();
        entries.sort_unstable();
        entries.dedup();
        Self(Node::build(entries, Side::LAST))
    }
}
