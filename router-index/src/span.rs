//! Spans: boxes reduced to a range of buckets on each of a node's axes.

use interest::Bound;
use router_common::MAX_DIMENSIONS;
use router_common::axis::{Axis, LAST_BUCKET as LAST};
use router_common::index::{FANOUT, MAX_AXES};

/// For each axis the first bucket, then for each the distance of the last from the end. Held so,
/// the hull of two spans is their minimum: one vector instruction.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[repr(align(4))]
pub struct Span([u8; 2 * MAX_AXES]);

impl Span {
    /// The empty span: the identity of [`Self::hull`].
    pub const NONE: Self = Self([LAST; 2 * MAX_AXES]);

    pub fn of(axes: &[Axis], bounds: impl Iterator<Item = Bound>) -> Self {
        let mut span = Self([0; 2 * MAX_AXES]);
        for bound in bounds {
            if let Some(n) =
                axes.iter().position(|axis| axis.dimension() == usize::from(bound.dimension))
            {
                let [first, last] = axes[n].sides(bound.low, bound.high);
                span.set_margins(n, [first, LAST - last]);
            }
        }
        span
    }

    #[inline]
    pub fn hull(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = other.min(*own));
        self
    }

    /// The buckets before it and after it on an axis.
    pub fn margins(self, axis: usize) -> [u8; 2] {
        [self.0[axis], self.0[MAX_AXES + axis]]
    }

    pub fn set_margins(&mut self, axis: usize, margins: [u8; 2]) {
        [self.0[axis], self.0[MAX_AXES + axis]] = margins;
    }

    /// At least 1.
    pub fn width(self, axis: usize) -> u8 {
        (LAST - self.0[MAX_AXES + axis]).saturating_sub(self.0[axis]) + 1
    }

    /// Twice the middle bucket.
    pub fn centre(self, axis: usize) -> usize {
        usize::from(self.0[axis] + (LAST - self.0[MAX_AXES + axis]))
    }

    /// In proportion to the chance that a search has to look inside.
    pub fn volume(self, axes: usize) -> u64 {
        (0..axes).map(|axis| u64::from(self.width(axis))).product()
    }
}

/// The axes that best tell some boxes apart. `mantissas` is as for [`Axis::fit`].
pub fn fit_axes<B: Iterator<Item = Bound>>(
    boxes: impl Iterator<Item = B> + Clone,
    mantissas: &[u32],
) -> Vec<Axis> {
    let mut sides: [Vec<u64>; MAX_DIMENSIONS] = Default::default();
    for bound in boxes.clone().flatten() {
        let bounded =
            [bound.low, bound.high].into_iter().filter(|side| ![0, u64::MAX].contains(side));
        sides[usize::from(bound.dimension)].extend(bounded);
    }
    let used = sides.iter().enumerate().filter(|(_, sides)| !sides.is_empty());
    let mut axes: Vec<_> =
        used.map(|(dimension, sides)| fit_axis(dimension, sides, mantissas[dimension])).collect();
    if axes.len() > MAX_AXES {
        let total_width = |axis: &Axis| {
            boxes.clone().map(|bounds| u64::from(Span::of(&[*axis], bounds).width(0))).sum::<u64>()
        };
        axes.sort_by_cached_key(total_width);
        axes.truncate(MAX_AXES);
    }
    axes
}

fn fit_axis(dimension: usize, sides: &[u64], mantissa: u32) -> Axis {
    let (least, most) =
        sides.iter().fold((u64::MAX, 0), |(least, most), &side| (least.min(side), most.max(side)));
    let whole = Axis::fit(dimension, least, most, mantissa);
    let spread = |axis: &Axis| {
        let sample = sides.iter().step_by(sides.len().div_ceil(FANOUT) | 1);
        sample.fold(0u64, |buckets, &side| buckets | 1 << (axis.bucket(side) / 2)).count_ones()
    };
    if most - least < FANOUT as u64 || spread(&whole) as usize >= sides.len().min(FANOUT) / 4 {
        return whole;
    }
    // A few far outliers, or values of every magnitude, squeeze the rest into a few buckets.
    let (mut sorted, tenth) = (sides.to_vec(), sides.len() / 10);
    let [low, high] =
        [tenth, sides.len() - 1 - tenth].map(|rank| *sorted.select_nth_unstable(rank).1);
    let by_magnitude = Axis::fit(dimension, least, most, 0);
    [by_magnitude, Axis::fit(dimension, low, high, mantissa), whole]
        .into_iter()
        .max_by_key(spread)
        .unwrap_or(whole)
}
