//! What the config says of links.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use interest::{Filter, Hyperbox, Space};
use link::transport::Identity;

/// The name of a link's interface. Unlike its port number, a reload keeps it.
pub type PortName = Arc<str>;

pub struct Settings {
    /// The router's name.
    pub name: String,
    pub identity: Identity,
    pub links: Vec<LinkSettings>,
    /// In the order of their numbers.
    pub channels: Vec<ChannelSettings>,
}

/// One `[[link]]`.
pub struct LinkSettings {
    pub endpoint: Endpoint,
    /// One for each site that it can have. The first has the link's own name.
    pub ports: Vec<(Port, PortName)>,
    /// Bytes a second.
    pub rate: Option<f64>,
    /// By channel, the boxes that each record must be in.
    pub allow: Option<Vec<Vec<Hyperbox>>>,
}

#[derive(Clone, Eq, PartialEq)]
pub enum Endpoint {
    /// A host's name or address, and a port.
    Connect(String),
    Listen(SocketAddr),
}

pub struct ChannelSettings {
    pub address: SocketAddr,
    pub space: Space,
    /// In the order of the config.
    pub classes: Vec<ReliableClass>,
}

/// One `[[reliable]]`.
pub struct ReliableClass {
    /// Its place among those of all channels.
    pub number: u8,
    pub filter: Filter,
    /// Whether it has `within`.
    pub has_nearby: bool,
    pub deadline: Option<Duration>,
}

impl Settings {
    /// The link that a port belongs to.
    pub fn link_of(&self, port: Port) -> Option<&LinkSettings> {
        self.links.iter().find(|link| link.ports.iter().any(|(own, _)| *own == port))
    }

    pub fn channel_at(&self, address: SocketAddr) -> Option<ChannelId> {
        self.channels.iter().position(|channel| channel.address == address).map(ChannelId)
    }
}

/// A record, as the key of each dimension that it has.
pub trait Keys: Fn(u8) -> Option<u64> {}
impl<F: Fn(u8) -> Option<u64>> Keys for F {}

impl LinkSettings {
    /// Whether a datagram may leave. `records` is `None` if it cannot be read to its end.
    pub fn allows(&self, channel: ChannelId, records: Option<impl Iterator<Item: Keys>>) -> bool {
        let Some(boxes) = self.allow.as_ref().map(|allow| &allow[channel.0]) else { return true };
        // Here alone a test on a missing dimension is false.
        let is_inside = |keys: &dyn Keys, hyperbox: &Hyperbox| {
            let mut bounds = hyperbox.bounds().iter();
            bounds.all(|it| keys(it.dimension).is_some_and(|key| (it.low..=it.high).contains(&key)))
        };
        match records {
            Some(mut records) => records.all(|keys| boxes.iter().any(|it| is_inside(&keys, it))),
            None => boxes.contains(&Hyperbox::all()),
        }
    }
}

impl ReliableClass {
    /// Whether its `where` passes a datagram, which any does that cannot be read.
    pub fn matches(&self, records: Option<impl Iterator<Item: Keys>>) -> bool {
        let boxes = self.filter.boxes();
        records.is_none_or(|mut all| all.any(|keys| boxes.iter().any(|it| it.matches(&keys))))
    }
}
