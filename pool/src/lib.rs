//! One simulator's picture of a DIS exercise: each frame, where the entities near its own are.
//!
//! ```no_run
#![doc = include_str!("../examples/nearby.rs")]
//! ```
//!
//! That [`Host`] has an embedded worker. With [`Options::pool`], any number of [`Worker`]s share the
//! entities instead. `docs/guide/pool.md` is the manual.

mod entity;
#[allow(missing_docs, reason = "only `internals` exports any of it")]
mod frame;
mod net;
mod options;
#[allow(missing_docs, reason = "only `internals` exports any of it")]
mod protocol;
mod status;
#[cfg(test)]
mod tests;

pub use self::entity::{Coordinates, Entity, EntityId, Own};
pub use self::frame::geodesy::geocentric;
pub use self::net::host::{Event, Frame, Host};
pub use self::net::worker::{Worker, survey};
pub use self::options::{Options, POOL_CHANNEL};
pub use self::status::{Counters, WorkerStatus};

/// For the project's benchmarks, tests and fuzzer. Later releases need not keep it.
#[doc(hidden)]
pub mod internals {
    pub use crate::frame::pdu::Report;
    pub use crate::frame::{Scene, Store, Timing, View};
    pub use crate::protocol::{Shards, Viewer, WorkerCore, WorkerSettings};
}
