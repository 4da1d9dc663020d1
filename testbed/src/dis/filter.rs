//! Filters that can be both given to afspctl and judged here.

use std::fmt;
use std::ops::RangeInclusive;

use super::{Field, Packet, Record, Region};

/// A filter on the space `dis`. It prints in afspctl's filter language.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub enum Filter {
    /// Everything.
    All,
    /// A field lies in a range, or the record lacks it.
    Within(Field, RangeInclusive<f64>),
    /// The position lies in the box that covers a region's sphere, or the record lacks one.
    Near(Region),
    /// Both hold.
    And(Box<[Filter; 2]>),
    /// Either holds.
    Or(Box<[Filter; 2]>),
}

impl Filter {
    /// `field = value`.
    pub fn is(field: Field, value: impl Into<f64>) -> Self {
        let value = value.into();
        Self::Within(field, value..=value)
    }

    /// `field in low..high`.
    pub fn within(field: Field, low: impl Into<f64>, high: impl Into<f64>) -> Self {
        Self::Within(field, low.into()..=high.into())
    }

    /// `self and other`.
    pub fn and(self, other: Self) -> Self {
        Self::And(Box::new([self, other]))
    }

    /// `self or other`.
    pub fn or(self, other: Self) -> Self {
        Self::Or(Box::new([self, other]))
    }

    /// Whether a subscriber with this filter must get `packet`.
    pub fn wants(&self, packet: &Packet) -> bool {
        packet.records.iter().any(|record| self.matches(record))
    }

    /// The packets that it wants.
    pub fn select<'a>(&self, packets: impl IntoIterator<Item = &'a Packet>) -> Vec<&'a Packet> {
        packets.into_iter().filter(|packet| self.wants(packet)).collect()
    }

    fn matches(&self, record: &Record) -> bool {
        let within = |field, range: &RangeInclusive<f64>| {
            record.get(field).is_none_or(|value| range.contains(value))
        };
        match self {
            Self::All => true,
            Self::Within(field, range) => within(field, range),
            Self::Near(region) => {
                let sides =
                    region.position([0.0; 3]).map(|c| c - region.radius..=c + region.radius);
                Field::AXES.iter().zip(&sides).all(|(axis, side)| within(axis, side))
            }
            Self::And(both) => both.iter().all(|filter| filter.matches(record)),
            Self::Or(either) => either.iter().any(|filter| filter.matches(record)),
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::All => write!(f, "all"),
            Self::Within(field, range) if range.start() == range.end() => {
                write!(f, "{field} = {}", range.start())
            }
            Self::Within(field, range) => {
                write!(f, "{field} in {}..{}", range.start(), range.end())
            }
            Self::Near(Region { latitude, longitude, radius }) => {
                write!(f, "near({latitude}, {longitude}, {}km)", radius / 1000.0)
            }
            Self::And(both) => {
                let [a, b] = both.each_ref().map(|filter| match filter {
                    Self::Or(_) => format!("({filter})"),
                    _ => filter.to_string(),
                });
                write!(f, "{a} and {b}")
            }
            Self::Or(either) => write!(f, "{} or {}", either[0], either[1]),
        }
    }
}
