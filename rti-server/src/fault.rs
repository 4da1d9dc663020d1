//! The two ways in which a call fails.

use std::fmt::Display;

/// Why a call has no result.
#[derive(Debug, PartialEq)]
pub enum Fault {
    /// The bytes are no such message. That ends the session.
    Malformed(&'static str),
    /// One of the standard's exceptions, by its name in IEEE 1516.1-2025.
    Exception {
        /// Clients choose the class by it.
        name: String,
        /// For people.
        details: String,
    },
}

pub type Result<T> = std::result::Result<T, Fault>;

pub fn exception(name: &str, details: impl Display) -> Fault {
    Fault::Exception { name: name.into(), details: details.to_string() }
}

impl From<afsp_rti::Error> for Fault {
    fn from(error: afsp_rti::Error) -> Self {
        Self::Exception { name: format!("{:?}", error.exception), details: error.text }
    }
}
