//! The filter language. `docs/reference/filters.md` describes it.

mod comparison;
mod cursor;
mod has;
mod ids;
mod intervals;
mod lexer;
mod numbers;
mod parser;
mod places;
mod print;
mod texts;
mod union;
mod units;
mod values;
mod warnings;

use std::path::Path;

use self::parser::Parser;
pub use self::print::describe_value;
pub(crate) use self::print::{describe, display};
use self::union::IfMissing;
pub use self::units::metres;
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

    /// Reads a filter. A test on a dimension that a record lacks is true. A relative path
    /// in `inside` starts at the working directory.
    pub fn parse(text: &str, space: &Space) -> Result<Self, Diagnostic> {
        Parser::new(text, space, Path::new(""), IfMissing::Inclusion).filter().map(Self::from_iter)
    }

    /// Reads an exclusion filter, for [`Hyperbox::without`]. A test on a dimension that a record
    /// lacks is false.
    pub fn parse_exclusion(text: &str, space: &Space) -> Result<Vec<Hyperbox>, Diagnostic> {
        Parser::new(text, space, Path::new(""), IfMissing::Exclusion).filter()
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

/// A filter, and what was learnt in reading it.
#[derive(Debug)]
pub struct Parsed<T> {
    /// Its boxes.
    pub filter: T,
    /// Where it may not do what its author meant.
    pub warnings: Vec<Diagnostic>,
    /// Whether it names a file, so that the same text may give other boxes later.
    pub reads_files: bool,
}

/// What routers and tools need of a filter. It is a trait so that `afsp` can export the type
/// without these.
pub trait FilterExt: Sized {
    /// [`Filter::parse`], with warnings, and with a relative path taken from `folder`.
    fn parse_in(folder: &Path, text: &str, space: &Space) -> Result<Parsed<Self>, Diagnostic>;
    /// The same for [`Filter::parse_exclusion`].
    fn parse_exclusion_in(
        folder: &Path,
        text: &str,
        space: &Space,
    ) -> Result<Parsed<Vec<Hyperbox>>, Diagnostic>;
}

impl FilterExt for Filter {
    fn parse_in(folder: &Path, text: &str, space: &Space) -> Result<Parsed<Self>, Diagnostic> {
        let mut parser = Parser::new(text, space, folder, IfMissing::Inclusion);
        let filter = Self::from_iter(parser.filter()?);
        parser.warn_of_idle_tests(filter.boxes());
        Ok(parser.parsed(filter))
    }

    fn parse_exclusion_in(
        folder: &Path,
        text: &str,
        space: &Space,
    ) -> Result<Parsed<Vec<Hyperbox>>, Diagnostic> {
        let mut parser = Parser::new(text, space, folder, IfMissing::Exclusion);
        parser.filter().map(|boxes| parser.parsed(boxes))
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
