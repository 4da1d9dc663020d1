//! Messages that are kept for repair, cut into segments, and put together again.

use std::collections::BTreeMap;

use super::header::{PAYLOAD, Parts, Segment};
use super::message::MemberId;

/// With the longest header, a segment is still [unfragmented](super::header::UNFRAGMENTED).
const SEGMENT: usize = 1024;
/// The longest reliable message.
pub const MESSAGE: usize = 16 << 20;
/// About what a message, or a segment, takes in memory beside its bytes.
pub const OVERHEAD: usize = 384;

pub fn count(size: usize) -> u64 {
    size.div_ceil(SEGMENT).max(1) as u64
}

/// A whole message that owns its payload.
pub struct Stored {
    /// With no payload.
    pub parts: Parts<'static>,
    pub payload: Vec<u8>,
}

impl Stored {
    pub fn new(parts: &Parts, payload: Vec<u8>) -> Self {
        let Parts { header, position, former, time, tracking, .. } = *parts;
        Self {
            parts: Parts { former, time, tracking, ..Parts::new(header, position, &[]) },
            payload,
        }
    }

    pub fn cost(&self) -> usize {
        self.payload.len() + OVERHEAD
    }

    pub fn segments(&self) -> u64 {
        count(self.payload.len())
    }

    /// One datagram, which any release can read, unless that would be over `longest`.
    pub fn whole(&self, earlier: &[u8], longest: usize) -> Option<Vec<u8>> {
        let parts = Parts { payload: &self.payload, earlier, ..self.parts };
        (self.payload.len() <= PAYLOAD.min(longest))
            .then(|| parts.write())
            .filter(|datagram| datagram.len() <= longest)
    }

    pub fn segment(&self, index: u64, requester: Option<MemberId>) -> Vec<u8> {
        let payload = self.payload.chunks(SEGMENT).nth(index as usize).unwrap_or_default();
        let (size, requester) = (self.payload.len() as u32, requester.map(|id| id.0));
        let segment = Some(Segment { size, index: index as u16, requester });
        Parts { payload, segment, ..self.parts }.write()
    }
}

/// The segments of one message that have arrived.
#[derive(Default)]
pub struct Assembly {
    size: usize,
    segments: BTreeMap<u16, Box<[u8]>>,
}

impl Assembly {
    /// Whether a datagram is whole, or a segment that fits its own description.
    pub fn is_valid(parts: &Parts) -> bool {
        parts.segment.is_none_or(|Segment { size, index, .. }| {
            let (size, index) = (size as usize, usize::from(index));
            let length = size.saturating_sub(index * SEGMENT).min(SEGMENT);
            size <= MESSAGE && (index as u64) < count(size) && parts.payload.len() == length
        })
    }

    /// Takes in a datagram that [is valid](Self::is_valid). Gives the message once it is whole.
    pub fn insert(&mut self, parts: &Parts) -> Option<Stored> {
        let Some(Segment { size, index, .. }) = parts.segment else {
            *self = Self::default();
            return Some(Stored::new(parts, parts.payload.into()));
        };
        if self.size != size as usize {
            *self = Self { size: size as usize, ..Self::default() };
        }
        self.segments.insert(index, parts.payload.into());
        (self.segments.len() as u64 == count(self.size)).then(|| {
            Stored::new(parts, Vec::from_iter(std::mem::take(self).segments.into_values()).concat())
        })
    }

    pub fn cost(&self) -> usize {
        self.segments.len() * (SEGMENT + 64)
    }
}
