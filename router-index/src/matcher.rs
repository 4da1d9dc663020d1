//! The kernel's search, for one filter in user space.

use std::io;

use interest::{Filter, Space, SpaceExt};
use router_common::search::{Outcome, Roots};
use router_common::{Port, Word};

use super::{Arena, Index, IndexRoot, search};

/// A filter in an index of its own.
pub struct Matcher {
    space: Space,
    arena: Arena,
    roots: Box<Roots>,
    interested: Word,
}

impl Matcher {
    /// Indexes a filter of `space`.
    pub fn new(space: Space, filter: Filter) -> io::Result<Self> {
        let (mut arena, roots, interested) =
            (Arena::on_heap(), bytemuck::zeroed_box::<Roots>(), Word::default());
        let index_root = IndexRoot { roots: &roots, interested: &interested };
        let boxes: Vec<_> = filter.into_iter().map(|hyperbox| (Port(0), hyperbox)).collect();
        Index::new(&mut arena, &space, index_root)?.update(&mut arena, index_root, &boxes, &[])?;
        Ok(Self { space, arena, roots, interested })
    }

    /// Whether a router would forward a payload, and how its search would end.
    pub fn matches(&self, payload: &[u8]) -> (bool, Outcome) {
        let Self { space, arena, roots, interested } = self;
        let (ports, outcome) = search(arena, space.format(), roots, payload, interested.ports());
        (!ports.is_empty(), outcome)
    }
}
