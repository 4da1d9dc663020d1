//! The entries of a summary: each says enough of one message to test it against a filter.
//!
//! Coordinates are exact. With any doubt a receiver would wait for a repair that routers filter out.

use super::header::{Header, Kind, get, put};
use super::message::{Class, MemberId, ObjectId};
use super::position::Position;
use super::segments;

/// The most bytes that one entry takes.
pub const LONGEST: usize = 160;
/// Numbers and clocks stay below this, so that no sum of them overflows.
pub const NUMBERS: u64 = 1 << 56;

// Each says that a field follows. Without it, the field is as the entry before implies.
const NUMBER: u8 = 1;
const CLASS: u8 = 2;
const OBJECT: u8 = 4;
const SEQUENCE: u8 = 8;
const POSITION: u8 = 16;
const FORMER: u8 = 32;
const SHAPE: u8 = 64;
const DEADLINE: u8 = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub number: u64,
    /// How many numbers it takes.
    pub segments: u64,
    pub header: Header,
    pub position: Position,
    pub former: Option<Position>,
    /// Whether another entry for its object is sure to follow.
    pub is_changing: bool,
    /// In milliseconds of the sender's clock.
    pub deadline: Option<u64>,
}

impl Entry {
    pub fn new(number: u64, header: Header, position: Position) -> Self {
        let (former, is_changing, deadline) = Default::default();
        Self { number, segments: 1, header, position, former, is_changing, deadline }
    }

    /// What the first entry is coded against.
    fn zero(sender: MemberId) -> Self {
        let (kind, class) = (Kind::Message, Class(0));
        let header = Header { kind, class, object: None, sequence: 0, sender, heartbeat: 0 };
        Self::new(0, header, Position::default())
    }

    pub fn end(&self) -> u64 {
        self.number + self.segments
    }

    fn object(&self) -> u64 {
        self.header.object.map_or(0, |id| id.0)
    }

    fn shape(&self) -> u64 {
        (self.segments - 1) << 2
            | u64::from(self.is_changing) << 1
            | u64::from(self.header.is_removal())
    }

    fn read(&self, input: &mut &[u8]) -> Option<Self> {
        let flags: u8 = get(input)?;
        let has = |flag| flags & flag != 0;
        let mut number = |flag, old: u64| match has(flag) {
            true => get(input).map(|step| old.wrapping_add_signed(step)),
            false => Some(old),
        };
        let first = number(NUMBER, self.end())?;
        let class = Class(number(CLASS, self.header.class.0.into())?.try_into().ok()?);
        let object = Some(number(OBJECT, self.object())?).filter(|id| *id != 0).map(ObjectId);
        let sequence = number(SEQUENCE, self.header.sequence.wrapping_add(1))?;
        let shape = number(SHAPE, self.shape())?;
        let deadline = Some(number(DEADLINE, self.deadline.unwrap_or(0))?).filter(|it| *it != 0);
        let position =
            if has(POSITION) { get_position(input, &self.position)? } else { self.position };
        let former = if has(FORMER) { Some(get_position(input, &position)?) } else { None };

        let kind = if shape & 1 == 0 { Kind::Message } else { Kind::Removal };
        let header = Header { kind, class, object, sequence, ..self.header };
        let (segments, is_changing) = ((shape >> 2) + 1, shape & 2 != 0);
        let is_sound = first < NUMBERS && segments <= segments::count(segments::MESSAGE);
        let entry =
            Self { number: first, segments, header, position, former, is_changing, deadline };
        is_sound.then_some(entry)
    }
}

#[derive(Default)]
pub struct Encoder {
    pub bytes: Vec<u8>,
    last: Option<Entry>,
}

impl Encoder {
    pub fn push(&mut self, entry: Entry) {
        let old = self.last.replace(entry).unwrap_or(Entry::zero(entry.header.sender));
        let (start, out) = (self.bytes.len(), &mut self.bytes);
        out.push(0);
        for (flag, old, new) in [
            (NUMBER, old.end(), entry.number),
            (CLASS, old.header.class.0.into(), entry.header.class.0.into()),
            (OBJECT, old.object(), entry.object()),
            (SEQUENCE, old.header.sequence.wrapping_add(1), entry.header.sequence),
            (SHAPE, old.shape(), entry.shape()),
            (DEADLINE, old.deadline.unwrap_or(0), entry.deadline.unwrap_or(0)),
        ] {
            if old != new {
                out[start] |= flag;
                put(out, &new.wrapping_sub(old).cast_signed());
            }
        }
        if entry.position != old.position {
            out[start] |= POSITION;
            put_position(out, &entry.position, &old.position);
        }
        if let Some(former) = &entry.former {
            out[start] |= FORMER;
            put_position(out, former, &entry.position);
        }
    }
}

/// All the entries, unless any is malformed.
pub fn decode(mut input: &[u8], sender: MemberId) -> Option<Vec<Entry>> {
    let (mut entries, zero) = (Vec::new(), Entry::zero(sender));
    while !input.is_empty() {
        entries.push(entries.last().unwrap_or(&zero).read(&mut input)?);
    }
    Some(entries)
}

/// Each coordinate is its exclusive or with the base's, less the zero bytes at both ends.
fn put_position(out: &mut Vec<u8>, position: &Position, base: &Position) {
    out.push(position.len() as u8);
    for (coordinate, base) in position.iter().zip(base.bits()) {
        let change = coordinate.to_bits() ^ base;
        let start = change.leading_zeros() as usize / 8;
        let end = start.max(8 - change.trailing_zeros() as usize / 8);
        out.push((start << 4 | end) as u8);
        out.extend(&change.to_be_bytes()[start..end]);
    }
}

fn get_position(input: &mut &[u8], base: &Position) -> Option<Position> {
    let (len, bases) = (usize::from(get::<u8>(input)?), base.bits());
    let coordinate = |base: &u64| {
        let (ends, mut change) = (usize::from(get::<u8>(input)?), [0; 8]);
        let middle = change.get_mut(ends >> 4..ends & 15)?;
        middle.copy_from_slice(input.split_off(..middle.len())?);
        Some(f64::from_bits(u64::from_be_bytes(change) ^ base))
    };
    bases.get(..len)?.iter().map(coordinate).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn entries_read_back_to_the_bit_and_are_never_too_long() {
        let random = &mut ChaCha8Rng::seed_from_u64(1);
        let any = |random: &mut ChaCha8Rng| match random.random_range(0..4) {
            0 => random.random_range(0..3),
            1 => random.random::<u64>() << random.random_range(0..64),
            _ => random.random(),
        };
        let position = |random: &mut ChaCha8Rng| -> Position {
            (0..random.random_range(0..9)).map(|_| f64::from_bits(any(random))).collect()
        };
        let (mut encoder, mut entries) = (Encoder::default(), Vec::new());
        for _ in 0..20_000 {
            let header = Header {
                kind: if random.random() { Kind::Message } else { Kind::Removal },
                class: Class(any(random) as u32),
                object: Some(ObjectId(any(random))).filter(|id| id.0 != 0),
                sequence: any(random),
                ..Entry::zero(MemberId(3)).header
            };
            entries.push(Entry {
                segments: 1 + any(random) % 16_384,
                former: random.random::<bool>().then(|| position(random)),
                is_changing: random.random(),
                deadline: Some(any(random) % NUMBERS).filter(|it| *it != 0),
                ..Entry::new(any(random) % NUMBERS, header, position(random))
            });
            let before = encoder.bytes.len();
            encoder.push(entries[entries.len() - 1]);
            assert!(encoder.bytes.len() - before <= LONGEST);
        }
        assert!(decode(&encoder.bytes, MemberId(3)) == Some(entries));
    }
}
