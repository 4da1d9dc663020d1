//! From PDUs to one frame's picture. Nothing here has I/O or a clock.

#![allow(clippy::needless_range_loop, reason = "a lane's number indexes many arrays")]

mod batch;
mod contacts;
pub mod geodesy;
pub mod pdu;
mod series;
mod step;
mod store;
mod table;
mod view;

pub use self::contacts::Contacts;
pub use self::step::Scene;
pub use self::store::{Store, Timing};
pub use self::view::{View, require};
