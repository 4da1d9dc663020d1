//! `and` and `or` on unions of boxes, within a budget.

use std::fmt;

use crate::{Bound, Filter, Hyperbox};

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

pub struct Algebra {
    meaning: IfMissing,
    work: usize,
}

impl Algebra {
    pub fn new(meaning: IfMissing) -> Self {
        Self { meaning, work: 0 }
    }

    /// The records that pass all of `bounds` or, if `negated`, a test for the opposite of one.
    pub fn test(&self, bounds: &[Bound], negated: bool) -> Vec<Hyperbox> {
        if negated {
            bounds
                .iter()
                .flat_map(|bound| bound.complement())
                .filter_map(|side| self.make([side]))
                .collect()
        } else {
            self.make(bounds.iter().copied()).into_iter().collect()
        }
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
        self.work += size;
        if size > Filter::MAX_BOXES {
            return Err(TooMany::Boxes);
        }
        if self.work > MAX_WORK {
            return Err(TooMany::Steps);
        }
        let pairs = left
            .iter()
            .flat_map(|a| right.iter().map(move |b| a.bounds().iter().chain(b.bounds())));
        let mut boxes: Vec<_> = pairs.filter_map(|bounds| self.make(bounds.copied())).collect();
        boxes.sort_unstable();
        boxes.dedup();
        Ok(boxes)
    }

    fn make(&self, bounds: impl IntoIterator<Item = Bound>) -> Option<Hyperbox> {
        match self.meaning {
            IfMissing::Inclusion => Some(Hyperbox::new(bounds)),
            IfMissing::Exclusion => Some(Hyperbox::keeping_full(bounds))
                .filter(|b| !b.bounds().iter().any(|bound| bound.is_empty())),
        }
    }
}
