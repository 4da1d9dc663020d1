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
//! Later releases keep all that this reference shows.

mod client;
mod member;

pub use afsp_proto::host::{Channel, ChannelInfo, RouterInfo, Status};
pub use afsp_proto::member::{
    Class, Counters, Cutoff, Datagram, Delivery, Departure, Error, Event, Extent, MemberId,
    Message, Missed, ObjectId, Outgoing, RegionId,
};
pub use afsp_proto::{Auth, Keys, OverLimit, Reason, Refusal, Role, Service, ServiceId};
pub use client::{Advertisement, Client, Monitor, Sighting};
pub use interest::{Bound, Diagnostic, Dimension, Filter, Fingerprint, Hyperbox, Scalar, Space};
#[doc(hidden)]
pub use member::LocalInterface;
pub use member::{Member, Options, blocking};
