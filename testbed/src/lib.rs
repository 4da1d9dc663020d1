//! Routers and hosts in network namespaces, for end-to-end tests. It needs root.
//!
//! The testbed meets the product as a user does: it runs the `afspd` and `afspctl` that were built
//! with it, and judges them by the packets that arrive.
//!
//! ```no_run
//! use testbed::dis::{Field, Filter, Scenario};
//! use testbed::{CHANNEL, Config, Network, Tally, Topology};
//!
//! let network = Network::build(Topology::load("chain")?)?;
//! network.start_routers(&Config::default())?;
//! network.wait_until_settled()?;
//!
//! let filter = Filter::is(Field::Force, 1);
//! let _subscription = network.node("h3").subscribe(&filter)?;
//! let receiver = network.node("h3").receiver(CHANNEL)?;
//!
//! let packets: Vec<_> = Scenario::default().packets().take(500).collect();
//! network.node("h1").sender(CHANNEL)?.send_all(&packets)?;
//!
//! let wanted = filter.select(&packets);
//! let tally = Tally::of(&wanted, receiver.settle(wanted.len()));
//! assert!(tally.is_exact(), "{tally:?}");
//! # anyhow::Ok(())
//! ```

mod config;
pub mod dis;
mod federates;
mod fixtures;
mod namespace;
mod network;
mod pools;
mod process;
mod programs;
mod relay;
mod site;
mod topology;
mod traffic;
mod wait;
mod wan;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4, SocketAddrV6};

pub use config::Config;
pub use federates::{Federate, hla_sites};
pub use fixtures::shared_capture;
pub use network::{Counters, Interface, Link, Network, Node};
pub use nix::sys::signal::Signal;
pub use pools::PoolSite;
pub use process::Process;
pub use programs::product_folder;
pub use relay::{Impairment, RelayCounters};
pub use site::{Site, inside_testbed};
pub use topology::{Ip, Offloads, Topology};
pub use traffic::{Frame, Receiver, Sender, Tally, Tap};
pub use wait::{PATIENCE, wait_for, wait_until};
pub use wan::Wan;

/// The address of `exercise`, the channel of the default [`Config`].
pub const CHANNEL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 2, 3), 3000);

/// An address for an IPv6 channel.
pub const CHANNEL_V6: SocketAddrV6 =
    SocketAddrV6::new(Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 3), 3000, 0, 0);

/// The UDP port of AFSP.
pub const SIGNALLING_PORT: u16 = 3455;
