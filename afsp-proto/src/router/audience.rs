//! Listeners that have no subscription.
//!
//! A router that forwards can wait for them to speak. One that only filters would take away what
//! they already had, so it filters a port only once it knows who is there.

use std::collections::BTreeSet;
use std::mem;
use std::time::Instant;

use super::channel::Channel;
use super::{Mode, Router};
use crate::session::Session;
use crate::wire::facts::{About, Audience, Carries};
use crate::{ChannelId, Port, PortSet, Role};

/// Who receives a channel on a link without a subscription.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum PlainListeners {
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
    pub fn set_plain_listeners(
        &mut self,
        channel: ChannelId,
        port: Port,
        plain_listeners: PlainListeners,
    ) {
        let known = self.channels[channel.0].plain_listeners.insert(port, plain_listeners);
        self.due.audiences |= known != Some(plain_listeners);
    }

    /// Whether any neighbour has a use for [`Self::set_plain_listeners`].
    pub fn has_end_hosts(&self) -> bool {
        !self.end_hosts.is_empty()
    }

    /// The neighbouring routers that are no end hosts.
    pub(super) fn forwarding_routers(&self) -> impl Iterator<Item = &Session> {
        let routers = self.endpoint.sessions.routers();
        routers.filter(|other| other.is_up() && !self.end_hosts.contains(&other.id))
    }

    pub(super) fn update_audiences(&mut self, now: Instant) {
        let discovering = self.topology.discovering(now);
        let has_discovered = mem::replace(&mut self.discovering, discovering) != discovering;
        let has_news = mem::replace(&mut self.told_version, self.subscribers_version)
            != self.subscribers_version;
        if (mem::take(&mut self.due.audiences) || has_discovered || has_news)
            && self.mode != Mode::Host
        {
            self.state_audiences();
        }
        match self.mode {
            Mode::Router => {}
            Mode::FilterOnly => {
                let routers: Vec<_> =
                    self.forwarding_routers().map(|it| (it.id, it.port)).collect();
                let routed = PortSet::from_iter(routers.iter().map(|(_, port)| *port));
                let uncertain = if self.has_loop() { PortSet::ALL } else { discovering };
                for channel in &mut self.channels {
                    // A router that has yet to make its request may have anyone behind it.
                    let awaited =
                        routers.iter().filter(|(id, _)| !channel.subscriptions.has_request(*id));
                    let awaited = PortSet::from_iter(awaited.map(|(_, port)| *port));
                    let Channel { interests, subscriptions, dispatcher, .. } = channel;
                    let ports = (self.topology.up - routed) | awaited;
                    interests.presume(ports, discovering | awaited, subscriptions, dispatcher);
                    channel.uncertain = uncertain;
                }
            }
            Mode::Host => {
                for number in self.channel_ids() {
                    let link = if self.knows_audience(number) {
                        PortSet::EMPTY
                    } else {
                        PortSet::from(Mode::LINK)
                    };
                    self.channels[number.0].uncertain = discovering | link;
                }
            }
        }
    }

    fn state_audiences(&mut self) {
        for &id in &self.end_hosts {
            let Some(host) = self.endpoint.sessions.get(id) else { continue };
            let audience =
                |channel: &Channel| (channel.config.address, self.audience(channel, host));
            let audiences: Vec<_> = self.channels.iter().map(audience).collect();
            self.endpoint.sessions.with_outbox(id, |outbox| {
                audiences
                    .iter()
                    .for_each(|(address, audience)| outbox.state(address, Some(audience)));
            });
        }
    }

    fn audience(&self, channel: &Channel, host: &Session) -> Audience {
        let known = channel.plain_listeners.get(&host.port).copied().unwrap_or_default();
        let is_alone = known == PlainListeners::None || known == PlainListeners::One(host.hop.mac);
        let is_other_host = |other: &&Session| {
            let is_host = other.hop.role == Role::Host || self.end_hosts.contains(&other.id);
            is_host && other.port == host.port && other.id != host.id
        };
        let subscribers =
            channel.subscriptions.subscribers().filter_map(|id| self.endpoint.sessions.get(id));
        Audience {
            hosts: !is_alone || self.discovering.contains(host.port),
            router: known == PlainListeners::Router,
            subscribers: subscribers.filter(is_other_host).map(|other| other.hop.node).collect(),
        }
    }

    /// Whether an end host knows all that is wanted on its link.
    fn knows_audience(&self, number: ChannelId) -> bool {
        let channel = &self.channels[number.0];
        let address = &channel.config.address;
        let may_carry = |router: &&Session| {
            router.inbox.get::<Carries>(address).is_some()
                || router.inbox.get::<About>(&()).is_none()
        };
        let audiences =
            self.forwarding_routers().filter(may_carry).map(|router| router.inbox.get(address));
        let Some(audiences): Option<Vec<Audience>> = audiences.collect() else { return false };
        let is_configured = channel.config.interests.iter().any(|(port, _)| *port == Mode::LINK);
        let all_subscribe = !audiences.is_empty() && !audiences.iter().any(|it| it.hosts);
        (is_configured || all_subscribe)
            && !audiences.iter().any(|it| it.router)
            && channel.has_requests_of_peers(|_| false)
            && self.has_granted(channel, &audiences)
    }

    /// A router may take a key, or a request, that this host does not.
    fn has_granted(&self, channel: &Channel, audiences: &[Audience]) -> bool {
        let sessions =
            channel.subscriptions.unrefused().filter_map(|id| self.endpoint.sessions.get(id));
        let granted: BTreeSet<_> = sessions.map(|session| session.hop.node).collect();
        audiences.iter().flat_map(|it| &it.subscribers).all(|node| granted.contains(node))
    }
}
