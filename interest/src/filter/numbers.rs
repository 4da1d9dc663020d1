//! Between keys and numbers in a unit.
//!
//! A ratio that is a power of ten moves the decimal point, so that `243.025MHz` and every 64-bit
//! value are exact. Any other goes through a float.

use super::intervals::scalar;
use super::units::{self, Quantity};
use crate::scalar::Position;
use crate::{Scalar, Space, SpaceExt};

/// What a few products and quotients of floats may be wrong by.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

fn power_of_ten(ratio: f64) -> Option<i32> {
    let power = ratio.log10().round() as i32;
    ((ratio / 10_f64.powi(power) - 1.0).abs() <= ROUNDING).then_some(power)
}

/// Places `digits` times `ratio`.
pub fn position(scalar: Scalar, digits: &str, ratio: f64) -> Option<Position> {
    if ratio == 1.0 || digits.ends_with("inf") {
        return scalar.position(digits);
    }
    if let Some(power) = power_of_ten(ratio).filter(|_| !digits.contains('x')) {
        let (mantissa, exponent) = digits.split_once('e').unwrap_or((digits, "0"));
        let exponent = i32::from(exponent.parse::<i16>().ok()?) + power;
        return scalar.position(&format!("{mantissa}e{exponent}"));
    }
    let product = Scalar::F64.value(Scalar::F64.position(digits)?.floor as u64) * ratio;
    let is_whole =
        scalar.mantissa() == 0 && (product - product.round()).abs() <= product.abs() * ROUNDING;
    scalar.position(&format!("{:e}", if is_whole { product.round() } else { product }))
}

/// The value of `key` times `scale`, which reads back as `key`. Where no number does, it reads
/// back beyond `key`, in the direction of the sign of `outward`.
pub fn decimal(scalar: Scalar, key: u64, scale: f64, outward: i8) -> String {
    let literal = scalar.literal(key);
    if scale == 1.0 || literal.ends_with("inf") {
        return literal;
    }
    if let Some(power) = power_of_ten(scale) {
        return shifted(&literal, power);
    }
    let value = scalar.value(key) * scale;
    let exact = scalar.position(&literal);
    let mut rounded = (0..17).map(|places| shifted(&format!("{value:.places$e}"), 0));
    rounded.find(|text| position(scalar, text, 1.0 / scale) == exact).unwrap_or_else(|| {
        format!("{:e}", value + f64::from(outward) * 4.0 * ROUNDING * value.abs())
    })
}

/// `literal` times ten to the `power`, in its plainest form.
fn shifted(literal: &str, power: i32) -> String {
    let (sign, magnitude) = literal.split_at(literal.starts_with('-').into());
    let (mantissa, exponent) = magnitude.split_once('e').unwrap_or((magnitude, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{fraction}");
    let digits = all.trim_start_matches('0');
    let before_point =
        digits.len() as i32 - fraction.len() as i32 + exponent.parse().unwrap_or(0) + power;
    let (digits, places) = (digits.trim_end_matches('0'), before_point.unsigned_abs() as usize);
    match before_point {
        _ if digits.is_empty() => "0".into(),
        -8..=0 => format!("{sign}0.{}{digits}", "0".repeat(places)),
        1..=20 if places >= digits.len() => format!("{sign}{digits:0<places$}"),
        1..=20 => format!("{sign}{}.{}", &digits[..places], &digits[places..]),
        _ => format!("{sign}{digits}e{}", before_point - digits.len() as i32),
    }
}

/// The same for a dimension, with its unit. A frequency takes the unit that suits its size.
pub fn written(space: &Space, dimension: u8, key: u64, outward: i8) -> String {
    let (scalar, notation) = (scalar(space, dimension), space.notation(dimension));
    let number = |scale| decimal(scalar, key, scale, outward);
    let is_angle = space.geodetic().is_some_and(|[lat, lon, _]| [lat, lon].contains(&dimension));
    let size = (scalar.value(key) * notation.scale).abs();
    let Some(own) = notation.unit.as_deref().filter(|_| !is_angle && size.is_finite()) else {
        return number(notation.scale);
    };
    match units::find(own) {
        Some((Quantity::Frequency, hertz)) if power_of_ten(notation.scale).is_some() => {
            let units = Quantity::Frequency.units();
            let (unit, factor) = units.iter().rfind(|it| it.1 <= size * hertz).unwrap_or(&units[0]);
            format!("{}{unit}", number(notation.scale * hertz / factor))
        }
        Some(_) => format!("{}{own}", number(notation.scale)),
        // Without the space, `e1` or `x` would be part of the number.
        None => format!("{} {own}", number(notation.scale)),
    }
}
