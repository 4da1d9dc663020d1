//! The request and reply of `afspctl explain`.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::records::Anomaly;

#[derive(Clone, Deserialize, Serialize)]
pub struct Question {
    /// A channel's name, or a destination. It may be left out where there is one channel.
    pub channel: Option<String>,
    /// The interface of arrival. Else it is some other one on the tree.
    pub from: Option<String>,
    pub ttl: Option<u8>,
    pub content: Content,
}

#[derive(Clone, Deserialize, Serialize)]
pub enum Content {
    /// `NAME=VALUE`, as typed.
    Values(Vec<String>),
    Packet(Packet),
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Packet {
    pub payload: Vec<u8>,
    /// The length of the IP packet.
    pub length: u32,
    pub is_fragment: bool,
    pub is_corrupt: bool,
    pub vlan: Option<u16>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Explanation {
    /// With none, there are only remarks.
    pub channel: Option<String>,
    pub records: Vec<ExplainedRecord>,
    pub interfaces: Vec<Verdict>,
    pub remarks: Vec<String>,
}

#[derive(Deserialize, Serialize)]
pub struct ExplainedRecord {
    pub offset: Option<u32>,
    pub length: Option<u32>,
    pub companion: bool,
    pub values: Vec<Value>,
    pub absent: Vec<String>,
    #[serde(rename = "oddities")]
    pub anomalies: Vec<Anomaly>,
}

#[derive(Deserialize, Serialize)]
pub struct Value {
    pub dimension: String,
    /// As a filter would write it: JSON's numbers hold neither 64 bits nor infinity.
    pub value: String,
    /// The same with its name or unit.
    #[serde(default)]
    pub text: String,
}

#[derive(Deserialize, Serialize)]
pub struct Verdict {
    pub interface: String,
    pub sent: bool,
    /// Whether it is sent only for want of a position, which a real update of the entity has.
    #[serde(default)]
    pub depends: bool,
    pub reason: Reason,
    /// The reason, for people.
    pub text: String,
    /// The destination of each copy.
    pub to: Vec<SocketAddr>,
    /// Those who want it come first.
    pub subscribers: Vec<Subscriber>,
    /// How many more there are.
    pub unlisted: usize,
}

#[derive(Clone, Copy, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    Match,
    Simplified,
    Unread,
    Unsure,
    Arrival,
    Down,
    OffTree,
    ArrivalDown,
    ArrivalOffTree,
    Malformed,
    NoSubscriber,
    Ttl,
    NoMatch,
    NotAllowed,
}

#[derive(Deserialize, Serialize)]
pub struct Subscriber {
    pub kind: Kind,
    pub name: Option<String>,
    pub address: Option<IpAddr>,
    pub matches: bool,
    /// The box that matches, or else the nearest.
    #[serde(rename = "box")]
    pub nearest: Option<String>,
    /// The record that it is tested against, counting from 1.
    pub record: Option<usize>,
    /// The tests of the box that the record fails.
    pub fails: Vec<String>,
    /// The box, or why the record is outside it, in names and distances.
    #[serde(default)]
    pub text: Option<String>,
    /// Whether the box matches only for want of a position.
    #[serde(default)]
    pub depends: bool,
    /// Whether only some of its boxes were looked at.
    pub partial: bool,
    pub refusal: Option<String>,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Host,
    Router,
    /// An `[[interest]]` of this router.
    Interest,
    /// A `[[follow]]` of this router.
    Follow,
    /// A host's IGMP or MLD join.
    Join,
}
