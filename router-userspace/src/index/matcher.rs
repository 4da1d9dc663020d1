//! The kernel's search, for one filter in user space.

use std::io;

use afsp::Port;
use interest::{Filter, Space};
use router_common::Word;
use router_common::search::{Outcome, Roots};

use super::{Arena, Entrance, Index, search};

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
        let entrance = Entrance { roots: &roots, interested: &interested };
        let boxes: Vec<_> = filter.into_iter().map(|member| (Port(0), member)).collect();
        Index::new(&mut arena, &space, entrance)?.update(&mut arena, entrance, &boxes, &[])?;
        Ok(Self { space, arena, roots, interested })
    }

    /// Whether a router would let a payload pass, and how it would know.
    pub fn judge(&self, payload: &[u8]) -> (bool, Outcome) {
        let Self { space, arena, roots, interested } = self;
        let (ports, outcome) = search(arena, space.format(), roots, payload, interested.get());
        (ports != 0, outcome)
    }
}
