//! The index builder: it keeps the grids and trees that `router_common::search` reads.
//!
//! A record passes every test on a dimension that it lacks, so a grid or tree cut on such a
//! dimension would have to be searched whole. Each box is therefore reduced to the dimensions of
//! each layout, and layouts to which it looks the same share a subindex.

mod arena;
mod build;
mod entries;
mod grid;
mod grid_axes;
mod heap;
mod ids;
mod matcher;
mod node;
mod partition;
mod port_counts;
mod scale;
mod span;
mod subindex;
mod tree;
mod views;

use std::io;

use interest::{Hyperbox, HyperboxExt, Space, SpaceExt};
use router_common::format::Format;
use router_common::index::Pages;
use router_common::inherit::Pass;
use router_common::lookup::{Batch, Generation, Lookup};
use router_common::search::{MAX_GRIDS, MAX_STEPS, Outcome, Roots, Search};
use router_common::{MAX_RECORDS, Port, PortSet, Word, set_bits};

use self::arena::restart_searches;
pub use self::arena::{Arena, OwnedPage};
use self::entries::Key;
pub use self::heap::HeapIndex;
pub use self::matcher::Matcher;
use self::port_counts::PortCounts;
use self::subindex::{Context, Subindex};
use self::views::{Layouts, View};

/// A box that holds the position of every shape that touches `hyperbox`, as the index has it.
pub fn widen_for_shapes(space: &Space, hyperbox: &Hyperbox) -> Hyperbox {
    Layouts::new(space).widen(hyperbox)
}

/// The subindex for boxes when all others are in use. It serves all layouts, and holds boxes whole.
const SHARED: usize = MAX_GRIDS - 1;

/// Where the kernel finds a channel's index.
#[derive(Clone, Copy)]
pub struct IndexRoot<'a> {
    /// The roots of the grids.
    pub roots: &'a Roots,
    /// The ports that have any box.
    pub interested: &'a Word,
}

/// The index of one channel.
pub struct Index {
    layouts: Layouts,
    mantissas: Vec<u32>,
    subindexes: Vec<Subindex>,
    boxes: PortCounts,
    /// For each layout, the boxes that test none of its dimensions.
    always: Vec<PortCounts>,
    /// Set once memory has run out. From then on a port with any box gets everything.
    open: bool,
}

impl Index {
    /// An empty index.
    pub fn new(space: &Space) -> Self {
        Self {
            always: vec![PortCounts::default(); space.record_types().len()],
            layouts: Layouts::new(space),
            mantissas: space.dimensions().iter().map(|it| it.scalar.mantissa()).collect(),
            subindexes: Vec::new(),
            boxes: PortCounts::default(),
            open: false,
        }
    }

    /// Adds boxes and then removes others, so that no search misses both a new box and the one that
    /// it replaces. After an error the index no longer filters, but still forwards.
    pub fn update(
        &mut self,
        arena: &mut Arena,
        index_root: IndexRoot,
        added: &[(Port, Hyperbox)],
        removed: &[(Port, Hyperbox)],
    ) -> io::Result<()> {
        let mut result = Ok(());
        for (boxes, adding) in [(added, true), (removed, false)] {
            if boxes.is_empty() {
                continue;
            }
            boxes.iter().for_each(|(port, _)| self.boxes.count(*port, adding));
            if !self.open {
                result = self.change(arena, index_root, boxes, adding);
                if result.is_err() {
                    self.open(index_root);
                }
            }
            self.publish(index_root);
            arena.reclaim(&index_root.roots.generation);
        }
        result
    }

    /// Stops filtering. The ports open first, so that no search finds neither a grid nor an open
    /// port.
    fn open(&mut self, IndexRoot { roots, .. }: IndexRoot) {
        self.open = true;
        roots.layouts.iter().for_each(|layout| layout.always.set_ports(self.boxes.ports));
        restart_searches(&roots.generation);
    }

    fn change(
        &mut self,
        arena: &mut Arena,
        index_root: IndexRoot,
        boxes: &[(Port, Hyperbox)],
        adding: bool,
    ) -> io::Result<()> {
        let dimensions =
            |index: &Self| Vec::from_iter(index.subindexes.iter().map(|it| it.dimensions));
        let (before, layouts) = (dimensions(self), self.layouts.clone());
        for alike in boxes.chunk_by(|a, b| layouts.are_alike(&a.1, &b.1)) {
            self.queue(arena, alike, adding)?;
        }
        let Roots { generation, grids, .. } = index_root.roots;
        if dimensions(self) != before {
            // A search that had not read a dimension would take a new box's test on it for true.
            self.publish(index_root);
            restart_searches(generation);
        }
        self.subindexes.iter_mut().zip(grids).try_for_each(|(subindex, slot)| {
            subindex.apply(&mut Context { arena, mantissas: &self.mantissas, generation, slot })
        })
    }

    /// Gives boxes that are alike to their subindexes.
    fn queue(
        &mut self,
        arena: &mut Arena,
        boxes: &[(Port, Hyperbox)],
        adding: bool,
    ) -> io::Result<()> {
        let Some((_, first)) = boxes.first() else { return Ok(()) };
        let (always, views) = self.layouts.views(first);
        for n in set_bits(always) {
            boxes.iter().for_each(|(port, _)| self.always[n].count(*port, adding));
        }
        let tested = views::testable(first.mask());
        let has_room = adding && self.make_subindexes(&views);
        for (port, hyperbox) in boxes {
            let widened = self.layouts.has_shapes().then(|| self.layouts.widen(hyperbox));
            let key = |dimensions, is_widened| {
                let hyperbox = widened.as_ref().filter(|_| is_widened).unwrap_or(hyperbox);
                Key { port: *port, hyperbox, dimensions }
            };
            let (shared, whole) = (self.subindexes.get_mut(SHARED), key(tested, true));
            match shared.filter(|it| if adding { !has_room } else { it.has(arena, whole) }) {
                Some(shared) => shared.queue(arena, whole, adding)?,
                None => views.iter().try_for_each(|view| {
                    let mut own = self.subindexes.iter_mut().take(SHARED);
                    own.find(|subindex| subindex.layouts == view.layouts).map_or(Ok(()), |it| {
                        it.queue(arena, key(view.dimensions, view.is_widened), adding)
                    })
                })?,
            }
        }
        Ok(())
    }

    /// Gives each view a subindex. If there are too few, it makes the shared one and returns false.
    fn make_subindexes(&mut self, views: &[View]) -> bool {
        let taken = || self.subindexes.iter().take(SHARED).filter(|it| it.layouts != 0);
        let new = views.iter().filter(|view| taken().all(|it| it.layouts != view.layouts));
        let new: Vec<_> = new.collect();
        if taken().count() + new.len() > SHARED {
            self.subindexes.resize_with(MAX_GRIDS, Subindex::default);
            self.subindexes[SHARED].layouts = u64::MAX;
            return false;
        }
        for view in new {
            match self.subindexes.iter_mut().find(|subindex| subindex.layouts == 0) {
                Some(free) => free.layouts = view.layouts,
                None => self.subindexes.push(Subindex::new(view.layouts)),
            }
        }
        true
    }

    fn publish(&self, IndexRoot { roots, interested }: IndexRoot) {
        for (n, (layout, always)) in roots.layouts.iter().zip(&self.always).enumerate() {
            let serving = self.subindexes.iter().zip(0..).filter(|it| it.0.layouts >> n & 1 != 0);
            let (grids, sought, dimensions) = serving.fold(
                (0, PortSet::EMPTY, 0),
                |(grids, sought, dimensions), (subindex, number)| {
                    (
                        grids | 1 << number,
                        sought | subindex.ports(),
                        dimensions | subindex.dimensions,
                    )
                },
            );
            layout.always.update(if self.open { self.boxes.ports } else { always.ports }.0);
            layout.dimensions.update(self.layouts.to_read(n, dimensions));
            layout.grids.update(if self.open { 0 } else { grids });
            layout.sought.update(sought.0);
        }
        interested.update(self.boxes.ports.0);
    }
}

/// Runs the kernel's search in user space. Returns the ports that want a payload, and how the
/// search ended.
pub fn search(
    pages: &impl Pages,
    format: &Format,
    roots: &Roots,
    payload: &[u8],
    candidates: PortSet,
) -> (PortSet, Outcome) {
    search_after(None, (pages, format, roots), payload, candidates)
}

/// The same for a payload whose records have inherited in a `pass`.
fn search_after(
    pass: Option<&Pass>,
    (pages, format, roots): (&impl Pages, &Format, &Roots),
    payload: &[u8],
    candidates: PortSet,
) -> (PortSet, Outcome) {
    if let Some(unwanted) = look_up(&Lookup { format, roots, pages, payload }, candidates.0) {
        return (candidates - PortSet(unwanted), Outcome::Exact);
    }
    let mut search: Search = bytemuck::Zeroable::zeroed();
    search.start(roots, candidates.0);
    let _ = (0..MAX_STEPS).try_for_each(|_| {
        if search.must_derive() {
            search.derive(format, pass);
        }
        search.step(format, roots, payload, pages, |search| search.explore(pages))
    });
    let (ports, outcome) = search.result();
    (PortSet(ports), outcome)
}

/// Which of `ports` want no record of a datagram, unless that takes a search.
fn look_up(lookup: &Lookup<[u8], impl Pages>, mut ports: u64) -> Option<u64> {
    let Lookup { format, roots, pages, payload } = *lookup;
    let (generation, first) = (Generation::of(roots), lookup.first_record()?);
    if first.extent.end as usize == payload.len() {
        return lookup.unwanted(first, ports).filter(|_| generation.is_current(roots));
    }
    let (mut batch, mut start): (Batch, _) = (bytemuck::Zeroable::zeroed(), format.header);
    for _ in 0..MAX_RECORDS {
        (ports, start) = lookup.next_record(start, ports, &mut batch)?;
        if ports == 0 || start as usize >= payload.len() {
            batch.fetch(pages)?;
            let ports = (0..batch.count).try_fold(ports, |ports, n| batch.scan(n, pages, ports))?;
            return generation.is_current(roots).then_some(ports);
        }
    }
    None
}
