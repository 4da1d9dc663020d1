//! The router's side of IGMP (RFC 2236, 9776), MLD (RFC 2710, 9777) and Multicast Router Discovery
//! (RFC 4286), with no sockets and no clock.
//!
//! A [`Lan`] serves one link and one IP version. It tracks each host singly, and takes a join of
//! any sources for a join of all.

mod groups;
mod lan;
mod querier;
pub mod wire;

pub use groups::{Host, MAX_MEMBERS, Member};
pub use lan::{Lan, Settings};
