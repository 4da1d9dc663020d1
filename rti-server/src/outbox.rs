//! What a session sends. It is kept until the client has it, for the case that the session resumes.

use crate::frame::{self, HEADER, Header, NO_SEQUENCE, is_after};

/// Bytes that are kept once they are written. It is more than two sockets' buffers hold.
const HISTORY: usize = 16 << 20;

/// The frames lie end to end, so that one write takes many.
pub struct Outbox {
    session: u64,
    /// The last call or callback response that has been acted on.
    pub received: u32,
    bytes: Vec<u8>,
    /// Where the oldest frame that is kept begins.
    start: usize,
    written: usize,
    last: u32,
    /// The last callback or call response that is no longer kept.
    forgotten: u32,
}

impl Outbox {
    /// The first frame is number 1, as MAK's client expects.
    pub fn new(session: u64) -> Self {
        let (received, forgotten) = (NO_SEQUENCE, NO_SEQUENCE);
        Self { session, received, bytes: Vec::new(), start: 0, written: 0, last: 0, forgotten }
    }

    /// Adds a frame, and gives its sequence number.
    pub fn push(&mut self, kind: u32, body: impl FnOnce(&mut Vec<u8>)) -> u32 {
        self.last = frame::next(self.last);
        let Self { session, received, last: sequence, .. } = *self;
        Header { sequence, session, received, kind }.put(&mut self.bytes, body);
        sequence
    }

    pub fn unwritten(&self) -> &[u8] {
        &self.bytes[self.written..]
    }

    pub fn advance(&mut self, written: usize) {
        self.written += written;
        self.acknowledge(NO_SEQUENCE);
    }

    /// Forgets the frames up to a number, and those for which there is no room.
    pub fn acknowledge(&mut self, sequence: u32) {
        while let Ok(Some((header, body))) =
            frame::first(&self.bytes[self.start..self.written], usize::MAX)
            && (!is_after(header.sequence, sequence) || self.written - self.start > HISTORY)
        {
            self.start += HEADER + body.len();
            if header.is_hla() {
                self.forgotten = header.sequence;
            }
        }
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..self.start);
            self.written -= std::mem::take(&mut self.start);
        }
    }

    /// Makes ready to write again all that follows a number. It gives false if some of that is gone.
    pub fn rewind(&mut self, sequence: u32) -> bool {
        if is_after(self.forgotten, sequence) || is_after(sequence, self.last) {
            return false;
        }
        let (mut rest, mut again) = (&self.bytes[self.start..], Vec::new());
        while let Ok(Some((header, body))) = frame::first(rest, usize::MAX) {
            let whole;
            (whole, rest) = rest.split_at(HEADER + body.len());
            if header.is_hla() && is_after(header.sequence, sequence) {
                again.extend_from_slice(whole);
            }
        }
        (self.bytes, self.start, self.written, self.forgotten) = (again, 0, 0, sequence);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::kind;

    #[test]
    fn a_client_that_acknowledges_nothing_costs_bounded_memory() {
        let mut outbox = Outbox::new(1);
        for _ in 0..100 {
            outbox.push(kind::CALLBACK, |out| out.extend_from_slice(&vec![0; (1 << 20) - HEADER]));
            outbox.advance(outbox.unwritten().len());
            assert!(outbox.bytes.len() <= 2 * HISTORY);
        }
        assert!(!outbox.rewind(NO_SEQUENCE) && !outbox.rewind(83) && !outbox.rewind(101));
        assert!(outbox.rewind(84));
        assert_eq!(outbox.unwritten().len(), HISTORY);
    }
}
