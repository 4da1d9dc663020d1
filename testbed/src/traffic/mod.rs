//! Sending, receiving and counting real packets.

mod collector;
mod raw;
mod tally;
mod udp;

pub use raw::{Frame, Tap};
pub(crate) use raw::{hardware_address, inject};
pub use tally::Tally;
pub use udp::{Receiver, Sender};
