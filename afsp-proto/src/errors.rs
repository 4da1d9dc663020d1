//! Error types.

use std::fmt;

use interest::text::printable;
use serde::Serialize;

use crate::wire::{Malformed, Wire, wire_struct};

/// Why a message was dropped.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each has its message")]
pub enum Rejection {
    #[error("it is not a well-formed AFSP message")]
    Malformed,
    #[error("it is of another version of AFSP")]
    Version,
    #[error("it is not signed, and keys are required here")]
    Unsigned,
    #[error("it is signed, and authentication is off here")]
    Signed,
    #[error("it is signed with a key whose id is not in the key file")]
    UnknownKey,
    #[error("its signature is wrong: the secrets for its key id differ, or it was altered")]
    WrongSecret,
    #[error("it claims to be from a router, but is signed with a host's key")]
    WrongRole,
    #[error("it comes from another address than the one it states, as through NAT")]
    WrongSource,
    #[error("it is a duplicate, or belongs to another session")]
    Replayed,
    #[error("its sender is over the limit on messages a second")]
    TooFast,
    #[error("the limit on neighbours has been reached")]
    TooManyNeighbours,
    #[error("its sender has stated more than the limits allow")]
    TooMuchState,
    #[error("it shows that the two ends had drifted apart")]
    Diverged,
}

impl From<Malformed> for Rejection {
    fn from(Malformed: Malformed) -> Self {
        Self::Malformed
    }
}

/// Why a router refused a subscription or advertisement.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Refusal {
    /// The cause, for programs.
    pub reason: Reason,
    /// The cause, for people.
    pub text: String,
}
wire_struct!(Refusal { reason, text });

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.text))
    }
}

impl std::error::Error for Refusal {}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Reason {
    /// One that this release does not know.
    Other = 0,
    /// The two ends have different content spaces for the channel.
    Space = 1,
    /// The key may not use the channel.
    Channel = 2,
    /// A box reaches outside the key's region.
    Region = 3,
    /// There are more boxes than the key or the router allows.
    Boxes = 4,
    /// The key may not exclude.
    Exclusion = 5,
}

impl Wire for Reason {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        let code = u8::get(input)?;
        let known = [Self::Space, Self::Channel, Self::Region, Self::Boxes, Self::Exclusion];
        Ok(known.into_iter().find(|reason| *reason as u8 == code).unwrap_or(Self::Other))
    }
}

/// Something is longer or more numerous than AFSP carries.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{what} may be at most {limit}")]
pub struct OverLimit {
    what: &'static str,
    limit: usize,
}

impl OverLimit {
    pub(crate) fn check(what: &'static str, amount: usize, limit: usize) -> Result<(), Self> {
        if amount <= limit { Ok(()) } else { Err(Self { what, limit }) }
    }
}
