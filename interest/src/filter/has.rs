//! `has(NAME)`. A box cannot demand a dimension, but it can demand the types of record that have it.

use super::cursor::Result;
use super::intervals::{clamp, complement, merged};
use super::lexer::Kind;
use super::parser::Parser;
use super::union::IfMissing;
use crate::{Bound, Hyperbox, RecordType, Space, SpaceExt};

pub fn mask(dimensions: &[u8]) -> u32 {
    dimensions.iter().fold(0, |bits, dimension| bits | 1 << dimension)
}

/// The dimensions that such a record has or may inherit.
pub fn possible(kind: &RecordType) -> u32 {
    kind.dimensions | kind.inherited
}

/// The keys of `discriminator` for the records that may have all of the dimensions in `mask`.
pub fn types_with(space: &Space, discriminator: u8, mask: u32) -> Vec<Bound> {
    let has = |kind: &RecordType| possible(kind) & mask == mask;
    // The first layout takes every key that no other lists.
    let unlisted_have = has(&space.record_types()[0]);
    let exceptions = space.record_types().iter().filter(|kind| has(kind) != unlisted_have);
    let keys = exceptions.flat_map(|kind| &kind.keys);
    let keys = keys.map(|&key| clamp(space, discriminator, key.into(), key.into()));
    let exceptions = merged(discriminator, keys.collect());
    if unlisted_have { complement(&exceptions) } else { exceptions }
}

impl Parser<'_> {
    pub fn has(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let start = self.cursor.take().span().start;
        self.cursor.require("(")?;
        if self.cursor.next.kind != Kind::Word {
            return Err(self.cursor.expected("the name of a dimension"));
        }
        let (subject, _) = self.subject()?;
        self.cursor.require(")")?;
        let (dimensions, mask) = (subject.dimensions(), mask(subject.dimensions()));
        self.notes.asked_for |= mask;

        // Half of the cases are exact, since a test of a missing dimension has a fixed result.
        if negated == (self.algebra.meaning == IfMissing::Inclusion) {
            let any_value = Vec::from_iter(dimensions.iter().map(|&it| Bound::full(it)));
            return Ok(self.algebra.all_of(&any_value, negated));
        }
        if self.space.record_types().iter().all(|kind| possible(kind) & mask == mask) {
            return Ok(self.algebra.all_of(&[], negated));
        }
        let Some(discriminator) = self.space.discriminator() else {
            let message = format!(
                "`has` tells records apart by their discriminator, which is no dimension of the \
                 space `{}`; add it to [dimensions] and to the `fields` of [record]",
                self.space.name()
            );
            return Err(self.cursor.error_since(start, message));
        };
        Ok(self.algebra.any_of(&types_with(self.space, discriminator, mask), negated))
    }
}
