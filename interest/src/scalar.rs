//! Numeric types, and conversion between their values and keys.

use std::fmt;
use std::ops::RangeInclusive;

use router_common::field::ZERO;

/// The type of a dimension.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Scalar {
    /// An unsigned integer of so many bytes.
    Unsigned(u8),
    /// A two's complement integer of so many bytes.
    Signed(u8),
    /// IEEE 754 single precision.
    F32,
    /// IEEE 754 double precision.
    F64,
}

/// Where a written number falls among a type's keys: on one, or between two. It may lie outside.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Position {
    pub floor: i128,
    pub ceiling: i128,
}

impl Scalar {
    pub(crate) const ALL: [Self; 12] = {
        use Scalar::*;
        [
            Unsigned(1),
            Unsigned(2),
            Unsigned(3),
            Unsigned(4),
            Unsigned(8),
            Signed(1),
            Signed(2),
            Signed(3),
            Signed(4),
            Signed(8),
            F32,
            F64,
        ]
    };

    /// Its size in bytes.
    pub fn width(self) -> u8 {
        match self {
            Self::Unsigned(width) | Self::Signed(width) => width,
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }

    /// A float's bits of mantissa; 0 for an integer.
    pub fn mantissa(self) -> u32 {
        match self {
            Self::F32 => f32::MANTISSA_DIGITS - 1,
            Self::F64 => f64::MANTISSA_DIGITS - 1,
            _ => 0,
        }
    }

    /// The keys of its least and greatest value.
    pub fn keys(self) -> RangeInclusive<u64> {
        let all_ones = u64::MAX >> (64 - 8 * self.width());
        match self {
            Self::Unsigned(_) => 0..=all_ones,
            Self::Signed(_) => ZERO - 1 - all_ones / 2..=ZERO + all_ones / 2,
            Self::F32 | Self::F64 => self.key(f64::NEG_INFINITY)..=self.key(f64::INFINITY),
        }
    }

    /// The key of the value nearest to `value`, which is not NaN.
    pub fn key(self, value: f64) -> u64 {
        let signed = |magnitude| if value < 0.0 { ZERO - magnitude } else { ZERO + magnitude };
        match self {
            Self::F32 => signed((value as f32).abs().to_bits().into()),
            Self::F64 => signed(value.abs().to_bits()),
            Self::Unsigned(_) => self.clamp(value.round() as u64),
            Self::Signed(_) => self.clamp((value.round() as i64).cast_unsigned() ^ ZERO),
        }
    }

    /// The value of `key`, or of the type's nearest key. Integers past 2^53 are rounded.
    pub fn value(self, key: u64) -> f64 {
        let key = self.clamp(key);
        let signed = |magnitude: f64| if key < ZERO { -magnitude } else { magnitude };
        match self {
            Self::Unsigned(_) => key as f64,
            Self::Signed(_) => (key ^ ZERO).cast_signed() as f64,
            Self::F32 => signed(f32::from_bits(key.abs_diff(ZERO) as u32).into()),
            Self::F64 => signed(f64::from_bits(key.abs_diff(ZERO))),
        }
    }

    /// The value of `key` as the filter language writes it. It reads back as the same key.
    pub fn literal(self, key: u64) -> String {
        let text = match self {
            Self::Unsigned(_) => self.clamp(key).to_string(),
            Self::Signed(_) => (self.clamp(key) ^ ZERO).cast_signed().to_string(),
            Self::F32 => format!("{:?}", self.value(key) as f32),
            Self::F64 => format!("{:?}", self.value(key)),
        };
        text.strip_suffix(".0").unwrap_or(&text).to_owned()
    }

    fn clamp(self, key: u64) -> u64 {
        let keys = self.keys();
        key.clamp(*keys.start(), *keys.end())
    }

    /// Places a number from a filter. A float type takes its nearest value, as a sender would.
    pub(crate) fn position(self, literal: &str) -> Option<Position> {
        let literal = literal.replace('_', "").to_ascii_lowercase();
        let negative = literal.starts_with('-');
        let digits = literal.strip_prefix(['-', '+']).unwrap_or(&literal);
        let (whole, exact) = match self {
            Self::F32 | Self::F64 => self.float_magnitude(digits)?,
            _ => integer_magnitude(digits)?,
        };
        let zero = if matches!(self, Self::Unsigned(_)) { 0 } else { i128::from(ZERO) };
        let next = whole + i128::from(!exact);
        Some(match negative {
            true => Position { floor: zero - next, ceiling: zero - whole },
            false => Position { floor: zero + whole, ceiling: zero + next },
        })
    }

    fn float_magnitude(self, digits: &str) -> Option<(i128, bool)> {
        let value = match (digits.strip_prefix("0x"), self) {
            (Some(hex), _) => u64::from_str_radix(hex, 16).ok()? as f64,
            (None, Self::F32) => digits.parse::<f32>().ok()?.into(),
            (None, _) => digits.parse::<f64>().ok()?,
        };
        // A finite number too large for the type lies just short of infinity.
        let overflow = value.is_infinite() && digits != "inf";
        (!value.is_nan())
            .then(|| (i128::from(self.key(value) - ZERO) - i128::from(overflow), !overflow))
    }
}

/// The whole part of a number, and whether that is all of it. A float would round 64-bit values.
fn integer_magnitude(digits: &str) -> Option<(i128, bool)> {
    const HUGE: i128 = 1 << 80;
    if let Some(hex) = digits.strip_prefix("0x") {
        return Some((u64::from_str_radix(hex, 16).ok()?.into(), true));
    }
    if digits == "inf" {
        return Some((HUGE, true));
    }
    let (mantissa, exponent) = digits.split_once('e').unwrap_or((digits, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let point = whole.len() as i64 + i64::from(exponent.parse::<i16>().ok()?);
    let (mut value, mut exact) = (0, true);
    // Any more zeros than this would change nothing: the value is 0 or huge by then.
    let zeros = (point - (whole.len() + fraction.len()) as i64).clamp(0, 32) as usize;
    let digits = whole.chars().chain(fraction.chars()).chain(std::iter::repeat_n('0', zeros));
    for (place, digit) in (0..).zip(digits) {
        let digit = i128::from(digit.to_digit(10)?);
        if place < point { value = (value * 10 + digit).min(HUGE) } else { exact &= digit == 0 }
    }
    Some((value, exact))
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = match self {
            Self::Unsigned(_) => 'u',
            Self::Signed(_) => 'i',
            Self::F32 | Self::F64 => 'f',
        };
        write!(f, "{letter}{}", 8 * self.width())
    }
}
