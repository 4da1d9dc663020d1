//! The host's state machine. [`crate::Client`] runs it on sockets.
//!
//! A host states the same to every router on its links. Whichever of them forwards there already
//! has the subscription, so failing over takes the host no work.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use interest::text::printable;
use interest::{Fingerprint, Hyperbox, Space};

use crate::delta::{BoxSet, Delta};
use crate::link::{Endpoint, Event, Outbox, Session};
use crate::wire::facts::{About, Carries, InForce, Mark, Query, Refused, ServiceId};
use crate::wire::transaction::{SetId, SetKind};
use crate::{
    Attachment, Auth, NodeId, OverLimit, Port, Refusal, Rejection, Role, Service, Transmit, limits,
};

/// A group and UDP port, with the space that its payloads are read by.
#[derive(Clone, Debug)]
pub struct Channel {
    /// Where its datagrams are sent.
    pub address: SocketAddr,
    /// It must be the same as the routers'.
    pub space: Space,
}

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
    /// The name of its space.
    pub space: String,
    /// The fingerprint of its space.
    pub fingerprint: Fingerprint,
    /// Whether the router forwards it on this link, rather than standing by.
    pub forwarding: bool,
}

/// An AFSP host. It is driven as a [`crate::router::Router`] is.
pub struct Host {
    endpoint: Endpoint,
    channels: BTreeMap<SocketAddr, Membership>,
    services: BTreeMap<ServiceId, Service>,
    queries: BTreeMap<u32, Query>,
    /// The last number given to a mark, service or query.
    serial: u64,
    news: bool,
}

struct Membership {
    carries: Carries,
    mark: u64,
    sets: BTreeMap<SetKind, BoxSet>,
}

impl Host {
    /// A host with no links.
    pub fn new(node: NodeId, auth: Auth) -> Self {
        let endpoint = Endpoint::new(node, Role::Host, auth);
        Self {
            endpoint,
            channels: BTreeMap::new(),
            services: BTreeMap::new(),
            queries: BTreeMap::new(),
            serial: 0,
            news: false,
        }
    }

    /// Changes the keys. It signs with the first.
    pub fn set_auth(&mut self, auth: Auth) {
        self.endpoint.set_auth(auth);
    }

    /// Says that a link is up, or with `None` that it is down.
    pub fn attach(&mut self, now: Instant, port: Port, attachment: Option<Attachment>) {
        self.endpoint.attach(now, port, attachment);
    }

    /// Takes in a datagram.
    pub fn receive(
        &mut self,
        now: Instant,
        port: Port,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        let result = self.endpoint.receive(now, port, from, bytes);
        self.meet_routers();
        result
    }

    /// Acts on all inputs so far, and on the time.
    pub fn advance(&mut self, now: Instant) -> Vec<Transmit> {
        self.endpoint.wake(now);
        self.meet_routers();
        self.endpoint.transmits(now)
    }

    /// When [`Self::advance`] is next due, if nothing comes in.
    pub fn deadline(&self) -> Option<Instant> {
        self.endpoint.deadline()
    }

    /// Whether routers have come, gone or spoken since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news)
    }

    /// Ends every session, and gives the goodbyes.
    pub fn leave(&mut self) -> Vec<Transmit> {
        self.endpoint.leave()
    }

    /// A new session is told everything, so this must run before any change is made to it.
    fn meet_routers(&mut self) {
        let sessions = &mut self.endpoint.sessions;
        while let Some(event) = sessions.next_event() {
            self.news = true;
            let Event::Up(id) = event else { continue };
            sessions.tell(id, |outbox| {
                for (&address, membership) in &self.channels {
                    membership.state(address, outbox);
                    for (&kind, boxes) in &membership.sets {
                        outbox.change(
                            SetId::new(address, kind),
                            Delta { added: boxes.clone(), ..Delta::default() },
                        );
                    }
                }
                outbox.state_all(&self.services);
                outbox.state_all(&self.queries);
            });
        }
        while sessions.next_changes().is_some() {
            self.news = true;
        }
    }

    /// Asks for the records in `boxes`, apart from those in `except`, in place of what was asked
    /// for before. Only the difference is sent.
    pub fn subscribe(
        &mut self,
        channel: &Channel,
        boxes: impl IntoIterator<Item = Hyperbox>,
        except: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        let (boxes, except): (BoxSet, BoxSet) =
            (boxes.into_iter().collect(), except.into_iter().collect());
        OverLimit::check("the boxes in an exclusion", except.len(), limits::CARVED)?;
        OverLimit::check("the boxes in a subscription", boxes.len(), limits::BOXES / 2)?;
        self.replace(channel, [(SetKind::EXCLUSION, except), (SetKind::REQUEST, boxes)]);
        Ok(())
    }

    /// Advertises that this host sends nothing on the channel outside `boxes`.
    pub fn supply(
        &mut self,
        channel: &Channel,
        boxes: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        let boxes: BoxSet = boxes.into_iter().collect();
        OverLimit::check("the boxes in an advertisement", boxes.len(), limits::RESPONSE)?;
        self.replace(channel, [(SetKind::ADVERTISEMENT, boxes)]);
        Ok(())
    }

    fn replace<const N: usize>(
        &mut self,
        Channel { address, space }: &Channel,
        sets: [(SetKind, BoxSet); N],
    ) {
        self.serial += 1;
        let carries = Carries {
            fingerprint: space.fingerprint(),
            forwarders: 0,
            forwarding: false,
            space: space.name().into(),
            name: String::new(),
        };
        let mut old =
            self.channels.remove(address).map(|membership| membership.sets).unwrap_or_default();
        for (kind, new) in sets {
            let before = old.remove(&kind).unwrap_or_default();
            self.endpoint.sessions.tell_routers(|outbox| {
                outbox.change(SetId::new(*address, kind), Delta::between(&before, &new))
            });
            old.insert(kind, new);
        }
        let membership = Membership { carries, mark: self.serial, sets: old };
        self.endpoint.sessions.tell_routers(|outbox| membership.state(*address, outbox));
        self.channels.insert(*address, membership);
    }

    /// Ends the subscription and advertisement for a channel.
    pub fn withdraw(&mut self, channel: SocketAddr) {
        let Some(membership) = self.channels.remove(&channel) else { return };
        self.endpoint.sessions.tell_routers(|outbox| {
            membership.sets.keys().for_each(|&kind| outbox.clear(SetId::new(channel, kind)));
            outbox.state::<Carries>(&channel, None);
            outbox.state::<Mark>(&channel, None);
        });
    }

    /// How the latest subscription and advertisement for a channel stand.
    pub fn status(&self, channel: SocketAddr) -> Status {
        let mark = self.channels.get(&channel).map(|membership| membership.mark);
        let carriers: Vec<_> = self
            .introduced()
            .filter_map(|(session, _)| Some((session, session.inbox.get::<Carries>(&channel)?)))
            .collect();
        if carriers.is_empty() {
            return if self.introduced().next().is_some() {
                Status::NotCarried
            } else {
                Status::NoRouter
            };
        }
        let mut refusals =
            carriers.iter().filter_map(|(session, _)| session.inbox.get::<Refused>(&channel));
        if let Some(refused) = refusals.find(|refused| Some(refused.mark) == mark) {
            return Status::Refused(refused.refusal);
        }
        // Any forwarder on a link may be the way in for some sender.
        let confirmations = |port| {
            let forwarders = carriers
                .iter()
                .filter(|(session, carries)| session.port == port && carries.forwarding);
            forwarders
                .filter(|(session, _)| {
                    session.inbox.get(&channel) == mark.map(InForce) && mark.is_some()
                })
                .count()
        };
        let is_served = |(session, carries): &(&Session, Carries)| {
            confirmations(session.port) >= usize::from(carries.forwarders.max(1))
        };
        if carriers.iter().all(is_served) { Status::InForce } else { Status::Pending }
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
            .filter(|(_, about)| qualifier.is_empty() || about.qualifier == qualifier);
        let describe =
            |(address, Carries { fingerprint, forwarding, space, name, .. })| ChannelInfo {
                name: printable(&name),
                address,
                space: printable(&space),
                fingerprint,
                forwarding,
            };
        let routers = found.map(|(session, about)| RouterInfo {
            name: printable(&about.name),
            qualifier: printable(&about.qualifier),
            address: session.hop.address,
            channels: session.inbox.all().map(describe).collect(),
        });
        let mut routers: Vec<_> = routers.collect();
        routers.sort_by_key(|router| router.address);
        routers
    }

    /// Makes a service known throughout the network.
    pub fn advertise(&mut self, service: Service) -> Result<ServiceId, OverLimit> {
        service.check()?;
        OverLimit::check("the services of a host", self.services.len() + 1, limits::HOST_SERVICES)?;
        self.serial += 1;
        let id = ServiceId(self.endpoint.node, self.serial as u32);
        self.state_service(id, Some(service));
        Ok(id)
    }

    /// Changes the status of a service of this host.
    pub fn set_status(&mut self, id: ServiceId, status: String) -> Result<(), OverLimit> {
        let service = self.services.get(&id).map(|service| Service { status, ..service.clone() });
        service.iter().try_for_each(Service::check)?;
        self.state_service(id, service);
        Ok(())
    }

    /// Withdraws a service of this host.
    pub fn retire(&mut self, id: ServiceId) {
        self.state_service(id, None);
    }

    fn state_service(&mut self, id: ServiceId, service: Option<Service>) {
        self.endpoint.sessions.tell_routers(|outbox| outbox.state(&id, service.as_ref()));
        self.services.remove(&id);
        self.services.extend(service.map(|service| (id, service)));
    }

    /// Starts to follow the services that have `qualifier`, or if that is empty, all. Gives the
    /// number for [`Self::end_query`].
    pub fn query(&mut self, qualifier: &str) -> Result<u32, OverLimit> {
        OverLimit::check("the bytes in a qualifier", qualifier.len(), limits::NAME)?;
        OverLimit::check("the queries of a host", self.queries.len() + 1, limits::HOST_SERVICES)?;
        self.serial += 1;
        self.queries.insert(self.serial as u32, Query(qualifier.into()));
        self.endpoint.sessions.tell_routers(|outbox| outbox.state_all(&self.queries));
        Ok(self.serial as u32)
    }

    /// Stops following.
    pub fn end_query(&mut self, query: u32) {
        self.queries.remove(&query);
        self.endpoint.sessions.tell_routers(|outbox| outbox.state_all(&self.queries));
    }

    /// The services that a query has found.
    pub fn services(&self, query: u32) -> BTreeMap<ServiceId, Service> {
        let known =
            self.endpoint.sessions.routers().flat_map(|session| session.inbox.all::<Service>());
        known
            .filter(|(_, service)| {
                self.queries.get(&query).is_some_and(|query| service.answers(&query.0))
            })
            .collect()
    }
}

impl Membership {
    fn state(&self, address: SocketAddr, outbox: &mut Outbox) {
        outbox.state(&address, Some(&self.carries));
        outbox.state(&address, Some(&Mark(self.mark)));
    }
}
