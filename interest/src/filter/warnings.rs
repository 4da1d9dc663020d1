//! Where a filter passes far more than it seems to, since a test of a missing dimension is true.

use std::ops::Range;

use super::has::{possible, types_with};
use super::parser::Parser;
use super::print::describe_value;
use crate::{Bound, Hyperbox, HyperboxExt, RecordType, Space, SpaceExt};

const MAX_WARNINGS: usize = 8;

/// What the parser notices on its way.
#[derive(Default)]
pub struct Notes {
    pub warnings: Vec<(Range<usize>, String)>,
    pub reads_files: bool,
    /// A bit for each dimension that `has` names. The author knows that it may be missing.
    pub asked_for: u32,
    /// Each tested dimension, and its first test.
    tests: Vec<(u8, Range<usize>)>,
}

impl Notes {
    pub fn tested(&mut self, dimensions: &[u8], span: Range<usize>) {
        for &dimension in dimensions {
            if self.tests.iter().all(|(known, _)| *known != dimension) {
                self.tests.push((dimension, span.clone()));
            }
        }
    }

    pub fn warn(&mut self, span: Range<usize>, message: String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push((span, message));
        }
    }
}

impl Parser<'_> {
    pub fn warn_of_idle_tests(&mut self, boxes: &[Hyperbox]) {
        let mut tests = std::mem::take(&mut self.notes.tests);
        // One word may test several dimensions.
        tests.dedup_by_key(|(_, span)| span.clone());
        for (dimension, span) in tests {
            let compares = |bound: Bound| !bound.is_full() && !bound.is_empty();
            let testing = Vec::from_iter(boxes.iter().filter(|it| compares(it.bound(dimension))));
            let warning = self.tests_nothing(dimension, &testing);
            if let Some(message) = warning.or_else(|| self.passes_entities(dimension, &testing)) {
                self.notes.warn(span, message);
            }
        }
    }

    /// As in `pdu = fire and frequency = 30MHz`.
    fn tests_nothing(&self, dimension: u8, boxes: &[&Hyperbox]) -> Option<String> {
        let discriminator = self.space.discriminator().filter(|_| !boxes.is_empty())?;
        let applies = |space: &Space| {
            let types = types_with(space, discriminator, 1 << dimension);
            let admits = |hyperbox: &Hyperbox, it: &Bound| {
                !it.intersection(hyperbox.bound(discriminator)).is_empty()
            };
            boxes.iter().any(|hyperbox| types.iter().any(|it| admits(hyperbox, it)))
        };
        // A record with a shape has a position only on a channel that inherits.
        (!applies(self.space) && !self.space.inheriting().is_some_and(|it| applies(&it))).then(
            || {
                let (name, by) = (self.name_of(dimension), self.name_of(discriminator));
                format!("this test passes everything: no `{by}` that it applies to has `{name}`")
            },
        )
    }

    /// As in `frequency = 30MHz`. Most of the traffic is the records that locate entities.
    fn passes_entities(&self, dimension: u8, boxes: &[&Hyperbox]) -> Option<String> {
        let (space, bit) = (self.space, 1 << dimension);
        let layout = space.entities()?.locators.iter().position(|it| it.series != 0)?;
        let (main, discriminator) = (&space.record_types()[layout], space.discriminator()?);
        if (possible(main) | self.notes.asked_for) & bit != 0 {
            return None;
        }
        // A box that tests what only they have, or that lists their type, is meant for them too.
        let tested =
            space.record_types().iter().filter(|it: &&RecordType| it.dimensions & bit != 0);
        let only_theirs = tested.fold(main.dimensions, |bits, it| bits & !it.dimensions);
        let key = boxes.iter().filter(|it| it.mask() & only_theirs == 0).find_map(|hyperbox| {
            let Bound { low, high, .. } = hyperbox.bound(discriminator);
            let is_listed = low != 0 && high != u64::MAX;
            main.keys.iter().find(|key| !is_listed && (low..=high).contains(key))
        })?;
        let id = space.ids().iter().find(|id| id.parts[0] == dimension);
        let name = id.map_or(self.name_of(dimension), |id| &id.name);
        Some(format!(
            "records with no `{name}` pass this test, such as every one with `{} = {}`; \
             add `and has({name})` to leave them out",
            self.name_of(discriminator),
            describe_value(space, discriminator, *key)
        ))
    }
}
