//! Cutting one dimension into buckets, so that the index can compare small numbers.

use crate::field::ZERO;
use crate::{MAX_DIMENSIONS, Word};

/// The bucket at which the fitted range starts.
const FIRST: u64 = 3;
/// The buckets that an axis has besides one for each step through its fitted range.
pub const SPARE_BUCKETS: u64 = 8;
/// The logarithm of the most buckets on an axis.
pub const MAX_BUCKET_BITS: u32 = 24;
/// The gain is a fixed-point number of 36 bits, with this many after the point.
const GAIN_POINT: u32 = 24;
/// An offset is cut to this, so that its product with the gain fits in a word.
const MAX_OFFSET: u64 = 1 << 27;
const DOUBLE_MANTISSA: u64 = f64::MANTISSA_DIGITS as u64 - 1;

/// A monotonic map from one dimension's keys to buckets.
///
/// No key falls in the first bucket or the last: they are for the open sides of boxes. Their
/// neighbours take all that lies outside the range that the axis was fitted to.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Axis {
    base: u64,
    /// From the low end: dimension (5 bits), shift (6), mantissa bits (6), exponent (11), gain (36).
    packed: u64,
}

/// The keys that an axis is fitted to.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// The dimension that they are of.
    pub dimension: usize,
    /// The least.
    pub low: u64,
    /// The greatest.
    pub high: u64,
    /// For a float, its number of mantissa bits; otherwise 0. Half of all float keys lie between -2
    /// and 2, so floats are cut by value instead.
    pub mantissa: u32,
}

impl Axis {
    /// Spreads a scale, and `margin` eighths of it on either side, over `buckets`. Those must be
    /// more than [`SPARE_BUCKETS`].
    pub fn fit(scale: Scale, margin: u64, buckets: u64) -> Self {
        let Scale { dimension, low, high, mantissa } = scale;
        let exponent = |key: u64| (key.abs_diff(ZERO) >> mantissa).min(0x7ff);
        let mut axis = Self { base: 0, packed: dimension as u64 };
        if mantissa != 0 {
            let greatest = (exponent(low).max(exponent(high)) + margin).min(0x7ff);
            axis.packed |= u64::from(mantissa) << 11 | greatest << 17;
        }
        let [low, high] = [low, high].map(|key| axis.to_fixed_point(key));
        let margin = (high - low) / 8 * margin;
        axis.base = low.saturating_sub(margin);
        let span = (high.saturating_add(margin) - axis.base).max(1);
        let shift = span.ilog2().saturating_sub((buckets.ilog2() + 8).min(MAX_OFFSET.ilog2() - 2));
        let gain = (((buckets - SPARE_BUCKETS) << GAIN_POINT) / (span >> shift)).min((1 << 36) - 1);
        axis.packed |= u64::from(shift) << 5 | gain << 28;
        axis
    }

    /// Reads an axis from its two words.
    #[inline(always)]
    pub fn from_words([base, packed]: [u64; 2]) -> Self {
        Self { base, packed }
    }

    /// The two words that the index stores.
    pub fn words(self) -> [u64; 2] {
        [self.base, self.packed]
    }

    /// The dimension that the axis cuts.
    #[inline(always)]
    pub fn dimension(self) -> usize {
        self.packed as usize % MAX_DIMENSIONS
    }

    /// The bucket of `key`, where the axis ends with the bucket `last`.
    #[inline(always)]
    pub fn bucket(self, key: u64, last: u64) -> u64 {
        self.integer_bucket(self.to_fixed_point(key), last)
    }

    /// The same where the dimension is known to be an integer.
    #[inline(always)]
    pub fn integer_bucket(self, key: u64, last: u64) -> u64 {
        let Some(offset) = key.checked_sub(self.base) else { return 1 };
        let offset = (offset >> (self.packed >> 5 & 63)).min(MAX_OFFSET);
        (FIRST + ((offset * (self.packed >> 28)) >> GAIN_POINT)).min(last.wrapping_sub(1))
    }

    /// Buckets for the sides of `low..=high`: no key of the range falls outside them, and no other
    /// key strictly between.
    #[inline]
    pub fn sides(self, low: u64, high: u64, last: u64) -> [u64; 2] {
        // Where keys are few, a side can have an empty bucket, and then no key is on it.
        let has_gaps = self.packed >> 28 >= 2 << GAIN_POINT;
        let gap = |bucket: u64, outside: u64| {
            u64::from(has_gaps && self.bucket(outside, last).abs_diff(bucket) >= 2)
        };
        let [start, end] = [low, high].map(|key| self.bucket(key, last));
        [
            low.checked_sub(1).map_or(0, |below| start - gap(start, below)),
            high.checked_add(1).map_or(last, |above| end + gap(end, above)),
        ]
    }

    /// The two words of a [`DoubleAxis`] that ends with the bucket `last`.
    pub fn double_words(self, last: u64) -> [u64; 2] {
        let (greatest, shift) = (self.packed >> 17 & 0x7ff, self.packed >> 5 & 63);
        // The first step that is in the last bucket but one.
        let steps = ((last - 1 - FIRST) << GAIN_POINT).div_ceil((self.packed >> 28).max(1));
        let limit = steps.saturating_mul(1 << shift);
        // Zero and NaN must be beyond the exponents that are shifted, and no sum may overflow.
        let is_usable = self.packed >> 11 & 63 == DOUBLE_MANTISSA
            && (64..0x7ff).contains(&greatest)
            && self.base.abs_diff(ZERO) < ZERO / 2
            && steps <= MAX_OFFSET;
        // With this one, every exponent is beyond them.
        let greatest = if is_usable { greatest } else { u16::MAX.into() };
        [limit, self.dimension() as u64 | shift << 8 | greatest << 16]
    }

    /// Converts a float's key to fixed point. BPF has no float instructions.
    #[inline(always)]
    fn to_fixed_point(self, key: u64) -> u64 {
        let mantissa = self.packed >> 11 & 63;
        if mantissa == 0 {
            return key;
        }
        let magnitude = key.abs_diff(ZERO);
        let one = 1 << mantissa;
        let fixed = match (self.packed >> 17 & 0x7ff).checked_sub(magnitude >> mantissa) {
            Some(below) => (magnitude & (one - 1) | one) >> below.min(63),
            None => ZERO - 1,
        };
        if key < ZERO { ZERO - fixed } else { ZERO + fixed }
    }
}

/// An [`Axis`]'s words, and then its [`Axis::double_words`].
#[derive(Clone, Copy)]
pub struct DoubleAxis<'a>(pub &'a [Word; 4]);

impl DoubleAxis<'_> {
    /// The axis in its general form.
    #[inline(always)]
    pub fn axis(self) -> Axis {
        Axis::from_words([self.0[0].get(), self.0[1].get()])
    }

    /// The dimension that it cuts.
    #[inline(always)]
    pub fn dimension(self) -> usize {
        self.0[3].part::<u8>(0) as usize % MAX_DIMENSIONS
    }

    /// [`Axis::bucket`] for the bits of an `f64`, in a third of the instructions. It gives `None` for
    /// magnitudes far from those of the fitted range, zero among them, and for NaN.
    #[inline(always)]
    pub fn bucket(self, bits: u64, last: u64) -> Option<u64> {
        let [base, packed, limit, small] = self.0;
        let below = small.part::<u16>(1).wrapping_sub(bits << 1 >> (DOUBLE_MANTISSA + 1));
        (below < 64).then_some(())?;
        let fixed = (bits << (63 - DOUBLE_MANTISSA) | ZERO) >> (63 - DOUBLE_MANTISSA) >> below;
        let sign = (bits.cast_signed() >> 63).cast_unsigned();
        let offset = (fixed ^ sign).wrapping_sub(sign).wrapping_sub(base.get() ^ ZERO);
        if offset.cast_signed() < 0 {
            return Some(1);
        } else if offset >= limit.get() {
            return Some(last.wrapping_sub(1));
        }
        let steps = offset >> (small.part::<u8>(1) & 63);
        Some(FIRST + (steps.wrapping_mul(packed.get() >> 28) >> GAIN_POINT))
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
        let axis = Axis::fit(
            Scale { dimension: 0, low: key(-4800.0), high: key(4800.0), mantissa: 52 },
            1,
            128,
        );
        let bucket = |key| axis.bucket(key, 127);
        for step in 0..120 {
            assert_eq!(bucket(key(-5950.0 + 100.0 * step as f64)), 3 + step);
        }
        assert_eq!([key(-6100.0), 0].map(bucket), [1, 1]);
        assert_eq!([key(6400.0), key(1e300), u64::MAX].map(bucket), [126; 3]);
    }

    #[test]
    fn the_form_for_doubles_agrees_with_the_general_one() {
        let ends =
            [-1e308, -3e6, -2.9e6, -1.0, -1e-300, 0.0, 1e-310, 0.5, 7.0, 7.001, f64::INFINITY];
        let ranges = ends.iter().flat_map(|&low| ends.map(|high| (low, high)));
        let mut answers = 0;
        for ((low, high), bits) in ranges.filter(|(low, high)| low <= high).zip((4..=24).cycle()) {
            let scale = Scale { dimension: 3, low: key(low), high: key(high), mantissa: 52 };
            let (axis, last) = (Axis::fit(scale, 1, 1 << bits), (1 << bits) - 1);
            let words: [Word; 4] = Default::default();
            let values = axis.words().into_iter().chain(axis.double_words(last));
            words.iter().zip(values).for_each(|(word, value)| word.set(value));
            let between = (-300..1300).map(|step| low + (high - low) * f64::from(step) / 1000.0);
            for value in between.chain(ends).chain([-0.0, f64::NAN]) {
                let Some(bucket) = DoubleAxis(&words).bucket(value.to_bits(), last) else {
                    continue;
                };
                assert!(!value.is_nan(), "{low}..{high}");
                assert_eq!(bucket, axis.bucket(key(value), last), "{value} in {low}..{high}");
                answers += 1;
            }
        }
        assert!(answers > 40_000, "{answers}");
    }

    #[test]
    fn the_sides_of_small_integers_lie_between_them() {
        let axis = Axis::fit(Scale { dimension: 0, low: 3, high: 9, mantissa: 0 }, 0, 20);
        assert_eq!([2, 3, 4, 9, 10].map(|key| axis.bucket(key, 19)), [1, 3, 5, 15, 17]);
        assert_eq!([axis.sides(3, 4, 19), axis.sides(0, u64::MAX, 19)], [[2, 6], [0, 19]]);
    }
}
