//! The second pass: telling each peer what it will be sent, and skipping the searches that peers
//! have made needless.
//!
//! A response only ever lets a router forward without looking. Nothing is dropped because of one, so
//! a stale one cannot cost a wanted packet.

use std::collections::BTreeMap;
use std::mem;
use std::net::SocketAddr;
use std::time::Instant;

use super::Parts;
use super::supply::{PeerResponse, Supplies};
use crate::delta::{BoxSet, Delta};
use crate::router::Mode;
use crate::router::aggregator::Aggregator;
use crate::router::job::{Job, Outcome};
use crate::router::output::{KnownSenders, Output, Shortcut};
use crate::session::{Outbox, PeerId, Sessions};
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{ChannelId, Port, PortSet, limits};

/// The most intersections that are tried for one response.
const PAIRS: usize = 16 * limits::RESPONSE;

pub struct SecondPass {
    id: ChannelId,
    address: SocketAddr,
    mode: Mode,
    /// The dispatcher's version, when last seen.
    version: u64,
    /// For the data plane.
    pub senders: KnownSenders,
    /// Set while the filters are changing: when they will have stood still for long enough.
    resumes: Option<Instant>,
    /// Whether `senders` and the responses need to be worked out again.
    stale: bool,
    /// How often they have been.
    revision: u64,
    /// Whether a job is working out the responses.
    is_running: bool,
    /// Until when each port is taken to have a sender that has not advertised.
    unknown_senders: BTreeMap<Port, Instant>,
    /// The response that each peer has, and the boxes last listed for it.
    pub sent: BTreeMap<PeerId, (Option<Response>, BoxSet)>,
}

/// What a job has worked out, for one revision.
pub struct Responses {
    revision: u64,
    /// For each port, the ports that want all that its peer sends.
    prefiltered: BTreeMap<Port, PortSet>,
    responses: Vec<(PeerId, Option<(Response, BoxSet)>)>,
}

/// A peer that has not been refused.
struct AcceptedRequest {
    port: Port,
    generation: u64,
    /// Whether nothing but its request is wanted on that port.
    is_alone: bool,
}

impl SecondPass {
    pub fn new(id: ChannelId, address: SocketAddr, mode: Mode) -> Self {
        Self {
            id,
            address,
            mode,
            version: 0,
            senders: KnownSenders::default(),
            resumes: None,
            stale: false,
            revision: 0,
            is_running: false,
            unknown_senders: BTreeMap::new(),
            sent: BTreeMap::new(),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unknown_senders.values().copied().chain(self.resumes).min()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The ports that have a sender which has not advertised.
    pub fn unknown_senders(&self) -> PortSet {
        self.unknown_senders.keys().copied().collect()
    }

    pub fn note_unknown_sender(&mut self, now: Instant, port: Port) {
        self.stale |= self.unknown_senders.insert(port, now + limits::UNKNOWN_SENDER).is_none();
    }

    /// Notes that a neighbour's advertisement or response has changed.
    pub fn supply_changed(&mut self) {
        self.stale = true;
    }

    /// Takes back the response to a former peer.
    pub fn retract(&mut self, id: PeerId, sessions: &mut Sessions) {
        self.sent.remove(&id);
        sessions.with_outbox(id, |outbox| {
            outbox.state::<Response>(&self.address, None);
            outbox.clear(SetId::new(self.address, SetKind::RESPONSE));
        });
    }

    /// Lists its response again for a peer that has restarted.
    pub fn restate(&self, id: PeerId, outbox: &mut Outbox) {
        let listed = self.sent.get(&id).map(|(_, listed)| listed.clone()).unwrap_or_default();
        outbox.change(SetId::new(self.address, SetKind::RESPONSE), Delta::adding(listed));
    }

    /// Brings [`Self::senders`] up to date, and starts on the responses that are due.
    pub fn update(
        &mut self,
        now: Instant,
        parts: Parts,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        if mem::replace(&mut self.version, parts.dispatcher.version()) != self.version {
            self.suspend(now, parts, sessions);
        }
        self.stale |= self.unknown_senders.extract_if(.., |_, until| *until <= now).count() > 0;
        if self.resumes.is_some_and(|at| at <= now) {
            // Until the data plane has caught up, it may send what a response would leave out.
            self.resumes = (!parts.dispatcher.is_exact()).then(|| now + limits::QUIET_PERIOD);
            self.stale = true;
        }
        if !mem::take(&mut self.stale) {
            return;
        }
        (self.revision, self.senders) = (self.revision + 1, KnownSenders::default());
        // An end host cannot tell which of its applications sends, and so cannot promise anything.
        if self.resumes.is_some() || self.mode == Mode::Host {
            return;
        }
        let supplies = parts.supplies(self.unknown_senders(), sessions);
        for (&port, supply) in &supplies.0 {
            if let Some(advertisers) = &supply.advertisers {
                self.senders.watched |= port;
                self.senders.advertisers.extend(advertisers.iter().map(|&host| (port, host)));
            }
            self.senders.shortcuts.extend(parts.only_peer(port, sessions).map(|(session, _)| {
                let (mac, address) = (session.hop.mac, session.hop.address.ip());
                Shortcut { from: port, mac, address, to: PortSet::EMPTY }
            }));
        }
        if parts.peers.iter().next().is_some() && !mem::replace(&mut self.is_running, true) {
            output.jobs.push(self.start_job(parts, supplies));
        }
    }

    /// Withdraws every response, since the filters have changed.
    fn suspend(&mut self, now: Instant, parts: Parts, sessions: &mut Sessions) {
        (self.resumes, self.stale) = (Some(now + limits::QUIET_PERIOD), true);
        self.sent.retain(|id, _| parts.peers.contains(*id));
        for (&id, (response, _)) in &mut self.sent {
            if response.take().is_some() {
                sessions.with_outbox(id, |outbox| outbox.state::<Response>(&self.address, None));
            }
        }
    }

    fn start_job(&self, parts: Parts, supplies: Supplies) -> Job {
        let Parts { subscriptions, interests, dispatcher, peers, .. } = parts;
        let accepted = |id, port| {
            let here = subscriptions.iter().filter(|(_, it)| it.port == port);
            let asked = here.map(|(_, it)| it.len() + it.cover.len()).sum::<usize>();
            let subscription = subscriptions.accepted(id)?;
            let is_alone = asked + interests.len(port) == subscription.request.len();
            Some(AcceptedRequest { port, generation: subscription.generation, is_alone })
        };
        let requests = Vec::from_iter(peers.iter().map(|(id, it)| (id, accepted(id, it.port))));
        let is_quick = dispatcher.is_quick(requests.len() * (1 + supplies.len()));
        let (aggregator, revision) = (dispatcher.share(), self.revision);
        Job::new(self.id, is_quick, move || {
            let aggregator = &*aggregator.lock();
            let prefiltered = supplies.0.iter().filter_map(|(&port, supply)| {
                let (id, peer_response) = supply.peer_response.as_ref()?;
                Some((port, prefiltered(aggregator, *id, peer_response)? - port))
            });
            let responses = requests.into_iter().map(|(id, accepted)| {
                (id, accepted.and_then(|accepted| response(aggregator, &supplies, &accepted)))
            });
            let (prefiltered, responses) = (prefiltered.collect(), responses.collect());
            Outcome::Responses(Responses { revision, prefiltered, responses })
        })
    }

    /// Takes in the end of that job, unless anything has changed since its start.
    pub fn finish_job(
        &mut self,
        Responses { revision, prefiltered, responses }: Responses,
        version: u64,
        sessions: &mut Sessions,
    ) {
        self.is_running = false;
        self.stale |= self.revision != revision;
        if self.stale || version != self.version {
            return;
        }
        self.revision += 1;
        for shortcut in &mut self.senders.shortcuts {
            shortcut.to = prefiltered.get(&shortcut.from).copied().unwrap_or_default();
        }
        responses.into_iter().for_each(|(id, response)| self.send_response(id, response, sessions));
    }

    /// Tells a peer its response, or that there is none.
    fn send_response(
        &mut self,
        id: PeerId,
        new: Option<(Response, BoxSet)>,
        sessions: &mut Sessions,
    ) {
        let (address, (response, listed)) = (self.address, new.unzip());
        let (listed, sent) = (listed.unwrap_or_default(), self.sent.entry(id).or_default());
        sessions.with_outbox(id, |outbox| {
            outbox.change(SetId::new(address, SetKind::RESPONSE), Delta::between(&sent.1, &listed));
            outbox.state(&address, response.as_ref());
        });
        *sent = (response, listed);
    }
}

/// The ports that want all that a peer sends.
fn prefiltered(
    aggregator: &Aggregator,
    id: PeerId,
    peer_response: &PeerResponse,
) -> Option<PortSet> {
    let (Aggregator { table, filters, .. }, (_, request)) =
        (aggregator, aggregator.requests.get(&id)?);
    let around = |member| table.ports_around(member);
    let mut covering: Box<dyn Iterator<Item = PortSet>> = match peer_response {
        PeerResponse::Listed(listed) => Box::new(listed.iter().map(around)),
        PeerResponse::AsRequested if request.is_exact() => {
            Box::new(request.entries(table).map(|(_, coverage)| coverage.asked | coverage.covered))
        }
        PeerResponse::AsRequested => Box::new(request.boxes(table).map(around)),
    };
    let wanting = filters.iter().filter(|(_, filter)| filter.len() > 0);
    let wanting = wanting.map(|(port, _)| *port).collect::<PortSet>();
    covering.try_fold(wanting, |ports, more| Some(ports & more).filter(|ports| !ports.is_empty()))
}

/// All that is sent to a peer: its port's filter, cut to what the other ports supply. Past the
/// limits there is none, and the peer simply searches.
fn response(
    Aggregator { table, filters, .. }: &Aggregator,
    supplies: &Supplies,
    &AcceptedRequest { port, generation, is_alone }: &AcceptedRequest,
) -> Option<(Response, BoxSet)> {
    let filter = filters.get(&port)?;
    let answer = |listed, boxes| Some((Response { generation, listed }, boxes));
    let supplied = supplies.cut(filter, table, !PortSet::from(port), PAIRS);
    if let Some(supplied) = supplied.filter(|both| both.boxes().len() <= limits::RESPONSE) {
        answer(true, supplied.into_iter().collect())
    } else if is_alone && filter.is_exact() {
        answer(false, BoxSet::default())
    } else if filter.len() <= limits::RESPONSE {
        answer(true, filter.boxes(table).cloned().collect())
    } else {
        None
    }
}
