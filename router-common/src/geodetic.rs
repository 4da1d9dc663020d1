//! Latitude, longitude and altitude on WGS 84, from an earth-centred position. BPF has no float
//! instructions, so all is in fixed point.

use core::array::from_fn;

use bytemuck::{Pod, Zeroable};

use crate::field::ZERO;
use crate::{MAX_DIMENSIONS, compiler_barrier, opaque};

/// Degrees for each key of a latitude or longitude.
pub const DEGREES: f64 = 1e-7;
/// The most keys by which one is wrong: about a metre on the ground.
pub const ANGLE_ERROR: u64 = 100;
/// Metres for each key of an altitude.
pub const METRES: f64 = 0.01;
/// The most keys by which one is wrong.
pub const ALTITUDE_ERROR: u64 = 50;

/// The bits after the point in ratios, angles in radians, and [`fixed`] metres.
const POINT: u32 = 30;
const ONE: u64 = 1 << POINT;
/// The bits after the point in the metres that are squared.
const COARSE: u32 = 5;
/// The logarithm of the greatest coordinate, in metres. It is beyond the geostationary orbit.
const REACH: u64 = 26;
/// Closer to the earth's centre the iteration converges too slowly, and nothing is there.
const LEAST_RADIUS: u64 = 6_000_000 << COARSE;
const SEMI_MAJOR_AXIS: u64 = 6_378_137 << COARSE;
const ECCENTRICITY_SQUARED: u64 = ratio(0.006_694_379_990_14);
const RIGHT_ANGLE: u64 = ratio(core::f64::consts::FRAC_PI_2);
const TAN_EIGHTH_PI: u64 = ratio(core::f64::consts::SQRT_2 - 1.0);
const KEYS_PER_RADIAN: u64 = (180.0 / core::f64::consts::PI / DEGREES + 0.5) as u64;

const fn ratio(value: f64) -> u64 {
    (value * ONE as f64 + 0.5) as u64
}

/// Where a space has its position, and what it derives from that. All zeros if it derives nothing.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Geodetic {
    /// A bit for each of `derived`.
    pub mask: u64,
    /// The dimensions x, y and z.
    pub axes: [u8; 3],
    /// The dimensions latitude, longitude and altitude.
    pub derived: [u8; 3],
    /// The mantissa bits of x, y and z.
    pub mantissa: u16,
}

impl Geodetic {
    /// Adds what it can to the `keys` that a record has, of which `present` has a bit for each.
    #[inline(always)]
    pub fn derive(&self, keys: &mut [u64; MAX_DIMENSIONS], present: &mut u64) -> Option<()> {
        let index = |dimension: u8| opaque(dimension.into()) as usize % MAX_DIMENSIONS;
        let axes = self.axes.map(index);
        axes.iter().all(|axis| *present >> axis & 1 != 0).then_some(())?;
        let [x, y, z] = from_fn(|n| keys[axes[n]]);
        let size = |key| fixed(key, self.mantissa.into()).map(i64::unsigned_abs);
        let sizes = [size(x)?, size(y)?, size(z)?];
        let (latitude, altitude) = latitude_and_altitude(sizes)?;
        let mut set = |n: usize, size: u64, is_negative: bool| {
            let dimension = index(self.derived[n]);
            keys[dimension] = if is_negative { ZERO - size } else { ZERO.wrapping_add(size) };
            *present |= 1 << dimension;
        };
        set(0, to_keys(latitude), z < ZERO);
        set(2, ((altitude * 100) >> COARSE).cast_unsigned(), false);
        compiler_barrier();

        // A pole has every longitude, and the date line has two.
        let greater = sizes[0].max(sizes[1]);
        (greater >= ONE && (y != ZERO || x > ZERO)).then_some(())?;
        let excess = (u64::BITS - greater.leading_zeros()).saturating_sub(31) & 63;
        let angle = arctangent(sizes[1] >> excess, sizes[0] >> excess);
        set(1, to_keys(if x < ZERO { 2 * RIGHT_ANGLE - angle } else { angle }), y < ZERO);
        Some(())
    }
}

/// A float's key as metres in fixed point, unless it is out of reach.
#[inline(always)]
pub fn fixed(key: u64, mantissa: u64) -> Option<i64> {
    let (magnitude, mantissa) = (key.abs_diff(ZERO), mantissa & 63);
    let bias = if mantissa == u64::from(f32::MANTISSA_DIGITS - 1) { 127 } else { 1023 };
    let below = (bias + REACH - 1).checked_sub(magnitude >> mantissa)?;
    let significand = (magnitude << (63 - mantissa) | ZERO) >> (64 - REACH - u64::from(POINT));
    let size = (significand >> below.min(63)).cast_signed();
    Some(if key < ZERO { -size } else { size })
}

/// A whole number of metres in the fixed point of [`fixed`].
#[inline(always)]
pub fn metres(whole: u32) -> u64 {
    u64::from(whole) << POINT
}

/// The normal through a point meets the polar axis e²N sin φ below the centre, and the point is
/// N + h from there. Each round of that gains a factor of e².
#[inline(always)]
fn latitude_and_altitude(sizes: [u64; 3]) -> Option<(u64, i64)> {
    let [x, y, z] = sizes.map(|size| size >> (POINT - COARSE));
    let across = hypotenuse(x, y);
    let (mut up, mut distance, mut normal) = (z, hypotenuse(across, z), 0);
    (distance >= LEAST_RADIUS).then_some(())?;
    for _ in 0..4 {
        let sine = divide(up << POINT, distance);
        let small = times(ECCENTRICITY_SQUARED, times(sine, sine));
        // The series of 1 / sqrt(1 - small).
        let series = ONE / 2 + times(small, 3 * ONE / 8 + times(small, 5 * ONE / 16));
        normal = SEMI_MAJOR_AXIS + times(SEMI_MAJOR_AXIS, times(small, series));
        up = z + times(times(normal, sine), ECCENTRICITY_SQUARED);
        distance = newton(across * across + up * up, distance);
    }
    Some((arctangent(up, across), distance.cast_signed() - normal.cast_signed()))
}

#[inline(always)]
fn hypotenuse(a: u64, b: u64) -> u64 {
    let estimate = a.max(b) + a.min(b) * 3 / 8;
    (0..3).fold(estimate, |root, _| newton(a * a + b * b, root))
}

#[inline(always)]
fn newton(square: u64, root: u64) -> u64 {
    (root + divide(square, root)) / 2
}

/// The angle of a point in the first quadrant, whose coordinates have at most 32 bits.
#[inline(always)]
fn arctangent(y: u64, x: u64) -> u64 {
    let (lesser, greater) = (x.min(y), x.max(y));
    // The series is quick only up to an eighth of pi, so a greater angle is measured from a quarter.
    let is_large = lesser > times(greater, TAN_EIGHTH_PI);
    let (top, bottom) =
        if is_large { (greater - lesser, greater + lesser) } else { (lesser, greater) };
    let tangent = divide(top << POINT, bottom);
    let square = times(tangent, tangent);
    let series = (0..9).rev().fold(0, |sum, n| ONE / (2 * n + 1) - times(square, sum));
    let small = times(tangent, series);
    let octant = if is_large { RIGHT_ANGLE / 2 - small } else { small };
    if y > x { RIGHT_ANGLE - octant } else { octant }
}

#[inline(always)]
fn to_keys(radians: u64) -> u64 {
    times(radians, KEYS_PER_RADIAN)
}

#[inline(always)]
fn times(value: u64, ratio: u64) -> u64 {
    (value * ratio) >> POINT
}

/// The lowest bit of the divisor is too little to matter, and with it there is no test for zero.
#[inline(always)]
fn divide(dividend: u64, divisor: u64) -> u64 {
    dividend / (divisor | 1)
}
