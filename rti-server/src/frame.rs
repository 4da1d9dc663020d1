//! The frames of the session layer, and their sequence numbers.

/// Bytes in a header.
pub const HEADER: usize = 24;
/// Bytes in a frame that a client sends.
pub const MAX_FRAME: usize = 16 << 20;
/// Sequence numbers have 31 bits. With the top bit set, there is none.
pub const NO_SEQUENCE: u32 = 1 << 31;

/// The message types.
#[allow(missing_docs, reason = "the standard defines them")]
pub mod kind {
    pub const NEW_SESSION: u32 = 1;
    pub const NEW_SESSION_STATUS: u32 = 2;
    pub const HEARTBEAT: u32 = 3;
    pub const HEARTBEAT_RESPONSE: u32 = 4;
    /// The answer to either is the next number.
    pub const TERMINATE: u32 = 5;
    /// MAK's client has it. From others, 6 is a message that only a server sends.
    pub const OTHER_TERMINATE: u32 = 6;
    pub const RESUME: u32 = 10;
    pub const RESUME_STATUS: u32 = 11;
    pub const CALL: u32 = 20;
    pub const CALL_RESPONSE: u32 = 21;
    pub const CALLBACK: u32 = 22;
    pub const CALLBACK_RESPONSE: u32 = 23;
}

/// A header, apart from the frame's size.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Header {
    /// The sender's number for this frame.
    pub sequence: u32,
    /// The session's id.
    pub session: u64,
    /// The last call, callback or response that the sender has had.
    pub received: u32,
    /// One of [`kind`].
    pub kind: u32,
}

impl Header {
    /// Appends a frame, whose body `body` appends.
    pub fn put<T>(self, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&self.sequence.to_be_bytes());
        out.extend_from_slice(&self.session.to_be_bytes());
        out.extend_from_slice(&self.received.to_be_bytes());
        out.extend_from_slice(&self.kind.to_be_bytes());
        let outcome = body(out);
        let size = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&size.to_be_bytes());
        outcome
    }

    /// Whether it is a call, a callback or a response to one. Only those are sent again.
    pub fn is_hla(self) -> bool {
        self.kind >= kind::CALL
    }
}

/// The number at an index of some big-endian ones.
pub fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.as_chunks().0.get(index).copied().map(u32::from_be_bytes)
}

/// The header and the body of the first frame, once it is whole. It may have `limit` bytes.
pub fn first(bytes: &[u8], limit: usize) -> Result<Option<(Header, &[u8])>, String> {
    let Some(size) = word(bytes, 0).map(|size| size as usize) else { return Ok(None) };
    if !(HEADER..=limit).contains(&size) {
        return Err(format!("a frame has {size} bytes, and may have {HEADER} to {limit}"));
    }
    let read = || {
        let session = u64::from(word(bytes, 2)?) << 32 | u64::from(word(bytes, 3)?);
        let (sequence, received, kind) = (word(bytes, 1)?, word(bytes, 4)?, word(bytes, 5)?);
        Some((Header { sequence, session, received, kind }, bytes.get(HEADER..size)?))
    };
    Ok(read())
}

/// The sequence number that follows one.
pub fn next(sequence: u32) -> u32 {
    sequence.wrapping_add(1) % NO_SEQUENCE
}

/// Whether `a` comes after `b`, in numbers that wrap. Any comes after none.
pub fn is_after(a: u32, b: u32) -> bool {
    a < NO_SEQUENCE
        && (b >= NO_SEQUENCE || (1..NO_SEQUENCE / 2).contains(&(a.wrapping_sub(b) % NO_SEQUENCE)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_wrap_at_31_bits() {
        let last = NO_SEQUENCE - 1;
        assert_eq!(next(last), 0);
        assert!(is_after(0, last) && is_after(5, 4) && is_after(0, NO_SEQUENCE));
        assert!(!is_after(last, 0) && !is_after(4, 4) && !is_after(NO_SEQUENCE, 4));
    }
}
