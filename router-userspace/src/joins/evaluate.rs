//! Evaluating each join against the config and the AFSP neighbours.

use std::collections::BTreeMap;
use std::net::IpAddr;

use afsp_proto::router::{Mode, Router};
use afsp_proto::{ChannelId, Port};
use membership::Member;

use super::reason::{NeighbourSet, Reason};
use super::{Joins, Macs};
use crate::dataplane::Dataplane;

/// A join, with its effect on one channel.
pub struct EvaluatedJoin {
    pub channel: ChannelId,
    pub port: Port,
    pub member: Member,
    pub reason: Reason,
}

/// AFSP's neighbours, looked up as they are needed.
struct NeighbourCache<'a> {
    router: &'a Router,
    dataplane: &'a Dataplane,
    macs: &'a Macs,
    /// The subscribers of each channel, and under `None` the routers.
    neighbours: BTreeMap<Option<ChannelId>, BTreeMap<Port, NeighbourSet>>,
}

impl NeighbourCache<'_> {
    fn has(&mut self, channel: Option<ChannelId>, port: Port, member: Member) -> bool {
        let Self { router, dataplane, macs, neighbours } = self;
        let by_port = neighbours.entry(channel).or_insert_with(|| {
            let all: Vec<(Port, IpAddr)> = match channel {
                Some(channel) => router.subscribers(channel).collect(),
                None => router.routers().collect(),
            };
            let mut by_port = BTreeMap::<_, NeighbourSet>::new();
            for (port, address) in all {
                let device = dataplane.port(port).map(|it| it.link.bridge.unwrap_or(it.link.index));
                let mac = device.and_then(|device| macs.get(&(device, address)));
                by_port.entry(port).or_default().add(address, mac.copied());
            }
            by_port
        });
        by_port.get(&port).is_some_and(|neighbours| neighbours.has(member.host))
    }

    fn afsp_reason(&mut self, channel: ChannelId, port: Port, member: Member) -> Option<Reason> {
        let as_router = self.has(None, port, member).then_some(Reason::Router);
        as_router.or_else(|| self.has(Some(channel), port, member).then_some(Reason::Subscribed))
    }
}

impl Joins {
    /// Every join, by port and group.
    pub(super) fn evaluate(&self, router: &Router, dataplane: &Dataplane) -> Vec<EvaluatedJoin> {
        let mut cache =
            NeighbourCache { router, dataplane, macs: self.macs(), neighbours: BTreeMap::new() };
        let mut evaluated = Vec::new();
        for listener in &self.listeners {
            let (port, trusted) = (listener.port, self.settings.port(listener.port).trusted);
            for member in listener.lan.members() {
                for (channel, gateway) in self.settings.targets(port, member.group) {
                    let reason = match gateway {
                        None => Reason::of_plain(
                            cache.afsp_reason(channel, port, member),
                            member.may_hide_others(),
                            self.settings.configured.contains(&(channel, port)),
                            trusted,
                        ),
                        Some(_) if !trusted => Reason::Untrusted,
                        Some(gateway) if gateway.catch_all == member.group => Reason::CatchAll,
                        Some(_) => Reason::Cell,
                    };
                    evaluated.push(EvaluatedJoin { channel, port, member, reason });
                }
            }
        }
        match self.settings.mode {
            Mode::Router => evaluated.extend(self.own_joins(router, dataplane)),
            Mode::FilterOnly => evaluated.extend(self.flooded_reports(&evaluated, dataplane)),
            Mode::Host => {}
        }
        evaluated
    }

    /// A bridge that does not snoop floods an old version's report, and so silences the hosts on its
    /// other ports too.
    fn flooded_reports(
        &self,
        evaluated: &[EvaluatedJoin],
        dataplane: &Dataplane,
    ) -> Vec<EvaluatedJoin> {
        let bridge = |port| dataplane.port(port).and_then(|attached| attached.link.bridge);
        let mut suppressors = BTreeMap::new();
        for it in evaluated.iter().filter(|it| it.member.may_hide_others()) {
            for (port, here) in self.settings.each_port() {
                let counts =
                    here.trusted && !self.settings.configured.contains(&(it.channel, port));
                if counts
                    && port != it.port
                    && bridge(port).is_some_and(|own| bridge(it.port) == Some(own))
                {
                    suppressors.entry((it.channel, port)).or_insert(it.member);
                }
            }
        }
        let flooded = |((channel, port), member)| EvaluatedJoin {
            channel,
            port,
            member,
            reason: Reason::Suppression,
        };
        suppressors.into_iter().map(flooded).collect()
    }
}
