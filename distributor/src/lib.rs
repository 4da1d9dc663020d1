//! The distributor: a router in user space, for members that have no multicast.
//! `docs/reference/distributor-protocol.md` describes what crosses its connections.
//!
//! It runs afspd's own [`afsp_proto::router::Router`], index and links. To AFSP all its members are
//! hosts on one port. Unlike a LAN, that port gives each just what it has asked for.
//!
//! This crate serves `afsp` and afspd, and is no stable interface.

pub mod client;
mod config;
mod probe;
pub mod report;
mod server;
mod stream;
pub mod wire;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};

use afsp_proto::{ALL_ROUTERS, Attachment, Port};
pub use router_links::settings::{Endpoint, PORT};

pub use self::config::{Config, members_port};
pub use self::server::{Distributor, packet_source};

/// The port that all members are on. Those of links follow it.
const MEMBERS: Port = Port(0);

/// How a distributor appears to its members in AFSP. No interface has these addresses.
const ATTACHMENT: Attachment = Attachment {
    v4: Some(SocketAddr::new(IpAddr::V4(Ipv4Addr::new(169, 254, 0, 1)), ALL_ROUTERS.port())),
    v6: Some(SocketAddr::new(
        IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1)),
        ALL_ROUTERS.port(),
    )),
    mac: [0; 6],
};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
