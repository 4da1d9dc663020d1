//! Choosing the dimensions that tell boxes apart, and the range of keys that matters in each.

use router_common::MAX_DIMENSIONS;
use router_common::axis::{Axis, SPARE_BUCKETS, Scale};
use router_common::index::{FANOUT, LAST_BUCKET};

use super::arena::Arena;
use super::entries::Entry;

const LAST: u64 = LAST_BUCKET as u64;

/// The buckets that give each key its own, and leave one for a side between any two.
pub fn exact_buckets(scale: &Scale) -> u64 {
    (scale.high - scale.low).clamp(1, u32::MAX.into()) * 2 + SPARE_BUCKETS
}

/// The axis for a node of a tree.
pub fn node_axis(scale: &Scale) -> Axis {
    Axis::fit(*scale, 0, node_buckets(scale))
}

fn node_buckets(scale: &Scale) -> u64 {
    exact_buckets(scale).min(LAST + 1)
}

/// At most `most` scales, for the dimensions in which `entries` are narrowest.
pub fn fit_scales(arena: &Arena, entries: &[Entry], mantissas: &[u32], most: usize) -> Vec<Scale> {
    let mut sides: [Vec<u64>; MAX_DIMENSIONS] = Default::default();
    for bound in entries.iter().flat_map(|entry| entry.bounds(arena)) {
        let sides = &mut sides[usize::from(bound.dimension)];
        sides.reserve((2 * entries.len()).saturating_sub(sides.len()));
        sides.extend([bound.low, bound.high].into_iter().filter(|it| ![0, u64::MAX].contains(it)));
    }
    let used = sides.iter().enumerate().filter(|(_, sides)| !sides.is_empty());
    let mut scales: Vec<_> =
        used.map(|(dimension, sides)| fit_scale(dimension, sides, mantissas[dimension])).collect();
    if scales.len() > most {
        scales.sort_by_cached_key(|scale| {
            let (axis, buckets) = (node_axis(scale), node_buckets(scale));
            let width = |entry: &Entry| {
                let bound = entry.bound(arena, scale.dimension);
                let [first, last] = axis.sides(bound.low, bound.high, buckets - 1);
                (last + 1).saturating_sub(first)
            };
            entries.iter().map(width).sum::<u64>() * (LAST + 1) / buckets
        });
        scales.truncate(most);
    }
    scales
}

fn fit_scale(dimension: usize, sides: &[u64], mantissa: u32) -> Scale {
    let (low, high) =
        sides.iter().fold((u64::MAX, 0), |(low, high), &side| (low.min(side), high.max(side)));
    let whole = Scale { dimension, low, high, mantissa };
    let spread = |scale: &Scale| {
        let (axis, step) = (node_axis(scale), sides.len().div_ceil(FANOUT) | 1);
        let buckets = sides.iter().step_by(step).map(|&side| axis.bucket(side, LAST) / 2);
        buckets.fold(0u64, |bits, bucket| bits | 1 << bucket).count_ones()
    };
    if high - low < FANOUT as u64 || spread(&whole) as usize >= sides.len().min(FANOUT) / 4 {
        return whole;
    }
    // A few far outliers, or values of every magnitude, squeeze the rest into a few buckets.
    let (mut sorted, tenth) = (sides.to_vec(), sides.len() / 10);
    let [low, high] =
        [tenth, sides.len() - 1 - tenth].map(|rank| *sorted.select_nth_unstable(rank).1);
    let (by_magnitude, trimmed) = (Scale { mantissa: 0, ..whole }, Scale { low, high, ..whole });
    [by_magnitude, trimmed, whole].into_iter().max_by_key(spread).unwrap_or(whole)
}
