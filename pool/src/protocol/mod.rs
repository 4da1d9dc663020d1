//! How workers share the entities and feed a host. Nothing here has I/O or a clock: datagrams and
//! the time go in, and datagrams come out. `docs/reference/pool-protocol.md` describes it.

mod assignment;
mod copying;
mod feed;
mod load;
mod peers;
mod shard;
mod sharing;
mod viewer;
mod wire;
mod worker;

pub use self::load::Load;
pub use self::peers::Peers;
pub use self::shard::{SHARDS, Shards, shard_of};
pub use self::viewer::Viewer;
pub use self::wire::{EVERYONE, Message, Outbox, Reception};
pub use self::worker::{WorkerCore, WorkerSettings};

/// A worker's or a host's id. None is [`EVERYONE`].
pub type Id = u32;
