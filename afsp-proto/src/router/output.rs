//! A router's output, which its driver carries out.

use std::net::IpAddr;

use interest::Hyperbox;

use super::inheriting::Inheritance;
use super::job::Job;
use super::remembering::MemoryEvent;
use crate::{ChannelId, Port, PortSet, Transmit};

/// The result of [`super::Router::advance`].
#[derive(Debug, Default)]
pub struct Output {
    /// New states, by channel number. They must hold before `transmits` leave, which may promise
    /// that a port is blocked.
    pub forwarding: Vec<(ChannelId, Forwarding)>,
    /// Whether the data plane of this run is now to replace that of the last: after `forwarding`.
    /// Then call [`super::Router::taken_over`].
    pub take_over: bool,
    /// Changes to the filters. They may take their time, but must keep their order.
    pub updates: Vec<Update>,
    /// Work to do elsewhere, whose results go to [`super::Router::finish`].
    pub jobs: Vec<Job>,
    /// News for the channels that [remember](super::Router::remember).
    pub memory: Vec<(ChannelId, MemoryEvent)>,
    /// Datagrams to send.
    pub transmits: Vec<Transmit>,
    /// Things for the operator to know.
    pub notices: Vec<Notice>,
    /// The neighbouring routers whose sessions have ended.
    pub departures: Vec<Departure>,
}

/// A neighbouring router that has gone. Its text is printable.
#[derive(Debug)]
pub struct Departure {
    /// The interface that it was on.
    pub interface: String,
    /// Its name, or its address if it had stated none.
    pub name: String,
    /// Why the session ended.
    pub reason: String,
    /// Whether an operator stopped it, or withdrew its key.
    pub is_planned: bool,
}

/// Where a channel's packets may go, filters aside.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Forwarding {
    /// The ports on the tree. No other sends or receives.
    pub active: PortSet,
    /// Where the router only filters: the ports that get everything, since not all listeners are known.
    pub open: PortSet,
    /// Whether unwanted packets are marked instead of dropped.
    pub marking: bool,
    /// What is known of who sends.
    pub senders: KnownSenders,
    /// The routers whose frames are to be reported to [`super::Router::data_seen`].
    pub routers: Vec<WatchedRouter>,
    /// For a channel that inherits.
    pub inheritance: Inheritance,
}

/// The result of the second pass, by which the data plane skips searches.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct KnownSenders {
    /// Ports on which a sender that is neither an advertiser nor a shortcut's router is to be
    /// reported to [`super::Router::unknown_sender`].
    pub watched: PortSet,
    /// The hosts on watched ports that have said what they send.
    pub advertisers: Vec<(Port, IpAddr)>,
    /// The one other router on each port that has just one.
    pub shortcuts: Vec<Shortcut>,
}

/// A neighbouring router that is silent, or whose session has ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct WatchedRouter {
    /// Where it is. No port has more than [`crate::limits::WATCHED_ROUTERS`].
    pub port: Port,
    /// The source address of its frames.
    pub mac: [u8; 6],
    /// Its own address. Packets from that were not forwarded, and do not count.
    pub address: IpAddr,
    /// Whether its frames are to be dropped, since they come by a way that is not on the tree.
    pub is_refused: bool,
}

/// A search that a neighbouring router has already made.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Shortcut {
    /// Where the router is.
    pub from: Port,
    /// The source address of its frames.
    pub mac: [u8; 6],
    /// Its own address. Packets from that have passed no filter.
    pub address: IpAddr,
    /// The ports that are known to want all that it forwards.
    pub to: PortSet,
}

/// A change to the boxes of one channel. Make the additions first, and when all is done call
/// [`super::Router::installed`]. A box that is added twice stays until it is removed twice.
#[derive(Debug)]
pub struct Update {
    /// The channel's number.
    pub channel: ChannelId,
    /// Identifies the update.
    pub epoch: u64,
    /// Boxes that a port now wants.
    pub added: Vec<(Port, Hyperbox)>,
    /// Boxes that it no longer wants.
    pub removed: Vec<(Port, Hyperbox)>,
}

/// A line for the log: the name of what has happened, and a text. What neighbours wrote has been
/// made printable.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Notice {
    /// Something happened.
    Info(&'static str, String),
    /// Something needs an operator.
    Warning(&'static str, String),
}
