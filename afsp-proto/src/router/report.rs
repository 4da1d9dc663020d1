//! What a router knows, for people and for JSON. Text from neighbours has been made printable.

use std::net::{IpAddr, SocketAddr};

use interest::Hyperbox;
use serde::{Deserialize, Serialize};

use super::Mode;
use crate::Role;
use crate::host::Statistics;

/// A summary of the router.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Summary {
    /// Its name.
    pub name: String,
    /// Its id, which lasts through the restarts that its neighbours do not notice.
    pub node: String,
    /// How many of those there have been.
    pub run: u32,
    /// Its mode.
    pub mode: Mode,
    /// Routers that it can reach, itself included.
    pub routers: usize,
    /// Services that it knows of.
    pub services: usize,
    /// Its channels.
    pub channels: Vec<ChannelSummary>,
    /// The routers that are alive on its links, but with which signalling has failed.
    #[serde(default)]
    pub one_way: Vec<OneWay>,
    /// Where members have counted anything.
    #[serde(default)]
    pub members: Vec<Members>,
}

/// The delivery statistics of all the members that a channel has had on an interface.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Members {
    /// The channel's name.
    pub channel: String,
    /// The interface's name.
    pub interface: String,
    /// Their sums.
    #[serde(flatten)]
    pub statistics: Statistics,
}

/// A router that was a neighbour, and is still on the link.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct OneWay {
    /// The interface that it is on.
    pub interface: String,
    /// The source of its messages.
    pub address: IpAddr,
    /// Whether those arrive, so that it is the one that hears nothing. Else only its data does.
    pub is_heard: bool,
}

/// A summary of a channel.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ChannelSummary {
    /// Its name.
    pub name: String,
    /// Its group and port.
    pub address: SocketAddr,
    /// The name of its space.
    pub space: String,
    /// The fingerprint of its space.
    pub fingerprint: String,
    /// The name of its tree's root.
    pub root: String,
    /// Whether every router has agreed on the tree, and every link is in its place.
    pub settled: bool,
    /// Whether filters mark instead of dropping.
    pub marking: bool,
    /// The router at which that was last switched.
    pub marking_set_at: Option<String>,
    /// Where the router only filters: the interfaces that get everything, since not all listeners are known.
    pub unfiltered: Vec<String>,
    /// The interfaces that are on the tree.
    pub forwarding: Vec<String>,
    /// Those that are kept off it, to prevent a loop.
    pub blocked: Vec<String>,
    /// Boxes given to the data plane.
    pub boxes: usize,
    /// Whether they have been simplified for want of room.
    pub out_of_room: bool,
    /// The interfaces whose filters are wider than asked for, until a large change is merged.
    #[serde(default)]
    pub widened: Vec<String>,
    /// The interfaces that have a router with an older edition of the space, which is asked for more
    /// than is wanted.
    #[serde(default)]
    pub older_space: Vec<String>,
    /// If its records inherit.
    #[serde(default)]
    pub inheritance: Option<InheritanceSummary>,
}

/// How far a channel's inheritance reaches.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct InheritanceSummary {
    /// The interfaces that have a router which does not inherit.
    pub not_inheriting: Vec<String>,
    /// Those whose records inherit nothing, since a router somewhere behind them does not.
    pub uncertain: Vec<String>,
}

/// A channel of a neighbouring router.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct CarriedChannel {
    /// Its name there.
    pub name: String,
    /// Its group and port.
    pub address: SocketAddr,
}

/// A neighbour.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Neighbour {
    /// The interface that it is on.
    pub interface: String,
    /// The source of its messages.
    pub address: SocketAddr,
    /// What it is.
    pub role: Role,
    /// A router's name.
    pub name: Option<String>,
    /// The id of its run.
    pub node: String,
    /// The id of the key that it signs with.
    pub key: Option<u32>,
    /// The age of the session.
    pub up_seconds: u64,
    /// The boxes that it has stated.
    pub boxes: usize,
    /// A router's channels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub channels: Vec<CarriedChannel>,
    /// Refusals, by either side.
    pub problems: Vec<String>,
}

/// The filters of one channel on one interface that is on its tree.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Filters {
    /// The channel's name.
    pub channel: String,
    /// The interface's name.
    pub interface: String,
    /// What is asked for on the link, and so may leave by it.
    pub request: Boxes,
    /// What the routers on the link are asked for, if there are any.
    pub request_sent: Option<Boxes>,
    /// What may arrive from the link, if that is known: responses and advertisements.
    pub response: Option<Boxes>,
    /// What the router on the link is told that it will be sent.
    pub response_sent: Option<Boxes>,
    /// The part of `request` that is still searched for here.
    pub supplementary: Boxes,
    /// The interfaces whose router has already done that search.
    pub prefiltered_from: Vec<String>,
}

/// A filter.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Boxes {
    /// How many boxes it has.
    pub count: usize,
    /// How many it had before, if it has been simplified.
    pub simplified_from: Option<usize>,
    /// As many of them as were asked for, in the filter language.
    pub boxes: Vec<String>,
    /// The same boxes, with names, ids and units.
    #[serde(default)]
    pub described: Vec<String>,
}

/// One of the two ways across a link.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// Toward this router.
    In,
    /// Away from it.
    Out,
}

/// The filters on one way across a link.
#[derive(Clone, Debug)]
pub struct Regions {
    /// What the receiving side wants.
    pub request: Region,
    /// What stands in for that, if it is over a budget.
    pub simplified: Option<Region>,
    /// What the sending side says that it sends.
    pub response: Option<Region>,
}

/// Some or all of the boxes of a filter.
#[derive(Clone, Debug, Default)]
pub struct Region {
    /// How many it has.
    pub count: usize,
    /// As many of them as were asked for.
    pub boxes: Vec<Hyperbox>,
}
