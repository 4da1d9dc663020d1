//! The Active Filter Signalling Protocol, which carries filters from hosts toward senders.
//!
//! Applications use [`Member`] or [`blocking::Member`] to publish, subscribe, send and receive.
//!
//! A program that has its own sockets for the data needs only [`Client`], which signals:
//!
//! ```no_run
//! use afsp::{Auth, Channel, Client, Filter, Space};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let channel = Channel { address: "239.1.2.3:3000".parse()?, space: Space::load("dis")? };
//! let client = Client::start(Auth::None, None)?;
//! client.subscribe(&channel, Filter::parse("force = 1", &channel.space)?, [])?;
//! client.in_force(channel.address).await?;
//! # Ok(())
//! # }
//! ```
//!
//! Later releases keep all that this reference shows. What it hides serves afspd, and may change.

mod client;
mod delta;
mod errors;
#[doc(hidden)]
pub mod host;
mod keys;
#[doc(hidden)]
pub mod limits;
mod link;
mod member;
mod node;
#[doc(hidden)]
pub mod router;
mod service;
mod wire;

pub use client::{Advertisement, Client, Monitor, Sighting};
pub use errors::{OverLimit, Reason, Refusal};
#[doc(inline)]
pub use host::{Channel, ChannelInfo, RouterInfo, Status};
pub use interest::{Bound, Diagnostic, Dimension, Filter, Fingerprint, Hyperbox, Scalar, Space};
pub use keys::{Auth, Keys};
pub use member::{
    Class, Counters, Datagram, Delivery, Departure, Error, Event, Extent, Member, Message,
    ObjectId, Options, Outgoing, RegionId, blocking,
};
pub use node::Role;
pub use service::Service;
pub use wire::facts::ServiceId;
#[doc(hidden)]
pub use {
    errors::Rejection,
    member::header,
    node::{ALL_ROUTERS, Attachment, NodeId, Port, Transmit, all_routers},
};
