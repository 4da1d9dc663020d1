//! The second pass: telling each peer what it will be sent, and skipping the searches that peers
//! have made needless.
//!
//! A response only ever lets a router forward without looking. Nothing is dropped on its word, so
//! a stale one cannot cost a wanted packet.

use std::collections::BTreeMap;
use std::time::Instant;

use super::supply::Promise;
use super::{Channel, Peer};
use crate::delta::{BoxSet, Delta};
use crate::link::{PeerId, Session, Sessions};
use crate::router::Mode;
use crate::router::demand::Demand;
use crate::router::output::{Forwarding, Shortcut};
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, limits};

/// The most intersections that are tried for one response.
const PAIRS: usize = 16 * limits::RESPONSE;

#[derive(Default)]
pub struct SecondPass {
    /// Set while the filters are changing: when they will have stood still for long enough.
    resumes: Option<Instant>,
    /// Whether the forwarding state needs to be worked out again.
    stale: bool,
    /// How often it has been.
    revision: u64,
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

impl Channel {
    pub fn deadline(&self) -> Option<Instant> {
        self.second_pass.strangers.values().copied().chain(self.second_pass.resumes).min()
    }

    pub fn revision(&self) -> u64 {
        self.second_pass.revision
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
        pass.revision += 1;
        let (active, open, marking) = (self.tree.active, self.open, self.marking.is_on);
        let mut forwarding = Forwarding { active, open, marking, ..Forwarding::default() };
        // An end host cannot tell which of its applications sends, and so cannot promise anything.
        if pass.resumes.is_some() || self.mode == Mode::Host {
            return Some(forwarding);
        }

        for port in Port::each(self.tree.active) {
            if let Some(supply) = self.supply(port, sessions) {
                forwarding.watched |= port.bit();
                forwarding.advertisers.extend(supply.advertisers.iter().map(|&host| (port, host)));
            }
            forwarding.shortcuts.extend(self.only_peer(port, sessions).map(|(session, peer)| {
                Shortcut {
                    from: port,
                    mac: session.hop.mac,
                    address: session.hop.address.ip(),
                    to: self.prefiltered(session, peer),
                }
            }));
        }
        let peers: Vec<_> = self.peers.iter().map(|(&id, peer)| (id, peer.port)).collect();
        for (id, port) in peers {
            self.send_response(id, self.response(id, port, sessions), sessions);
        }
        Some(forwarding)
    }

    /// Tells a peer its response, or that there is none.
    fn send_response(
        &mut self,
        id: PeerId,
        new: Option<(Response, BoxSet)>,
        sessions: &mut Sessions,
    ) {
        let (address, (response, listed)) = (self.config.address, new.unzip());
        let (listed, sent) =
            (listed.unwrap_or_default(), self.second_pass.sent.entry(id).or_default());
        sessions.tell(id, |outbox| {
            outbox.change(SetId::new(address, SetKind::RESPONSE), Delta::between(&sent.1, &listed));
            outbox.state(&address, response.as_ref());
        });
        *sent = (response, listed);
    }

    /// The ports that want all that a peer sends.
    fn prefiltered(&self, session: &Session, peer: &Peer) -> u64 {
        let around = |member| self.table.ports_around(member);
        let mut coverage: Box<dyn Iterator<Item = u64>> = match self.promise(session, peer) {
            Promise::Unknown => return 0,
            Promise::Listed(listed) => Box::new(listed.iter().map(around)),
            Promise::AsRequested if peer.request.is_exact() => {
                let requested =
                    self.table.iter().filter(|(_, standing)| standing.matters_to(!peer.port.bit()));
                Box::new(requested.map(|(_, standing)| standing.asked | standing.covered))
            }
            Promise::AsRequested => Box::new(peer.request.boxes(&self.table).map(around)),
        };
        let wanting = self.filters.iter().filter(|(_, filter)| filter.len() > 0);
        let wanting = wanting.fold(0, |ports, (port, _)| ports | port.bit()) & !peer.port.bit();
        let narrow = |ports, more| Some(ports & more).filter(|ports| *ports != 0);
        coverage.try_fold(wanting, narrow).unwrap_or(0)
    }

    /// All that is sent on `port`, for the peer `id` there: its filter, cut to what the other
    /// ports supply. Past the limits there is none, and the peer simply searches.
    fn response(&self, id: PeerId, port: Port, sessions: &Sessions) -> Option<(Response, BoxSet)> {
        let (demand, filter) = (self.trusted(id)?, self.filters.get(&port)?);
        let answer = |listed, boxes| Some((Response { mark: demand.mark, listed }, boxes));

        let supplied = self.supplied(filter, self.tree.active & !port.bit(), PAIRS, sessions);
        if let Some(supplied) = supplied.filter(|both| both.boxes().len() <= limits::RESPONSE) {
            return answer(true, supplied.into_iter().collect());
        }
        let here = self.demands.values().filter(|demand| demand.port == port);
        let asked = here.map(Demand::len).sum::<usize>() + self.interests.boxes(port).count();
        if asked == demand.granted_len() && filter.is_exact() {
            answer(false, BoxSet::default())
        } else if filter.len() <= limits::RESPONSE {
            answer(true, filter.boxes(&self.table).cloned().collect())
        } else {
            None
        }
    }
}
