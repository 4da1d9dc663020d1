//! The plan of a network: its nodes, links, interface names and addresses.

mod file;

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use anyhow::{Context, Result};
use serde::Deserialize;

pub(crate) use self::file::check_name;
use crate::Impairment;

const BUILT_IN: [(&str, &str); 4] = [
    ("single", include_str!("../../topologies/single.toml")),
    ("chain", include_str!("../../topologies/chain.toml")),
    ("ring", include_str!("../../topologies/ring.toml")),
    ("mesh", include_str!("../../topologies/mesh.toml")),
];

/// The plan of a network. [`Topology::load`] one, or parse it from TOML text.
#[derive(Clone, Debug)]
#[must_use]
pub struct Topology {
    pub(crate) routers: Vec<String>,
    pub(crate) hosts: Vec<String>,
    pub(crate) segments: Vec<Segment>,
    pub(crate) offloads: Offloads,
}

/// How the veths are set up.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Offloads {
    /// As the kernel makes them, which is what users have. Native XDP loses packets on these.
    #[default]
    Default,
    /// Transmit checksum offload off and GRO on, so that they treat XDP as a real NIC does.
    NicLike,
}

/// The versions of IP that an interface has.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Ip {
    /// IPv4 alone.
    #[default]
    V4,
    /// IPv6 alone.
    V6,
    /// Both.
    Dual,
}

impl Ip {
    pub(crate) fn has_v4(self) -> bool {
        self != Self::V6
    }

    pub(crate) fn has_v6(self) -> bool {
        self != Self::V4
    }
}

/// A link or a LAN.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub name: String,
    pub mtu: u16,
    /// Whether the ports meet at a bridge. If not, they are the two ends of a veth pair.
    pub bridged: bool,
    pub ports: Vec<Port>,
    /// If a relay joins the two ports, what it does at first to the frames toward each.
    pub impairments: Option<[Impairment; 2]>,
}

/// A node's place on a segment.
#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub node: String,
    pub interface: String,
    pub ip: Ip,
    /// Its IPv6 addresses follow from this, even if it has no IPv4.
    pub address: Ipv4Addr,
}

impl Port {
    pub fn address_v6(&self) -> Ipv6Addr {
        let [_, high, low, place] = self.address.octets();
        Ipv6Addr::new(0xfd00, 0, 0, u16::from_be_bytes([high, low]), 0, 0, 0, place.into())
    }

    pub fn link_local(&self) -> Ipv6Addr {
        let [_, _, _, link, .., place] = self.address_v6().segments();
        Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, link, place)
    }
}

impl Topology {
    /// The built-in topology `single`, `chain`, `ring` or `mesh`, or else the file at that path.
    pub fn load(name: &str) -> Result<Self> {
        if let Some((_, text)) = BUILT_IN.iter().find(|(built_in, _)| *built_in == name) {
            return text.parse();
        }
        let text = fs::read_to_string(name).with_context(|| {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            format!("`{name}` is neither a built-in topology ({names}) nor a readable file")
        })?;
        text.parse().with_context(|| format!("{name} is not a valid topology"))
    }

    /// Sets the offloads of every veth.
    pub fn with_offloads(self, offloads: Offloads) -> Self {
        Self { offloads, ..self }
    }

    /// Sets the versions of IP on every interface.
    pub fn with_ip(mut self, ip: Ip) -> Self {
        let ports = self.segments.iter_mut().flat_map(|segment| &mut segment.ports);
        ports.for_each(|port| port.ip = ip);
        self
    }

    /// Sets the MTU of every link and LAN.
    pub fn with_mtu(mut self, mtu: u16) -> Self {
        self.segments.iter_mut().for_each(|segment| segment.mtu = mtu);
        self
    }

    /// Puts a bridge in the middle of every link, so that each can be tapped and cut.
    pub fn bridged(mut self) -> Self {
        self.segments.iter_mut().for_each(|segment| segment.bridged = true);
        self
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &str> {
        self.routers.iter().chain(&self.hosts).map(String::as_str)
    }

    pub(crate) fn is_router(&self, node: &str) -> bool {
        self.routers.iter().any(|router| router == node)
    }

    /// The ports of `node`, each with its segment.
    pub(crate) fn ports(&self, node: &str) -> impl Iterator<Item = (&Segment, &Port)> {
        self.segments.iter().filter_map(move |segment| {
            Some((segment, segment.ports.iter().find(|port| port.node == node)?))
        })
    }
}

impl FromStr for Topology {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        toml::from_str::<file::TopologyFile>(text)?.plan()
    }
}
