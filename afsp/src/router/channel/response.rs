//! The second pass: telling each peer what it will be sent, and skipping the searches that peers
//! have made needless.
//!
//! A response only ever lets a router forward without looking. Nothing is dropped on its word, so
//! a stale one cannot cost a wanted packet.

use std::collections::BTreeMap;
use std::time::Instant;

use super::Channel;
use super::supply::{Promise, Supplies};
use crate::delta::{BoxSet, Delta};
use crate::link::{PeerId, Sessions};
use crate::router::Mode;
use crate::router::aggregator::Aggregator;
use crate::router::job::{Job, Outcome};
use crate::router::output::{Forwarding, Output, Shortcut};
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
    /// Whether a job is working out the responses.
    is_running: bool,
    /// Until when each port is taken to have a sender that has not advertised.
    strangers: BTreeMap<Port, Instant>,
    /// The response that each peer has, and the boxes last listed for it.
    pub sent: BTreeMap<PeerId, (Option<Response>, BoxSet)>,
}

/// What a job has worked out, for one revision.
pub struct Responses {
    revision: u64,
    /// For each port, the ports that want all that its peer sends.
    prefiltered: BTreeMap<Port, u64>,
    responses: Vec<(PeerId, Option<(Response, BoxSet)>)>,
}

/// A peer that has not been refused.
struct Asker {
    port: Port,
    mark: u64,
    /// Whether nothing but its request is wanted on that port.
    is_alone: bool,
}

impl SecondPass {
    pub fn deadline(&self) -> Option<Instant> {
        self.strangers.values().copied().chain(self.resumes).min()
    }

    pub fn has_stranger(&self, port: Port) -> bool {
        self.strangers.contains_key(&port)
    }

    pub fn forget(&mut self, id: PeerId) {
        self.sent.remove(&id);
    }
}

impl Channel {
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

    /// Brings the forwarding state up to date, and starts on the responses that are due.
    pub(super) fn respond(&mut self, now: Instant, sessions: &Sessions, output: &mut Output) {
        let is_exact = self.is_exact();
        let pass = &mut self.second_pass;
        let strangers = pass.strangers.len();
        pass.strangers.retain(|_, until| *until > now);
        pass.stale |= pass.strangers.len() < strangers;
        if pass.resumes.is_some_and(|at| at <= now) {
            // Until the data plane has caught up, it may send what a response would leave out.
            pass.resumes = (!is_exact).then(|| now + limits::STILLNESS);
            pass.stale = true;
        }
        if !std::mem::take(&mut pass.stale) {
            return;
        }
        pass.revision += 1;
        let (active, open, marking) = (self.tree.active, self.open, self.marking.is_on);
        let routers = self.forwarding.routers.clone();
        let mut forwarding = Forwarding { active, open, marking, routers, ..Forwarding::default() };
        // An end host cannot tell which of its applications sends, and so cannot promise anything.
        if pass.resumes.is_none() && self.mode != Mode::Host {
            let supplies = self.supplies(sessions);
            for (&port, supply) in &supplies.0 {
                if let Some(advertisers) = &supply.advertisers {
                    forwarding.watched |= port.bit();
                    forwarding.advertisers.extend(advertisers.iter().map(|&host| (port, host)));
                }
                forwarding.shortcuts.extend(self.only_peer(port, sessions).map(|(session, _)| {
                    let (mac, address) = (session.hop.mac, session.hop.address.ip());
                    Shortcut { from: port, mac, address, to: 0 }
                }));
            }
            if !self.peers.is_empty() && !std::mem::replace(&mut self.second_pass.is_running, true)
            {
                output.jobs.push(self.start_responses(supplies));
            }
        }
        self.set_forwarding(forwarding, output);
    }

    fn start_responses(&self, supplies: Supplies) -> Job {
        let asker = |id, port| {
            let here = self.demands.values().filter(|demand| demand.port == port);
            let asked = here.map(|it| it.len() + it.cover.len()).sum::<usize>();
            let demand = self.trusted(id)?;
            let is_alone = asked + self.interests.len(port) == demand.request.len();
            Some(Asker { port, mark: demand.mark, is_alone })
        };
        let askers = Vec::from_iter(self.peers.iter().map(|(&id, it)| (id, asker(id, it.port))));
        let is_quick = self.aggregation.is_quick(askers.len() * (1 + supplies.len()));
        let (aggregator, revision) = (self.aggregation.share(), self.second_pass.revision);
        Job::new(self.number, is_quick, move || {
            let aggregator = &*aggregator.lock();
            let prefiltered = supplies.0.iter().filter_map(|(&port, supply)| {
                let (id, promise) = supply.promise.as_ref()?;
                Some((port, prefiltered(aggregator, *id, promise)? & !port.bit()))
            });
            let responses = askers.into_iter().map(|(id, asker)| {
                (id, asker.and_then(|asker| response(aggregator, &supplies, &asker)))
            });
            let (prefiltered, responses) = (prefiltered.collect(), responses.collect());
            Outcome::Responses(Responses { revision, prefiltered, responses })
        })
    }

    /// Takes in the end of that job, unless anything has changed since its start.
    pub fn finish_responses(
        &mut self,
        Responses { revision, prefiltered, responses }: Responses,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        let pass = &mut self.second_pass;
        pass.is_running = false;
        pass.stale |= pass.revision != revision;
        if pass.stale || self.changed {
            return;
        }
        pass.revision += 1;
        let mut forwarding = self.forwarding.clone();
        for shortcut in &mut forwarding.shortcuts {
            shortcut.to = prefiltered.get(&shortcut.from).copied().unwrap_or(0);
        }
        self.set_forwarding(forwarding, output);
        responses.into_iter().for_each(|(id, response)| self.send_response(id, response, sessions));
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
}

/// The ports that want all that a peer sends.
fn prefiltered(aggregator: &Aggregator, id: PeerId, promise: &Promise) -> Option<u64> {
    let (Aggregator { table, filters, .. }, (_, request)) =
        (aggregator, aggregator.requests.get(&id)?);
    let around = |member| table.ports_around(member);
    let mut coverage: Box<dyn Iterator<Item = u64>> = match promise {
        Promise::Listed(listed) => Box::new(listed.iter().map(around)),
        Promise::AsRequested if request.is_exact() => {
            Box::new(request.entries(table).map(|(_, standing)| standing.asked | standing.covered))
        }
        Promise::AsRequested => Box::new(request.boxes(table).map(around)),
    };
    let wanting = filters.iter().filter(|(_, filter)| filter.len() > 0);
    let wanting = wanting.fold(0, |ports, (port, _)| ports | port.bit());
    coverage.try_fold(wanting, |ports, more| Some(ports & more).filter(|ports| *ports != 0))
}

/// All that is sent to a peer: its port's filter, cut to what the other ports supply. Past the
/// limits there is none, and the peer simply searches.
fn response(
    Aggregator { table, filters, .. }: &Aggregator,
    supplies: &Supplies,
    &Asker { port, mark, is_alone }: &Asker,
) -> Option<(Response, BoxSet)> {
    let filter = filters.get(&port)?;
    let answer = |listed, boxes| Some((Response { mark, listed }, boxes));
    let supplied = supplies.cut(filter, table, !port.bit(), PAIRS);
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
