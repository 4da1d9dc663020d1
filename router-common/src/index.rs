//! The layout of the index's pages, entries and trees. A tree has the boxes that do not suit a
//! [grid](crate::grid), with 64 children to a node.
//!
//! A node cuts each of a few dimensions, its *axes*, into 128 buckets, and holds each child's first
//! and last bucket in a byte. A point that is between them, and in neither, is inside the child's
//! box, so most searches end without reading a box. No box is stored twice, however large it is.
//!
//! Cache misses are most of a search's cost. Where a search reads in a leaf does not depend on what
//! it finds there, so the few lines are fetched at once.
//!
//! ```text
//! node   word 0         live children, a bit each
//!        word 1         the entries that test nothing but axes
//!        words 2..18    two words per axis
//!        words 24..88   a slot per child
//!        words 88..96   lanes: the port of each entry
//!        words 96..     per axis, lanes of first buckets and lanes of last
//! entry  word 0         a bit for each dimension tested
//!        word 1         for the builder
//!        words 2..      low and high key of each
//! ```

use crate::{MAX_FIELDS, Port, PortSet, Word};

/// Children of a node.
pub const FANOUT: usize = 64;
/// Axes of a node.
pub const MAX_AXES: usize = 8;
/// The last bucket on each.
pub const LAST_BUCKET: u8 = 127;
/// Words in a cache line, the unit of allocation.
pub const LINE_WORDS: usize = 8;
/// Lines in a page. Each page is a BPF map, added when the index needs it.
pub const PAGE_LINES: u32 = 1 << 16;
/// Pages in the index: 4 GiB.
pub const MAX_PAGES: usize = 1 << 10;

/// A node's word of live children.
pub const LIVE: usize = 0;
/// A node's word of the entries that its axes describe fully.
pub const AXES_ONLY: usize = 1;
/// A node's first axis word.
pub const AXES: usize = 2;
/// A node's first slot.
pub const SLOTS: usize = (AXES + 2 * MAX_AXES).next_multiple_of(LINE_WORDS);
/// A node's lanes of ports.
pub const PORTS: usize = SLOTS + FANOUT;
/// An entry's first key.
pub const KEYS: usize = 2;

/// A node's lanes for the low (0) or high (1) sides on an axis.
#[inline(always)]
pub const fn sides(axis: usize, side: usize) -> usize {
    PORTS + LINE_WORDS + LINE_WORDS * (2 * axis + side)
}

/// Words in a node with `axes` axes.
pub const fn node_words(axes: usize) -> usize {
    sides(axes, 0)
}

/// Words in an entry that tests `dimensions` dimensions.
pub const fn entry_words(dimensions: usize) -> usize {
    KEYS + 2 * dimensions
}

/// A view from the start of a node, entry, grid or cell, long enough for the largest.
pub type Block = [Word; node_words(MAX_AXES)];

const _: () = assert!(entry_words(MAX_FIELDS) <= node_words(MAX_AXES));

/// A page, with slack so that a [`Block`] may start at any line.
pub type Page = [Word; PAGE_LINES as usize * LINE_WORDS + node_words(MAX_AXES)];

/// Where a child's byte is in a line of lanes: the word, and the shift.
#[inline(always)]
pub fn lane(child: usize) -> (usize, usize) {
    (child % 8, child & 56)
}

/// A side's byte, from its distance in buckets to that end of the axis, or the reverse.
pub fn flip_side(side: u8) -> u8 {
    LAST_BUCKET + 1 - side
}

/// The children of `node` that span the buckets `first..=last` of an axis, live or not.
///
/// Adding a distance to a side's byte carries into its top bit if the side is no further in, so one
/// addition tests eight children.
#[inline(always)]
pub fn spanning(node: &Block, axis: usize, first: u64, last: u64) -> u64 {
    let (low, high) = (first * EACH, (u64::from(LAST_BUCKET) - last) * EACH);
    top_bits(|word| {
        node[sides(axis, 0) + word].get().wrapping_add(low)
            & node[sides(axis, 1) + word].get().wrapping_add(high)
    })
}

/// The entries of a leaf that are not of `port`, live or not. `ports` are its lanes of ports.
#[inline(always)]
pub fn of_other_ports(ports: &[Word], port: u64) -> u64 {
    top_bits(|word| (ports[word].get() ^ (port * EACH)).wrapping_add(0x7f * EACH))
}

/// One in every lane of a word.
const EACH: u64 = u64::MAX / 0xff;

/// The children in whose lanes the top bit is set.
#[inline(always)]
fn top_bits(lanes: impl Fn(usize) -> u64) -> u64 {
    (0..LINE_WORDS).fold(0, |children, word| children >> 1 | lanes(word) & EACH << 7)
}

/// The address of a block.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Line(pub u32);

impl Line {
    /// The page that holds the line.
    #[inline(always)]
    pub fn page(self) -> u32 {
        self.0 / PAGE_LINES
    }

    /// The line that is so many further on.
    #[inline(always)]
    pub fn plus(self, lines: usize) -> Self {
        Self(self.0.wrapping_add(lines as u32))
    }

    /// The block that starts at this line of `page`.
    #[inline(always)]
    pub fn within(self, page: &Page) -> Option<&Block> {
        page.get((self.0 % PAGE_LINES) as usize * LINE_WORDS..)?.first_chunk()
    }
}

/// The pages of the index.
pub trait Pages {
    /// The block at `line`, if its page exists.
    fn block(&self, line: Line) -> Option<&Block>;
}

/// A reference to a block. It is one word, so a block is replaced in one store. 0 serves no port.
#[derive(Clone, Copy, Debug, Eq, PartialEq, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Slot(pub u64);

impl Slot {
    const ENTRY: u64 = 1 << 26;
    const LEAF: u64 = 1 << 31;
    /// The bits of an entry's slot from this one up are the builder's.
    pub const SPARE_SHIFT: u32 = 38;

    /// Refers to a node that has `axes` axes and entries for `ports` below it.
    pub fn node(line: Line, axes: usize, is_leaf: bool, ports: PortSet) -> Self {
        let leaf = if is_leaf { Self::LEAF } else { 0 };
        Self(u64::from(line.0) | (axes as u64) << 27 | leaf | fold(ports.0) << 32)
    }

    /// Refers to a grid that has `axes` axes and entries for `ports`.
    pub fn grid(line: Line, axes: usize, ports: PortSet) -> Self {
        Self::node(line, axes, false, ports)
    }

    /// Refers to a cell that has `lines` lines of boxes for `ports`.
    pub fn cell(line: Line, lines: usize, ports: PortSet) -> Self {
        Self::node(line, lines, true, ports)
    }

    /// The same cell with boxes for `ports` as well.
    pub fn with_ports(self, ports: PortSet) -> Self {
        Self(self.0 | fold(ports.0) << 32)
    }

    /// Refers to a box of `port` that tests `dimensions` dimensions.
    pub fn entry(line: Line, dimensions: usize, port: Port) -> Self {
        Self(u64::from(line.0) | Self::ENTRY | (dimensions as u64) << 27 | u64::from(port.0) << 32)
    }

    /// Where the child is.
    #[inline(always)]
    pub fn line(self) -> Line {
        Line((self.0 % Self::ENTRY) as u32)
    }

    /// Whether the child is an entry, not a node.
    #[inline(always)]
    pub fn is_entry(self) -> bool {
        self.0 & Self::ENTRY != 0
    }

    /// Whether a node's children are entries.
    #[inline(always)]
    pub fn is_leaf(self) -> bool {
        self.0 & Self::LEAF != 0
    }

    /// A node's or a grid's axes.
    #[inline(always)]
    pub fn axes(self) -> usize {
        (self.0 >> 27) as usize & 15
    }

    /// A cell's lines of boxes.
    #[inline(always)]
    pub fn lines(self) -> usize {
        self.axes()
    }

    /// An entry's dimensions.
    #[inline(always)]
    pub fn width(self) -> usize {
        (self.0 >> 27) as usize & 31
    }

    /// An entry's port.
    pub fn port(self) -> Port {
        Port((self.0 >> 32 & 63) as u8)
    }

    /// The same as a bit.
    #[inline(always)]
    pub fn port_bit(self) -> u64 {
        1 << (self.0 >> 32 & 63)
    }

    /// Whether the child may hold a box of one of `ports`.
    #[inline(always)]
    pub fn may_serve(self, ports: u64) -> bool {
        if self.is_entry() { self.port_bit() & ports != 0 } else { self.may_have(ports) }
    }

    /// The same for what is known not to be an entry.
    #[inline(always)]
    pub fn may_have(self, ports: u64) -> bool {
        self.0 >> 32 & fold(ports) != 0
    }
}

/// Halves a set of ports by pairing port n with port n + 32.
#[inline(always)]
fn fold(ports: u64) -> u64 {
    (ports | ports >> 32) & 0xffff_ffff
}
