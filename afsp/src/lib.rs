//! The Active Filter Signalling Protocol, which carries filters from hosts toward senders.
//!
//! Applications use [`Member`] or [`blocking::Member`] to publish, subscribe, send and receive.
//! Beneath those, [`host::Host`] and [`router::Router`] are the protocol's two state machines.
//! They have no sockets and no clock: datagrams and the time go in, datagrams and a deadline come
//! out.
//!
//! A program that has its own sockets for the data needs only [`Client`], which signals:
//!
//! ```no_run
//! use afsp::{Auth, Channel, Client};
//! use interest::{Filter, Space};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let channel = Channel { address: "239.1.2.3:3000".parse()?, space: Space::load("dis")? };
//! let client = Client::start(Auth::None, None)?;
//! client.subscribe(&channel, Filter::parse("force = 1", &channel.space)?, [])?;
//! client.in_force(channel.address).await?;
//! # Ok(())
//! # }
//! ```

mod client;
mod delta;
mod errors;
pub mod host;
mod keys;
pub mod limits;
mod link;
mod member;
mod node;
pub mod router;
mod service;
mod wire;

pub use client::{Advertisement, Client, Monitor, Sighting};
pub use errors::{OverLimit, Reason, Refusal, Rejection};
pub use host::{Channel, RouterInfo, Status};
pub use keys::{Auth, Keys};
pub use member::{
    Class, Counters, Datagram, Delivery, Departure, Error, Event, Extent, Member, Message,
    ObjectId, Options, Outgoing, RegionId, blocking,
};
pub use node::{ALL_ROUTERS, Attachment, NodeId, Port, Role, Transmit, all_routers};
pub use service::Service;
pub use wire::facts::ServiceId;
