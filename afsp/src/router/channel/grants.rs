//! Granting neighbours' requests, and telling them once those are in force.

use std::collections::BTreeMap;

use super::Channel;
use crate::delta::{BoxSet, Delta};
use crate::link::{Changes, PeerId, Session, Sessions};
use crate::router::Mode;
use crate::router::admission::{Terms, Verdict};
use crate::router::aggregator::{Input, Part, Source};
use crate::router::demand::{Change, Demand, Wait};
use crate::router::grant::Decision;
use crate::wire::facts::{Cover, InForce, Mark, Refused};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Reason, Refusal, Role};

/// A first subscription with more boxes than this gets no cover while it loads. It is not in force
/// yet, and the cover would flood its links.
const BULK: usize = 4096;

impl Channel {
    /// The boxes granted to each neighbour.
    pub fn grants(&self) -> impl Iterator<Item = (PeerId, usize)> {
        self.demands.iter().map(|(&id, demand)| (id, demand.len()))
    }

    /// The boxes granted to one.
    pub fn granted(&self, id: PeerId) -> usize {
        self.demands.get(&id).map_or(0, Demand::len)
    }

    pub fn subscribers(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter(|(_, demand)| demand.subscribes).map(|(&id, _)| id)
    }

    /// The neighbours that get all that they ask for.
    pub fn unrefused(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter(|(_, demand)| demand.refusal.is_none()).map(|(&id, _)| id)
    }

    pub fn is_subscriber(&self, id: PeerId) -> bool {
        self.demands.get(&id).is_some_and(|demand| demand.subscribes)
    }

    /// Whether a neighbour's subscription has changed while a job was admitting it.
    pub fn is_stale(&self, id: PeerId) -> bool {
        self.demands.get(&id).is_some_and(|demand| demand.is_stale)
    }

    /// The neighbours that were refused for asking too much.
    pub fn over_quota(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter_map(|(&id, demand)| {
            (demand.refusal.as_ref()?.reason == Reason::Boxes).then_some(id)
        })
    }

    /// Takes in a change to what a neighbour asks or may ask. Gives a refusal if that is news.
    pub fn judge(
        &mut self,
        sessions: &mut Sessions,
        id: PeerId,
        change: Change,
        granted_elsewhere: usize,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        let stated = |kind| session.inbox.boxes(SetId::new(address, kind));
        let Some(carries) = session.inbox.get(&address) else {
            self.withdraw(id, change, |kind| stated(kind).clone());
            sessions.tell(id, |outbox| {
                outbox.state::<Refused>(&address, None);
                outbox.state::<InForce>(&address, None);
            });
            return None;
        };
        let (channel, policy) = (self.config.clone(), self.policies.get(&session.key)?.clone());
        let terms = Terms { channel, policy, role: session.hop.role, carries, granted_elsewhere };
        let mark = session.inbox.get(&address).map_or(0, |Mark(mark)| mark);
        let exclusions = stated(SetKind::EXCLUSION);

        if let Some(demand) = self.demands.get_mut(&id) {
            demand.request.note(change.request, change.terms);
            demand.standing.as_mut().map(|grant| grant.note(change.standing, change.terms));
        }
        // An end host would find its own join among a router's standing interests.
        let has_standing = terms.role == Role::Router && self.mode != Mode::Host;
        let demand = self.demands.entry(id).or_insert_with(|| {
            Demand::new(session, address, has_standing, self.aggregation.schedule())
        });
        let source = |part| Source { neighbour: Some(id), port: session.port, part };
        let cover = session.inbox.get(&address).filter(|_| terms.role == Role::Router);
        let cover = terms.cut_to_fit(&cover.into_iter().map(|Cover(hull)| hull).collect());
        let cover = Delta::between(&std::mem::replace(&mut demand.cover, cover), &demand.cover);
        let mut decisions = vec![(Part::Cover, Decision::Granted(cover))];

        demand.is_stale = demand.is_pending();
        // A part of a long request could be judged otherwise than the whole.
        let needs_whole = !terms.policy.is_unlimited() && terms.policy.allowed;
        let is_part = demand.request.has_only_changed() && mark == demand.pending_mark;
        let awaits_mark = is_part && (needs_whole || !exclusions.is_empty());
        if !demand.is_stale {
            decisions.extend(demand.standing.as_mut().map(|grant| {
                (Part::Standing, grant.check(&terms, stated(SetKind::STANDING), &BoxSet::default()))
            }));
            if !awaits_mark {
                let request = demand.request.check(&terms, stated(SetKind::REQUEST), exclusions);
                decisions.push((Part::Request, request));
                demand.pending_mark = mark;
            }
        }

        let (to_be_covered, mut outcome) = (demand.has_been_in_force || demand.len() <= BULK, None);
        for (part, decision) in decisions {
            let refusal = match decision {
                Decision::Granted(delta) => {
                    self.submit(source(part), delta, to_be_covered);
                    None
                }
                Decision::Refused(refusal) => Some(refusal),
                Decision::Pending(admission) => {
                    self.aggregation.submit(source(part), Input::Admit(admission));
                    self.changed = true;
                    continue;
                }
            };
            outcome = (part == Part::Request).then_some(refusal);
        }
        self.answer(sessions, id, outcome?)
    }

    /// Takes in the end of an admission. Gives a refusal if that is news.
    pub fn conclude(
        &mut self,
        sessions: &mut Sessions,
        id: PeerId,
        part: Part,
        verdict: Verdict,
    ) -> Option<Refusal> {
        let demand = self.demands.get_mut(&id)?;
        if part == Part::Standing {
            demand.standing.as_mut()?.conclude(verdict);
            return None;
        }
        let refusal = demand.request.conclude(verdict);
        self.answer(sessions, id, refusal)
    }

    /// Tells a neighbour that its request is refused, or has its mark wait to be in force.
    fn answer(
        &mut self,
        sessions: &mut Sessions,
        id: PeerId,
        refusal: Option<Refusal>,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        let (demand, is_host) = (self.demands.get_mut(&id)?, session.hop.role == Role::Host);
        let before = std::mem::replace(&mut demand.refusal, refusal.clone()).map(|it| it.reason);
        let is_empty = |kind| session.inbox.boxes(SetId::new(address, kind)).is_empty();
        // A host that only advertises has not come to receive.
        let receives = is_host && (!is_empty(SetKind::REQUEST) || is_empty(SetKind::ADVERTISEMENT));
        demand.subscribes = demand.request.len() > 0 || refusal.is_none() && receives;
        // What is left of a router's refused request does come into force. A host's does not.
        let (is_void, mark) = (refusal.is_some() && is_host, demand.pending_mark);
        let is_new = std::mem::replace(&mut demand.mark, mark) != mark || before.is_some();
        if is_void {
            demand.waiting.clear();
        } else if is_new {
            demand.await_job(self.aggregation.schedule());
            self.waiting.insert(id);
        }
        self.changed = true;
        self.unwanted.hear(id);
        sessions.tell(id, |outbox| {
            let refused = refusal.clone().map(|refusal| Refused { mark, refusal });
            outbox.state(&address, refused.as_ref());
            if is_void {
                outbox.state::<InForce>(&address, None);
            }
        });
        refusal.filter(|refusal| before != Some(refusal.reason))
    }

    /// Forgets a neighbour whose session has ended, and whose last changes were never judged.
    pub fn part(&mut self, session: &mut Session, unheard: &mut Changes) {
        let address = self.config.address;
        let mut take = |kind| unheard.sets.remove(&SetId::new(address, kind)).unwrap_or_default();
        let (request, standing) = (take(SetKind::REQUEST), take(SetKind::STANDING));
        self.withdraw(session.id, Change { request, standing, terms: false }, |kind| {
            session.inbox.take_boxes(SetId::new(address, kind))
        });
        self.changed |= self.peers.remove(&session.id).is_some();
    }

    fn withdraw(&mut self, id: PeerId, change: Change, mut stated: impl FnMut(SetKind) -> BoxSet) {
        self.waiting.remove(&id);
        let Some(Demand { port, request, standing, cover, .. }) = self.demands.remove(&id) else {
            return;
        };
        let source = |part| Source { neighbour: Some(id), port, part };
        for (part, kind, grant, change) in [
            (Part::Request, SetKind::REQUEST, Some(request), change.request),
            (Part::Standing, SetKind::STANDING, standing, change.standing),
        ] {
            if let Some(mut grant) = grant {
                grant.note(change, false);
                self.aggregation.submit(source(part), grant.withdraw(stated(kind)));
            }
        }
        self.submit(source(Part::Cover), Delta::removing(cover), false);
        self.changed = true;
    }

    /// Starts over with the marks on a port that has joined or left the tree.
    pub(super) fn reconfirm(&mut self, port: Port, sessions: &mut Sessions) {
        for (&id, demand) in self.demands.iter_mut().filter(|(_, demand)| demand.port == port) {
            sessions.tell(id, |outbox| outbox.state::<InForce>(&self.config.address, None));
            let is_router =
                sessions.get(id).is_some_and(|session| session.hop.role == Role::Router);
            demand.waiting.clear();
            if is_router || demand.refusal.is_none() {
                demand.await_job(self.aggregation.schedule());
                self.waiting.insert(id);
            }
        }
    }

    /// Notes that the changes of jobs up to `job` have gone out by `epoch`, but for `unfinished`.
    pub(super) fn pass_marks(&mut self, job: u64, epoch: u64, unfinished: &BTreeMap<Source, bool>) {
        for id in &self.waiting {
            let is_finished = !unfinished.keys().any(|source| source.neighbour == Some(*id));
            let Some(demand) = self.demands.get_mut(id).filter(|_| is_finished) else { continue };
            for (_, wait) in &mut demand.waiting {
                if matches!(*wait, Wait::Job(first) if first <= job) {
                    *wait = Wait::Epoch(epoch);
                }
            }
        }
    }

    /// Tells neighbours of those of their marks that now hold here and in every router beyond.
    pub(super) fn confirm(&mut self, sessions: &mut Sessions) {
        if !self.tree.settled || self.tree.job.is_some() {
            return;
        }
        self.waiting.retain(|&id| {
            let demand = self.demands.get_mut(&id);
            let Some(demand) = demand.filter(|demand| self.tree.active & demand.port.bit() != 0)
            else {
                return false;
            };
            let holds = |wait: Wait| {
                let Wait::Epoch(epoch) = wait else { return false };
                let beyond = self.peers.values().filter(|peer| peer.port != demand.port);
                let mut parties = beyond.map(|peer| peer.progress).chain([self.data_plane]);
                parties.all(|progress| progress.has_reached(epoch.max(self.tree.since)))
            };
            let due = demand.waiting.iter().take_while(|&&(_, wait)| holds(wait)).count();
            if let Some((mark, _)) = demand.waiting.drain(..due).next_back() {
                demand.has_been_in_force |= mark > 0;
                sessions
                    .tell(id, |outbox| outbox.state(&self.config.address, Some(&InForce(mark))));
            }
            !demand.waiting.is_empty()
        });
    }
}
