//! The second pass: telling each peer what it will be sent, and skipping the searches that peers
//! have made needless.
//!
//! A response only ever lets a router forward without looking. Nothing is dropped on its word, so
//! a stale one cannot cost a wanted packet.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use interest::{Filter, Hyperbox};

use super::{Channel, Peer};
use crate::delta::{BoxSet, Delta};
use crate::link::{PeerId, Session, Sessions};
use crate::router::output::{Forwarding, Shortcut};
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Role, limits};

/// The most intersections that are tried for one response.
const PAIRS: usize = 16 * limits::RESPONSE;

#[derive(Default)]
pub struct SecondPass {
    /// Set while the filters are changing: when they will have stood still for long enough.
    resumes: Option<Instant>,
    /// Whether the forwarding state needs to be worked out again.
    stale: bool,
    /// Until when each port is taken to have a sender that has not advertised.
    strangers: BTreeMap<Port, Instant>,
    /// The response that each peer has, and the boxes last listed for it.
    pub sent: BTreeMap<PeerId, (Option<Response>, BoxSet)>,
}

impl SecondPass {
    pub fn has_stranger(&self, port: Port) -> bool {
        self.strangers.contains_key(&port)
    }

    pub fn forget(&mut self, id: PeerId) {
        self.sent.remove(&id);
    }
}

/// What a peer says it sends.
pub enum Promise<'a> {
    Unknown,
    AsRequested,
    Listed(&'a BoxSet),
}

/// The senders on a port, where all are thought to be known.
pub struct Supply<'a> {
    pub boxes: Vec<&'a Hyperbox>,
    advertisers: Vec<IpAddr>,
}

impl Channel {
    pub fn deadline(&self) -> Option<Instant> {
        self.second_pass.strangers.values().copied().chain(self.second_pass.resumes).min()
    }

    pub fn stranger(&mut self, now: Instant, port: Port) {
        self.second_pass.stale |=
            self.second_pass.strangers.insert(port, now + limits::STRANGER).is_none();
    }

    /// Notes that a neighbour's advertisement or response has changed.
    pub fn supply_changed(&mut self) {
        self.second_pass.stale = true;
    }

    /// Withdraws every response, since the filters have changed.
    pub(super) fn unsettle(&mut self, now: Instant, sessions: &mut Sessions) {
        self.second_pass.resumes = Some(now + limits::STILLNESS);
        self.second_pass.stale = true;
        self.second_pass.sent.retain(|id, _| self.peers.contains_key(id));
        for (&id, (response, _)) in &mut self.second_pass.sent {
            if response.take().is_some() {
                sessions.tell(id, |outbox| outbox.state::<Response>(&self.config.address, None));
            }
        }
    }

    /// Sends the responses that are due. Gives the forwarding state if it may have changed.
    pub(super) fn respond(&mut self, now: Instant, sessions: &mut Sessions) -> Option<Forwarding> {
        let pass = &mut self.second_pass;
        let strangers = pass.strangers.len();
        pass.strangers.retain(|_, until| *until > now);
        pass.stale |= pass.strangers.len() < strangers;
        if pass.resumes.is_some_and(|at| at <= now) {
            // Until the data plane has caught up, it may send what a response would leave out.
            pass.resumes =
                (!self.data_plane.has_reached(self.epoch)).then(|| now + limits::STILLNESS);
            pass.stale = true;
        }
        std::mem::take(&mut pass.stale).then_some(())?;
        let mut forwarding = Forwarding { active: self.tree.active, ..Forwarding::default() };
        if pass.resumes.is_some() {
            return Some(forwarding);
        }

        let mut supplies = BTreeMap::new();
        for port in Port::each(self.tree.active) {
            let supply = self.supply(port, sessions);
            if let Some(supply) = &supply {
                forwarding.watched |= port.bit();
                forwarding
                    .advertisers
                    .extend(supply.advertisers.iter().map(|&address| (port, address)));
            }
            supplies.insert(port, supply.filter(|_| !self.second_pass.has_stranger(port)));
            if let Some((session, peer)) = self.only_peer(port, sessions) {
                forwarding.shortcuts.push(Shortcut {
                    from: port,
                    mac: session.hop.mac,
                    to: self.prefiltered(session, peer),
                });
            }
        }
        let responses: Vec<_> = self
            .peers
            .iter()
            .map(|(&id, peer)| (id, self.response(id, peer.port, &supplies)))
            .collect();
        for (id, new) in responses {
            let (response, listed) = new
                .map_or((None, BoxSet::default()), |(response, listed)| (Some(response), listed));
            let sent = self.second_pass.sent.entry(id).or_default();
            sessions.tell(id, |outbox| {
                outbox.change(
                    SetId::new(self.config.address, SetKind::RESPONSE),
                    Delta::between(&sent.1, &listed),
                );
                outbox.state(&self.config.address, response.as_ref());
            });
            *sent = (response, listed);
        }
        Some(forwarding)
    }

    pub(super) fn only_peer<'a>(
        &'a self,
        port: Port,
        sessions: &'a Sessions,
    ) -> Option<(&'a Session, &'a Peer)> {
        let mut here = self.peers.iter().filter(|(_, peer)| peer.port == port);
        let (&id, peer) = here.next().filter(|_| here.next().is_none())?;
        Some((sessions.get(id)?, peer))
    }

    /// A response counts only if it answers the latest request.
    pub(super) fn promise<'a>(&self, session: &'a Session, peer: &Peer) -> Promise<'a> {
        let listed = session.inbox.boxes(SetId::new(self.config.address, SetKind::RESPONSE));
        let dimensions = self.config.space.dimensions().len();
        let is_sound = || {
            listed.len() <= limits::RESPONSE
                && listed.iter().all(|member| u32::from(member.dimensions()) >> dimensions == 0)
        };
        match session.inbox.get::<Response>(&self.config.address) {
            Some(response)
                if response.mark != peer.progress.given || !self.is_trusted(session.id) =>
            {
                Promise::Unknown
            }
            Some(Response { listed: false, .. }) => Promise::AsRequested,
            Some(Response { listed: true, .. }) if is_sound() => Promise::Listed(listed),
            _ => Promise::Unknown,
        }
    }

    fn is_trusted(&self, id: PeerId) -> bool {
        self.demands.get(&id).is_some_and(|demand| demand.refusal.is_none())
    }

    /// What may arrive on a port, unless that is the whole space. It is the whole space where
    /// nobody has said anything, since a sender needs no software.
    pub(super) fn supply<'a>(&'a self, port: Port, sessions: &'a Sessions) -> Option<Supply<'a>> {
        let mut supply = Supply { boxes: Vec::new(), advertisers: Vec::new() };
        let has_peers = self.peers.values().any(|peer| peer.port == port);
        if has_peers {
            let (session, peer) = self.only_peer(port, sessions)?;
            let Promise::Listed(listed) = self.promise(session, peer) else { return None };
            supply.boxes.extend(listed);
        }
        let here = self
            .demands
            .iter()
            .filter(|(_, demand)| demand.port == port && demand.refusal.is_none());
        for session in here
            .filter_map(|(&id, _)| sessions.get(id))
            .filter(|session| session.hop.role == Role::Host)
        {
            let advertised =
                session.inbox.boxes(SetId::new(self.config.address, SetKind::ADVERTISEMENT));
            if !advertised.is_empty() {
                supply.boxes.extend(advertised.iter().take(limits::RESPONSE + 1));
                supply.advertisers.push(session.hop.address.ip());
            }
        }
        let dimensions = self.config.space.dimensions().len();
        let is_sound = supply.boxes.len() <= limits::RESPONSE
            && supply.boxes.iter().all(|member| u32::from(member.dimensions()) >> dimensions == 0);
        (is_sound && (has_peers || !supply.advertisers.is_empty())).then_some(supply)
    }

    /// The ports that want all that a peer sends.
    fn prefiltered(&self, session: &Session, peer: &Peer) -> u64 {
        let coverage: Box<dyn Iterator<Item = u64>> = match self.promise(session, peer) {
            Promise::Unknown => return 0,
            Promise::Listed(listed) => {
                Box::new(listed.iter().map(|member| self.table.ports_around(member)))
            }
            Promise::AsRequested if peer.request.is_exact() => {
                let requested =
                    self.table.iter().filter(|(_, standing)| standing.matters_to(!peer.port.bit()));
                Box::new(requested.map(|(_, standing)| standing.asked | standing.covered))
            }
            Promise::AsRequested => Box::new(
                peer.request.boxes(&self.table).map(|member| self.table.ports_around(member)),
            ),
        };
        let wanting = self
            .filters
            .iter()
            .filter(|(_, filter)| filter.len() > 0)
            .fold(0, |ports, (port, _)| ports | port.bit());
        let mut coverage = coverage;
        coverage
            .try_fold(wanting & !peer.port.bit(), |ports, more| {
                Some(ports & more).filter(|ports| *ports != 0)
            })
            .unwrap_or(0)
    }

    /// All that is sent on `port`, for the peer `id` there: its filter, cut to what the other
    /// ports supply. Past the limits there is none, and the peer simply searches.
    fn response(
        &self,
        id: PeerId,
        port: Port,
        supplies: &BTreeMap<Port, Option<Supply>>,
    ) -> Option<(Response, BoxSet)> {
        let (demand, filter) =
            (self.demands.get(&id).filter(|_| self.is_trusted(id))?, self.filters.get(&port)?);
        let listing = |boxes: Filter| {
            let boxes: BoxSet = boxes.into_iter().collect();
            (boxes.len() <= limits::RESPONSE)
                .then_some((Response { mark: demand.mark, listed: true }, boxes))
        };

        let elsewhere =
            supplies.iter().filter(|(other, _)| **other != port).map(|(_, supply)| supply.as_ref());
        let supplied: Option<Vec<_>> = elsewhere.collect();
        let supplied: Option<Vec<_>> =
            supplied.map(|all| all.into_iter().flat_map(|supply| &supply.boxes).collect());
        if let Some(supplied) =
            supplied.filter(|supplied| supplied.len().saturating_mul(filter.len()) <= PAIRS)
        {
            let pairs = filter
                .boxes(&self.table)
                .flat_map(|wanted| supplied.iter().map(|offered| wanted.intersection(offered)));
            if let Some(response) = listing(pairs.collect()) {
                return Some(response);
            }
        }

        let others_ask = self.demands.iter().any(|(&other, demand)| {
            other != id && demand.port == port && !demand.granted.is_empty()
        }) || self.config.interests.iter().any(|interest| interest.0 == port);
        if !others_ask && filter.is_exact() {
            return Some((Response { mark: demand.mark, listed: false }, BoxSet::default()));
        }
        (filter.len() <= limits::RESPONSE)
            .then(|| listing(filter.boxes(&self.table).cloned().collect()))?
    }
}
