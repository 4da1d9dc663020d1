//! The receiving side of one class: putting pieces together, and reliable messages in order.

use std::collections::BTreeMap;

use crate::Malformed;
use crate::message::{MAX_MESSAGE, PIECE_OVERHEAD};
use crate::reliable::{Place, WINDOW};
use crate::wire::PieceId;

/// The memory for pieces of a class that is never repaired. The oldest give way.
const UNRELIABLE_WINDOW: usize = 1 << 20;

#[derive(Default)]
pub struct Inbox {
    /// Each with whether it is the last.
    pieces: BTreeMap<Place, (Box<[u8]>, bool)>,
    cost: usize,
    /// The reliable message that is due.
    next: u64,
    /// Those before this will not be repaired.
    skip: u64,
}

impl Inbox {
    /// Keeps a piece. Returns false if there is no room: its packet must then not be acknowledged.
    pub fn insert(&mut self, id: PieceId, bytes: &[u8]) -> bool {
        while !id.class.is_reliable() && self.cost > UNRELIABLE_WINDOW {
            let oldest = self.pieces.keys().next().map_or(0, |(message, _)| *message);
            self.remove(oldest);
        }
        let key = (id.message, id.index);
        if id.message < self.next || self.pieces.contains_key(&key) {
            return true;
        }
        // The sender's window is smaller, but messages also wait here while delivery is paused.
        let has_room = self.cost < 2 * WINDOW || id.message == self.next;
        if has_room {
            self.cost += bytes.len() + PIECE_OVERHEAD;
            self.pieces.insert(key, (bytes.into(), id.is_last));
        }
        has_room
    }

    /// The messages of which it has any piece.
    pub fn messages(&self) -> usize {
        let mut last = None;
        self.pieces.keys().filter(|(message, _)| last.replace(*message) != Some(*message)).count()
    }

    pub fn skip(&mut self, before: u64) {
        self.skip = self.skip.max(before);
    }

    /// Takes out a message, if all its pieces are there.
    pub fn take(&mut self, message: u64) -> Result<Option<Vec<u8>>, Malformed> {
        let pieces = self.pieces.range((message, 0)..(message + 1, 0));
        let last = pieces.clone().next_back().filter(|(_, (_, is_last))| *is_last);
        if last.is_none_or(|((_, index), _)| pieces.count() != index + 1) {
            return Ok(None);
        }
        Some(self.remove(message)).filter(|it| it.len() <= MAX_MESSAGE).map(Some).ok_or(Malformed)
    }

    /// Takes out the next reliable message. Adds to `missed` for each that is skipped.
    pub fn pop(&mut self, missed: &mut u64) -> Option<Vec<u8>> {
        loop {
            let held = self.pieces.keys().next().map_or(u64::MAX, |(message, _)| *message);
            let next = held.min(self.skip).max(self.next);
            (*missed, self.next) = (missed.saturating_add(next - self.next), next);
            match self.take(next) {
                Ok(None) if next >= self.skip => return None,
                Ok(Some(message)) => {
                    self.next += 1;
                    return Some(message);
                }
                Ok(None) | Err(Malformed) => {
                    self.remove(next);
                    (*missed, self.next) = (missed.saturating_add(1), next + 1);
                }
            }
        }
    }

    /// Takes out what there is of a message.
    fn remove(&mut self, message: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (_, (piece, _)) in self.pieces.extract_if((message, 0)..(message + 1, 0), |_, _| true) {
            self.cost -= piece.len() + PIECE_OVERHEAD;
            bytes.extend_from_slice(&piece);
        }
        bytes
    }
}
