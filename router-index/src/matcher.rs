//! The kernel's search, for one filter in user space.

use std::io;

use interest::{Filter, Hyperbox, Space, SpaceExt};
use router_common::search::{Outcome, Roots};
use router_common::{Port, Word};

use super::{Arena, Index, IndexRoot, search};

/// A filter in an index of its own.
pub struct Matcher {
    space: Space,
    arena: Arena,
    index: Index,
    roots: Box<Roots>,
    interested: Word,
}

impl Matcher {
    /// Indexes a filter of `space`.
    pub fn new(space: Space, filter: Filter) -> io::Result<Self> {
        let (arena, index, roots) = (Arena::on_heap(), Index::new(&space), bytemuck::zeroed_box());
        let mut matcher = Self { space, arena, index, roots, interested: Word::default() };
        matcher.update(filter, true).map(|()| matcher)
    }

    /// Adds boxes to the filter, or removes some that it has.
    pub fn update(
        &mut self,
        boxes: impl IntoIterator<Item = Hyperbox>,
        is_adding: bool,
    ) -> io::Result<()> {
        let index_root = IndexRoot { roots: &self.roots, interested: &self.interested };
        let boxes = Vec::from_iter(boxes.into_iter().map(|hyperbox| (Port(0), hyperbox)));
        let (added, removed) = boxes.split_at(if is_adding { boxes.len() } else { 0 });
        self.index.update(&mut self.arena, index_root, added, removed)
    }

    /// Whether a router would forward a payload, and how its search would end.
    pub fn matches(&self, payload: &[u8]) -> (bool, Outcome) {
        let Self { space, arena, roots, interested, .. } = self;
        let (ports, outcome) = search(arena, space.format(), roots, payload, interested.ports());
        (!ports.is_empty(), outcome)
    }
}
