//! Inverse tangents with no branch and no call, for loops that are to be vectorised.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4, PI, SQRT_2};

use num_traits::{AsPrimitive, Float};

/// 1 + s/3 + s²/5 + …, which is atanh(t) / t for s = t², and atan(t) / t for s = -t². The even and
/// the odd terms are summed apart, which halves the chain of dependent operations.
#[inline(always)]
pub fn odd_series<T: Float + 'static>(s: T, pairs: u32) -> T
where
    f64: AsPrimitive<T>,
{
    let factor = |term: u32| (1.0 / f64::from(2 * term + 1)).as_();
    let (mut even, mut odd) = (factor(2 * pairs - 2), factor(2 * pairs - 1));
    for n in 1..pairs {
        even = even * (s * s) + factor(2 * (pairs - n) - 2);
        odd = odd * (s * s) + factor(2 * (pairs - n) - 1);
    }
    even + odd * s
}

/// In `f64` it is right to 10⁻¹², which on the ground is under 0.01 mm.
#[inline(always)]
pub fn atan2<T: Float + 'static>(y: T, x: T) -> T
where
    f64: AsPrimitive<T>,
{
    let is_steep = y.abs() > x.abs();
    let (low, high) = if is_steep { (x.abs(), y.abs()) } else { (y.abs(), x.abs()) };
    let is_wide = low > (SQRT_2 - 1.0).as_() * high;
    let above = if is_wide { low - high } else { low };
    let tangent = above / (high + if is_wide { low } else { T::min_positive_value() });
    let angle = tangent * odd_series(-tangent * tangent, if size_of::<T>() == 8 { 7 } else { 4 });
    let angle = if is_wide { FRAC_PI_4.as_() + angle } else { angle };
    let angle = if is_steep { FRAC_PI_2.as_() - angle } else { angle };
    let angle = if x < T::zero() { PI.as_() - angle } else { angle };
    if y < T::zero() { -angle } else { angle }
}
