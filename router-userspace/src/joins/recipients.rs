//! Which ports need a channel at its own address too, and on which this machine listens to it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use afsp_proto::router::{Mode, Router};
use afsp_proto::{ChannelId, Port, PortSet};

use super::evaluate::EvaluatedJoin;
use super::own_machine::{is_own, subscribed};
use super::{Joins, Reason};
use crate::dataplane::{Dataplane, Recipients};

/// The subscribers that are not routers.
fn hosts(router: &Router, channel: ChannelId) -> impl Iterator<Item = (Port, IpAddr)> {
    let routers = BTreeSet::from_iter(router.routers());
    router.subscribers(channel).filter(move |subscriber| !routers.contains(subscriber))
}

impl Joins {
    pub(super) fn note_readdressed(&mut self, evaluated: &[EvaluatedJoin], dataplane: &Dataplane) {
        let matters = |&&EvaluatedJoin { channel, port, member, reason }: &&EvaluatedJoin| {
            self.is_readdressed(channel, port)
                && !matches!(reason, Reason::Untrusted | Reason::Router)
                && !is_own(dataplane, port, member.host.address)
        };
        let joins = evaluated.iter().filter(matters);
        self.readdressed = joins
            .map(|it| ((it.channel, it.port, it.member.group), it.member.host.address))
            .collect();
    }

    pub(super) fn recipients(
        &self,
        router: &Router,
        dataplane: &Dataplane,
    ) -> Vec<(ChannelId, Recipients)> {
        let routed = PortSet::from_iter(router.routers().map(|(port, _)| port));
        let describe = |channel| {
            let gateways = self.settings.gateways.iter().filter(|it| it.channel == channel);
            let gateways = gateways.map(|it| it.port).filter(|&port| {
                routed.contains(port) || self.gateway_needs_own_address(router, channel, port)
            });
            let readdressed = self.settings.each_port().map(|(port, _)| port).filter(|&port| {
                self.is_readdressed(channel, port)
                    && self.needs_own_address(router, dataplane, channel, port)
            });
            let plain = gateways.chain(readdressed).collect();
            (channel, Recipients { plain, routed, ..self.own_sockets(router, dataplane, channel) })
        };
        let channels = ChannelId::all().take(self.settings.channels.len());
        channels.filter(|_| self.settings.mode == Mode::Router).map(describe).collect()
    }

    fn is_readdressed(&self, channel: ChannelId, port: Port) -> bool {
        self.settings.address(channel, port) != self.settings.channels[channel.0].1
    }

    fn gateway_needs_own_address(&self, router: &Router, channel: ChannelId, port: Port) -> bool {
        self.settings.configured.contains(&(channel, port))
            || self.accepted.contains(&(channel, port, self.settings.channels[channel.0].1.ip()))
            || router.subscribers(channel).any(|(at, _)| at == port)
    }

    /// Whether someone on a port with a local address may be listening at the channel's own.
    fn needs_own_address(
        &self,
        router: &Router,
        dataplane: &Dataplane,
        channel: ChannelId,
        port: Port,
    ) -> bool {
        if router.lacks_local_address(channel, port) {
            return true;
        }
        let (own, local) =
            (self.settings.channels[channel.0].1, self.settings.address(channel, port));
        if own.ip().is_multicast() && own.ip() != local.ip() {
            let (join, lowest) = ((channel, port, own.ip()), IpAddr::from([0; 4]));
            return self.readdressed.range((join, lowest)..).next().is_some_and(|it| it.0 == join);
        }
        // No join tells where a subscriber listens, unless it is of a group that only the local
        // address has.
        hosts(router, channel).filter(|&(at, _)| at == port).any(|(_, host)| {
            let has_joined = self.readdressed.contains(&((channel, port, local.ip()), host));
            !is_own(dataplane, port, host) && (!has_joined || own.ip() == local.ip())
        })
    }

    /// Sets `may_listen` and `listening`.
    fn own_sockets(
        &self,
        router: &Router,
        dataplane: &Dataplane,
        channel: ChannelId,
    ) -> Recipients {
        let (joined, subscribed) =
            (self.joined(dataplane, channel), subscribed(router, dataplane, channel));
        let with_subscriber = PortSet::from_iter(hosts(router, channel).map(|(port, _)| port));
        let (mut may_listen, mut listening) = (joined, joined);
        for (port, _) in self.settings.each_port() {
            let address = self.settings.address(channel, port);
            let is_asked_for =
                subscribed.contains(port) || self.settings.configured.contains(&(channel, port));
            if address.ip().is_multicast() {
                // A socket may be newer than the last scan.
                if is_asked_for && joined.is_empty() {
                    may_listen |= port;
                }
            } else if is_asked_for || with_subscriber.contains(port) {
                may_listen |= port;
                if self.tables.udp_ports.contains(&address.port()) {
                    listening |= port;
                }
            }
        }
        Recipients { may_listen, listening, ..Recipients::default() }
    }
}
