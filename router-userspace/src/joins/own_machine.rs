//! The joins and subscriptions of the router's own machine, whose reports the router does not hear.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use afsp_proto::router::Router;
use afsp_proto::{ChannelId, Port, PortSet};
use membership::wire::Version;
use membership::{Host, Member};

use super::evaluate::EvaluatedJoin;
use super::{Joins, Reason};
use crate::dataplane::Dataplane;

/// Whether an address is the one that this machine signals from on a port.
pub fn is_own(dataplane: &Dataplane, port: Port, address: IpAddr) -> bool {
    dataplane.port(port).is_some_and(|attached| match address {
        IpAddr::V4(address) => attached.link.address == Some(address),
        IpAddr::V6(address) => attached.link.address_v6 == Some(address),
    })
}

/// The ports on which this machine subscribes to a channel.
pub fn subscribed(router: &Router, dataplane: &Dataplane, channel: ChannelId) -> PortSet {
    let own = router.subscribers(channel).filter(|&(port, from)| is_own(dataplane, port, from));
    own.map(|(port, _)| port).collect()
}

impl Joins {
    /// The ports on which an application of this machine has joined the group that a channel has
    /// there.
    pub(super) fn joined(&self, dataplane: &Dataplane, channel: ChannelId) -> PortSet {
        let has_joined = |&port: &Port| {
            let group = self.settings.address(channel, port).ip();
            dataplane
                .port(port)
                .is_some_and(|it| self.tables.joined.contains(&(it.link.index, group)))
        };
        self.settings.each_port().map(|(port, _)| port).filter(has_joined).collect()
    }

    /// One join for each address. A join also draws the channel onto its link, so of several, this
    /// takes the one that disturbs least. It takes none on a link between routers.
    pub(super) fn own_joins(&self, router: &Router, dataplane: &Dataplane) -> Vec<EvaluatedJoin> {
        let (routed, mut chosen) =
            (PortSet::from_iter(router.routers().map(|it| it.0)), BTreeMap::new());
        for channel in ChannelId::all().take(self.settings.channels.len()) {
            for port in (self.joined(dataplane, channel) - routed).iter() {
                let reason = Reason::of_plain(
                    subscribed(router, dataplane, channel)
                        .contains(port)
                        .then_some(Reason::Subscribed),
                    false,
                    self.settings.configured.contains(&(channel, port)),
                    self.settings.port(port).trusted,
                );
                let has_subscriber = router.subscribers(channel).any(|(at, _)| at == port);
                let rank = (reason == Reason::Untrusted, reason.counts(), has_subscriber);
                let key = (channel, self.settings.address(channel, port));
                if chosen.get(&key).is_none_or(|(best, _, _)| rank < *best) {
                    chosen.insert(key, (rank, port, reason));
                }
            }
        }
        let join = |((channel, address), (_, port, reason)): ((_, SocketAddr), _)| {
            let (link, group) = (&dataplane.port(port)?.link, address.ip());
            let address = match group {
                IpAddr::V4(_) => link.address.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
                IpAddr::V6(_) => link.address_v6.unwrap_or(Ipv6Addr::UNSPECIFIED).into(),
            };
            let member =
                Member { group, host: Host { address, mac: link.mac }, version: Version::V3 };
            Some(EvaluatedJoin { channel, port, member, reason })
        };
        chosen.into_iter().filter_map(join).collect()
    }
}
