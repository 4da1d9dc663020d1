//! The requests and replies of the control socket: one line of JSON each.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use afsp_proto::router::report::Summary;
use router_common::counters::Counter;
use serde::{Deserialize, Serialize};

use crate::dataplane::Path;
use crate::explanation::Question;

/// The socket's name in `run-dir`.
pub const SOCKET: &str = "control.sock";

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Explain(Question),
    Setup,
    Status,
    Neighbours,
    Filters {
        limit: usize,
    },
    Entities {
        limit: usize,
    },
    Counters,
    Joins,
    Links,
    Members,
    Health,
    Reload,
    /// Even if it drops a live interface for a missing one.
    ForceReload,
    Mark {
        channel: String,
        on: bool,
    },
    Traffic {
        channel: Option<String>,
        after: Option<Duration>,
    },
}

pub type Reply<T> = Result<T, String>;

#[derive(Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub up_seconds: u64,
    /// `keys` or `none`.
    pub auth: String,
    #[serde(flatten)]
    pub router: Summary,
    pub interfaces: Vec<Interface>,
    #[serde(default)]
    pub links: Vec<router_links::report::Link>,
    #[serde(default)]
    pub local_addresses: Vec<LocalAddress>,
    #[serde(default)]
    pub remembered: Vec<Remembered>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distributor: Option<distributor::report::Report>,
    pub rejected: Vec<Rejected>,
    /// The longest step of the main loop since the process started.
    #[serde(default)]
    pub longest_step_ms: u64,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Interface {
    pub name: String,
    pub state: State,
    pub address: Option<Ipv4Addr>,
    pub address_v6: Option<Ipv6Addr>,
    pub mtu: Option<u32>,
    pub path: Option<Path>,
    /// Why it has that path, or none.
    pub reason: String,
    /// The interfaces that XDP cannot send to from here. TC does that.
    pub by_tc_to: Vec<String>,
    /// What afspd has turned off for XDP, and will turn on again.
    #[serde(default)]
    pub offloads_off: Vec<Offload>,
}

/// An entry of an interface's `addresses`.
#[derive(Deserialize, Serialize)]
pub struct LocalAddress {
    pub interface: String,
    pub channel: String,
    pub address: SocketAddr,
    /// Whether copies go to the channel's own address too.
    pub also_own: bool,
    /// Whether a router there lacks this entry.
    pub router_differs: bool,
}

/// A channel that has `remember`.
#[derive(Deserialize, Serialize)]
pub struct Remembered {
    pub channel: String,
    pub entities: usize,
    /// The replays that wait for their turn.
    pub waiting: usize,
    /// The interfaces on which the next router does not remember it.
    pub router_differs: Vec<String>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Offload {
    /// The interface, or a member of that bond.
    pub device: String,
    /// As `ethtool -K` takes it.
    pub name: String,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Up,
    Down,
    Missing,
    Failed,
}

/// AFSP messages that were dropped for one reason.
#[derive(Deserialize, Serialize)]
pub struct Rejected {
    pub reason: String,
    pub meaning: String,
    pub count: u64,
    pub last_from: SocketAddr,
    #[serde(default)]
    pub interfaces: Vec<RejectedOn>,
}

/// Those of them that arrived on one interface.
#[derive(Deserialize, Serialize)]
pub struct RejectedOn {
    pub interface: String,
    pub count: u64,
    /// A sender that uses both versions of IP is named by its IPv4 address.
    pub last_from: SocketAddr,
}

/// The troubles that no packet counter shows.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Health {
    pub alerts: Vec<Alert>,
    pub queues: Vec<Queue>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Alert {
    /// Names the kind of trouble in `doctor`, the log and the metrics.
    pub check: String,
    pub interface: String,
    /// The interface, or a channel or neighbour on it.
    pub subject: String,
    /// Whether wanted packets are being lost for certain, or most likely.
    pub is_fault: bool,
    pub text: String,
    pub remedy: String,
}

/// An interface's root queueing discipline.
#[derive(Clone, Deserialize, Serialize)]
pub struct Queue {
    pub interface: String,
    pub qdisc: String,
    /// Since afspd started.
    pub dropped: u64,
}

impl Queue {
    pub const REMEDY: &str = "see `tc -s qdisc`; narrow the filters beyond it, raise its rate, or lengthen it for bursts";
}

#[derive(Deserialize, Serialize)]
pub struct Counters {
    pub channel: String,
    pub interface: String,
    #[serde(flatten)]
    pub counts: BTreeMap<String, u64>,
}

impl Counters {
    pub fn get(&self, counter: Counter) -> u64 {
        self.counts.get(counter.name()).copied().unwrap_or(0)
    }

    /// Subtracts the counts of `before`.
    pub fn subtract(&mut self, before: &Self) {
        for (count, old) in self.counts.values_mut().zip(before.counts.values()) {
            *count = count.saturating_sub(*old);
        }
    }
}

/// The result of a reload.
#[derive(Deserialize, Serialize)]
pub struct Reloaded {
    /// False if the config was the same, and only the keys were read again.
    pub changed: bool,
    /// The interfaces of a new config that do not exist.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
}

/// What `afspctl doctor` needs of the config.
#[derive(Deserialize, Serialize)]
pub struct Setup {
    /// The text of each channel's space.
    pub spaces: Vec<String>,
    /// Whether this is `afspctl distributor`, which has no interfaces.
    #[serde(default)]
    pub is_distributor: bool,
}
