//! The Active Filter Signalling Protocol, as state machines with no socket, clock or runtime.
//!
//! The caller passes in datagrams and the time, and carries out what comes back. The crate `afsp`
//! does that for applications, afspd for routers, and `tests/sim` in virtual time.
//!
//! Only what `afsp` re-exports is kept by later releases.

mod delta;
mod errors;
pub mod host;
mod keys;
pub mod limits;
pub mod member;
mod node;
pub mod router;
mod service;
mod session;
mod wire;

pub use errors::{OverLimit, Reason, Refusal, Rejection};
pub use keys::{Auth, Keys, MemberKey, link_seeds, member_keys};
pub use node::{ALL_ROUTERS, Attachment, NodeId, Role, Transmit, all_routers};
pub use router_common::{ChannelId, Port, PortSet};
pub use service::Service;
pub use wire::facts::ServiceId;
