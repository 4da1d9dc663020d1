//! The wire format. `docs/reference/afsp.md` specifies it.

mod codec;
pub mod facts;
pub mod message;
mod object;
pub mod transaction;
#[cfg(test)]
mod vectors;

pub(crate) use self::codec::wire_struct;
pub use self::codec::{Malformed, Wire};
