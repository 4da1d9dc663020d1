//! Those who may be listening without having asked.
//!
//! A router that forwards can wait for them to speak. One that only filters would take away what
//! they already had, so it filters a port only once it knows who is there.

use std::collections::BTreeSet;
use std::mem;
use std::time::Instant;

use super::channel::Channel;
use super::{Mode, Router};
use crate::link::Session;
use crate::wire::facts::{About, Audience, Carries};
use crate::{Port, Role};

/// Who receives a channel on a link without a subscription.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Bystanders {
    /// Nobody.
    None,
    /// Just the host that has this MAC address.
    One([u8; 6]),
    /// Any number of hosts.
    #[default]
    Any,
    /// The router itself, which must see every packet.
    Router,
}

impl Router {
    /// Says who listens on a link. End hosts there send everything until this is known.
    pub fn set_bystanders(&mut self, channel: usize, port: Port, bystanders: Bystanders) {
        let known = self.channels[channel].bystanders.insert(port, bystanders);
        self.due.audiences |= known != Some(bystanders);
    }

    /// Whether any neighbour has a use for [`Self::set_bystanders`].
    pub fn has_end_hosts(&self) -> bool {
        !self.end_hosts.is_empty()
    }

    /// The neighbouring routers that are no end hosts.
    pub(super) fn true_routers(&self) -> impl Iterator<Item = &Session> {
        let routers = self.endpoint.sessions.routers();
        routers.filter(|other| other.is_up() && !self.end_hosts.contains(&other.id))
    }

    pub(super) fn mind_audience(&mut self, now: Instant) {
        let gathering = self.topology.gathering(now);
        let has_gathered = mem::replace(&mut self.gathering, gathering) != gathering;
        let has_news =
            mem::replace(&mut self.told_roster, self.roster_version) != self.roster_version;
        if (mem::take(&mut self.due.audiences) || has_gathered || has_news)
            && self.mode != Mode::Host
        {
            self.tell_end_hosts();
        }
        match self.mode {
            Mode::Router => {}
            Mode::FilterOnly => {
                let routers: Vec<_> =
                    self.true_routers().map(|it| (it.id, it.port.bit())).collect();
                let routed = routers.iter().fold(0, |ports, (_, port)| ports | port);
                let doubt = if self.has_loop() { u64::MAX } else { gathering };
                for channel in &mut self.channels {
                    // A router that has yet to make its request may have anyone behind it.
                    let mute = routers.iter().filter(|(id, _)| !channel.has_heard(*id));
                    let mute = mute.fold(0, |ports, (_, port)| ports | port);
                    channel.presume(self.topology.up & !routed | mute, gathering | mute);
                    channel.doubt = doubt;
                }
            }
            Mode::Host => {
                for number in 0..self.channels.len() {
                    let link = if self.knows_audience(number) { 0 } else { Mode::LINK.bit() };
                    self.channels[number].doubt = gathering | link;
                }
            }
        }
    }

    fn tell_end_hosts(&mut self) {
        for &id in &self.end_hosts {
            let Some(host) = self.endpoint.sessions.get(id) else { continue };
            let audience =
                |channel: &Channel| (channel.config.address, self.audience(channel, host));
            let audiences: Vec<_> = self.channels.iter().map(audience).collect();
            self.endpoint.sessions.tell(id, |outbox| {
                audiences
                    .iter()
                    .for_each(|(address, audience)| outbox.state(address, Some(audience)));
            });
        }
    }

    fn audience(&self, channel: &Channel, host: &Session) -> Audience {
        let known = channel.bystanders.get(&host.port).copied().unwrap_or_default();
        let is_alone = known == Bystanders::None || known == Bystanders::One(host.hop.mac);
        let is_fellow = |other: &&Session| {
            let is_host = other.hop.role == Role::Host || self.end_hosts.contains(&other.id);
            is_host && other.port == host.port && other.id != host.id
        };
        let subscribers = channel.subscribers().filter_map(|id| self.endpoint.sessions.get(id));
        Audience {
            hosts: !is_alone || self.gathering & host.port.bit() != 0,
            router: known == Bystanders::Router,
            subscribers: subscribers.filter(is_fellow).map(|other| other.hop.node).collect(),
        }
    }

    /// Whether an end host knows all that is wanted on its link.
    fn knows_audience(&self, number: usize) -> bool {
        let channel = &self.channels[number];
        let address = &channel.config.address;
        let may_carry = |router: &&Session| {
            router.inbox.get::<Carries>(address).is_some()
                || router.inbox.get::<About>(&()).is_none()
        };
        let audiences =
            self.true_routers().filter(may_carry).map(|router| router.inbox.get(address));
        let Some(audiences): Option<Vec<Audience>> = audiences.collect() else { return false };
        let is_configured = channel.config.interests.iter().any(|(port, _)| *port == Mode::LINK);
        let all_subscribe = !audiences.is_empty() && !audiences.iter().any(|it| it.hosts);
        (is_configured || all_subscribe)
            && !audiences.iter().any(|it| it.router)
            && channel.has_heard_its_peers()
            && self.has_granted(channel, &audiences)
    }

    /// A router may take a key, or a request, that this host does not.
    fn has_granted(&self, channel: &Channel, audiences: &[Audience]) -> bool {
        let sessions = channel.unrefused().filter_map(|id| self.endpoint.sessions.get(id));
        let granted: BTreeSet<_> = sessions.map(|session| session.hop.node).collect();
        audiences.iter().flat_map(|it| &it.subscribers).all(|node| granted.contains(node))
    }
}
