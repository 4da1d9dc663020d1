//! What a host knows of its routers, and of how its subscriptions stand with them.

use std::net::SocketAddr;

use interest::text::printable;
use interest::{Fingerprint, Hyperbox};

use super::Host;
use crate::Refusal;
use crate::session::Session;
use crate::wire::facts::{About, Carries, InForce, LocalAddress, Refused};
use crate::wire::transaction::{SetId, SetKind};

/// How a host's latest subscription and advertisement for a channel stand.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Status {
    /// No router has answered.
    NoRouter,
    /// None of those that answered carries the channel.
    NotCarried,
    /// It is on its way.
    Pending,
    /// Every router between here and the senders has installed it.
    InForce,
    /// A router refused it. What it had granted before stays, unless the key has lost the right.
    Refused(Refusal),
}

/// A router that a host has found. Its texts have been made printable.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct RouterInfo {
    /// Its name.
    pub name: String,
    /// Its label for discovery.
    pub qualifier: String,
    /// Its address on the link.
    pub address: SocketAddr,
    /// What it carries.
    pub channels: Vec<ChannelInfo>,
}

/// A channel that a router announces.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct ChannelInfo {
    /// The router's name for it.
    pub name: String,
    /// Its group and port.
    pub address: SocketAddr,
    /// The address that the link's hosts use for it, if the router has been given one.
    pub local_address: Option<SocketAddr>,
    /// The name of its space.
    pub space: String,
    /// The fingerprint of its space.
    pub fingerprint: Fingerprint,
    /// Whether the router forwards it on this link, rather than standing by.
    pub forwarding: bool,
}

impl Host {
    /// How the latest subscription and advertisement for a channel stand.
    pub fn status(&self, channel: SocketAddr) -> Status {
        let carriers = self.carriers(channel);
        if carriers.is_empty() {
            return self.introduced().next().map_or(Status::NoRouter, |_| Status::NotCarried);
        }
        let Some(generation) = self.channels.get(&channel).map(|membership| membership.generation)
        else {
            return Status::Pending;
        };
        let mut refusals =
            carriers.iter().filter_map(|(session, _)| session.inbox.get::<Refused>(&channel));
        if let Some(refused) = refusals.find(|refused| refused.generation == generation) {
            return Status::Refused(refused.refusal);
        }
        let confirms = |session: &Session| session.inbox.get(&channel) == Some(InForce(generation));
        if all_forwarders(&carriers, confirms) { Status::InForce } else { Status::Pending }
    }

    /// Whether the routers know that nobody else wants any of `offer`, a box of the advertisement.
    pub fn is_unwanted(&self, channel: SocketAddr, offer: &Hyperbox) -> bool {
        let (carriers, set) = (self.carriers(channel), SetId::new(channel, SetKind::UNWANTED));
        !carriers.is_empty()
            && all_forwarders(&carriers, |session| session.inbox.boxes(set).contains(offer))
    }

    pub(super) fn carriers(&self, channel: SocketAddr) -> Vec<(&Session, Carries)> {
        let routers = self.introduced().map(|(session, _)| session);
        routers.filter_map(|session| Some((session, session.inbox.get(&channel)?))).collect()
    }

    fn introduced(&self) -> impl Iterator<Item = (&Session, About)> {
        self.endpoint
            .sessions
            .routers()
            .filter_map(|session| Some((session, session.inbox.get(&())?)))
    }

    /// The routers on this host's links that have `qualifier`, or if that is empty, all.
    pub fn routers(&self, qualifier: &str) -> Vec<RouterInfo> {
        let found = self
            .introduced()
            .filter(|(_, about)| !about.is_end_host)
            .filter(|(_, about)| qualifier.is_empty() || about.qualifier == qualifier);
        let describe =
            |session: &Session, (address, Carries { fingerprint, forwarding, space, name, .. })| {
                ChannelInfo {
                    name: printable(&name),
                    address,
                    local_address: session.inbox.get(&address).map(|LocalAddress(it)| it),
                    space: printable(&space),
                    fingerprint,
                    forwarding,
                }
            };
        let routers = found.map(|(session, about)| RouterInfo {
            name: printable(&about.name),
            qualifier: printable(&about.qualifier),
            address: session.hop.address,
            channels: session.inbox.all().map(|it| describe(session, it)).collect(),
        });
        let mut routers: Vec<_> = routers.collect();
        routers.sort_by_key(|router| router.address);
        routers
    }
}

/// Whether every forwarder `agrees`. Any of those on a link may be the way to some other host.
pub(super) fn all_forwarders(
    carriers: &[(&Session, Carries)],
    agrees: impl Fn(&Session) -> bool,
) -> bool {
    carriers.iter().all(|(on, counted)| {
        let here = carriers.iter().filter(|(session, carries)| {
            session.port == on.port && carries.forwarding && agrees(session)
        });
        here.count() >= usize::from(counted.forwarders.max(1))
    })
}
