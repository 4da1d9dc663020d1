//! Who speaks AFSP on each link, for those who must tell such neighbours from plain hosts.

use std::net::IpAddr;

use super::Router;
use crate::wire::facts::LocalAddress;
use crate::{ChannelId, Port, PortSet};

impl Router {
    /// A number that changes whenever [`Self::subscribers`], [`Self::routers`] or
    /// [`Self::lacks_local_address`] may have.
    pub fn subscribers_version(&self) -> u64 {
        self.subscribers_version
    }

    /// The hosts and routers that subscribe to a channel. One that only advertises is not among
    /// them, nor one that was refused and has nothing left in force.
    pub fn subscribers(&self, channel: ChannelId) -> impl Iterator<Item = (Port, IpAddr)> {
        let ids = self.channels[channel.0].subscriptions.subscribers();
        let sessions = ids.filter_map(|id| self.endpoint.sessions.get(id));
        sessions.map(|session| (session.port, session.hop.address.ip()))
    }

    /// The neighbouring routers, apart from end hosts.
    pub fn routers(&self) -> impl Iterator<Item = (Port, IpAddr)> {
        self.forwarding_routers().map(|session| (session.port, session.hop.address.ip()))
    }

    /// Whether some router on a port has not stated the local address that a channel has there.
    pub fn lacks_local_address(&self, channel: ChannelId, port: Port) -> bool {
        let config = &self.channels[channel.0].config;
        let own = config.local_addresses.get(&port).copied().map(LocalAddress);
        let mut routers = self.forwarding_routers().filter(|session| session.port == port);
        own.is_some() && routers.any(|session| session.inbox.get(&config.address) != own)
    }

    /// The ports on a channel's tree that want some of it.
    pub fn interested_ports(&self, channel: ChannelId) -> PortSet {
        self.channels[channel.0].interested_ports()
    }
}
