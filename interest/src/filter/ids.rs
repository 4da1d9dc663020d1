//! Tests of several dimensions that are written as one: `id = 1:1:5`, `id not in (1:2:*, 3:*:*)`.

use super::cursor::Result;
use super::intervals::{clamp, complement, merged};
use super::parser::Parser;
use super::union::{Algebra, TooMany};
use crate::{Bound, Hyperbox, Id, Space};

/// An interval for each part.
type Pattern = Vec<Bound>;

impl Parser<'_> {
    pub fn id_test(&mut self, id: &Id, negated: bool) -> Result<Vec<Hyperbox>> {
        let start = self.cursor.start();
        let (operator, opposite) = self.operator()?;
        let mut patterns = match operator {
            "=" => vec![self.pattern(id)?],
            "in" => self.list(|parser, _| parser.pattern(id))?,
            _ => {
                let message = format!("`{}` has no order; use `=`, `!=` or `in`", id.name);
                return Err(self.cursor.error_since(start, message));
            }
        };
        join_neighbours(&mut patterns);
        if negated == opposite {
            let tests = |pattern: Pattern| pattern.into_iter().filter(|part| !part.is_full());
            return Ok(patterns
                .into_iter()
                .filter_map(|it| self.algebra.make(tests(it)))
                .collect());
        }
        let mut others =
            Others { space: self.space, algebra: &mut self.algebra, boxes: Vec::new() };
        let result = others.add(&[], patterns.iter().map(Vec::as_slice).collect());
        result.map(|()| others.boxes).map_err(|limit| self.cursor.error_since(start, limit))
    }

    fn pattern(&mut self, id: &Id) -> Result<Pattern> {
        let start = self.cursor.start();
        let misshapen = |parser: &Self| {
            let parts = Vec::from_iter(id.parts.iter().map(|&part| parser.name_of(part))).join(":");
            let message =
                format!("write `{}` as {parts}, with `*` for any value of a part", id.name);
            parser.cursor.error(start..parser.cursor.next.span().end, message)
        };
        let mut pattern = Vec::new();
        for &part in &id.parts {
            // In `1.1.5` the first number is `1.1`.
            let is_dotted = self.cursor.next.text.contains('.');
            if !pattern.is_empty() && !self.cursor.accept(":") || is_dotted {
                return Err(misshapen(self));
            }
            match self.cursor.accept("*") {
                true => pattern.push(Bound::full(part)),
                false => match self.item(part, true, true)?[..] {
                    [interval] => pattern.push(interval),
                    _ => return Err(misshapen(self)),
                },
            }
        }
        if self.cursor.next.is(":") { Err(misshapen(self)) } else { Ok(pattern) }
    }
}

/// `1:1:5` and `1:1:6` become `1:1:5..6`.
fn join_neighbours(patterns: &mut Vec<Pattern>) {
    patterns.sort_unstable();
    patterns.dedup_by(|later, kept| {
        let last = kept.len() - 1;
        let touch =
            later[..last] == kept[..last] && later[last].low <= kept[last].high.saturating_add(1);
        if touch {
            kept[last] = kept[last].hull(later[last]);
        }
        touch
    });
}

/// The ids that no pattern has. Multiplying out the opposite of each would take 6^n boxes.
struct Others<'p, 'a> {
    space: &'a Space,
    algebra: &'p mut Algebra<'a>,
    boxes: Vec<Hyperbox>,
}

impl Others<'_, '_> {
    /// `patterns` are the remaining parts of those that hold all of `first_parts`.
    fn add(&mut self, first_parts: &[Bound], mut patterns: Vec<&[Bound]>) -> Result<(), TooMany> {
        self.algebra.spend(patterns.len())?;
        let Some(dimension) = patterns[0].first().map(|part| part.dimension) else { return Ok(()) };
        if patterns.iter().all(|pattern| pattern[0].is_full()) {
            return self.add(first_parts, patterns.iter().map(|pattern| &pattern[1..]).collect());
        }
        let listed = merged(dimension, patterns.iter().map(|pattern| pattern[0]).collect());
        for gap in complement(&listed) {
            self.boxes.extend(self.algebra.make(first_parts.iter().copied().chain([gap])));
        }
        let ends = patterns.iter().map(|it| [it[0].low.into(), i128::from(it[0].high) + 1]);
        let mut cuts = Vec::from_iter(ends.flatten());
        cuts.sort_unstable();
        cuts.dedup();
        patterns.sort_unstable_by(|a, b| b.cmp(a));
        let mut here = Vec::new();
        for pair in cuts.windows(2) {
            let piece = clamp(self.space, dimension, pair[0], pair[1] - 1);
            here.extend(std::iter::from_fn(|| patterns.pop_if(|it| pair[0] >= it[0].low.into())));
            here.retain(|pattern| pair[0] <= pattern[0].high.into());
            if !here.is_empty() {
                let rest = here.iter().map(|pattern| &pattern[1..]).collect();
                self.add(&[first_parts, &[piece]].concat(), rest)?;
            }
        }
        Ok(())
    }
}
