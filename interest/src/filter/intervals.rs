//! Sets of keys on one dimension. Each has at least one interval, which may be the empty one.

use crate::{Bound, Scalar, Space, SpaceExt};

pub fn scalar(space: &Space, dimension: u8) -> Scalar {
    space.dimensions()[usize::from(dimension)].scalar
}

/// The dimension's keys in `low..=high`. A side that reaches the type's end becomes unbounded.
pub fn clamp(space: &Space, dimension: u8, low: i128, high: i128) -> Bound {
    let (least, most) = scalar(space, dimension).keys().into_inner();
    if low > high || low > most.into() || high < least.into() {
        return Bound::empty(dimension);
    }
    let low = if low <= least.into() { 0 } else { low as u64 };
    Bound::new(dimension, low, if high >= most.into() { u64::MAX } else { high as u64 })
}

/// With each bounded side moved out by the dimension's margin, or in if `sign` is -1.
pub fn moved_out(space: &Space, bound: Bound, sign: i128) -> Bound {
    let Bound { dimension, low, high } = bound;
    let by = sign * i128::from(space.notation(dimension).margin);
    if by == 0 || bound.is_empty() {
        return bound;
    }
    let low = if low == 0 { 0 } else { i128::from(low) - by };
    clamp(space, dimension, low, if high == u64::MAX { i128::MAX } else { i128::from(high) + by })
}

/// The same keys in the fewest intervals, in order.
pub fn merged(dimension: u8, mut intervals: Vec<Bound>) -> Vec<Bound> {
    intervals.retain(|interval| !interval.is_empty());
    intervals.sort_unstable();
    intervals.dedup_by(|later, kept| {
        let touch = later.low <= kept.high.saturating_add(1);
        if touch {
            *kept = kept.hull(*later);
        }
        touch
    });
    intervals.extend(intervals.is_empty().then(|| Bound::empty(dimension)));
    intervals
}

/// The keys that merged `intervals` leave.
pub fn complement(intervals: &[Bound]) -> Vec<Bound> {
    let dimension = intervals[0].dimension;
    let held = || intervals.iter().filter(|interval| !interval.is_empty());
    let lows = [Some(0)].into_iter().chain(held().map(|it| it.high.checked_add(1)));
    let highs = held().map(|it| it.low.checked_sub(1)).chain([Some(u64::MAX)]);
    let gaps = lows.zip(highs).filter_map(|(low, high)| Some(Bound::new(dimension, low?, high?)));
    merged(dimension, gaps.collect())
}
