//! What the config says of joins.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use afsp_proto::router::Mode;
use afsp_proto::{ChannelId, Port};

use crate::gateway::Gateway;

#[derive(Clone)]
pub struct Settings {
    /// In the order of their numbers.
    pub ports: Vec<PortSettings>,
    /// The name and address of each channel.
    pub channels: Vec<(String, SocketAddr)>,
    /// Those of each channel.
    pub local_addresses: Vec<BTreeMap<Port, SocketAddr>>,
    pub gateways: Vec<Gateway>,
    /// The channels and ports with an `[[interest]]` or `[[follow]]`. There plain joins do not
    /// count, and a gateway delivers on the channel's own group too.
    pub configured: BTreeSet<(ChannelId, Port)>,
    /// The channels and ports with a `[[follow]]`.
    pub followed: BTreeSet<(ChannelId, Port)>,
    /// Those that need no entity of their own, since they have an `[[interest]]` or an `around`.
    pub watching: BTreeSet<(ChannelId, Port)>,
    /// The channels that have `remember`.
    pub remembered: BTreeSet<ChannelId>,
    /// In filter-only mode, another router should be the querier. An end host ignores joins.
    pub mode: Mode,
}

#[derive(Clone)]
pub struct PortSettings {
    pub name: String,
    /// Whether joins count.
    pub trusted: bool,
    /// Whether the router takes part in the querier election.
    pub queries: bool,
    /// Whether the router joins there, as a host would.
    pub uplink: bool,
}

impl Settings {
    pub fn port(&self, port: Port) -> &PortSettings {
        &self.ports[port.index()]
    }

    pub fn each_port(&self) -> impl Iterator<Item = (Port, &PortSettings)> {
        Port::all().zip(&self.ports)
    }

    /// A channel's local address on a port, or else its own.
    pub fn address(&self, channel: ChannelId, port: Port) -> SocketAddr {
        self.local_addresses[channel.0].get(&port).copied().unwrap_or(self.channels[channel.0].1)
    }

    /// Each channel's own group, and its group on `port`. Either may be the broadcast address.
    fn groups(&self, port: Port) -> impl Iterator<Item = (ChannelId, [IpAddr; 2])> {
        let channels = ChannelId::all().zip(&self.channels);
        channels
            .map(move |(number, (_, own))| (number, [own.ip(), self.address(number, port).ip()]))
    }

    /// Whether there is any group of that IP version to join on `port`.
    pub fn has_groups(&self, port: Port, is_v6: bool) -> bool {
        let mut groups = (self.groups(port).flat_map(|(_, groups)| groups))
            .chain(self.gateways_on(port).map(|gateway| gateway.catch_all));
        self.mode != Mode::Host
            && groups.any(|group| group.is_multicast() && group.is_ipv6() == is_v6)
    }

    /// The channels that a join of `group` on `port` is about, each with the gateway whose group
    /// that is, unless it is the channel's own or its local one.
    pub fn targets(
        &self,
        port: Port,
        group: IpAddr,
    ) -> impl Iterator<Item = (ChannelId, Option<&Gateway>)> {
        let own = self
            .groups(port)
            .filter(move |(_, groups)| groups.contains(&group) && group.is_multicast());
        let gateways = self.gateways_on(port).filter(move |gateway| gateway.has(group));
        own.map(|(number, _)| (number, None)).chain(gateways.map(|it| (it.channel, Some(it))))
    }

    pub fn gateways_on(&self, port: Port) -> impl Iterator<Item = &Gateway> {
        self.gateways.iter().filter(move |gateway| gateway.port == port)
    }
}
