//! Why a call on a member failed.

use std::io;

use interest::Diagnostic;

use crate::host::Status;
use crate::{OverLimit, Refusal};

/// Why a call on a member failed. A call that fails has changed nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is wrong, or does not suit what was declared before.
    #[error("{0}")]
    Invalid(String),
    /// It would go past a limit.
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    /// A router refused the subscriptions or publications.
    #[error("a router refused it: {0}")]
    Refused(Refusal),
    /// They did not come into force in the time given, and stand like this.
    #[error("it is not in force: {}", delay(.0))]
    TimedOut(Status),
    /// The member has left the channel.
    #[error("the member has left the channel")]
    Closed,
    /// The operating system failed it. The text says at what.
    #[error(transparent)]
    Io(io::Error),
}

impl From<Diagnostic> for Error {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Invalid(diagnostic.to_string())
    }
}

fn delay(status: &Status) -> &'static str {
    match status {
        Status::NoRouter => "no router answers; is afspd on this link, and are its keys the same?",
        Status::NotCarried => "no router here carries the channel",
        _ => "not all routers have confirmed it",
    }
}

/// Returns [`Error::Invalid`] with the message unless the condition holds.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::member::Error::Invalid(format!($($message)+)));
        }
    };
}
