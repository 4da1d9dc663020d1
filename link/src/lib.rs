//! Links between sites. `docs/reference/link-protocol.md` describes the protocol.
//!
//! A [`Session`] packs, compresses, prioritises and repairs messages. It has no socket or clock.
//! Its packets cross a [`transport::Connection`], and it outlives any one of those.

mod acks;
mod counters;
mod delta;
mod flight;
mod history;
mod inbox;
mod message;
mod outbox;
mod pacer;
mod queue;
mod reliable;
mod session;
pub mod transport;
mod wire;

pub use counters::{Counter, Counters};
pub use message::{Class, MAX_CLASSES, MAX_MESSAGE, Message, Record};
pub use session::{HOLD_TIME, Session};
pub use wire::{MAX_PACKET, Malformed};
