//! One node: its block, which the kernel reads, and what only the builder needs.
//!
//! Every write leaves the block fit to be searched.

use std::io;

use router_common::axis::Axis;
use router_common::index::{
    AXES, AXES_ONLY, Block, FANOUT, LAST_BUCKET, LIVE, Line, PORTS, SLOTS, Slot, flip_side, lane,
    node_words, sides, spanning,
};
use router_common::{PortSet, set_bits};

use super::arena::{Arena, Kind};
use super::entries::Entry;
use super::ids::{NodeId, Position};
use super::span::Span;

pub struct Node {
    line: Line,
    pub axes: Vec<Axis>,
    pub parent: Option<Position>,
    live: u64,
    /// A leaf has none: its children are entries.
    children: Option<Box<[NodeId; FANOUT]>>,
    /// The ports that have had an entry below.
    pub ports: PortSet,
    /// The entries below.
    pub size: usize,
    built_size: usize,
    changes: usize,
}

impl Node {
    /// A node with no children yet, which will be built with `size` entries below it.
    pub fn new(arena: &mut Arena, axes: Vec<Axis>, is_leaf: bool, size: usize) -> io::Result<Self> {
        let words = node_words(axes.len());
        let line = arena.allocate(kind(is_leaf), words)?;
        let block = arena.at(line);
        block[LIVE].set(0);
        block[AXES_ONLY].set(0);
        axes.iter()
            .flat_map(|axis| axis.words())
            .zip(&block[AXES..])
            .for_each(|(value, word)| word.set(value));
        // What was left in one lane could carry into the next.
        block[PORTS..words].iter().for_each(|word| word.set(0));
        Ok(Self {
            line,
            axes,
            parent: None,
            live: 0,
            children: (!is_leaf).then(|| Box::new([0; FANOUT])),
            ports: PortSet::EMPTY,
            size,
            built_size: size,
            changes: 0,
        })
    }

    pub fn retire(self, arena: &mut Arena) {
        arena.retire(kind(self.is_leaf()), self.line, node_words(self.axes.len()));
    }

    pub fn slot(&self) -> Slot {
        Slot::node(self.line, self.axes.len(), self.is_leaf(), self.ports)
    }

    pub fn is_leaf(&self) -> bool {
        self.children.is_none()
    }

    pub fn is_full(&self) -> bool {
        self.live == u64::MAX
    }

    /// The nodes just below a branch.
    pub fn children(&self) -> impl Iterator<Item = NodeId> {
        self.children.iter().flat_map(|ids| set_bits(self.live).map(|index| ids[index]))
    }

    /// The entries of a leaf.
    pub fn entries(&self, arena: &Arena) -> impl Iterator<Item = Entry> {
        let (block, live) = (arena.at(self.line), if self.is_leaf() { self.live } else { 0 });
        set_bits(live).map(|index| Entry(Slot(block[SLOTS + index].get())))
    }

    /// Counts an entry that came or went below, and says whether it is time to rebuild.
    pub fn count(&mut self, added: bool) -> bool {
        self.size = if added { self.size + 1 } else { self.size - 1 };
        self.changes += 1;
        // The axes were fitted to other boxes, and spans never shrink by themselves.
        self.size > self.growth() * self.built_size + 2
            || self.size < self.built_size / 4
            || self.changes > 8 * self.built_size + FANOUT
    }

    /// The growth that triggers a rebuild. It is higher below the root, since a child that grows
    /// with its parent is rebuilt with it.
    fn growth(&self) -> usize {
        if self.parent.is_some() { 4 } else { 2 }
    }

    /// Adds an entry to this leaf, which is `id` and is not full.
    pub fn attach_entry(&mut self, arena: &Arena, id: NodeId, entry: Entry, span: Span) {
        let (block, index) = (arena.at(self.line), self.live.trailing_ones() as u8);
        let is_axes_only = entry.tests_only(arena, self.axes.iter().copied());
        block[AXES_ONLY]
            .set(block[AXES_ONLY].get() & !(1 << index) | u64::from(is_axes_only) << index);
        set_lane(block, PORTS, index, entry.port().0);
        block[SLOTS + usize::from(index)].set(entry.0.0);
        entry.set_position(arena, Some(Position { node: id, index }));
        self.ports |= entry.port();
        self.attach(arena, index, span);
    }

    /// Adds a child to a branch that is not full, and gives its index.
    pub fn attach_node(&mut self, arena: &Arena, child: NodeId, slot: Slot, span: Span) -> u8 {
        let index = self.live.trailing_ones() as u8;
        self.set_child(arena, index, child, slot);
        self.attach(arena, index, span);
        index
    }

    fn attach(&mut self, arena: &Arena, index: u8, span: Span) {
        self.set_span(arena, index, span);
        self.live |= 1 << index;
        arena.at(self.line)[LIVE].set(self.live);
    }

    pub fn detach(&mut self, arena: &Arena, index: u8) {
        self.live &= !(1 << index);
        arena.at(self.line)[LIVE].set(self.live);
    }

    pub fn set_child(&mut self, arena: &Arena, index: u8, child: NodeId, slot: Slot) {
        self.children.iter_mut().for_each(|ids| ids[usize::from(index)] = child);
        arena.at(self.line)[SLOTS + usize::from(index)].set(slot.0);
    }

    /// Each side is old or new at any moment, so what is in both spans can always be found.
    pub fn set_span(&self, arena: &Arena, index: u8, span: Span) {
        let block = arena.at(self.line);
        for axis in 0..self.axes.len() {
            for (side, margin) in span.margins(axis).into_iter().enumerate() {
                set_lane(block, sides(axis, side), index, flip_side(margin));
            }
        }
    }

    /// A child's span. In a branch it may be wider than need be.
    fn span(&self, block: &Block, index: usize) -> Span {
        let (mut span, (word, shift)) = (Span::NONE, lane(index));
        for axis in 0..self.axes.len() {
            let margin = |side| flip_side((block[sides(axis, side) + word].get() >> shift) as u8);
            span.set_margins(axis, [margin(0), margin(1)]);
        }
        span
    }

    /// Picks the child of a branch that grows least by taking `span`, and widens it.
    pub fn choose_child(&self, arena: &Arena, span: Span) -> NodeId {
        let (axes, block) = (self.axes.len(), arena.at(self.line));
        let around = (0..axes).fold(self.live, |children, axis| {
            let [before, after] = span.margins(axis);
            children & spanning(block, axis, before.into(), (LAST_BUCKET - after).into())
        });
        let growth = |&index: &usize| {
            let old = self.span(block, index);
            (old.hull(span).volume(axes) - old.volume(axes), old.volume(axes))
        };
        let volume = |&index: &usize| self.span(block, index).volume(axes);
        let index = match around.count_ones() {
            0 => set_bits(self.live).min_by_key(growth),
            1 => set_bits(around).next(),
            _ => set_bits(around).min_by_key(volume),
        };
        let index = index.unwrap_or(0);
        if around == 0 {
            self.set_span(arena, index as u8, self.span(block, index).hull(span));
        }
        self.children.as_ref().map_or(0, |ids| ids[index])
    }
}

fn kind(is_leaf: bool) -> Kind {
    if is_leaf { Kind::Leaf } else { Kind::Branch }
}

fn set_lane(block: &Block, lanes: usize, index: u8, value: u8) {
    let (word, shift) = lane(index.into());
    let word = &block[lanes + word];
    word.set(word.get() & !(0xff << shift) | u64::from(value) << shift);
}
