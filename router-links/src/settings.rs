//! What the config says of links.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use interest::{Filter, Hyperbox, Space};
use link::transport::Identity;

use crate::Side;

/// The port of an address that has none.
pub const PORT: u16 = 1666;

/// The name of a link's interface. Unlike its port number, a reload keeps it.
pub type PortName = Arc<str>;

/// The links of one router.
pub struct Settings {
    /// The router's name.
    pub name: String,
    /// Its keys.
    pub identity: Identity,
    /// In the order of the config.
    pub links: Vec<LinkSettings>,
    /// Where a distributor's members connect. A link may listen there too.
    pub members: Option<SocketAddr>,
    /// In the order of their numbers.
    pub channels: Vec<ChannelSettings>,
}

/// One `[[link]]`.
pub struct LinkSettings {
    /// How it connects.
    pub endpoint: Endpoint,
    /// One for each site that it can have. The first has the link's own name.
    pub ports: Vec<(Port, PortName)>,
    /// Bytes a second.
    pub rate: Option<f64>,
    /// By channel, the boxes that each record must be in.
    pub allow: Option<Vec<Vec<Hyperbox>>>,
}

/// This router's end of a link.
#[derive(Clone, Eq, PartialEq)]
pub enum Endpoint {
    /// A host's name or address, and a port.
    Connect(String),
    /// An address of this machine.
    Listen(SocketAddr),
    /// The other end is in this process: see [`crate::Links::connect_in_process`].
    InProcess(Side),
}

impl Endpoint {
    /// Reads an IP address, with or without a port.
    pub fn parse_address(text: &str) -> Option<SocketAddr> {
        let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
        text.parse().or_else(|_| bare.parse().map(|ip: IpAddr| (ip, PORT).into())).ok()
    }

    /// Reads a host's name or address, with or without a port, and gives it with one.
    pub fn parse_host(text: &str) -> Option<String> {
        if let Some(address) = Self::parse_address(text) {
            return (address.port() != 0).then(|| address.to_string());
        }
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, port.parse::<NonZeroU16>().ok()?.get()),
            None => (text, PORT),
        };
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let is_name = host.chars().all(is_allowed) && host.contains(char::is_alphabetic);
        is_name.then(|| format!("{host}:{port}"))
    }
}

/// What links know of a channel.
#[derive(Clone)]
pub struct ChannelSettings {
    /// Its group and UDP port.
    pub address: SocketAddr,
    /// Its content space.
    pub space: Space,
    /// In the order of the config.
    pub classes: Vec<ReliableClass>,
}

/// One `[[reliable]]`.
#[derive(Clone)]
pub struct ReliableClass {
    /// Its place among those of all channels.
    pub number: u8,
    /// Its `where`.
    pub filter: Filter,
    /// Whether it has `within`.
    pub has_nearby: bool,
    /// How long a datagram is repaired.
    pub deadline: Option<Duration>,
}

impl Settings {
    /// The addresses that it listens at. One may come twice.
    pub fn listeners(&self) -> impl Iterator<Item = SocketAddr> {
        let of_links = self.links.iter().filter_map(|link| match link.endpoint {
            Endpoint::Listen(address) => Some(address),
            _ => None,
        });
        of_links.chain(self.members)
    }

    /// The link that a port belongs to.
    pub fn link_of(&self, port: Port) -> Option<&LinkSettings> {
        self.links.iter().find(|link| link.ports.iter().any(|(own, _)| *own == port))
    }

    /// The channel that has an address.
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
