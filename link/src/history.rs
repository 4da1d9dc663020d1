//! Compression: each piece is coded against an earlier one that the receiver is known to have.
//!
//! Both ends write every piece into a ring, at a position that its packet states. The base is an
//! acknowledged piece, or one earlier in the same packet, so a lost packet spoils no other.

use foldhash::HashMap;

use crate::message::{MAX_PIECE, Record};
use crate::{Malformed, delta, wire};

/// Positions count these many bytes.
const UNIT: usize = 8;
/// The size of the ring, in units: 8 MiB.
const RING: u64 = 1 << 20;
/// The oldest base. The rest of the ring is for packets that overtake this one.
const REACH: u64 = RING / 4 * 3;

/// A piece that begins near the end runs on into spare room, so none is ever in two parts.
struct Ring(Vec<u8>);

impl Default for Ring {
    fn default() -> Self {
        Self(vec![0; RING as usize * UNIT + MAX_PIECE])
    }
}

impl Ring {
    fn span(position: u64, length: usize) -> std::ops::Range<usize> {
        let start = (position % RING) as usize * UNIT;
        start..start + length
    }
}

/// Where a piece that was sent is in the ring.
#[derive(Clone, Copy)]
pub struct Stored {
    position: u64,
    length: usize,
    /// [`Record::entity`] and [`Record::kind`].
    keys: [u64; 2],
}

#[derive(Default)]
pub struct Encoder {
    ring: Ring,
    position: u64,
    /// The position and length of the newest acknowledged piece with each key.
    bases: HashMap<u64, (u64, usize)>,
    /// The last piece of the packet that is being written.
    previous: Option<(u64, usize)>,
    swept: u64,
}

impl Encoder {
    /// Writes the position with which a packet begins.
    pub fn start_packet(&mut self, out: &mut Vec<u8>) {
        wire::put(out, self.position);
        self.previous = None;
        if self.position > self.swept + RING / 2 {
            self.swept = self.position;
            self.bases.retain(|_, (base, _)| self.position - *base < REACH);
        }
    }

    /// Writes a piece. It is in the packet only once it has been [stored](Self::store).
    pub fn encode(&self, bytes: &[u8], record: Record, out: &mut Vec<u8>) {
        wire::put(out, bytes.len() as u64);
        let start = out.len();
        let known = |key| self.bases.get(&key).filter(|(base, _)| self.position - base < REACH);
        let base = known(record.entity).or_else(|| known(record.kind)).or(self.previous.as_ref());
        if let Some(&(base, length)) = base {
            wire::put(out, self.position - base);
            delta::encode(bytes, &self.ring.0[Ring::span(base, length)], out);
            if out.len() - start <= bytes.len() {
                return;
            }
            out.truncate(start);
        }
        wire::put(out, 0);
        out.extend_from_slice(bytes);
    }

    pub fn store(&mut self, bytes: &[u8], record: Record) -> Stored {
        let (position, length) = (self.position, bytes.len());
        self.ring.0[Ring::span(position, length)].copy_from_slice(bytes);
        self.position += units(length);
        self.previous = Some((position, length));
        Stored { position, length, keys: [record.entity, record.kind] }
    }

    pub fn acknowledge(&mut self, Stored { position, length, keys }: Stored) {
        for key in keys {
            let base = self.bases.entry(key).or_insert((position, length));
            *base = (position, length).max(*base);
        }
    }
}

/// Even an empty piece takes one, so that no base is at a distance of 0.
fn units(length: usize) -> u64 {
    length.div_ceil(UNIT).max(1) as u64
}

#[derive(Default)]
pub struct Decoder {
    ring: Ring,
    position: u64,
    /// What is more than a ring before this has been overwritten.
    highest: u64,
}

impl Decoder {
    pub fn start_packet(&mut self, input: &mut &[u8]) -> Result<(), Malformed> {
        wire::get(input).map(|position| self.position = position)
    }

    /// `None` if so much has overtaken the packet that its base is gone.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<&[u8]>, Malformed> {
        let (length, distance) = (wire::get(input)?, wire::get(input)?);
        let length = usize::try_from(length).ok().filter(|it| *it <= MAX_PIECE).ok_or(Malformed)?;
        let base = self.position.checked_sub(distance).ok_or(Malformed)?;
        let (span, end) = (Ring::span(self.position, length), self.position + units(length));
        self.highest = self.highest.max(end);
        if base + RING < self.highest + units(MAX_PIECE) {
            return Ok(None);
        } else if distance == 0 {
            self.ring.0[span.clone()].copy_from_slice(input.split_off(..length).ok_or(Malformed)?);
        } else {
            self.ring.0.copy_within(Ring::span(base, length), span.start);
            delta::apply(&mut self.ring.0[span.clone()], input)?;
        }
        self.position = end;
        Ok(Some(&self.ring.0[span]))
    }
}
