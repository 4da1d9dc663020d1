//! Whose each byte of a payload is, and what to call them.

use interest::{Scalar, Space, SpaceExt};
use router_common::field::Field;
use router_common::follow::MAX_IDENTITY;
use router_common::format::Format;
use router_common::walk::{RecordRef, Walk, WalkStep};
use serde::{Deserialize, Serialize};

/// What a record is counted under.
#[derive(Clone, Copy, Default, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct Label {
    /// The key of its discriminator.
    pub kind: Option<u64>,
    pub entity: Option<Identity>,
}

/// The keys of the space's `identity`, at the end of the array.
#[derive(Clone, Copy, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Identity([u64; MAX_IDENTITY]);

impl Identity {
    fn read(space: &Space, payload: &[u8], record: RecordRef) -> Option<Self> {
        let (fields, mut keys) = (&space.format().layouts[record.layout], [0; MAX_IDENTITY]);
        for (key, &dimension) in keys.iter_mut().rev().zip(space.entities()?.identity.iter().rev())
        {
            *key = fields[usize::from(dimension)].key(payload, record.extent)?;
        }
        Some(Self(keys))
    }

    /// All but the last part.
    pub fn application(self) -> Self {
        Self(std::array::from_fn(|n| if n == 0 { 0 } else { self.0[n - 1] }))
    }
}

/// Finds the records of a space's payloads.
pub struct Labeller {
    pub space: Space,
    /// With no layout marked as a companion, so that the walk tells where those are too.
    format: Box<Format>,
}

impl Labeller {
    pub fn new(space: &Space) -> Self {
        Self { space: space.clone(), format: Box::new(Format { companions: 0, ..*space.format() }) }
    }

    /// Shares out all the bytes of a payload among its records. The first has the datagram's
    /// header, each has the padding after it, and what cannot be read has no label.
    pub fn split(&self, payload: &[u8]) -> Vec<(Label, u32)> {
        let (mut walk, size) = (Walk::default(), payload.len() as u32);
        // Each part with where it starts, until the end is known.
        let (mut parts, mut last_end) = (Vec::<(Label, u32)>::new(), 0);
        loop {
            match walk.step(&self.format, payload) {
                WalkStep::Record(record) => {
                    let last = parts.last().map(|(label, _)| label);
                    let start = last.map_or(0, |_| record.extent.start);
                    parts.push((self.label(payload, record, last), start));
                    last_end = record.extent.end;
                    walk.lift_limit();
                }
                WalkStep::Skipped => {}
                WalkStep::End => break,
                WalkStep::TooMany | WalkStep::WrongLength => {
                    parts.extend((last_end < size).then_some((Label::default(), last_end)));
                    break;
                }
            }
        }
        let mut end = size;
        for (_, place) in parts.iter_mut().rev() {
            (*place, end) = (end.saturating_sub(*place), *place);
        }
        parts
    }

    /// A companion with no identity of its own belongs to the entity of the record before it.
    fn label(&self, payload: &[u8], record: RecordRef, last: Option<&Label>) -> Label {
        let is_companion = self.space.format().companions >> record.layout & 1 != 0;
        let inherited = last.filter(|_| is_companion).and_then(|last| last.entity);
        Label {
            kind: self.format.discriminator.integer_key(payload, record.extent),
            entity: Identity::read(&self.space, payload, record).or(inherited),
        }
    }
}

pub struct Names<'a>(pub &'a Space);

impl Names<'_> {
    pub fn identity_dimensions(&self) -> &[u8] {
        self.0.entities().map_or(&[], |entities| &entities.identity)
    }

    pub fn dimensions(&self, numbers: &[u8]) -> String {
        let name = |&number: &u8| self.0.dimensions()[usize::from(number)].name.as_str();
        Vec::from_iter(numbers.iter().map(name)).join(":")
    }

    pub fn identity(&self, dimensions: &[u8], Identity(keys): Identity) -> String {
        let parts = dimensions.iter().zip(&keys[MAX_IDENTITY - dimensions.len()..]);
        Vec::from_iter(parts.map(|(&dimension, &key)| self.value(dimension, key))).join(":")
    }

    /// What the space calls its discriminator, if it has one.
    pub fn discriminator(&self) -> Option<String> {
        let name = self.0.discriminator().map_or("type".into(), |it| self.dimensions(&[it]));
        self.0.format().discriminator.exists().then_some(name)
    }

    pub fn kind(&self, key: u64) -> String {
        let Field { width, flags, .. } = self.0.format().discriminator;
        match self.0.discriminator() {
            Some(dimension) => self.value(dimension, key),
            None if flags & Field::SIGNED != 0 => Scalar::Signed(width).literal(key),
            None => key.to_string(),
        }
    }

    fn value(&self, dimension: u8, key: u64) -> String {
        interest::describe_value(self.0, dimension, key)
    }
}
