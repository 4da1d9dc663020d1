//! Who speaks AFSP on each link, for those who must tell such neighbours from plain hosts.

use std::net::IpAddr;

use super::Router;
use crate::{ChannelId, Port, PortSet};

impl Router {
    /// A number that changes whenever [`Self::subscribers`] or [`Self::routers`] may have.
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

    /// The ports on a channel's tree that want some of it.
    pub fn interested_ports(&self, channel: ChannelId) -> PortSet {
        self.channels[channel.0].interested_ports()
    }
}
