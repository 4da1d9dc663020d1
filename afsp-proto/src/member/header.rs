//! The content header, which the space `objects` reads. `docs/reference/library.md` specifies it.

use std::time::Duration;

use xxhash_rust::xxh64::xxh64;

use super::message::{Class, ObjectId};

/// The most coordinates in a position.
pub const COORDINATES: usize = 6;
/// The longest UDP payload in IPv4.
pub const DATAGRAM: usize = 65_507;
/// What fits in that beside the longest header.
pub const PAYLOAD: usize = DATAGRAM - SIZE - 2 * (PREFIX + 8 * COORDINATES) - PREFIX;

const VERSION: u8 = 1;
const SIZE: usize = 32;
/// The start of a record: two bytes of tag and two of length.
const PREFIX: usize = 4;

const POSITION: [u8; 2] = [1, 0];
const FORMER: [u8; 2] = [2, 0];
const BODY: [u8; 2] = [3, 0];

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
    pub sender: u32,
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

    /// A whole datagram. The positions and the payload must be within their limits.
    pub fn write(&self, position: &[f64], former: Option<&[f64]>, payload: &[u8]) -> Vec<u8> {
        let object = self.object.map_or(0, |ObjectId(id)| id);
        let spread = if object == 0 { self.sequence } else { object };
        let shard = (xxh64(&spread.to_be_bytes(), 0) >> 48) as u16;

        let mut out = Vec::with_capacity(160 + payload.len());
        out.extend([VERSION, self.kind as u8]);
        out.extend(shard.to_be_bytes());
        out.extend(self.class.0.to_be_bytes());
        out.extend(object.to_be_bytes());
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.sender.to_be_bytes());
        out.extend([u8::from(self.heartbeat != 0), 0]);
        out.extend(self.heartbeat.to_be_bytes());

        let prefix = |out: &mut Vec<u8>, tag: [u8; 2], length: usize| {
            out.extend(tag.into_iter().chain(((PREFIX + length) as u16).to_be_bytes()));
        };
        for (tag, place) in [(POSITION, position)].into_iter().chain(former.map(|it| (FORMER, it)))
        {
            prefix(&mut out, tag, size_of_val(place));
            out.extend(place.iter().flat_map(|coordinate| coordinate.to_be_bytes()));
        }
        prefix(&mut out, BODY, payload.len());
        out.extend_from_slice(payload);
        out
    }
}

/// A datagram that has been taken apart.
pub struct Parts<'a> {
    /// The fixed part.
    pub header: Header,
    position: &'a [[u8; 8]],
    /// The application's bytes.
    pub payload: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Takes a datagram apart, unless it is malformed or of another version.
    pub fn read(mut rest: &'a [u8]) -> Option<Self> {
        let kind = match take(&mut rest)? {
            [VERSION, 1, _, _] => Kind::Message,
            [VERSION, 2, _, _] => Kind::Removal,
            _ => return None,
        };
        let class = Class(u32::from_be_bytes(take(&mut rest)?));
        let object = Some(u64::from_be_bytes(take(&mut rest)?)).filter(|id| *id != 0).map(ObjectId);
        let sequence = u64::from_be_bytes(take(&mut rest)?);
        let sender = u32::from_be_bytes(take(&mut rest)?);
        // A kind of delivery that a later release adds is still received, with best effort.
        let [_delivery, _, heartbeat @ ..] = take::<4>(&mut rest)?;
        let heartbeat = u16::from_be_bytes(heartbeat);
        let header = Header { kind, class, object, sequence, sender, heartbeat };
        if kind == Kind::Removal && object.is_none() {
            return None;
        }

        let (POSITION, coordinates) = record(&mut rest)? else { return None };
        let (position, []) = coordinates.as_chunks() else { return None };
        let position = &position[..position.len().min(COORDINATES)];
        loop {
            if let (BODY, payload) = record(&mut rest)? {
                return Some(Self { header, position, payload });
            }
        }
    }

    /// The coordinates that it was sent with.
    pub fn position(&self) -> Vec<f64> {
        self.position.iter().copied().map(f64::from_be_bytes).collect()
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn record<'a>(rest: &mut &'a [u8]) -> Option<([u8; 2], &'a [u8])> {
    let (tag, length) = (take(rest)?, usize::from(u16::from_be_bytes(take(rest)?)));
    Some((tag, rest.split_off(..length.checked_sub(PREFIX)?)?))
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
        sender: 0x1122_3344,
        heartbeat: 1000,
    };

    fn example() -> Vec<u8> {
        HEADER.write(&[3.0, 4.0], Some(&[1.0, 2.0]), b"tank")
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
        assert_eq!((parts.position(), parts.payload), (vec![3.0, 4.0], &b"tank"[..]));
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
