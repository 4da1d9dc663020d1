//! The host's state machine. `afsp::Client` runs it on sockets.
//!
//! A host states the same to every router on its links. Whichever of them forwards there already
//! has the subscription, so failing over takes the host no work.

mod demand;
mod services;
mod statistics;
mod status;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use interest::{Hyperbox, Space};

pub use self::statistics::Statistics;
pub use self::status::{ChannelInfo, RouterInfo, Status};
use crate::delta::{BoxSet, Delta, prefetch};
use crate::session::{Endpoint, Event, Outbox};
use crate::wire::facts::{Carries, Generation, Query, ServiceId, Stated, Totals, Watch};
use crate::wire::transaction::{SetId, SetKind};
use crate::{
    Attachment, Auth, NodeId, OverLimit, Port, Rejection, Role, Service, Transmit, limits,
};

/// A group and UDP port, with the space that its payloads are read by.
#[derive(Clone, Debug)]
pub struct Channel {
    /// Where its datagrams are sent.
    pub address: SocketAddr,
    /// It must be the same as the routers'.
    pub space: Space,
}

/// An AFSP host. It is driven as a [`crate::router::Router`] is.
pub struct Host {
    endpoint: Endpoint,
    channels: BTreeMap<SocketAddr, Membership>,
    services: BTreeMap<ServiceId, Service>,
    queries: BTreeMap<u32, Query>,
    /// The last number given to a generation, watch, series, service or query.
    serial: u64,
    changed: bool,
}

struct Membership {
    carries: Carries,
    generation: u64,
    sets: BTreeMap<SetKind, BoxSet>,
    watch: Option<Watch>,
    totals: Option<Totals>,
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
            changed: false,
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
        self.process_session_events();
        result
    }

    /// Acts on all inputs so far, and on the time.
    pub fn advance(&mut self, now: Instant) -> Vec<Transmit> {
        self.endpoint.wake(now);
        self.process_session_events();
        self.endpoint.transmits(now)
    }

    /// When [`Self::advance`] is next due, if nothing comes in.
    pub fn deadline(&self) -> Option<Instant> {
        self.endpoint.deadline()
    }

    /// Whether routers have come, gone or spoken since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Ends every session, and gives the goodbyes.
    pub fn leave(&mut self) -> Vec<Transmit> {
        self.endpoint.leave()
    }

    /// A new session is told everything, so this must run before any change is made to it.
    fn process_session_events(&mut self) {
        let sessions = &mut self.endpoint.sessions;
        while let Some(event) = sessions.next_event() {
            self.changed = true;
            let Event::Up(id) = event else { continue };
            sessions.with_outbox(id, |outbox| {
                for (&address, membership) in &self.channels {
                    membership.state(address, outbox);
                    for (&kind, boxes) in &membership.sets {
                        outbox.change(SetId::new(address, kind), Delta::adding(boxes.clone()));
                    }
                }
                outbox.state_all(&self.services);
                outbox.state_all(&self.queries);
                outbox.state(&(), Some(&Stated { is_final: true }));
            });
        }
        let mut widened = Vec::new();
        while let Some((id, _)) = sessions.next_changes() {
            self.changed = true;
            sessions.with_outbox(id, |outbox| widened.extend(outbox.take_widened()));
        }
        // Under a key's policy, a router judges new boxes only with a new generation.
        for address in widened {
            let Some(membership) = self.channels.get_mut(&address) else { continue };
            self.serial += 1;
            membership.generation = self.serial;
            sessions.with_router_outboxes(|outbox| membership.state(address, outbox));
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
        OverLimit::check("the boxes in an exclusion", except.len(), limits::AFTER_EXCLUSION)?;
        OverLimit::check("the boxes in a subscription", boxes.len(), limits::BOXES / 2)?;
        self.replace(channel, [(SetKind::EXCLUSION, except), (SetKind::REQUEST, boxes)])
    }

    /// Takes `removed` out of a subscription and puts `added` in, at a cost that does not depend
    /// on its size. A box in both stays.
    pub fn amend(
        &mut self,
        channel: &Channel,
        added: impl IntoIterator<Item = Hyperbox>,
        removed: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        let (membership, none) = (self.channels.get(&channel.address), BoxSet::default());
        let request = membership.and_then(|own| own.sets.get(&SetKind::REQUEST)).unwrap_or(&none);
        let mut delta =
            Delta { added: added.into_iter().collect(), removed: removed.into_iter().collect() };
        prefetch(request, &delta.removed);
        delta.removed.retain(|member| request.contains(member) && !delta.added.contains(member));
        delta.added.retain(|member| !request.contains(member));
        let size = request.len() + delta.added.len() - delta.removed.len();
        OverLimit::check("the boxes in a subscription", size, limits::BOXES / 2)?;
        self.change(channel, [(SetKind::REQUEST, delta)])
    }

    /// Advertises that this host sends nothing on the channel outside `boxes`.
    pub fn supply(
        &mut self,
        channel: &Channel,
        boxes: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        let boxes: BoxSet = boxes.into_iter().collect();
        OverLimit::check("the boxes in an advertisement", boxes.len(), limits::RESPONSE)?;
        self.replace(channel, [(SetKind::ADVERTISEMENT, boxes)])
    }

    fn replace<const N: usize>(
        &mut self,
        channel: &Channel,
        sets: [(SetKind, BoxSet); N],
    ) -> Result<(), OverLimit> {
        let membership = self.channels.get(&channel.address);
        let deltas = sets.map(|(kind, new)| {
            match membership.and_then(|own| own.sets.get(&kind)).filter(|old| !old.is_empty()) {
                Some(old) => (kind, Delta::between(old, &new)),
                None => (kind, Delta::adding(new)),
            }
        });
        self.change(channel, deltas)
    }

    fn change<const N: usize>(
        &mut self,
        Channel { address, space }: &Channel,
        deltas: [(SetKind, Delta); N],
    ) -> Result<(), OverLimit> {
        let others = self.channels.keys().filter(|other| *other != address).count();
        OverLimit::check("the channels of a host", others + 1, limits::CHANNELS)?;
        self.serial += 1;
        let carries = Carries::of(space);
        let old = self.channels.remove(address).map(|own| (own.sets, own.watch, own.totals));
        let (mut sets, watch, totals) = old.unwrap_or_default();
        for (kind, delta) in deltas {
            delta.apply_to(sets.entry(kind).or_default());
            let (set, sessions) = (SetId::new(*address, kind), &mut self.endpoint.sessions);
            let routers = Vec::from_iter(sessions.up().map(|session| session.id));
            for (delta, id) in std::iter::repeat_n(delta, routers.len()).zip(routers) {
                sessions.with_outbox(id, |outbox| outbox.change(set, delta));
            }
        }
        let membership = Membership { carries, generation: self.serial, sets, watch, totals };
        self.endpoint.sessions.with_router_outboxes(|outbox| membership.state(*address, outbox));
        self.channels.insert(*address, membership);
        Ok(())
    }

    /// Ends the subscription, advertisement and watch for a channel.
    pub fn withdraw(&mut self, channel: SocketAddr) {
        let Some(membership) = self.channels.remove(&channel) else { return };
        self.endpoint.sessions.with_router_outboxes(|outbox| {
            membership.sets.keys().for_each(|&kind| outbox.clear(SetId::new(channel, kind)));
            outbox.state::<Carries>(&channel, None);
            outbox.state::<Generation>(&channel, None);
            outbox.state::<Watch>(&channel, None);
            outbox.state::<Totals>(&channel, None);
        });
    }
}

impl Membership {
    fn state(&self, address: SocketAddr, outbox: &mut Outbox) {
        outbox.carry(address, &self.carries);
        outbox.state(&address, Some(&Generation(self.generation)));
        outbox.state(&address, self.watch.as_ref());
        outbox.state(&address, self.totals.as_ref());
    }
}
