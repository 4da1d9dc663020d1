//! Holding each join against the config and AFSP's neighbours.

use std::collections::BTreeMap;
use std::net::IpAddr;

use afsp_proto::router::{Mode, Router};
use afsp_proto::{ChannelId, Port};
use membership::Member;

use super::verdict::{Reason, Speakers};
use super::{Joins, Macs};
use crate::dataplane::Dataplane;

/// A join, as it bears on one channel.
pub struct Judged {
    pub channel: ChannelId,
    pub port: Port,
    pub member: Member,
    pub reason: Reason,
}

/// AFSP's neighbours, looked up as they are needed.
struct Roster<'a> {
    router: &'a Router,
    dataplane: &'a Dataplane,
    macs: &'a Macs,
    /// The subscribers of each channel, and under `None` the routers.
    speakers: BTreeMap<Option<ChannelId>, BTreeMap<Port, Speakers>>,
}

impl Roster<'_> {
    fn has(&mut self, channel: Option<ChannelId>, port: Port, member: Member) -> bool {
        let Self { router, dataplane, macs, speakers } = self;
        let by_port = speakers.entry(channel).or_insert_with(|| {
            let all: Vec<(Port, IpAddr)> = match channel {
                Some(channel) => router.subscribers(channel).collect(),
                None => router.routers().collect(),
            };
            let mut by_port = BTreeMap::<_, Speakers>::new();
            for (port, address) in all {
                let device = dataplane.port(port).map(|it| it.link.bridge.unwrap_or(it.link.index));
                let mac = device.and_then(|device| macs.get(&(device, address)));
                by_port.entry(port).or_default().add(address, mac.copied());
            }
            by_port
        });
        by_port.get(&port).is_some_and(|speakers| speakers.has(member.host))
    }

    fn speaker(&mut self, channel: ChannelId, port: Port, member: Member) -> Option<Reason> {
        let as_router = self.has(None, port, member).then_some(Reason::Router);
        as_router.or_else(|| self.has(Some(channel), port, member).then_some(Reason::Subscribed))
    }
}

impl Joins {
    /// Every join, by port and group.
    pub(super) fn judge(&self, router: &Router, dataplane: &Dataplane) -> Vec<Judged> {
        let mut roster = Roster { router, dataplane, macs: self.macs(), speakers: BTreeMap::new() };
        let mut judged = Vec::new();
        for listener in &self.listeners {
            let (port, trusted) = (listener.port, self.settings.port(listener.port).trusted);
            for member in listener.lan.members() {
                for (channel, gateway) in self.settings.targets(port, member.group) {
                    let reason = match gateway {
                        None => Reason::of_plain(
                            roster.speaker(channel, port, member),
                            member.may_hide_others(),
                            self.settings.spoken_for.contains(&(channel, port)),
                            trusted,
                        ),
                        Some(_) if !trusted => Reason::Untrusted,
                        Some(gateway) if gateway.catch_all == member.group => Reason::CatchAll,
                        Some(_) => Reason::Cell,
                    };
                    judged.push(Judged { channel, port, member, reason });
                }
            }
        }
        if self.settings.mode == Mode::FilterOnly {
            judged.extend(self.echoes(&judged, dataplane));
        }
        judged
    }

    /// A bridge that does not snoop floods an old version's report, and so silences the hosts on its
    /// other ports too.
    fn echoes(&self, judged: &[Judged], dataplane: &Dataplane) -> Vec<Judged> {
        let bridge = |port| dataplane.port(port).and_then(|attached| attached.link.bridge);
        let mut hiders = BTreeMap::new();
        for it in judged.iter().filter(|it| it.member.may_hide_others()) {
            for (port, here) in self.settings.each_port() {
                let counts =
                    here.trusted && !self.settings.spoken_for.contains(&(it.channel, port));
                if counts
                    && port != it.port
                    && bridge(port).is_some_and(|own| bridge(it.port) == Some(own))
                {
                    hiders.entry((it.channel, port)).or_insert(it.member);
                }
            }
        }
        let echo = |((channel, port), member)| Judged {
            channel,
            port,
            member,
            reason: Reason::Suppression,
        };
        hiders.into_iter().map(echo).collect()
    }
}
