//! What a session carries, and the pieces that it is cut into.

/// The most reliable classes.
pub const MAX_CLASSES: usize = 16;
/// The longest message: any IP packet, and a few bytes more.
pub const MAX_MESSAGE: usize = 65 << 10;
/// The longest piece. It fits a packet uncompressed.
pub const MAX_PIECE: usize = 1024;
/// The most records of a message that are compressed apart.
const MAX_RECORDS: usize = 64;
/// The most pieces of one message.
pub const MAX_PIECES: usize = MAX_RECORDS + 1 + MAX_MESSAGE / MAX_PIECE;
/// What a stored piece costs beyond its bytes, where memory is bounded.
pub const PIECE_OVERHEAD: usize = 96;

/// How a message is delivered. They are sent in this order of priority.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Class {
    /// AFSP, which repairs its own losses.
    Signalling,
    /// What the two ends of the link tell each other, reliably.
    Control,
    /// Once and in order. Its number is below [`MAX_CLASSES`].
    Reliable(u8),
    /// At most once.
    BestEffort,
}

impl Class {
    pub(crate) const COUNT: usize = 3 + MAX_CLASSES;

    /// Its number on the wire.
    pub(crate) fn code(self) -> usize {
        match self {
            Self::Signalling => 0,
            Self::BestEffort => 1,
            Self::Control => 2,
            Self::Reliable(number) => 3 + usize::from(number),
        }
    }

    pub(crate) fn from_code(code: u64) -> Option<Self> {
        match code {
            0 => Some(Self::Signalling),
            1 => Some(Self::BestEffort),
            2 => Some(Self::Control),
            _ => (code < Self::COUNT as u64).then(|| Self::Reliable(code as u8 - 3)),
        }
    }

    pub(crate) fn is_reliable(self) -> bool {
        matches!(self, Self::Control | Self::Reliable(_))
    }
}

/// A stretch of a message, with two hashes that say what it will resemble. Poor ones only make it
/// compress less.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// Where it ends.
    pub end: usize,
    /// The same in every record of this kind about one entity.
    pub entity: u64,
    /// The same in every record of this kind.
    pub kind: u64,
}

/// At most [`MAX_MESSAGE`] bytes, which arrive whole or not at all.
#[derive(Clone, Debug)]
pub struct Message {
    bytes: Vec<u8>,
    /// At least one. None is longer than [`MAX_PIECE`].
    pieces: Vec<Record>,
}

impl Message {
    /// A message that begins with `records`.
    ///
    /// # Panics
    ///
    /// If it is longer than [`MAX_MESSAGE`].
    pub fn new(bytes: Vec<u8>, records: &[Record]) -> Self {
        assert!(bytes.len() <= MAX_MESSAGE);
        let (mut pieces, mut start) = (Vec::with_capacity(records.len().max(1)), 0);
        let rest = Record { end: bytes.len(), entity: 0, kind: 0 };
        for record in records.iter().take(MAX_RECORDS).chain([&rest]) {
            let (end, mut entity, mut kind) =
                (record.end.min(bytes.len()), record.entity, record.kind);
            while start < end {
                start = end.min(start + MAX_PIECE);
                pieces.push(Record { end: start, entity, kind });
                (entity, kind) = (entity.wrapping_add(1), kind.wrapping_add(1));
            }
        }
        if pieces.is_empty() {
            pieces.push(rest);
        }
        Self { bytes, pieces }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn pieces(&self) -> usize {
        self.pieces.len()
    }

    pub(crate) fn piece(&self, index: usize) -> (&[u8], Record) {
        let start = index.checked_sub(1).map_or(0, |before| self.pieces[before].end);
        (&self.bytes[start..self.pieces[index].end], self.pieces[index])
    }

    /// About how much memory it takes.
    pub(crate) fn cost(&self) -> usize {
        self.bytes.len() + PIECE_OVERHEAD * self.pieces.len()
    }
}
