//! The layout of a grid: equal cells, each with a short list of the boxes that overlap it.
//!
//! A box is one word there, with two lanes for each axis: its first and its last bucket within the
//! cell. Adding a record's buckets carries into a lane's top bit, its *guard*, if the record is
//! beyond that side. So one addition tests every side of a box.
//!
//! ```text
//! grid   word 0         the slot of a tree with the boxes that are in no cell, or 0
//!        words 1..4     a probe's addend, guards and ones
//!        words 4..34    six words per axis
//!        words 34..     a slot per cell, or 0
//! cell   n lines        boxes: lanes (56 bits), INEXACT, EMPTY, port (6 bits)
//!        n lines        the slot of each box's entry
//! ```

use crate::axis::{Axis, DoubleAxis};
use crate::index::{Block, FANOUT, LINE_WORDS, Line};
use crate::{Port, Word, opaque};

/// Axes of a grid.
pub const MAX_AXES: usize = 5;
/// The bits of a box that the lanes of one side share, guards included.
pub const SIDE_BITS: u32 = 28;
/// Lines of boxes in a cell.
pub const MAX_CELL_LINES: usize = FANOUT / LINE_WORDS;
/// A grid's slot for its tree.
pub const TREE: usize = 0;
/// The words before a grid's first cell.
pub const HEADER: usize = AXES + AXIS_WORDS * MAX_AXES;
/// An unused word of a cell. It is a guard, so no record passes.
pub const EMPTY: u64 = INEXACT << 1;

const ADDEND: usize = 1;
const GUARDS: usize = 2;
const ONES: usize = 3;
const AXES: usize = 4;
const AXIS_WORDS: usize = 6;
/// The box tests a dimension that is no axis, so only its entry can say that it holds a record.
const INEXACT: u64 = 1 << (2 * SIDE_BITS);
const PORT_SHIFT: u32 = 58;

/// An axis of a grid. The high bits of a bucket's number are the cell.
#[derive(Clone, Copy, Debug)]
pub struct GridAxis {
    /// From keys to buckets.
    pub axis: Axis,
    /// The logarithm of the buckets in a cell.
    pub bucket_bits: u32,
    /// The logarithm of the cells.
    pub cell_bits: u32,
    /// Where those bits are in a cell's number.
    pub cell_shift: u32,
    /// Where its two lanes are in a box.
    pub lane_shift: u32,
}

impl GridAxis {
    /// The number of its last bucket.
    pub fn last(&self) -> u64 {
        (1 << (self.cell_bits + self.bucket_bits)) - 1
    }

    /// The lanes, in one `cell`, of a box that has the buckets `first..=last` of the whole axis.
    pub fn lanes(&self, cell: u64, [first, last]: [u64; 2]) -> u64 {
        let start = cell << self.bucket_bits;
        let end = start + (1 << self.bucket_bits) - 1;
        self.pack(first.saturating_sub(start), end.saturating_sub(last))
    }

    fn pack(&self, low: u64, high: u64) -> u64 {
        (low | high << (self.bucket_bits + 1)) << self.lane_shift
    }
}

/// The header of a grid that has no tree yet.
pub fn header(axes: &[GridAxis]) -> [u64; HEADER] {
    let mut words = [0; HEADER];
    (words[GUARDS], words[ONES]) = (EMPTY, INEXACT);
    for (n, axis) in axes.iter().enumerate() {
        let (guard, [base, packed]) = (1 << axis.bucket_bits, axis.axis.words());
        words[ADDEND] |= axis.pack(guard - 1, 0);
        words[GUARDS] |= axis.pack(guard, guard);
        words[ONES] |= axis.pack(1, 1);
        // Each bucket further takes one from the low lane and adds one to the high.
        let step = axis.pack(0, 1) - axis.pack(1, 0);
        let sizes = u64::from(axis.bucket_bits | axis.cell_shift << 8) | (guard - 1) << 16;
        let [limit, small] = axis.axis.double_words(axis.last());
        let own = [base, packed, limit, small, step, sizes | axis.last() << 32];
        words[AXES + AXIS_WORDS * n..][..AXIS_WORDS].copy_from_slice(&own);
    }
    words
}

/// A box without its lanes.
pub fn box_word(port: Port, is_exact: bool) -> u64 {
    u64::from(port.0) << PORT_SHIFT | if is_exact { 0 } else { INEXACT }
}

/// The port of a box.
pub fn port(box_word: u64) -> Port {
    Port((box_word >> PORT_SHIFT) as u8)
}

/// The line that has the slot of a cell of the grid at `grid`, and the word in that line.
#[inline(always)]
pub fn cell_slot(grid: Line, cell: u32) -> (Line, usize) {
    let word = HEADER + cell as usize;
    (grid.plus(word / LINE_WORDS), word % LINE_WORDS)
}

/// A record, as a grid asks about it.
pub trait Buckets {
    /// Whether the reader of a [`Probe`] can deal with [`Probe::free`].
    const MAY_LACK: bool;

    /// Its bucket on an axis whose last is the upper half of `sizes`, unless it lacks the dimension.
    fn bucket(&self, axis: DoubleAxis, sizes: &Word) -> Option<u64>;
}

/// A record in the terms of one grid.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C)]
pub struct Probe {
    /// The number of its cell.
    pub cell: u32,
    /// The bits of that number which may have any value, since the record lacks their dimension.
    pub free: u32,
    addend: u64,
    guards: u64,
    /// Added as well, it moves each side of a box in by one bucket.
    ones: u64,
}

impl Probe {
    /// Fails if the record lacks a dimension and may not.
    #[inline(always)]
    pub fn new<R: Buckets>(grid: &Block, axes: usize, record: &R) -> Option<Self> {
        let (mut cell, mut free, mut addend, mut ones) =
            (0, 0, grid[ADDEND].get(), grid[ONES].get());
        for n in 0..MAX_AXES {
            if n >= axes {
                break;
            }
            let words = &grid[AXES + AXIS_WORDS * n..];
            let (step, sizes) = (&words[4], &words[5]);
            let bucket = record.bucket(DoubleAxis(words.first_chunk()?), sizes);
            (R::MAY_LACK || bucket.is_some()).then_some(())?;
            let (bucket_bits, cell_shift) = (sizes.part::<u8>(0) & 63, sizes.part::<u8>(1) & 63);
            if let Some(bucket) = bucket {
                cell |= bucket >> bucket_bits << cell_shift;
                let within = bucket & sizes.part::<u16>(1);
                addend = addend.wrapping_add(within.wrapping_mul(step.get()));
            } else {
                let lanes = step.get() | step.get() << 1 << bucket_bits;
                free |= sizes.part::<u32>(1) >> bucket_bits << cell_shift;
                (addend, ones) = (addend & !lanes, ones & !lanes);
            }
        }
        let guards = grid[GUARDS].get();
        Some(Self { cell: cell as u32, free: free as u32, addend, guards, ones })
    }

    /// Takes from `sought` the ports of the boxes in a cell that hold the record. Gives `undecided`
    /// the number of each box that only its entry can decide, and fails if that does.
    #[inline(always)]
    pub fn scan(
        &self,
        cell: &Block,
        lines: usize,
        sought: &mut u64,
        undecided: impl Fn(usize) -> Option<()>,
    ) -> Option<()> {
        let mut line = 0;
        while line < MAX_CELL_LINES && line < lines && *sought != 0 {
            for n in (0..LINE_WORDS).map(|word| line * LINE_WORDS + word) {
                let sum = Word::get(&cell[n]).wrapping_add(self.addend);
                if sum & self.guards != 0 {
                    continue;
                }
                let port = 1 << (sum >> PORT_SHIFT);
                if sum.wrapping_add(self.ones) & self.guards == 0 {
                    *sought &= !port;
                } else if *sought & port != 0 {
                    undecided(n)?;
                }
            }
            // Unrolled, the loop would take the verifier far longer.
            line = opaque(line as u64 + 1) as usize;
        }
        Some(())
    }
}
