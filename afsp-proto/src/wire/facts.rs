//! Facts: what one end of a session states beside its sets of boxes.

use std::net::SocketAddr;

use interest::{Edition, Fingerprint, Hyperbox, Space, SpaceExt};

use super::transaction::FactId;
use super::{Malformed, Wire, wire_struct};
use crate::host::Statistics;
use crate::router::LinkFigures;
use crate::{NodeId, Port, Refusal, Service};

/// A kind of fact. Each has at most one value for a subject.
pub trait Fact: Wire {
    const KIND: u8;
    /// Whether the fact refers to the boxes stated before it, and so must not overtake them.
    const TRAILS: bool;
    type Subject: Wire;

    fn id(subject: &Self::Subject) -> FactId {
        FactId { kind: Self::KIND, subject: subject.to_bytes() }
    }
}

macro_rules! facts {
    ($($kind:literal: $fact:ty, about $subject:ty, trails $trails:literal;)*) => {$(
        impl Fact for $fact {
            const KIND: u8 = $kind;
            const TRAILS: bool = $trails;
            type Subject = $subject;
        }
    )*};
}

facts! {
    1: About, about (), trails false;
    2: Carries, about SocketAddr, trails false;
    3: Generation, about SocketAddr, trails true;
    4: InForce, about SocketAddr, trails false;
    5: Refused, about SocketAddr, trails false;
    6: Response, about SocketAddr, trails true;
    7: LinkState, about NodeId, trails false;
    8: Agreed, about SocketAddr, trails false;
    9: Service, about ServiceId, trails false;
    10: Query, about u32, trails false;
    11: Directory, about NodeId, trails false;
    12: Marking, about SocketAddr, trails false;
    13: Audience, about SocketAddr, trails false;
    14: Stated, about (), trails true;
    15: Cover, about SocketAddr, trails false;
    16: LocalAddress, about SocketAddr, trails false;
    17: Remembers, about SocketAddr, trails false;
    18: Outdated, about (SocketAddr, u64), trails false;
    19: Inherits, about SocketAddr, trails false;
    20: Watch, about SocketAddr, trails true;
    21: Totals, about SocketAddr, trails false;
    22: Survey, about NodeId, trails false;
}

/// A router's introduction.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct About {
    pub name: String,
    pub qualifier: String,
    /// Whether it forwards nothing, and speaks for the applications of its own machine.
    pub is_end_host: bool,
}
wire_struct!(About { name, qualifier, is_end_host });

/// The sender takes part in a channel. A host says only what [`Carries::of`] does.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Carries {
    pub fingerprint: Fingerprint,
    /// How many routers forward the channel on this link.
    pub forwarders: u16,
    /// Whether the sender is one of them.
    pub forwarding: bool,
    pub space: String,
    pub name: String,
    /// Empty unless the space has grown.
    pub editions: Vec<Edition>,
}

impl Carries {
    pub fn of(space: &Space) -> Self {
        Self {
            fingerprint: space.fingerprint(),
            forwarders: 0,
            forwarding: false,
            space: space.name().into(),
            name: String::new(),
            editions: if space.editions().len() > 1 { space.editions().into() } else { Vec::new() },
        }
    }
}

impl Wire for Carries {
    fn put(&self, out: &mut Vec<u8>) {
        self.fingerprint.put(out);
        (self.forwarders, self.forwarding).put(out);
        self.space.put(out);
        self.name.put(out);
        if !self.editions.is_empty() {
            self.editions.put(out);
        }
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (fingerprint, (forwarders, forwarding)) = Wire::get(input)?;
        let (space, name) = Wire::get(input)?;
        let editions = Wire::get(input).unwrap_or_default();
        Ok(Self { fingerprint, forwarders, forwarding, space, name, editions })
    }
}

/// The sender also takes the channel's packets at this address, on this link.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct LocalAddress(pub SocketAddr);
wire_struct!(LocalAddress { 0 });

/// The sender keeps each entity's last record. The epoch changes when it loses them all.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Remembers(pub u64);
wire_struct!(Remembers { 0 });

/// The sender inherits on the channel. Unless the number is 0, so does every router behind it, and
/// they have missed no provider for as long as it has been the same.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Inherits(pub u64);
wire_struct!(Inherits { 0 });

/// The entities whose last records on this link, from the sender, are not to be kept.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Outdated(pub Vec<u64>);
wire_struct!(Outdated { 0 });

/// Numbers the state of the sender's sets for a channel. It only goes up.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Generation(pub u64);
wire_struct!(Generation { 0 });

/// The request of this generation is installed in every router from here to the senders.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct InForce(pub u64);
wire_struct!(InForce { 0 });

/// The request of this generation was refused.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Refused {
    pub generation: u64,
    pub refusal: Refusal,
}
wire_struct!(Refused { generation, refusal });

/// What the sender forwards on this link, given the request of this generation.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Response {
    pub generation: u64,
    /// The response set if true, else the request itself.
    pub listed: bool,
}
wire_struct!(Response { generation, listed });

/// A box around additions to the sender's request that it has yet to work out or send.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Cover(pub Hyperbox);
wire_struct!(Cover { 0 });

/// From a host, it numbers its Demand set. From a router, it names the one that its own answers.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Watch(pub u64);
wire_struct!(Watch { 0 });

/// A member's delivery statistics.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Totals {
    /// It changes when they start from 0 again.
    pub series: u64,
    pub statistics: Statistics,
}
wire_struct!(Totals { series, statistics });

/// A fact about a router that the others pass on. The highest sequence number wins.
pub trait Flooded: Fact<Subject = NodeId> + Clone + Eq {
    fn sequence(&self) -> u64;
    fn renumber(&mut self, sequence: u64);
}

/// A router's channels, and its links to other routers.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct LinkState {
    pub sequence: u64,
    pub priority: u8,
    pub name: String,
    pub channels: Vec<SocketAddr>,
    pub links: Vec<Adjacency>,
}
wire_struct!(LinkState { sequence, priority, name, channels, links });

impl Flooded for LinkState {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn renumber(&mut self, sequence: u64) {
        self.sequence = sequence;
    }
}

/// A port of a router, and the ports of others that it has sessions with.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Adjacency {
    pub port: Port,
    pub cost: u16,
    pub neighbours: Vec<(NodeId, Port)>,
}
wire_struct!(Adjacency { port, cost, neighbours });

/// Every router on the sender's side of this link has this view, and has left the ports that are
/// off its tree.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Agreed(pub u64);
wire_struct!(Agreed { 0 });

/// Whether a channel's filters mark instead of dropping. Routers take over the greatest.
#[derive(Clone, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Marking {
    /// How often it has been switched.
    pub version: u64,
    pub is_on: bool,
    /// The router at which it was last switched.
    pub by: String,
}
wire_struct!(Marking { version, is_on, by });

/// Tells an end host who hears it on this link.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Audience {
    /// Other hosts may be listening without a subscription.
    pub hosts: bool,
    /// The sender itself must see every packet.
    pub router: bool,
    /// Those that have a subscription there.
    pub subscribers: Vec<NodeId>,
}
wire_struct!(Audience { hosts, router, subscribers });

/// The sender has stated all that it had to say when the session began.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Stated {
    /// False while a router that has restarted may still have more to learn.
    pub is_final: bool,
}
wire_struct!(Stated { is_final });

/// Identifies a service: its host, and the host's number for it.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ServiceId(pub(crate) NodeId, pub(crate) u32);
wire_struct!(ServiceId { 0, 1 });

/// A host wants to know of the services that have this qualifier, or if it is empty, of all.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Query(pub String);
wire_struct!(Query { 0 });

/// The services of a router's hosts.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Directory {
    pub sequence: u64,
    pub services: Vec<(ServiceId, Service)>,
}
wire_struct!(Directory { sequence, services });

impl Flooded for Directory {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn renumber(&mut self, sequence: u64) {
        self.sequence = sequence;
    }
}

/// What a router asks of all the others for its live page, and what it answers to theirs.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Survey {
    pub sequence: u64,
    pub asked: Vec<SocketAddr>,
    pub answers: Vec<((SocketAddr, Port), LinkFigures)>,
}
wire_struct!(Survey { sequence, asked, answers });

impl Flooded for Survey {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn renumber(&mut self, sequence: u64) {
        self.sequence = sequence;
    }
}
