//! `and` and `or` on unions of boxes, within a budget.

use std::fmt;

use super::intervals::{complement, moved_out};
use crate::{Bound, Filter, Hyperbox, Space};

/// Boxes made while reading one expression, kept or not. It bounds the time taken.
const MAX_WORK: usize = 8 * Filter::MAX_BOXES;

/// What a test says of a record that lacks its dimension.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum IfMissing {
    /// It is true.
    Inclusion,
    /// It is false.
    Exclusion,
}

/// The limit that an expression passes.
pub enum TooMany {
    Boxes,
    Steps,
}

impl fmt::Display for TooMany {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boxes => write!(f, "the filter expands to more than {} boxes", Filter::MAX_BOXES),
            Self::Steps => write!(
                f,
                "the filter takes more than {MAX_WORK} steps to expand; \
                 write what is wanted as ranges joined by `or`"
            ),
        }
    }
}

pub struct Algebra<'a> {
    space: &'a Space,
    pub meaning: IfMissing,
    work: usize,
}

impl<'a> Algebra<'a> {
    pub fn new(space: &'a Space, meaning: IfMissing) -> Self {
        Self { space, meaning, work: 0 }
    }

    /// Whether a test that cannot be exact must take too much, so that the filter forwards too
    /// much. Otherwise it must take too little.
    pub fn covers(&self, negated: bool) -> bool {
        (self.meaning == IfMissing::Inclusion) != negated
    }

    /// The records that pass all of `bounds` or, if `negated`, a test for the opposite of one.
    pub fn all_of(&self, bounds: &[Bound], negated: bool) -> Vec<Hyperbox> {
        if negated {
            let sides = bounds.iter().flat_map(|bound| bound.complement());
            sides.filter_map(|side| self.with_margins([side])).collect()
        } else {
            self.with_margins(bounds.iter().copied()).into_iter().collect()
        }
    }

    /// The records that pass one of `intervals` or, if `negated`, a test for the other keys.
    pub fn any_of(&self, intervals: &[Bound], negated: bool) -> Vec<Hyperbox> {
        let others = negated.then(|| complement(intervals));
        let intervals = others.as_deref().unwrap_or(intervals);
        intervals.iter().filter_map(|&interval| self.with_margins([interval])).collect()
    }

    /// A derived value may be a little off. This comes after any negation, which would turn the
    /// margin the wrong way.
    pub fn with_margins(&self, bounds: impl IntoIterator<Item = Bound>) -> Option<Hyperbox> {
        let sign = if self.meaning == IfMissing::Inclusion { 1 } else { -1 };
        self.make(bounds.into_iter().map(|bound| moved_out(self.space, bound, sign)))
    }

    /// Counts steps towards the limit.
    pub fn spend(&mut self, steps: usize) -> Result<(), TooMany> {
        self.work += steps;
        if self.work > MAX_WORK { Err(TooMany::Steps) } else { Ok(()) }
    }

    pub fn or(
        &mut self,
        mut left: Vec<Hyperbox>,
        right: Vec<Hyperbox>,
    ) -> Result<Vec<Hyperbox>, TooMany> {
        left.extend(right);
        if left.len() > Filter::MAX_BOXES { Err(TooMany::Boxes) } else { Ok(left) }
    }

    pub fn and(
        &mut self,
        left: Vec<Hyperbox>,
        right: Vec<Hyperbox>,
    ) -> Result<Vec<Hyperbox>, TooMany> {
        let size = left.len() * right.len();
        if size > Filter::MAX_BOXES {
            return Err(TooMany::Boxes);
        }
        self.spend(size)?;
        let pairs = left
            .iter()
            .flat_map(|a| right.iter().map(move |b| a.bounds().iter().chain(b.bounds())));
        let mut boxes: Vec<_> = pairs.filter_map(|bounds| self.make(bounds.copied())).collect();
        boxes.sort_unstable();
        boxes.dedup();
        Ok(boxes)
    }

    pub fn make(&self, bounds: impl IntoIterator<Item = Bound>) -> Option<Hyperbox> {
        match self.meaning {
            IfMissing::Inclusion => Some(Hyperbox::new(bounds)),
            IfMissing::Exclusion => Some(Hyperbox::keeping_full(bounds))
                .filter(|b| !b.bounds().iter().any(|bound| bound.is_empty())),
        }
    }
}
