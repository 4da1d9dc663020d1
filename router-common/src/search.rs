//! Classifying a datagram: from its payload to the ports that want it.
//!
//! The search is a state machine, so that the kernel can drive it with `bpf_loop` and the verifier
//! has to prove only one step safe. Calls are costly, so a step covers a typical record.

use core::ops::ControlFlow;

use bytemuck::Zeroable;

use crate::axis::{Axis, DoubleAxis};
use crate::field::Payload;
use crate::format::Format;
use crate::grid::{self, Buckets, Probe};
use crate::index::{
    AXES, AXES_ONLY, Block, FANOUT, KEYS, LAST_BUCKET, LINE_WORDS, LIVE, Line, MAX_AXES, PORTS,
    Pages, SLOTS, Slot, lane, of_other_ports, sides, spanning,
};
use crate::inherit::Pass;
use crate::walk::{RecordRef, Walk, WalkStep};
use crate::word::ReadBarrier;
use crate::{
    MAX_DIMENSIONS, MAX_FIELDS, MAX_LAYOUTS, Word, compiler_barrier, lowest_bit, opaque,
    take_dimension,
};

/// Steps allowed for one datagram. Each reads at most one record and one cell.
pub const MAX_STEPS: u32 = 6144;
/// Grids in one channel's index.
pub const MAX_GRIDS: usize = 64;
/// Calls of [`Search::explore`] allowed for one datagram.
const MAX_EXPLORATIONS: u32 = 6144;
/// Those in one step.
const EXPLORATIONS: u32 = 4;
/// Nodes and entries visited in each.
const VISITS: u32 = 4;
const MAX_DEPTH: usize = 16;
const MAX_RESTARTS: u32 = 3;

/// The roots of one channel's index.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Roots {
    /// Goes up between the additions and the removals of a change, and before memory is reused.
    /// A search that saw it move may have missed both the old box and the new, so it starts over.
    pub generation: Word,
    /// By layout.
    pub layouts: [LayoutRoots; MAX_LAYOUTS],
    /// The [`Slot`] of each grid.
    pub grids: [Word; MAX_GRIDS],
}

/// The part of a channel's index that applies to records of one layout.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct LayoutRoots {
    /// Ports with a box that tests nothing that the layout has.
    pub always: Word,
    /// Ports with a box in one of `grids`.
    pub sought: Word,
    /// A bit for each of [`Roots::grids`].
    pub grids: Word,
    /// A bit for each field that is needed for their boxes. No other is read. The upper half has
    /// the dimensions that they test and the record does not state.
    pub dimensions: Word,
}

/// How a search ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Zeroable)]
#[repr(u32)]
pub enum Outcome {
    /// It ran out of steps or depth.
    TooCostly = 0,
    /// It reached an exact answer.
    Exact,
    /// The datagram has too many records.
    TooManyRecords,
    /// A wrong length may hide a record.
    WrongLength,
    /// The index changed under every attempt.
    IndexBusy,
}

/// The children of a node, or the entries of a cell, that are still to be visited.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
struct StackFrame {
    children: u64,
    /// Where their slots are.
    slots: Line,
}

/// A search in progress.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Search {
    candidates: u64,
    /// Candidates not yet known to want the datagram.
    undecided: u64,
    /// Those of `undecided` that have boxes for the current record.
    sought: u64,
    generation: u64,
    /// Keeps the reads of the index between those of the generation.
    barrier: ReadBarrier,
    present: u64,
    /// The dimensions that [`Search::derive`] is to add before the search goes on.
    unstated: u64,
    /// The grids that are still to be searched for the current record.
    grids: u64,
    /// The first of them, while `cursor` is not 0.
    grid: Slot,
    /// The next value for the bits of [`Probe::free`].
    cursor: u32,
    explorations: u32,
    /// The boxes of a cell whose entries must be read. In a register, the verifier would follow
    /// every combination of them.
    open_boxes: Word,
    frame: StackFrame,
    /// The children in `frame` that are known to contain the record.
    inside: u64,
    walk: Walk,
    depth: u32,
    restarts: u32,
    outcome: Outcome,
    keys: [u64; MAX_DIMENSIONS],
    stack: [StackFrame; MAX_DEPTH],
}

impl Search {
    /// Starts to find out which of `candidates` want a datagram.
    #[inline(always)]
    pub fn start(&mut self, roots: &Roots, candidates: u64) {
        self.candidates = candidates;
        (self.restarts, self.explorations) = (0, 0);
        self.outcome = Outcome::TooCostly;
        self.rewind(roots);
    }

    /// The ports to send to, and why. Short of an exact answer, that is every candidate.
    #[inline(always)]
    pub fn result(&self) -> (u64, Outcome) {
        let unwanted = if self.outcome == Outcome::Exact { self.undecided } else { 0 };
        (self.candidates & !unwanted, self.outcome)
    }

    /// Reads a record and a cell if they are due, and has `explore` call [`Self::explore`] for what
    /// they leave open. Call it until it breaks, at most [`MAX_STEPS`] times, and [`Self::derive`]
    /// whenever that is due.
    #[inline(always)]
    pub fn step<P: Payload + ?Sized>(
        &mut self,
        format: &Format,
        roots: &Roots,
        payload: &P,
        pages: &impl Pages,
        explore: impl Fn(&mut Self) -> Option<()>,
    ) -> ControlFlow<()> {
        if !self.has_work() {
            match self.walk.step(format, payload) {
                WalkStep::Record(record) => self.enter(format, roots, payload, record),
                WalkStep::Skipped => {}
                WalkStep::End => return self.finish(roots, Outcome::Exact),
                WalkStep::TooMany => return self.finish(roots, Outcome::TooManyRecords),
                WalkStep::WrongLength => return self.finish(roots, Outcome::WrongLength),
            }
        }
        compiler_barrier();
        if self.must_derive() {
            return ControlFlow::Continue(());
        }
        if self.has_work() && self.frame.children == 0 && self.probe(roots, pages).is_none() {
            return self.finish(roots, Outcome::TooCostly);
        }
        for _ in 0..EXPLORATIONS {
            compiler_barrier();
            if !self.has_visits() {
                break;
            }
            self.explorations += 1;
            if self.explorations > MAX_EXPLORATIONS || explore(self).is_none() {
                return self.finish(roots, Outcome::TooCostly);
            }
        }
        if !self.has_work() && (self.undecided == 0 || self.walk.is_over(payload)) {
            return self.finish(roots, Outcome::Exact);
        }
        ControlFlow::Continue(())
    }

    /// Whether boxes test something that the current record does not state.
    #[inline(always)]
    pub fn must_derive(&self) -> bool {
        self.unstated != 0
    }

    /// Adds what the record has inherited in a `pass` over this datagram, and the dimensions that
    /// follow from its position.
    #[inline(always)]
    pub fn derive(&mut self, format: &Format, pass: Option<&Pass>) {
        if let Some(pass) = pass {
            pass.supply(format, self.walk.index(), &mut self.keys, &mut self.present);
        }
        compiler_barrier();
        let geodetic = &format.geodetic;
        if core::mem::take(&mut self.unstated) & geodetic.mask != 0 {
            geodetic.derive(&mut self.keys, &mut self.present);
        }
        compiler_barrier();
        self.skip_if_empty();
    }

    /// With no key every test is true, and a grid could tell that only by a visit to each cell.
    #[inline(always)]
    fn skip_if_empty(&mut self) {
        if self.present | self.unstated == 0 {
            self.satisfy(self.sought);
        }
    }

    /// Visits a few nodes or entries. Fails if the tree is too deep, or a page is missing.
    #[inline(always)]
    pub fn explore(&mut self, pages: &impl Pages) -> Option<()> {
        for _ in 0..VISITS {
            self.visit(pages)?;
            compiler_barrier();
            if !self.has_visits() {
                break;
            }
        }
        Some(())
    }

    #[inline(always)]
    fn has_work(&self) -> bool {
        self.sought != 0 && self.frame.children | self.grids != 0
    }

    #[inline(always)]
    fn has_visits(&self) -> bool {
        self.sought != 0 && self.frame.children != 0
    }

    #[inline(always)]
    fn rewind(&mut self, roots: &Roots) {
        self.generation = roots.generation.get();
        self.barrier.pass();
        self.undecided = self.candidates;
        (self.sought, self.unstated) = (0, 0);
        self.walk = Walk::default();
    }

    #[inline(always)]
    fn finish(&mut self, roots: &Roots, outcome: Outcome) -> ControlFlow<()> {
        self.barrier.pass();
        if roots.generation.get() == self.generation {
            self.outcome = outcome;
        } else if self.restarts < MAX_RESTARTS {
            self.restarts += 1;
            self.rewind(roots);
            return ControlFlow::Continue(());
        } else {
            self.outcome = Outcome::IndexBusy;
        }
        ControlFlow::Break(())
    }

    /// Reads the keys of `record`, and starts at the first of its grids.
    #[inline(always)]
    fn enter<P: Payload + ?Sized>(
        &mut self,
        format: &Format,
        roots: &Roots,
        payload: &P,
        record: RecordRef,
    ) {
        let layout = &roots.layouts[record.layout % MAX_LAYOUTS];
        self.undecided &= !layout.always.get();
        self.sought = self.undecided & layout.sought.get();
        if self.sought == 0 {
            return;
        }
        (self.grids, self.cursor) = (layout.grids.get(), 0);
        (self.frame.children, self.inside, self.depth, self.present) = (0, 0, 0, 0);

        let fields = &format.layouts[record.layout % MAX_LAYOUTS];
        let dimensions = layout.dimensions.get();
        self.unstated = dimensions >> 32;
        let mut dimensions = u64::from(dimensions as u32);
        for _ in 0..MAX_FIELDS {
            if dimensions == 0 {
                break;
            }
            let dimension = take_dimension(&mut dimensions);
            if let Some(key) = fields[dimension].key(payload, record.extent) {
                self.keys[dimension] = key;
                self.present |= 1 << dimension;
            }
        }
        self.skip_if_empty();
    }

    /// Tests the boxes in the record's cell of a grid, or in the next of its cells if it has several.
    #[inline(always)]
    fn probe(&mut self, roots: &Roots, pages: &impl Pages) -> Option<()> {
        if self.cursor == 0 {
            self.grid = Slot(roots.grids[lowest_bit(self.grids)].get());
        }
        if !self.grid.may_have(self.sought) {
            (self.grids, self.cursor) = (self.grids & (self.grids - 1), 0);
            return Some(());
        }
        let header = pages.block(self.grid.line())?;
        let probe = Probe::new(header, self.grid.axes(), self)?;
        let (line, word) = grid::cell_slot(self.grid.line(), probe.cell | self.cursor);
        self.cursor = self.cursor.wrapping_sub(probe.free) & probe.free;
        if self.cursor == 0 {
            self.grids &= self.grids - 1;
            if header[grid::TREE].get() != 0 {
                self.frame = StackFrame { children: 1 << grid::TREE, slots: self.grid.line() };
            }
        }
        let cell = Slot(pages.block(line)?[word].get());
        if cell.may_have(self.sought) {
            let mut sought = self.sought;
            let open = &self.open_boxes;
            open.set(0);
            let note = |n: usize| {
                open.set(open.get() | 1 << n);
                Some(())
            };
            probe.scan(pages.block(cell.line())?, cell.lines(), &mut sought, note)?;
            self.satisfy(self.sought & !sought);
            let children = self.open_boxes.get();
            if children != 0 {
                self.push(StackFrame { children, slots: cell.line().plus(cell.lines()) })?;
            }
        }
        Some(())
    }

    #[inline(always)]
    fn visit(&mut self, pages: &impl Pages) -> Option<()> {
        let (slots, children, inside) =
            (pages.block(self.frame.slots)?, self.frame.children, self.inside);
        if inside != 0 {
            let (ports, (word, shift)) = (&slots[PORTS - SLOTS..], lane(lowest_bit(inside)));
            let port = ports[word].get() >> shift & 63;
            self.satisfy(1 << port);
            // Skip this port's other boxes: where boxes overlap, there are many.
            let rest = if children == inside & inside.wrapping_neg() {
                0
            } else {
                of_other_ports(ports, port)
            };
            (self.frame.children, self.inside) = (children & rest, inside & rest);
        } else {
            self.frame.children = children & (children - 1);
            let slot = Slot(slots[lowest_bit(children)].get());
            if slot.may_serve(self.sought) {
                let block = pages.block(slot.line())?;
                if !slot.is_entry() {
                    self.descend(block, slot)?;
                } else if self.is_inside(block, slot.width()) {
                    self.satisfy(slot.port_bit());
                }
            }
        }
        if self.frame.children == 0 && self.depth > 0 {
            self.depth -= 1;
            self.frame = self.stack[opaque(self.depth.into()) as usize % MAX_DEPTH];
        }
        Some(())
    }

    #[inline(always)]
    fn satisfy(&mut self, ports: u64) {
        self.sought &= !ports;
        self.undecided &= !ports;
    }

    #[inline(always)]
    fn descend(&mut self, node: &Block, slot: Slot) -> Option<()> {
        prefetch(node, slot);
        let (mut children, mut inside) = (node[LIVE].get(), node[AXES_ONLY].get());
        for n in 0..MAX_AXES {
            if n >= slot.axes() {
                break;
            }
            let axis = Axis::from_words([node[AXES + 2 * n].get(), node[AXES + 2 * n + 1].get()]);
            if let Some(key) = self.key(axis.dimension()) {
                let bucket = axis.bucket(key, LAST_BUCKET.into());
                children &= spanning(node, n, bucket, bucket);
                if children == 0 {
                    return Some(());
                }
                if inside != 0 {
                    inside &= spanning(node, n, bucket - 1, bucket + 1);
                }
            }
        }
        self.inside = inside & children;
        self.push(StackFrame { children, slots: slot.line().plus(SLOTS / LINE_WORDS) })
    }

    #[inline(always)]
    fn push(&mut self, frame: StackFrame) -> Option<()> {
        if self.frame.children != 0 {
            let depth = self.depth as usize;
            (depth < MAX_DEPTH).then_some(())?;
            self.stack[opaque(depth as u64) as usize % MAX_DEPTH] = self.frame;
            self.depth += 1;
        }
        self.frame = frame;
        Some(())
    }

    #[inline(always)]
    fn is_inside(&self, entry: &Block, tests: usize) -> bool {
        let mut dimensions = entry[0].get();
        for n in 0..MAX_FIELDS {
            if n >= tests {
                break;
            }
            if let Some(key) = self.key(take_dimension(&mut dimensions))
                && (key < entry[KEYS + 2 * n].get() || key > entry[KEYS + 2 * n + 1].get())
            {
                return false;
            }
        }
        true
    }

    #[inline(always)]
    fn key(&self, dimension: usize) -> Option<u64> {
        let dimension = opaque(dimension as u64) as usize % MAX_DIMENSIONS;
        (self.present >> dimension & 1 != 0).then_some(self.keys[dimension])
    }
}

impl Buckets for Search {
    const MAY_LACK: bool = true;

    #[inline(always)]
    fn bucket(&self, axis: DoubleAxis, sizes: &Word) -> Option<u64> {
        Some(axis.axis().bucket(self.key(axis.dimension())?, sizes.part::<u32>(1)))
    }
}

/// Prefetches the cache lines of a node, so that their misses overlap. BPF has no prefetch
/// instruction, so it loads.
#[inline(always)]
fn prefetch(node: &Block, slot: Slot) {
    let touch = |start: usize, lines: usize| {
        (0..lines).for_each(|line| _ = node[start + line * LINE_WORDS].get());
    };
    touch(sides(0, 0), 4);
    if slot.axes() > 2 {
        touch(sides(2, 0), 2);
    }
    if slot.axes() > 3 {
        touch(AXES + LINE_WORDS, 2);
        touch(sides(3, 0), 2 * (MAX_AXES - 3));
    }
    if slot.is_leaf() {
        touch(PORTS, 1);
    } else if slot.line().page() != 0 {
        // An index of one page has so few branches that they stay in the cache.
        touch(SLOTS, FANOUT / LINE_WORDS);
    }
}
