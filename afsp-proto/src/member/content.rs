//! From the application's terms to the boxes of a channel's space.

use std::ops::RangeInclusive;

use interest::{Bound, Filter, Hyperbox, Space, SpaceExt};

use super::error::Error;
use super::message::Class;
use crate::require;

/// What a region holds. A filter's text converts into one.
#[derive(Clone, Debug)]
pub struct Extent(Shape);

#[derive(Clone, Debug)]
enum Shape {
    Filter(String),
    Ranges(Vec<(String, RangeInclusive<f64>)>),
}

impl Extent {
    /// What passes a filter, such as `x in 0..100 or y > 5`.
    pub fn filter(text: impl Into<String>) -> Self {
        Self(Shape::Filter(text.into()))
    }

    /// One box: a range for each of some dimensions, such as `[("x", 0.0..=100.0)]`.
    pub fn ranges<'a>(ranges: impl IntoIterator<Item = (&'a str, RangeInclusive<f64>)>) -> Self {
        Self(Shape::Ranges(ranges.into_iter().map(|(name, range)| (name.into(), range)).collect()))
    }
}

impl From<&str> for Extent {
    fn from(text: &str) -> Self {
        Self::filter(text)
    }
}

impl From<String> for Extent {
    fn from(text: String) -> Self {
        Self::filter(text)
    }
}

pub struct Content {
    space: Space,
    /// Whether datagrams have the library's header.
    pub has_header: bool,
    /// The dimension that holds the class.
    class: Option<usize>,
}

impl Content {
    pub fn new(space: Space) -> Result<Self, Error> {
        // A copy with other names, or with `geocentric`, reads the same bytes.
        let has_header = space.fingerprint() == Space::load("objects")?.fingerprint();
        let discriminator = space.discriminator().map(usize::from);
        Ok(Self { class: if has_header { Some(0) } else { discriminator }, has_header, space })
    }

    pub fn class(&self, class: Class) -> Result<Hyperbox, Error> {
        if class == Class::ANY {
            // The last class carries members' control datagrams.
            let others = Bound::new(0, 0, u64::from(Class::ANY.0 - 1));
            return Ok(Hyperbox::new(self.has_header.then_some(others)));
        }
        let Some(number) = self.class else {
            return Err(Error::Invalid(format!(
                "the space `{}` has no classes, since no dimension is its discriminator",
                self.space.name()
            )));
        };
        let (dimension, value) = (&self.space.dimensions()[number], f64::from(class.0));
        let (name, scalar) = (&dimension.name, dimension.scalar);
        let key = scalar.key(value);
        require!(scalar.value(key) == value, "class {value} does not fit `{name}`, a {scalar}");
        Ok(Hyperbox::new([Bound::new(number as u8, key, key)]))
    }

    pub fn boxes(&self, Extent(shape): Extent) -> Result<Filter, Error> {
        let text = match shape {
            Shape::Filter(text) => text,
            // The parser knows how to round to each type, and what to say of a bad range.
            Shape::Ranges(ranges) => {
                let mut tests = vec!["all".to_owned()];
                for (name, range) in ranges {
                    let is_known = self.space.dimensions().iter().any(|it| it.name == name);
                    let (space, (low, high)) = (self.space.name(), range.into_inner());
                    require!(is_known, "the space `{space}` has no dimension {name:?}");
                    require!(!low.is_nan() && !high.is_nan(), "the range of `{name}` has a NaN");
                    tests.push(format!("{name} in {low:?}..{high:?}"));
                }
                tests.join(" and ")
            }
        };
        Ok(Filter::parse(&text, &self.space)?)
    }

    /// For each record that is no companion, the box that lies inside just those that the record passes.
    /// It is `None` if the datagram cannot be read to its end.
    pub fn points(&self, datagram: &[u8]) -> Option<Vec<Hyperbox>> {
        let point = |keys: &[Option<u64>]| {
            Hyperbox::new(keys.iter().zip(0..).map(|(key, number)| {
                key.map_or(Bound::empty(number), |key| Bound::new(number, key, key))
            }))
        };
        let dimensions = self.space.dimensions().len();
        Some(self.space.records(datagram)?.iter().map(|keys| point(&keys[..dimensions])).collect())
    }
}
