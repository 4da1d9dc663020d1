//! What crosses a connection between a member and a distributor.

use std::io;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// How each end begins. TLS, and so a link, never does so.
pub(crate) const MAGIC: [u8; 4] = *b"AFSP";
const VERSION: u8 = 1;
/// The longest payload that a member sends: that of UDP in IPv4.
pub const MAX_PAYLOAD: usize = 65_507;
/// The longest frame, without its length.
pub const MAX_FRAME: usize = 65_600;

/// What a member sends first, in the clear.
pub(crate) type Preamble = [u8; 10];

pub(crate) fn preamble(key: Option<u32>) -> Preamble {
    let ([a, b, c, d], [e, f, g, h]) = (MAGIC, key.unwrap_or(0).to_be_bytes());
    [a, b, c, d, VERSION, key.is_some().into(), e, f, g, h]
}

/// The id of the member's key.
pub(crate) fn read_preamble(
    [_, _, _, _, version, has_key, id @ ..]: Preamble,
) -> Result<Option<u32>, Denial> {
    match version {
        VERSION => Ok((has_key != 0).then_some(u32::from_be_bytes(id))),
        _ => Err(Denial::Version),
    }
}

/// Why a distributor goes no further than the preamble, in words for the member.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("it has another version of the protocol")]
    Version = 1,
    #[error("it has keys, and this member has none")]
    NeedsKey = 2,
    #[error("it has no keys, and this member has one")]
    HasNoKeys = 3,
    #[error("its key file does not have this member's key")]
    UnknownKey = 4,
}

impl Denial {
    /// `None` for a code that is not known.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Version, Self::NeedsKey, Self::HasNoKeys, Self::UnknownKey]
            .into_iter()
            .find(|denial| *denial as u8 == code)
    }
}

/// A distributor, as others tell of it.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Listing {
    /// Its label for discovery.
    pub qualifier: String,
    /// A host and a port.
    pub contact: String,
}

/// The start of a frame. The rest is its body.
#[derive(Debug, Deserialize, Eq, PartialEq, Serialize)]
pub enum Head {
    /// A member's first frame.
    Hello {
        /// The one that it sends to and receives.
        channel: SocketAddr,
    },
    /// The answer.
    Welcome {
        /// The member's address in AFSP: where the distributor sees it.
        address: SocketAddr,
        /// The distributor's own label.
        qualifier: String,
        /// The others in the network.
        others: Vec<Listing>,
    },
    /// Why the distributor ends the connection.
    Close(String),
    /// The body is an AFSP message.
    Signalling,
    /// The body is a payload for the channel.
    Send,
    /// The body is a payload that the member has asked for.
    Deliver {
        /// Who sent it.
        source: SocketAddr,
    },
    /// It draws a Pong.
    Ping,
    /// The answer.
    Pong,
    /// The other distributors in the network, when those change.
    Others(Vec<Listing>),
}

impl Head {
    /// Appends a frame.
    pub fn put(&self, body: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; 4]);
        *out = postcard::to_extend(self, std::mem::take(out)).expect("a vector has room");
        out.extend_from_slice(body);
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }

    /// A frame.
    pub fn frame(&self, body: &[u8]) -> Vec<u8> {
        let mut frame = Vec::with_capacity(32 + body.len());
        self.put(body, &mut frame);
        frame
    }
}

/// An error for a peer that breaks the protocol.
pub(crate) fn violation(text: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, text.into())
}

/// Takes a frame off `input`, if all of one is there. One that is too long fails at its length.
pub fn take_frame<'a>(input: &mut &'a [u8]) -> io::Result<Option<(Head, &'a [u8])>> {
    let Some((length, rest)) = input.split_first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(*length) as usize;
    if length > MAX_FRAME {
        return Err(violation(format!("a frame has {length} bytes, and the limit is {MAX_FRAME}")));
    }
    let Some((frame, rest)) = rest.split_at_checked(length) else { return Ok(None) };
    *input = rest;
    postcard::take_from_bytes(frame).map(Some).map_err(|_| violation("a frame cannot be decoded"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_as_the_manual_has_them() {
        let (channel, source) = ("239.1.2.3:3000".parse().unwrap(), "10.0.0.9:80".parse().unwrap());
        let others = vec![Listing { qualifier: "e".into(), contact: "h:1".into() }];
        let cases: [(Head, &[u8], &[u8]); 9] = [
            (Head::Hello { channel }, b"", &[0, 0, 239, 1, 2, 3, 0xb8, 0x17]),
            (
                Head::Welcome { address: source, qualifier: "w".into(), others: others.clone() },
                b"",
                b"\x01\0\x0a\0\0\x09\x50\x01w\x01\x01e\x03h:1",
            ),
            (Head::Close("no".into()), b"", b"\x02\x02no"),
            (Head::Signalling, b"ab", b"\x03ab"),
            (Head::Send, b"ab", b"\x04ab"),
            (Head::Deliver { source }, b"ab", b"\x05\0\x0a\0\0\x09\x50ab"),
            (Head::Ping, b"", &[6]),
            (Head::Pong, b"", &[7]),
            (Head::Others(others), b"", b"\x08\x01\x01e\x03h:1"),
        ];
        for (head, body, bytes) in cases {
            let frame = head.frame(body);
            assert_eq!(frame, [&[0, 0, 0, bytes.len() as u8], bytes].concat());
            assert!((0..frame.len()).all(|cut| matches!(take_frame(&mut &frame[..cut]), Ok(None))));
            assert_eq!(take_frame(&mut &frame[..]).unwrap(), Some((head, body)));
        }
    }

    #[test]
    fn the_longest_payload_fits_a_frame() {
        let source = "[2001:db8::1]:65535".parse().unwrap();
        let frame = Head::Deliver { source }.frame(&[0; 65_527]);
        assert!(take_frame(&mut &frame[..]).unwrap().is_some());
    }
}
