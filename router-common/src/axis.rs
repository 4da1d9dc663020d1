//! Cutting one dimension into buckets, so that a node of the index can compare bytes.

use crate::MAX_DIMENSIONS;
use crate::field::ZERO;

/// No key falls in this bucket or in bucket 0. They are for the open sides of boxes.
pub const LAST_BUCKET: u8 = 127;
/// The bucket at which the fitted range starts, and how many it has.
const FITTED: (u64, u64) = (3, LAST_BUCKET as u64 - 5);

/// A monotonic map from one dimension's keys to buckets.
///
/// The buckets at either end take all that lies outside the range that the axis was fitted to.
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
        axis.base = axis.to_fixed_point(low);
        let span = axis.to_fixed_point(high) - axis.base;
        let shift = (64 - span.leading_zeros()).saturating_sub(16);
        // A few values get every other bucket, which leaves room for sides between them.
        let gain = ((FITTED.1 << 24) / ((span >> shift) + 1)).min(2 << 24);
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
    pub fn bucket(self, key: u64) -> u64 {
        let Some(offset) = self.to_fixed_point(key).checked_sub(self.base) else { return 1 };
        let offset = (offset >> (self.packed >> 4 & 63)).min(1 << 24);
        (FITTED.0 + ((offset * (self.packed >> 32)) >> 24)).min(u64::from(LAST_BUCKET) - 1)
    }

    /// Buckets for the sides of `low..=high`: no key of the range falls outside them, and no other
    /// key strictly between.
    pub fn sides(self, low: u64, high: u64) -> [u8; 2] {
        let has_gaps = self.packed >> 32 == 2 << 24;
        let first = match low.checked_sub(1) {
            None => 0,
            Some(below) if has_gaps => self.bucket(low).min(self.bucket(below) + 1),
            Some(_) => self.bucket(low),
        };
        let last = match high.checked_add(1) {
            None => LAST_BUCKET.into(),
            Some(above) if has_gaps => self.bucket(high).max(self.bucket(above) - 1),
            Some(_) => self.bucket(high),
        };
        [first as u8, last as u8]
    }

    /// Converts a float's key to fixed point. BPF has no float instructions.
    #[inline(always)]
    fn to_fixed_point(self, key: u64) -> u64 {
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
        let axis = Axis::fit(0, key(-6100.0), key(6100.0), 52);
        for step in 0..122 {
            assert_eq!(axis.bucket(key(-6050.0 + 100.0 * step as f64)), 3 + step);
        }
        assert_eq!([key(-6200.0), 0].map(|key| axis.bucket(key)), [1, 1]);
        assert_eq!([key(6300.0), key(1e300), u64::MAX].map(|key| axis.bucket(key)), [126; 3]);
    }

    #[test]
    fn the_sides_of_small_integers_lie_between_them() {
        let axis = Axis::fit(0, 3, 9, 0);
        assert_eq!([2, 3, 4, 9, 10].map(|key| axis.bucket(key)), [1, 3, 5, 15, 17]);
        assert_eq!([axis.sides(3, 4), axis.sides(0, u64::MAX)], [[2, 6], [0, LAST_BUCKET]]);
    }
}
