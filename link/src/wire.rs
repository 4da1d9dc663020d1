//! The numbers and frames of a packet.

use std::ops::RangeInclusive;

use crate::message::{Class, MAX_PIECES};

/// The longest packet. It fits a QUIC packet of 1,200 bytes, the least that a path must carry.
pub const MAX_PACKET: usize = 1150;
/// The most ranges in an acknowledgement.
pub const MAX_RANGES: usize = 24;

const PING: u64 = 0;
const ACK: u64 = 1;
const SKIP: u64 = 2;

/// A packet that breaks the protocol.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("a malformed packet")]
pub struct Malformed;

/// Writes a number in LEB128.
pub fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn put_all<const N: usize>(out: &mut Vec<u8>, numbers: [u64; N]) {
    numbers.into_iter().for_each(|number| put(out, number));
}

/// Reads a number of at most 56 bits, so that sums of a few cannot overflow.
pub fn get(input: &mut &[u8]) -> Result<u64, Malformed> {
    let mut number = 0;
    for shift in (0..56).step_by(7) {
        let byte = *input.split_off_first().ok_or(Malformed)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Malformed)
}

#[derive(Debug, Eq, PartialEq)]
pub enum Frame {
    /// Asks for an acknowledgement.
    Ping,
    Ack(Ack),
    /// No message of the class before this number will be sent again.
    Skip(Class, u64),
    /// Its bytes follow, as [`crate::history`] codes them.
    Piece(PieceId),
}

#[derive(Debug, Eq, PartialEq)]
pub struct Ack {
    /// When the newest packet arrived, in microseconds of the receiver's clock.
    pub arrival: u64,
    /// The microseconds from then until this was sent.
    pub delay: u64,
    /// Packet numbers, newest first. There is at least one range, and a gap between any two.
    pub ranges: Vec<RangeInclusive<u64>>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct PieceId {
    pub class: Class,
    /// Counts the messages of the class. The wire has it only where the receiver needs it.
    pub message: u64,
    pub index: usize,
    pub is_last: bool,
}

impl PieceId {
    pub fn is_whole(self) -> bool {
        self.index == 0 && self.is_last
    }
}

impl Frame {
    pub fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Ping => put(out, PING),
            Self::Ack(Ack { arrival, delay, ranges }) => {
                put_all(out, [ACK, *arrival, *delay, ranges.len() as u64]);
                let mut above = None;
                for range in ranges {
                    put(out, above.map_or(*range.end(), |above| above - range.end()));
                    put(out, range.end() - range.start());
                    above = Some(range.start());
                }
            }
            Self::Skip(class, before) => put_all(out, [SKIP, class.code() as u64, *before]),
            Self::Piece(id) => {
                let shape = if id.is_whole() { 0 } else { 1 + u64::from(id.is_last) };
                put(out, (id.class.code() as u64 + 1) << 2 | shape);
                if shape != 0 || id.class.is_reliable() {
                    put(out, id.message);
                }
                if shape != 0 {
                    put(out, id.index as u64);
                }
            }
        }
    }

    pub fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        match get(input)? {
            PING => Ok(Self::Ping),
            ACK => get_ack(input).map(Self::Ack),
            SKIP => {
                let class = Class::from_code(get(input)?).filter(|class| class.is_reliable());
                Ok(Self::Skip(class.ok_or(Malformed)?, get(input)?))
            }
            head if head & 3 == 3 => Err(Malformed),
            head => {
                let (class, shape) =
                    (Class::from_code((head >> 2) - 1).ok_or(Malformed)?, head & 3);
                let message = if shape != 0 || class.is_reliable() { get(input)? } else { 0 };
                let index = if shape != 0 { get(input)? } else { 0 };
                let id = PieceId { class, message, index: index as usize, is_last: shape != 1 };
                (index < MAX_PIECES as u64).then_some(Self::Piece(id)).ok_or(Malformed)
            }
        }
    }
}

fn get_ack(input: &mut &[u8]) -> Result<Ack, Malformed> {
    let (arrival, delay, count) = (get(input)?, get(input)?, get(input)?);
    if !(1..=MAX_RANGES as u64).contains(&count) {
        return Err(Malformed);
    }
    let mut ranges = Vec::<RangeInclusive<u64>>::new();
    for _ in 0..count {
        let end = match (ranges.last(), get(input)?) {
            (None, newest) => newest,
            (Some(above), gap) => above.start().checked_sub(gap).ok_or(Malformed)?,
        };
        ranges.push(end.checked_sub(get(input)?).ok_or(Malformed)?..=end);
    }
    Ok(Ack { arrival, delay, ranges })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_have_their_documented_bytes() {
        let piece = |class, message, index, is_last| {
            Frame::Piece(PieceId { class, message, index, is_last })
        };
        let ack = Ack { arrival: 300, delay: 2, ranges: vec![8..=9, 1..=5] };
        let pairs: [(Frame, &[u8]); 7] = [
            (Frame::Ping, &[0]),
            (Frame::Ack(ack), &[1, 0xac, 2, 2, 2, 9, 1, 3, 4]),
            (Frame::Skip(Class::Reliable(1), 7), &[2, 4, 7]),
            (piece(Class::BestEffort, 0, 0, true), &[8]),
            (piece(Class::Signalling, 5, 0, false), &[5, 5, 0]),
            (piece(Class::Control, 5, 0, true), &[12, 5]),
            (piece(Class::Reliable(0), 5, 3, true), &[18, 5, 3]),
        ];
        for (frame, bytes) in pairs {
            let mut written = Vec::new();
            frame.put(&mut written);
            assert_eq!(written, bytes);
            assert_eq!(Frame::get(&mut { bytes }), Ok(frame));
            assert_eq!(Frame::get(&mut &bytes[..bytes.len() - 1]), Err(Malformed));
        }
    }
}
