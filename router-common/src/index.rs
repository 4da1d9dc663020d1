//! The layout of the index: trees of boxes, 64 children to a node.
//!
//! A node cuts each of a few dimensions, its *axes*, into 64 buckets, and holds for each bucket
//! the set of children that reach into it. One table read per axis and an AND leave the children
//! worth visiting. No box is ever stored twice, however large it is.
//!
//! ```text
//! node   word 0        live children, a bit each
//!        words 2..16   two words per axis
//!        words 16..80  a slot per child
//!        words 80..    64 words per axis: the children in each bucket
//! entry  word 0        the dimensions tested, four bits each
//!        words 1..     low and high key of each
//! ```

use crate::field::ZERO;
use crate::{MAX_DIMENSIONS, Word};

/// Children of a node, and buckets of an axis.
pub const FANOUT: usize = 64;
/// Axes of a node.
pub const MAX_AXES: usize = 7;
/// Words in a cache line, the unit of allocation.
pub const LINE_WORDS: usize = 8;
/// Lines in a page. Each page is a BPF map, added when the index needs it.
pub const PAGE_LINES: u32 = 1 << 16;
/// Pages in the index: 4 GiB.
pub const MAX_PAGES: usize = 1 << 10;

/// A node's word of live children.
pub const LIVE: usize = 0;
/// A node's first axis word.
pub const AXES: usize = 2;
/// A node's first slot.
pub const SLOTS: usize = AXES + 2 * MAX_AXES;
/// A node's first bucket.
pub const BUCKETS: usize = SLOTS + FANOUT;

/// Words in a node with `axes` axes.
pub const fn node_words(axes: usize) -> usize {
    BUCKETS + FANOUT * axes
}

/// Words in an entry that tests `dimensions` dimensions.
pub const fn entry_words(dimensions: usize) -> usize {
    1 + 2 * dimensions
}

/// A view from the start of a node or entry, long enough for the largest.
pub type Block = [Word; node_words(MAX_AXES)];

const _: () = assert!(entry_words(MAX_DIMENSIONS) <= node_words(MAX_AXES));

/// A page, with slack so that a [`Block`] may start at any line.
pub type Page = [Word; PAGE_LINES as usize * LINE_WORDS + node_words(MAX_AXES)];

/// The address of a node or entry.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Line(pub u32);

impl Line {
    /// The page that holds the line.
    #[inline(always)]
    pub fn page(self) -> u32 {
        self.0 / PAGE_LINES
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

/// A node's reference to a child. It is one word, so a child is replaced in one store.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Slot(pub u64);

impl Slot {
    const ENTRY: u64 = 1 << 26;

    /// Refers to a node that has `axes` axes and entries for `ports` below it.
    pub fn node(line: Line, axes: usize, ports: u64) -> Self {
        Self(u64::from(line.0) | (axes as u64) << 27 | fold(ports) << 32)
    }

    /// Refers to a box of `port` that tests `dimensions` dimensions.
    pub fn entry(line: Line, dimensions: usize, port: u8) -> Self {
        Self(u64::from(line.0) | Self::ENTRY | (dimensions as u64) << 27 | u64::from(port) << 32)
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

    /// A node's axes, or an entry's dimensions.
    #[inline(always)]
    pub fn width(self) -> usize {
        (self.0 >> 27) as usize & 31
    }

    /// An entry's port, as a bit.
    #[inline(always)]
    pub fn port(self) -> u64 {
        1 << (self.0 >> 32 & 63)
    }

    /// Whether the child may hold a box of one of `ports`.
    #[inline(always)]
    pub fn may_serve(self, ports: u64) -> bool {
        if self.is_entry() { self.port() & ports != 0 } else { self.0 >> 32 & fold(ports) != 0 }
    }
}

/// Halves a set of ports by pairing port n with port n + 32.
#[inline(always)]
fn fold(ports: u64) -> u64 {
    (ports | ports >> 32) & 0xffff_ffff
}

/// A monotonic map from one dimension's keys to buckets.
///
/// The first and last bucket take all that lies outside the range that the axis was fitted to.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Axis {
    base: u64,
    /// From the low end: dimension (4 bits), shift (6), mantissa bits (6), exponent (16), gain (32).
    packed: u64,
}

impl Axis {
    /// Spreads the keys `low..=high` of `dimension` over the buckets.
    ///
    /// For a float, `mantissa` is its number of mantissa bits; otherwise 0. Half of all float keys
    /// lie between -2 and 2, so floats are cut by value instead.
    pub fn fit(dimension: usize, low: u64, high: u64, mantissa: u32) -> Self {
        let exponent = |key: u64| key.abs_diff(ZERO) >> mantissa;
        let by_value =
            mantissa != 0 && ((low < ZERO) != (high < ZERO) || exponent(low) != exponent(high));
        let mut axis = Self { base: 0, packed: dimension as u64 };
        if by_value {
            axis.packed |= u64::from(mantissa) << 10 | exponent(low).max(exponent(high)) << 16;
        }
        axis.base = axis.straighten(low);
        let span = axis.straighten(high) - axis.base;
        let shift = (64 - span.leading_zeros()).saturating_sub(16);
        let gain = (((FANOUT as u64 - 2) << 24) / ((span >> shift) + 1)).min(1 << 24);
        axis.packed |= u64::from(shift) << 4 | gain << 32;
        axis
    }

    /// Reads an axis from its two words.
    #[inline(always)]
    pub fn from_words([base, packed]: [u64; 2]) -> Self {
        Self { base, packed }
    }

    /// The two words that a node stores.
    pub fn words(self) -> [u64; 2] {
        [self.base, self.packed]
    }

    /// The dimension that the axis cuts.
    #[inline(always)]
    pub fn dimension(self) -> usize {
        self.packed as usize % MAX_DIMENSIONS
    }

    /// The bucket of `key`.
    #[inline(always)]
    pub fn bucket(self, key: u64) -> usize {
        let Some(offset) = self.straighten(key).checked_sub(self.base) else { return 0 };
        let offset = (offset >> (self.packed >> 4 & 63)).min(1 << 24);
        (1 + ((offset * (self.packed >> 32)) >> 24)).min(FANOUT as u64 - 1) as usize
    }

    /// Turns a float's key into a fixed-point number, with no float instructions: BPF has none.
    #[inline(always)]
    fn straighten(self, key: u64) -> u64 {
        let mantissa = self.packed >> 10 & 63;
        if mantissa == 0 {
            return key;
        }
        let magnitude = key.abs_diff(ZERO);
        let one = 1 << mantissa;
        let fixed = match (self.packed >> 16 & 0xffff).checked_sub(magnitude >> mantissa) {
            Some(below) => (magnitude & (one - 1) | one) >> below.min(63),
            None => ZERO - 1,
        };
        if key < ZERO { ZERO - fixed } else { ZERO + fixed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(value: f64) -> u64 {
        let magnitude = value.abs().to_bits();
        if value < 0.0 { ZERO - magnitude } else { ZERO + magnitude }
    }

    #[test]
    fn floats_across_zero_are_cut_evenly() {
        let axis = Axis::fit(0, key(-3100.0), key(3100.0), 52);
        for step in 0..62 {
            assert_eq!(axis.bucket(key(-3050.0 + 100.0 * f64::from(step))), 1 + step as usize);
        }
        assert_eq!([key(-3200.0), 0].map(|key| axis.bucket(key)), [0, 0]);
        assert_eq!([key(3200.0), key(1e300), u64::MAX].map(|key| axis.bucket(key)), [63; 3]);
    }

    #[test]
    fn small_integers_get_a_bucket_each() {
        let axis = Axis::fit(0, 3, 9, 0);
        assert_eq!([2, 3, 4, 9, 10].map(|key| axis.bucket(key)), [0, 1, 2, 7, 8]);
    }
}
