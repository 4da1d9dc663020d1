//! Choosing a grid's axes and the size of its cells, from a sample of its boxes.
//!
//! Smaller cells have fewer boxes to test, but each box is in more of them.

use router_common::axis::{Axis, MAX_BUCKET_BITS, Scale};
use router_common::grid::{GridAxis, MAX_AXES, SIDE_BITS};
use router_common::index::LINE_WORDS;

use super::arena::Arena;
use super::entries::{Entry, prefetch};
use super::scale::{exact_buckets, fit_scales};

/// A box that overlaps more cells goes to the tree.
pub const MAX_COPIES: usize = 32;
/// The slots of the cells must fit in a page.
const MAX_CELL_BITS: u32 = 18;
/// Buckets in a cell, at most.
const MAX_LANE_BITS: u32 = 13;
/// The most boxes that a cell may have on average. It leaves room for chance and for growth.
const MAX_LOAD: f64 = 44.0;
/// A copy of each box, which fills the caches and slows changes, is worth so many boxes in each cell.
const COPY_COST: f64 = 30.0;
/// And a tree that has to be searched as well is worth this many.
const TREE_COST: f64 = 40.0;

/// The axes for a grid of `entries`, unless a tree would serve them better.
pub fn choose(arena: &Arena, entries: &[Entry], mantissas: &[u32]) -> Option<Vec<GridAxis>> {
    let sample = sample(entries);
    prefetch(arena, &sample);
    let mut scales = fit_scales(arena, &sample, mantissas, MAX_AXES);
    // Small integers need few bits, and leave the rest to the others.
    scales.sort_by_key(exact_buckets);
    let mut bits_left = SIDE_BITS;
    let column = |(n, scale): (usize, &Scale)| {
        let share = bits_left / (scales.len() - n) as u32 - 1;
        let needed = exact_buckets(scale).next_power_of_two().ilog2();
        let bucket_bits = needed.min(share).min(MAX_LANE_BITS);
        bits_left -= bucket_bits + 1;
        Division::new(arena, &sample, *scale, bucket_bits, 0)
    };
    let mut divisions: Vec<_> = scales.iter().enumerate().map(column).collect();
    if entries.len() <= 2 * LINE_WORDS {
        return Some(axes(&divisions));
    }

    // Halve the cells along the axis that gains most. In clustered boxes none may gain at first.
    let estimate = |divisions: &[&Division]| Estimate::new(divisions, sample.len(), entries.len());
    let halve = |division: &Division| division.halved(arena, &sample);
    let mut halves: Vec<_> = divisions.iter().map(halve).collect();
    let whole = estimate(&Vec::from_iter(&divisions));
    let mut best = whole.is_usable().then(|| (whole.cost(), axes(&divisions)));
    for _ in 0..(4 * entries.len()).ilog2().min(MAX_CELL_BITS) {
        let options = halves.iter().enumerate().filter_map(|(n, half)| {
            let mut option = Vec::from_iter(&divisions);
            option[n] = half.as_ref()?;
            Some((n, estimate(&option)))
        });
        let Some((n, next)) = options.min_by(|a, b| a.1.cost().total_cmp(&b.1.cost())) else {
            break;
        };
        divisions[n] = halves[n].take()?;
        halves[n] = halve(&divisions[n]);
        if next.is_usable() && best.as_ref().is_none_or(|best| next.cost() < best.0) {
            best = Some((next.cost(), axes(&divisions)));
        }
        if next.load < LINE_WORDS as f64 || next.too_wide > 0.25 {
            break;
        }
    }
    best.map(|(_, axes)| axes)
}

/// With this many, about 32 pairs share a cell for each box that a cell has.
fn sample(entries: &[Entry]) -> Vec<Entry> {
    let count = entries.len() as u64;
    let wanted = (8 * count.isqrt()).max(128);
    // Taking every nth would keep neighbours apart, and so hide how dense they are.
    let hasher = foldhash::quality::FixedState::default();
    let is_taken = |n: u64| std::hash::BuildHasher::hash_one(&hasher, n) % count < wanted;
    entries.iter().zip(0..).filter(|&(_, n)| is_taken(n)).map(|(&entry, _)| entry).collect()
}

fn axes(divisions: &[Division]) -> Vec<GridAxis> {
    let (mut cell_shift, mut lane_shift) = (0, 0);
    let place = |&Division { axis, .. }: &Division| {
        let axis = GridAxis { cell_shift, lane_shift, ..axis };
        cell_shift += axis.cell_bits;
        lane_shift += 2 * (axis.bucket_bits + 1);
        axis
    };
    divisions.iter().map(place).collect()
}

/// One axis with some number of cells, and how the sample lies on it.
struct Division {
    scale: Scale,
    axis: GridAxis,
    /// For each box, its first cell and the number of its cells.
    cells: Vec<[u32; 2]>,
}

impl Division {
    fn new(
        arena: &Arena,
        sample: &[Entry],
        scale: Scale,
        bucket_bits: u32,
        cell_bits: u32,
    ) -> Self {
        // The margin is for boxes that move, and those beyond the sample.
        let axis = Axis::fit(scale, 1, 1 << (bucket_bits + cell_bits));
        let axis = GridAxis { axis, bucket_bits, cell_bits, cell_shift: 0, lane_shift: 0 };
        let cells = |entry: &Entry| {
            let bound = entry.bound(arena, scale.dimension);
            let sides = axis.axis.sides(bound.low, bound.high, axis.last());
            let [first, last] = sides.map(|side| (side >> bucket_bits) as u32);
            [first, last.saturating_sub(first) + 1]
        };
        Self { scale, axis, cells: sample.iter().map(cells).collect() }
    }

    fn halved(&self, arena: &Arena, sample: &[Entry]) -> Option<Self> {
        let GridAxis { bucket_bits, cell_bits, .. } = self.axis;
        let bucket_bits = bucket_bits.min(MAX_BUCKET_BITS - cell_bits - 1);
        let has_keys_to_part = self.scale.high - self.scale.low >= 1 << cell_bits;
        has_keys_to_part.then(|| Self::new(arena, sample, self.scale, bucket_bits, cell_bits + 1))
    }
}

/// What a grid would be like.
struct Estimate {
    /// The boxes in the cell of a typical box.
    load: f64,
    /// The cells that a box is in, on average.
    copies: f64,
    /// The share of the boxes that would go to the tree.
    too_wide: f64,
}

impl Estimate {
    fn new(divisions: &[&Division], sampled: usize, boxes: usize) -> Self {
        let (mut corners, mut all_copies) = (Vec::with_capacity(sampled), 0);
        for n in 0..sampled {
            let (corner, copies) = divisions.iter().fold((0, 1), |(corner, copies), division| {
                let [first, count] = division.cells[n];
                (corner << division.axis.cell_bits | first, copies * count as usize)
            });
            if copies <= MAX_COPIES {
                corners.push(corner);
                all_copies += copies;
            }
        }
        corners.sort_unstable();
        let pairs: usize =
            corners.chunk_by(|a, b| a == b).map(|it| it.len() * (it.len() - 1)).sum();
        let fitting = corners.len().max(1) as f64;
        let copies = all_copies as f64 / fitting;
        Self {
            load: copies * (1.0 + pairs as f64 / fitting * boxes as f64 / sampled as f64),
            copies,
            too_wide: 1.0 - corners.len() as f64 / sampled as f64,
        }
    }

    fn is_usable(&self) -> bool {
        self.load <= MAX_LOAD && self.too_wide <= 0.25
    }

    fn cost(&self) -> f64 {
        // With each cell too full, the boxes that are too wide must still weigh.
        let tree = if self.too_wide > 0.0 { TREE_COST } else { 0.0 };
        (self.load + COPY_COST * self.copies + tree) * (1.0 + 4.0 * self.too_wide)
    }
}
