//! An index that is searched in this process alone.

use std::io;

use interest::{Hyperbox, Space, SpaceExt};
use router_common::search::{Outcome, Roots};
use router_common::{Port, PortSet, Word};

use super::{Arena, Index, IndexRoot, search};

/// An index with its roots on the heap. Several may share an arena.
pub struct HeapIndex {
    pub(super) space: Space,
    index: Index,
    pub(super) roots: Box<Roots>,
    pub(super) interested: Word,
}

impl HeapIndex {
    /// An empty one.
    pub fn new(space: &Space) -> Self {
        let (index, roots) = (Index::new(space), bytemuck::zeroed_box());
        Self { space: space.clone(), index, roots, interested: Word::default() }
    }

    /// As [`Index::update`].
    pub fn update(
        &mut self,
        arena: &mut Arena,
        added: &[(Port, Hyperbox)],
        removed: &[(Port, Hyperbox)],
    ) -> io::Result<()> {
        let index_root = IndexRoot { roots: &self.roots, interested: &self.interested };
        self.index.update(arena, index_root, added, removed)
    }

    /// Those of `ports` that want a payload, and how the search ended.
    pub fn search(&self, arena: &Arena, payload: &[u8], ports: PortSet) -> (PortSet, Outcome) {
        match self.interested.ports() & ports {
            PortSet::EMPTY => (PortSet::EMPTY, Outcome::Exact),
            ports => search(arena, self.space.format(), &self.roots, payload, ports),
        }
    }
}
