//! afspd's index in this process.

use anyhow::Result;
use interest::{Hyperbox, Space, SpaceExt};
use router_common::search::Roots;
use router_common::{Port, PortSet, Word};
use router_index::{Arena, Index, IndexRoot, search};

/// An index over `dis`.
pub struct LocalIndex {
    space: Space,
    arena: Arena,
    roots: Box<Roots>,
    interested: Word,
    index: Index,
}

impl LocalIndex {
    /// An index of `boxes`.
    pub fn new(boxes: &[(Port, Hyperbox)]) -> Result<Self> {
        let (space, arena) = (Space::load("dis")?, Arena::on_heap());
        let (roots, interested) = (bytemuck::zeroed_box(), Word::default());
        let index = Index::new(&space);
        let mut local = Self { space, arena, roots, interested, index };
        local.update(boxes, &[])?;
        Ok(local)
    }

    /// Adds boxes, and then removes others.
    pub fn update(
        &mut self,
        added: &[(Port, Hyperbox)],
        removed: &[(Port, Hyperbox)],
    ) -> Result<()> {
        let index_root = IndexRoot { roots: &self.roots, interested: &self.interested };
        Ok(self.index.update(&mut self.arena, index_root, added, removed)?)
    }

    /// The ports that want a payload.
    pub fn search(&self, payload: &[u8]) -> PortSet {
        search(&self.arena, self.space.format(), &self.roots, payload, self.interested.ports()).0
    }
}
