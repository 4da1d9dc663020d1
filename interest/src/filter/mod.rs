//! The filter language. `docs/reference/filters.md` describes it.

mod lexer;
mod parser;
mod union;

pub use self::parser::UNITS;
use self::union::IfMissing;
use crate::{BoxMap, Diagnostic, Hyperbox, Space, SpaceExt};

/// Words that cannot name a dimension.
pub(crate) const KEYWORDS: [&str; 7] = ["all", "and", "in", "inf", "near", "not", "or"];

/// A union of boxes.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Filter(Vec<Hyperbox>);

impl Filter {
    /// The most boxes that an expression may expand to.
    pub const MAX_BOXES: usize = 65_536;
    /// The deepest that brackets and `not` may nest.
    pub const MAX_DEPTH: usize = 64;

    /// Reads a filter. A test on a dimension that a record lacks is true.
    pub fn parse(text: &str, space: &Space) -> Result<Self, Diagnostic> {
        parser::parse(text, space, IfMissing::Inclusion).map(Self::from_iter)
    }

    /// Reads an exclusion filter, for [`Hyperbox::without`]. A test on a dimension that a record
    /// lacks is false.
    pub fn parse_exclusion(text: &str, space: &Space) -> Result<Vec<Hyperbox>, Diagnostic> {
        parser::parse(text, space, IfMissing::Exclusion)
    }

    /// Its boxes, in order. None contains another.
    pub fn boxes(&self) -> &[Hyperbox] {
        &self.0
    }

    /// Whether a datagram passes. This scans the boxes; a router uses an index.
    pub fn matches(&self, space: &Space, payload: &[u8]) -> bool {
        let Some(records) = space.records(payload) else { return !self.0.is_empty() };
        let passes = |keys: &[Option<u64>; _]| {
            self.0.iter().any(|b| b.matches(|n| *keys.get(usize::from(n))?))
        };
        records.iter().any(passes)
    }
}

impl FromIterator<Hyperbox> for Filter {
    fn from_iter<I: IntoIterator<Item = Hyperbox>>(boxes: I) -> Self {
        let all: BoxMap<()> = boxes.into_iter().collect();
        let outermost = all.iter().map(|(key, ())| key).filter(|key| !all.strictly_covers(key));
        let mut boxes: Vec<_> = outermost.cloned().collect();
        boxes.sort_unstable();
        Self(boxes)
    }
}

impl IntoIterator for Filter {
    type Item = Hyperbox;
    type IntoIter = std::vec::IntoIter<Hyperbox>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
