//! The content header, which the space `objects` reads. `docs/reference/library.md` specifies it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use super::message::{Class, MemberId, ObjectId};
use super::position::Position;

/// The longest UDP payload in IPv4.
pub const DATAGRAM: usize = 65_507;
/// The longest that crosses any IPv6 path in one piece.
pub const UNFRAGMENTED: usize = 1232;
/// What fits in a [`DATAGRAM`] beside the longest header, if that has no extension.
pub const PAYLOAD: usize = DATAGRAM - SIZE - 2 * (PREFIX + 8 * Position::MAX) - PREFIX;

pub(super) const VERSION: u8 = 1;
const SIZE: usize = 32;
/// The start of a record: two bytes of tag and two of length.
pub(super) const PREFIX: usize = 4;
/// What is added to the kind of a segment, so that a release that knows none drops it.
const SEGMENTED: u8 = 2;

const POSITION: [u8; 2] = [1, 0];
const FORMER: [u8; 2] = [2, 0];
const BODY: [u8; 2] = [3, 0];
const TIME: [u8; 2] = [3, 1];
const NUMBER: [u8; 2] = [3, 2];
const VERSIONS: [u8; 2] = [3, 3];
const SEGMENT: [u8; 2] = [3, 4];
const EARLIER: [u8; 2] = [3, 5];

/// What a datagram is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    /// An update or an interaction.
    Message = 1,
    /// The end of an object.
    Removal = 2,
}

/// The fixed part.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Header {
    /// What the datagram is.
    pub kind: Kind,
    /// Its class.
    pub class: Class,
    /// Its object, unless it is an interaction.
    pub object: Option<ObjectId>,
    /// Counts the sender's messages. A heartbeat has the number of the update that it repeats.
    pub sequence: u64,
    /// Drawn at each join, so that a new run's sequence is not taken for an old one.
    pub sender: MemberId,
    /// Milliseconds between heartbeats, or 0 for none.
    pub heartbeat: u16,
}

impl Header {
    /// Whether it ends its object.
    pub fn is_removal(&self) -> bool {
        self.kind == Kind::Removal
    }

    /// The time between heartbeats, if there are any.
    pub fn interval(&self) -> Option<Duration> {
        (self.heartbeat != 0).then(|| Duration::from_millis(self.heartbeat.into()))
    }

    /// The dimension `shard`.
    pub fn shard(&self) -> u16 {
        let spread = self.object.map_or(self.sequence, |ObjectId(id)| id);
        (xxh64(&spread.to_be_bytes(), 0) >> 48) as u16
    }

    /// Starts a datagram, with these bytes for its kind and its delivery.
    pub(super) fn write(&self, kind: u8, delivery: u8, capacity: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(capacity);
        out.extend([VERSION, kind]);
        out.extend(self.shard().to_be_bytes());
        out.extend(self.class.0.to_be_bytes());
        out.extend(self.object.map_or(0, |ObjectId(id)| id).to_be_bytes());
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.sender.0.to_be_bytes());
        out.extend([delivery, 0]);
        out.extend(self.heartbeat.to_be_bytes());
        out
    }

    /// Reads all but the kind, which it gives as a byte.
    pub(super) fn read(rest: &mut &[u8]) -> Option<(u8, Self)> {
        let [VERSION, kind, _, _] = take(rest)? else { return None };
        let class = Class(u32::from_be_bytes(take(rest)?));
        let object = Some(u64::from_be_bytes(take(rest)?)).filter(|id| *id != 0).map(ObjectId);
        let sequence = u64::from_be_bytes(take(rest)?);
        let sender = MemberId(u32::from_be_bytes(take(rest)?));
        // The extensions tell the delivery. With none that is known, it is best effort.
        let [_delivery, _, heartbeat @ ..] = take::<4>(rest)?;
        let heartbeat = u16::from_be_bytes(heartbeat);
        Some((kind, Self { kind: Kind::Message, class, object, sequence, sender, heartbeat }))
    }
}

/// What lets a receiver notice a loss.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Tracking {
    /// It is reliable, and its first segment has this number in its stream.
    Number(u64),
    /// It is of an object that has a state.
    Versions(Versions),
}

/// Sequences of an object's messages, when a datagram was sent.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Versions {
    /// That of its state.
    pub state: u64,
    /// That of its latest message, whose position the datagram has.
    pub latest: u64,
}

/// Says that the payload is one piece of a message.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Segment {
    /// The bytes of the whole.
    pub size: u32,
    /// Which piece, from 0.
    pub index: u16,
    /// Who asked for it, if it is a repair.
    pub requester: Option<u32>,
}

/// A message, a removal, or a segment of either.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parts<'a> {
    /// The fixed part.
    pub header: Header,
    /// Where it is.
    pub position: Position,
    /// Where its object was before.
    pub former: Option<Position>,
    /// When it was sent, in microseconds since 1970.
    pub time: Option<u64>,
    /// `None` for plain best effort.
    pub tracking: Option<Tracking>,
    /// `None` if it is whole.
    pub segment: Option<Segment>,
    /// Entries for the reliable messages just before it.
    pub earlier: &'a [u8],
    /// The application's bytes.
    pub payload: &'a [u8],
}

impl<'a> Parts<'a> {
    /// With no extension.
    pub fn new(header: Header, position: Position, payload: &'a [u8]) -> Self {
        let (former, time, tracking, segment) = Default::default();
        Self { header, position, former, time, tracking, segment, earlier: &[], payload }
    }

    /// The datagram. The payload must be no longer than [`PAYLOAD`].
    pub fn write(&self) -> Vec<u8> {
        let kind = self.header.kind as u8 + if self.segment.is_some() { SEGMENTED } else { 0 };
        let delivery = match self.tracking {
            Some(Tracking::Versions(it)) if it.state == self.header.sequence => 2,
            Some(Tracking::Number(_)) => 3,
            _ => u8::from(self.header.heartbeat != 0),
        };
        let capacity = 200 + self.earlier.len() + self.payload.len();
        let out = &mut self.header.write(kind, delivery, capacity);
        for (tag, place) in [(POSITION, Some(self.position)), (FORMER, self.former)] {
            let Some(place) = place else { continue };
            put_record(out, tag, |out| out.extend(place.iter().flat_map(|it| it.to_be_bytes())));
        }
        let fits = out.len() + 2 * PREFIX + size_of::<u64>() + self.payload.len() <= DATAGRAM;
        if let Some(time) = self.time.filter(|_| fits) {
            put_record(out, TIME, |out| out.extend(time.to_be_bytes()));
        }
        match &self.tracking {
            Some(Tracking::Number(number)) => put_record(out, NUMBER, |out| put(out, number)),
            Some(Tracking::Versions(it)) => put_record(out, VERSIONS, |out| put(out, it)),
            None => {}
        }
        if let Some(segment) = &self.segment {
            put_record(out, SEGMENT, |out| put(out, segment));
        }
        if !self.earlier.is_empty() {
            put_record(out, EARLIER, |out| out.extend_from_slice(self.earlier));
        }
        put_record(out, BODY, |out| out.extend_from_slice(self.payload));
        std::mem::take(out)
    }

    /// Takes a datagram apart, unless it is malformed, or of another version or kind.
    pub fn read(mut rest: &'a [u8]) -> Option<Self> {
        let (code @ 1..=4, mut header) = Header::read(&mut rest)? else { return None };
        if code % 2 == 0 {
            header.kind = header.object.map(|_| Kind::Removal)?;
        }
        let (POSITION, position) = record(&mut rest)? else { return None };
        let mut parts = Self::new(header, Position::read(position)?, &[]);
        loop {
            let (tag, mut body) = record(&mut rest)?;
            match tag {
                FORMER => parts.former = Position::read(body),
                TIME => parts.time = take(&mut body).map(u64::from_be_bytes),
                NUMBER => parts.tracking = get(&mut body).map(Tracking::Number),
                VERSIONS => parts.tracking = get(&mut body).map(Tracking::Versions),
                SEGMENT => parts.segment = get(&mut body),
                EARLIER => parts.earlier = body,
                BODY => {
                    let is_whole = code <= SEGMENTED;
                    parts.payload = body;
                    return (is_whole == parts.segment.is_none()).then_some(parts);
                }
                _ => {}
            }
        }
    }
}

/// Appends a value in the encoding of the crate postcard: numbers are LEB128.
pub(super) fn put(out: &mut Vec<u8>, value: &impl Serialize) {
    *out = postcard::to_extend(value, std::mem::take(out)).expect("a `Vec` has room");
}

pub(super) fn get<'a, T: Deserialize<'a>>(rest: &mut &'a [u8]) -> Option<T> {
    let value;
    (value, *rest) = postcard::take_from_bytes(rest).ok()?;
    Some(value)
}

pub(super) fn put_record(out: &mut Vec<u8>, tag: [u8; 2], body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([tag, [0; 2]].as_flattened());
    body(out);
    let length = (out.len() - start) as u16;
    out[start + 2..start + PREFIX].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn record<'a>(rest: &mut &'a [u8]) -> Option<([u8; 2], &'a [u8])> {
    let (tag, length) = (take(rest)?, usize::from(u16::from_be_bytes(take(rest)?)));
    Some((tag, rest.split_off(..length.checked_sub(PREFIX)?)?))
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use interest::{Filter, Space};

    use super::*;

    const HEADER: Header = Header {
        kind: Kind::Message,
        class: Class(7),
        object: Some(ObjectId(42)),
        sequence: 2,
        sender: MemberId(0x1122_3344),
        heartbeat: 1000,
    };

    fn example() -> Vec<u8> {
        let [former, position] = [[1.0, 2.0], [3.0, 4.0]].map(|it| Position::new(&it));
        Parts { former: Some(former), ..Parts::new(HEADER, position, b"tank") }.write()
    }

    #[test]
    fn the_manual_has_the_bytes_and_the_fingerprint() {
        let manual = include_str!("../../../docs/reference/library.md");
        let block = manual.split("```hex").nth(1).unwrap().split("```").next().unwrap();
        let digits = block.lines().flat_map(|line| line.split('#').next().unwrap().split(' '));
        assert_eq!(hex::encode(example()), String::from_iter(digits));
        let fingerprint = Space::load("objects").unwrap().fingerprint().to_string();
        assert!(manual.contains(&fingerprint), "{fingerprint}");

        let bytes = example();
        let parts = Parts::read(&bytes).unwrap();
        assert_eq!(parts.header, HEADER);
        assert_eq!((&*parts.position, parts.payload), (&[3.0, 4.0][..], &b"tank"[..]));
    }

    #[test]
    fn the_space_reads_both_positions_and_never_the_payload() {
        let space = Space::load("objects").unwrap();
        let passes = |text| Filter::parse(text, &space).unwrap().matches(&space, &example());
        assert!(passes("class = 7 and object = 42 and x = 3 and y = 4 and z = 9"));
        assert!(passes("x = 1 and y = 2"));
        assert!(!passes("x = 1 and y = 4 or class = 8 or object = 41"));
    }

    #[test]
    fn a_datagram_that_is_cut_short_is_unreadable() {
        let bytes = example();
        assert!((0..bytes.len()).all(|length| Parts::read(&bytes[..length]).is_none()));
    }

    #[test]
    fn extensions_are_skipped_and_other_versions_are_not_read() {
        let mut bytes = example();
        bytes[28] = 9;
        bytes.splice(52..52, [3, 77, 0, 6, 1, 2]);
        assert_eq!(Parts::read(&bytes).unwrap().payload, b"tank");
        bytes[0] = 2;
        assert!(Parts::read(&bytes).is_none());
    }
}
