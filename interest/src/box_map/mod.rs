//! A map from boxes that finds those around or inside a given one.
//!
//! It is a k-d tree that takes each box for a point, whose coordinates are the box's sides. That
//! needs no notion of distance, and large boxes do not spoil the search for small ones. Each half
//! of a cut also knows how far its boxes reach on the opposite side, so among boxes of like size a
//! search seldom crosses a cut.
//!
//! The tree has only the numbers of its boxes, and enough to rule most of them out unread.

mod cut;
mod leaf;
mod nearest;
mod node;

use std::ops::{BitAnd, ControlFlow};

use slab::Slab;

use self::cut::{Probe, Side};
use self::node::{Children, Node};
use crate::Hyperbox;

/// A map with boxes for keys.
#[derive(Clone, Debug)]
pub struct BoxMap<V> {
    entries: Slab<(Hyperbox, V)>,
    root: Node,
}

/// The number of an entry.
type Id = u32;
type Member<'a> = (Id, &'a Hyperbox);

/// What the tree needs of the entries.
trait Keys {
    fn key(&self, id: Id) -> &Hyperbox;
}

impl<V> Keys for Slab<(Hyperbox, V)> {
    fn key(&self, id: Id) -> &Hyperbox {
        &self[id as usize].0
    }
}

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

    /// How much of it holds between `other` and the given box.
    #[inline]
    fn check(self, other: &Hyperbox, given: &Hyperbox) -> Self {
        Self {
            around: self.around && other.contains(given),
            inside: self.inside && given.contains(other),
        }
    }

    #[inline]
    fn is_any(self) -> bool {
        self.around | self.inside
    }
}

impl BitAnd for Containment {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self { around: self.around & other.around, inside: self.inside & other.inside }
    }
}

impl<V> Default for BoxMap<V> {
    fn default() -> Self {
        Self::of([])
    }
}

impl<V> BoxMap<V> {
    /// No two `entries` may have the same box.
    fn of(entries: impl IntoIterator<Item = (Hyperbox, V)>) -> Self {
        let entries = Slab::from_iter(entries.into_iter().enumerate());
        let mut members = Vec::from_iter(entries.iter().map(|(id, (key, _))| (id as Id, key)));
        Self { root: Node::build(&mut members, Side::LAST), entries }
    }

    /// The number of boxes.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn find(&self, key: &Hyperbox) -> Option<usize> {
        let probe = Probe::new(key);
        let id = self.root.leaf(&probe).alike(&probe).find(|&id| self.entries.key(id) == key)?;
        Some(id as usize)
    }

    pub(crate) fn get(&self, key: &Hyperbox) -> Option<&V> {
        self.find(key).map(|id| &self.entries[id].1)
    }

    /// The value of `key`.
    pub fn get_mut(&mut self, key: &Hyperbox) -> Option<&mut V> {
        self.find(key).map(|id| &mut self.entries[id].1)
    }

    /// Adds a box that is not in the map.
    pub fn insert(&mut self, key: Hyperbox, value: V) {
        let probe = Probe::new(&key);
        let id = self.entries.insert((key, value));
        self.root.insert(&probe, id as Id, Side::LAST, &self.entries);
    }

    /// Takes a box out.
    pub fn remove(&mut self, key: &Hyperbox) -> Option<V> {
        let id = self.root.remove(&Probe::new(key), key, Side::LAST, &self.entries)?;
        let (_, value) = self.entries.remove(id as usize);
        // Free places take memory, and time in `iter`.
        if self.entries.capacity() > 8 * self.len() + 64 {
            *self = Self::of(std::mem::take(&mut self.entries).into_iter().map(|(_, it)| it));
        }
        Some(value)
    }

    /// The least box that contains every key, unless there are none.
    pub(crate) fn hull(&self) -> Option<Hyperbox> {
        match self.len() {
            1 => self.iter().next().map(|(key, _)| key.clone()),
            _ => self.root.hull(&self.entries).cloned(),
        }
    }

    /// Visits the boxes that contain `key`, itself included, until `visit` breaks.
    pub fn around<B>(
        &self,
        key: &Hyperbox,
        mut visit: impl FnMut(&Hyperbox, &V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.root.search(&Probe::new(key), Containment::AROUND, &mut |id, _| {
            let (member, value) = &self.entries[id as usize];
            if member.contains(key) { visit(member, value) } else { ControlFlow::Continue(()) }
        })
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
        self.search(key, Containment::INSIDE, |member, value, _| visit(member, value));
    }

    /// Visits the boxes that contain `key` or that it contains, in one pass.
    pub fn containing_or_inside(
        &mut self,
        key: &Hyperbox,
        visit: impl FnMut(&Hyperbox, &mut V, Containment),
    ) {
        self.search(key, Containment::BOTH, visit);
    }

    fn search(
        &mut self,
        key: &Hyperbox,
        sought: Containment,
        mut visit: impl FnMut(&Hyperbox, &mut V, Containment),
    ) {
        let _ = self.root.search(&Probe::new(key), sought, &mut |id, possible| {
            let (member, value) = &mut self.entries[id as usize];
            let containment = possible.check(member, key);
            if containment.is_any() {
                visit(member, value, containment);
            }
            ControlFlow::<()>::Continue(())
        });
    }

    /// Brings what lies on the way to each of `keys` into the cache. They go down in step, so that
    /// their misses overlap, which in a large map is most of the cost.
    pub fn prefetch(&self, keys: &[&Hyperbox]) {
        let mut ways: Vec<_> = keys.iter().map(|key| (Probe::new(key), &self.root)).collect();
        let (mut sum, mut descending) = (0, true);
        while std::mem::take(&mut descending) {
            for (probe, node) in &mut ways {
                if let Children::Branch(cut, halves) = &node.below {
                    sum ^= halves[0].touch() ^ halves[1].touch();
                    (*node, descending) = (&halves[cut.half(probe)], true);
                }
            }
        }
        sum = ways.iter().fold(sum, |sum, (probe, node)| sum ^ node.leaf(probe).touch());
        let ids = ways.iter().filter_map(|(probe, node)| node.leaf(probe).alike(probe).next());
        let keys = Vec::from_iter(ids).into_iter().map(|id| self.entries.key(id).bounds());
        std::hint::black_box(keys.fold(sum, |sum, key| sum ^ key.last().map_or(0, |it| it.high)));
    }

    /// Every box, in no stated order.
    pub fn iter(&self) -> impl Iterator<Item = &(Hyperbox, V)> {
        self.entries.iter().map(|(_, entry)| entry)
    }
}

impl FromIterator<Hyperbox> for BoxMap<()> {
    fn from_iter<I: IntoIterator<Item = Hyperbox>>(boxes: I) -> Self {
        let mut boxes = Vec::from_iter(boxes);
        boxes.sort_unstable();
        boxes.dedup();
        Self::of(boxes.into_iter().map(|key| (key, ())))
    }
}
