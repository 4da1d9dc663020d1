//! One node: its block, which the kernel reads, and what only the builder needs.
//!
//! Every write leaves the block fit to be searched.

use std::io;

use afsp::Port;
use router_common::index::{AXES, Axis, BUCKETS, FANOUT, LIVE, Line, SLOTS, Slot, node_words};

use super::arena::Arena;
use super::span::Span;

pub type NodeId = u32;

/// A child's position in its parent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub node: NodeId,
    pub index: u8,
}

pub struct Node {
    line: Line,
    pub axes: Vec<Axis>,
    pub parent: Option<Place>,
    live: u64,
    /// Entries in a leaf, nodes in a branch.
    children: [u32; FANOUT],
    /// A branch's children's spans. They may be wider than need be.
    spans: Option<Box<[Span; FANOUT]>>,
    /// The ports that have had an entry below.
    pub ports: u64,
    /// The entries below.
    pub size: usize,
    built_size: usize,
    changes: usize,
}

impl Node {
    /// A node with no children yet, which will be built with `size` entries below it.
    pub fn new(arena: &mut Arena, axes: Vec<Axis>, is_leaf: bool, size: usize) -> io::Result<Self> {
        let words = node_words(axes.len());
        let line = arena.allocate(words)?;
        let block = arena.at(line);
        block[LIVE].set(0);
        axes.iter()
            .flat_map(|axis| axis.words())
            .zip(&block[AXES..])
            .for_each(|(value, word)| word.set(value));
        block[BUCKETS..words].iter().for_each(|word| word.set(0));
        let spans = (!is_leaf).then(|| Box::new([Span::NONE; FANOUT]));
        Ok(Self {
            line,
            axes,
            parent: None,
            live: 0,
            children: [0; FANOUT],
            spans,
            ports: 0,
            size,
            built_size: size,
            changes: 0,
        })
    }

    pub fn retire(self, arena: &mut Arena) {
        arena.retire(self.line, node_words(self.axes.len()));
    }

    pub fn slot(&self) -> Slot {
        Slot::node(self.line, self.axes.len(), self.ports)
    }

    pub fn is_leaf(&self) -> bool {
        self.spans.is_none()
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

    /// A node that merely keeps pace with its parent is rebuilt along with that.
    fn growth(&self) -> usize {
        if self.parent.is_some() { 4 } else { 2 }
    }

    /// Adds a child to a node that is not full, and gives its index.
    pub fn attach(&mut self, arena: &Arena, child: u32, slot: Slot, span: Span) -> u8 {
        let index = self.live.trailing_ones() as u8;
        self.set_child(arena, index, child, slot);
        self.repaint(arena, index, Span::NONE, span);
        self.live |= 1 << index;
        arena.at(self.line)[LIVE].set(self.live);
        index
    }

    /// Removes a child. A leaf does not keep spans, so it must be told the child's.
    pub fn detach(&mut self, arena: &Arena, index: u8, span: Option<Span>) {
        self.live &= !(1 << index);
        arena.at(self.line)[LIVE].set(self.live);
        self.repaint(arena, index, span.unwrap_or_else(|| self.span(index)), Span::NONE);
    }

    pub fn set_child(&mut self, arena: &Arena, index: u8, child: u32, slot: Slot) {
        self.children[usize::from(index)] = child;
        arena.at(self.line)[SLOTS + usize::from(index)].set(slot.0);
    }

    pub fn set_span(&mut self, arena: &Arena, index: u8, span: Span) {
        self.repaint(arena, index, self.span(index), span);
    }

    fn span(&self, index: u8) -> Span {
        self.spans.as_ref().map_or(Span::NONE, |spans| spans[usize::from(index)])
    }

    /// Buckets in both spans are not touched, so what is in both can always be found.
    fn repaint(&mut self, arena: &Arena, index: u8, old: Span, new: Span) {
        if let Some(spans) = &mut self.spans {
            spans[usize::from(index)] = new;
        }
        let tables = arena.at(self.line)[BUCKETS..].as_chunks::<FANOUT>().0;
        for (axis, table) in tables.iter().enumerate().take(self.axes.len()) {
            for bucket in positions(bits(old, axis) ^ bits(new, axis)) {
                table[bucket].set(table[bucket].get() ^ 1 << index);
            }
        }
    }

    /// Picks the child of a branch that grows least by taking `span`, and widens it.
    pub fn make_room(&mut self, arena: &Arena, span: Span) -> NodeId {
        let axes = self.axes.len();
        let tables = arena.at(self.line)[BUCKETS..].as_chunks::<FANOUT>().0;
        let reaching = |axis: usize| {
            tables[axis][*span.buckets(axis).start()].get()
                & tables[axis][*span.buckets(axis).end()].get()
        };
        let around = (0..axes).map(reaching).fold(self.live, |children, more| children & more);
        let growth = |&index: &usize| {
            let old = self.span(index as u8);
            (old.hull(span).volume(axes) - old.volume(axes), old.volume(axes))
        };
        let index =
            positions(if around == 0 { self.live } else { around }).min_by_key(growth).unwrap_or(0);
        if around == 0 {
            self.set_span(arena, index as u8, self.span(index as u8).hull(span));
        }
        self.children[index]
    }
}

fn positions(bits: u64) -> impl Iterator<Item = usize> {
    Port::each(bits).map(|bit| bit.0.into())
}

/// The buckets of a span on one axis, a bit each.
fn bits(span: Span, axis: usize) -> u64 {
    let (first, last) = span.buckets(axis).into_inner();
    u64::MAX << first & u64::MAX >> (FANOUT - 1 - last)
}
