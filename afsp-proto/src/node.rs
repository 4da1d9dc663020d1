//! The names of nodes and their ports.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};

use serde::{Deserialize, Serialize};

use crate::Port;
use crate::wire::{Malformed, Wire, wire_struct};

/// Where Hellos go over IPv4. Routers also take their other messages on this UDP port.
pub const ALL_ROUTERS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 254), 3455);

/// Where Hellos go from `source`.
pub fn all_routers(source: SocketAddr) -> SocketAddr {
    match source {
        SocketAddr::V4(_) => ALL_ROUTERS.into(),
        SocketAddr::V6(_) => {
            (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x114), ALL_ROUTERS.port()).into()
        }
    }
}

/// One run of a router or host. A new one at each start is what defeats replay across restarts.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct NodeId(pub u64);
wire_struct!(NodeId { 0 });

impl NodeId {
    /// An id from the system's source of randomness.
    pub fn random() -> io::Result<Self> {
        getrandom::u64().map(Self).map_err(|error| io::Error::other(error.to_string()))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// What a node is, or the most that a key lets it be.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// It subscribes and sends.
    Host = 1,
    /// It forwards.
    Router = 2,
}

impl Wire for Role {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        let code = u8::get(input)?;
        [Self::Host, Self::Router].into_iter().find(|role| *role as u8 == code).ok_or(Malformed)
    }
}

wire_struct!(Port { 0 });

/// How a node appears on a link that is up.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Attachment {
    /// The source of its messages over IPv4. With neither version it has no neighbours there.
    pub v4: Option<SocketAddr>,
    /// The same for IPv6, with no scope. It serves only where one of two neighbours lacks IPv4.
    pub v6: Option<SocketAddr>,
    /// For a router, the source of the frames that it forwards.
    pub mac: [u8; 6],
}

impl Attachment {
    /// Whether a change to `new` spares the neighbours that it has over IPv4. An IPv6 address comes
    /// a second or two after its link, and must not disturb them.
    pub(crate) fn keeps_sessions_with(self, new: Self) -> bool {
        self == new || self.v4.is_some() && (self.v4, self.mac) == (new.v4, new.mac)
    }
}

/// A UDP datagram to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    /// The interface that it leaves by.
    pub port: Port,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub bytes: Vec<u8>,
    /// The MAC address of a router that it goes to.
    pub mac: Option<[u8; 6]>,
    /// Whether the receiver has lately answered, so that its address needs no ARP or NDP.
    pub is_reachable: bool,
}
