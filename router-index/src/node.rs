//! One node: its block, which the kernel reads, and what only the builder needs.
//!
//! Every write leaves the block fit to be searched.

use std::io;

use router_common::PortSet;
use router_common::axis::{Axis, LAST_BUCKET};
use router_common::index::{
    AXES, AXES_ONLY, Block, FANOUT, LIVE, Line, PORTS, SLOTS, Slot, flip_side, lane, node_words,
    sides, spanning,
};

use super::arena::{Arena, Kind};
use super::entries;
use super::ids::{NodeId, Position};
use super::span::Span;

pub struct Node {
    line: Line,
    pub axes: Vec<Axis>,
    pub parent: Option<Position>,
    live: u64,
    /// Entries in a leaf, nodes in a branch.
    children: [u32; FANOUT],
    is_leaf: bool,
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
        block[PORTS..SLOTS].iter().chain(&block[sides(0, 0)..words]).for_each(|word| word.set(0));
        Ok(Self {
            line,
            axes,
            parent: None,
            live: 0,
            children: [0; FANOUT],
            is_leaf,
            ports: PortSet::EMPTY,
            size,
            built_size: size,
            changes: 0,
        })
    }

    pub fn retire(self, arena: &mut Arena) {
        arena.retire(kind(self.is_leaf), self.line, node_words(self.axes.len()));
    }

    pub fn slot(&self) -> Slot {
        Slot::node(self.line, self.axes.len(), self.is_leaf, self.ports)
    }

    pub fn is_leaf(&self) -> bool {
        self.is_leaf
    }

    pub fn is_full(&self) -> bool {
        self.live == u64::MAX
    }

    pub fn children(&self) -> impl Iterator<Item = u32> {
        positions(self.live).map(|index| self.children[index])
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

    /// Adds a child to a node that is not full, and gives its index.
    pub fn attach(&mut self, arena: &Arena, child: u32, slot: Slot, span: Span) -> u8 {
        let index = self.live.trailing_ones() as u8;
        self.set_child(arena, index, child, slot);
        self.set_span(arena, index, span);
        let block = arena.at(self.line);
        if self.is_leaf {
            let is_axis =
                |dimension: usize| self.axes.iter().any(|axis| axis.dimension() == dimension);
            let is_axes_only =
                entries::bounds(arena, slot).all(|bound| is_axis(bound.dimension.into()));
            block[AXES_ONLY]
                .set(block[AXES_ONLY].get() & !(1 << index) | u64::from(is_axes_only) << index);
            set_lane(block, PORTS, index, slot.port().0);
        }
        self.live |= 1 << index;
        block[LIVE].set(self.live);
        index
    }

    pub fn detach(&mut self, arena: &Arena, index: u8) {
        self.live &= !(1 << index);
        arena.at(self.line)[LIVE].set(self.live);
    }

    pub fn set_child(&mut self, arena: &Arena, index: u8, child: u32, slot: Slot) {
        self.children[usize::from(index)] = child;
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
        let index =
            positions(if around == 0 { self.live } else { around }).min_by_key(growth).unwrap_or(0);
        if around == 0 {
            self.set_span(arena, index as u8, self.span(block, index).hull(span));
        }
        self.children[index]
    }
}

fn kind(is_leaf: bool) -> Kind {
    if is_leaf { Kind::Leaf } else { Kind::Branch }
}

fn positions(bits: u64) -> impl Iterator<Item = usize> {
    let rests = std::iter::successors(Some(bits), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

fn set_lane(block: &Block, lanes: usize, index: u8, value: u8) {
    let (word, shift) = lane(index.into());
    let word = &block[lanes + word];
    word.set(word.get() & !(0xff << shift) | u64::from(value) << shift);
}
