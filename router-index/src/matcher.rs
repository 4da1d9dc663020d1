//! The kernel's search, for one filter in user space.

use std::io;
use std::time::Duration;

use interest::{Filter, Hyperbox, Space, SpaceExt};
use router_common::Port;
use router_common::inherit::table::{BUCKETS, Bucket};
use router_common::inherit::{Pass, Ports};
use router_common::search::Outcome;

use super::{Arena, HeapIndex, search, search_after};

/// A filter in an index of its own.
pub struct Matcher {
    arena: Arena,
    index: HeapIndex,
    /// If the space inherits.
    inheritance: Option<Inheritance>,
}

struct Inheritance {
    pass: Box<Pass>,
    ports: Box<Ports>,
    table: Box<[Bucket]>,
}

impl Matcher {
    /// Indexes a filter of `space`.
    pub fn new(space: Space, filter: Filter) -> io::Result<Self> {
        let (arena, index) = (Arena::on_heap(), HeapIndex::new(&space));
        let inheritance = space.inherits().then(|| Inheritance {
            pass: bytemuck::zeroed_box(),
            ports: bytemuck::zeroed_box(),
            table: bytemuck::zeroed_slice_box(BUCKETS as usize),
        });
        let mut matcher = Self { arena, index, inheritance };
        matcher.update(filter, true).map(|()| matcher)
    }

    /// Adds boxes to the filter, or removes some that it has.
    pub fn update(
        &mut self,
        boxes: impl IntoIterator<Item = Hyperbox>,
        is_adding: bool,
    ) -> io::Result<()> {
        let boxes = Vec::from_iter(boxes.into_iter().map(|hyperbox| (Port(0), hyperbox)));
        let (added, removed) = boxes.split_at(if is_adding { boxes.len() } else { 0 });
        self.index.update(&mut self.arena, added, removed)
    }

    /// Whether a router would forward a payload, and how its search would end.
    pub fn matches(&self, payload: &[u8]) -> (bool, Outcome) {
        let Self { arena, index: HeapIndex { space, roots, interested, .. }, .. } = self;
        let (ports, outcome) = search(arena, space.format(), roots, payload, interested.ports());
        (!ports.is_empty(), outcome)
    }

    /// The same for the next payload of a stream, whose records may inherit from earlier ones.
    pub fn matches_next(&mut self, time: Duration, payload: &[u8]) -> (bool, Outcome) {
        let Self {
            arena,
            index: HeapIndex { space, roots, interested, .. },
            inheritance: Some(state),
        } = self
        else {
            return self.matches(payload);
        };
        let (Inheritance { pass, ports, table }, format) = (state, space.format());
        // The table takes a time of 0 for none.
        pass.start(ports, [0, 0], time.as_nanos() as u64 + 1);
        pass.run(format, payload, &&**table);
        let (wanted, outcome) =
            search_after(Some(pass), (arena, format, roots), payload, interested.ports());
        let sent = pass.decide(wanted.0, interested.get());
        pass.note_gap(ports, 0);
        while pass.has_notes() {
            pass.commit(format, &&**table);
        }
        (sent != 0, outcome)
    }
}
