//! Granting neighbours' requests, and telling them once those are in force.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::dispatcher::{Dispatcher, JobResult};
use super::peers::{Peers, Progress};
use crate::delta::{BoxSet, Delta};
use crate::router::admission::{Constraints, Verdict};
use crate::router::aggregator::{Input, Part, Source};
use crate::router::config::{ChannelConfig, Mode};
use crate::router::grant::Decision;
use crate::router::policy::Policies;
use crate::router::subscription::{Change, Subscription};
use crate::router::wait::Wait;
use crate::session::{Changes, PeerId, Session, Sessions};
use crate::wire::facts::{Cover, Generation, InForce, Refused};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, PortSet, Reason, Refusal, Role};

/// A first subscription with more boxes than this gets no cover while it loads. It is not in force
/// yet, and the cover would flood its links.
const BULK: usize = 4096;

pub struct Subscriptions {
    config: Arc<ChannelConfig>,
    mode: Mode,
    pub policies: Policies,
    all: BTreeMap<PeerId, Subscription>,
    /// The neighbours that have generations which are not yet in force.
    waiting: BTreeSet<PeerId>,
    /// Those that have been granted or refused since [`Self::take_answered`].
    answered: Vec<PeerId>,
    /// When the tree took its present shape. No earlier confirmation speaks for all of it.
    tree: Wait,
}

impl Subscriptions {
    pub fn new(config: Arc<ChannelConfig>, mode: Mode, policies: Policies) -> Self {
        let (all, waiting, answered) = Default::default();
        Self { config, mode, policies, all, waiting, answered, tree: Wait::Epoch(0) }
    }

    pub fn get(&self, id: PeerId) -> Option<&Subscription> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Subscription)> {
        self.all.iter().map(|(&id, subscription)| (id, subscription))
    }

    /// One that was not refused. The boxes of any other may not even be of this space.
    pub fn accepted(&self, id: PeerId) -> Option<&Subscription> {
        self.get(id).filter(|subscription| subscription.refusal.is_none())
    }

    /// Whether a neighbour has made its request, be that for nothing.
    pub fn has_request(&self, id: PeerId) -> bool {
        self.get(id).is_some_and(|subscription| subscription.generation > 0)
    }

    pub fn take_answered(&mut self) -> Vec<PeerId> {
        std::mem::take(&mut self.answered)
    }

    /// The boxes granted to each neighbour.
    pub fn grants(&self) -> impl Iterator<Item = (PeerId, usize)> {
        self.all.iter().map(|(&id, subscription)| (id, subscription.len()))
    }

    /// The boxes granted to one.
    pub fn granted(&self, id: PeerId) -> usize {
        self.all.get(&id).map_or(0, Subscription::len)
    }

    pub fn subscribers(&self) -> impl Iterator<Item = PeerId> {
        self.all.iter().filter(|(_, subscription)| subscription.subscribes).map(|(&id, _)| id)
    }

    /// The neighbours that get all that they ask for.
    pub fn unrefused(&self) -> impl Iterator<Item = PeerId> {
        self.all
            .iter()
            .filter(|(_, subscription)| subscription.refusal.is_none())
            .map(|(&id, _)| id)
    }

    pub fn is_subscriber(&self, id: PeerId) -> bool {
        self.all.get(&id).is_some_and(|subscription| subscription.subscribes)
    }

    /// Whether a neighbour's subscription has changed while a job was admitting it.
    pub fn is_stale(&self, id: PeerId) -> bool {
        self.all.get(&id).is_some_and(|subscription| subscription.is_stale)
    }

    /// The neighbours that were refused for asking too much.
    pub fn over_quota(&self) -> impl Iterator<Item = PeerId> {
        self.all.iter().filter_map(|(&id, subscription)| {
            (subscription.refusal.as_ref()?.reason == Reason::Boxes).then_some(id)
        })
    }

    /// Takes in a change to what a neighbour asks or may ask. Gives a refusal if that is news.
    pub fn check(
        &mut self,
        dispatcher: &mut Dispatcher,
        sessions: &mut Sessions,
        id: PeerId,
        change: Change,
        granted_elsewhere: usize,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        let stated = |kind| session.inbox.boxes(SetId::new(address, kind));
        let Some(carries) = session.inbox.get(&address) else {
            self.withdraw(id, change, dispatcher, |kind| stated(kind).clone());
            sessions.with_outbox(id, |outbox| {
                outbox.state::<Refused>(&address, None);
                outbox.state::<InForce>(&address, None);
            });
            return None;
        };
        let (channel, policy) = (self.config.clone(), self.policies.get(&session.key)?.clone());
        let constraints =
            Constraints { channel, policy, role: session.hop.role, carries, granted_elsewhere };
        let generation = session.inbox.get(&address).map_or(0, |Generation(generation)| generation);
        let exclusions = stated(SetKind::EXCLUSION);

        if let Some(subscription) = self.all.get_mut(&id) {
            subscription.request.note(change.request, change.policy);
            if let Some(grant) = &mut subscription.standing {
                grant.note(change.standing, change.policy);
            }
        }
        // An end host would find its own join among a router's standing interests.
        let has_standing = constraints.role == Role::Router && self.mode != Mode::Host;
        let subscription = self.all.entry(id).or_insert_with(|| {
            Subscription::new(session, address, has_standing, dispatcher.schedule())
        });
        let source = |part| Source { neighbour: Some(id), port: session.port, part };
        let cover = session.inbox.get(&address).filter(|_| constraints.role == Role::Router);
        let cover = constraints.cut_to_fit(&cover.into_iter().map(|Cover(hull)| hull).collect());
        let cover =
            Delta::between(&std::mem::replace(&mut subscription.cover, cover), &subscription.cover);
        let mut decisions = vec![(Part::Cover, Decision::Granted(cover))];

        subscription.is_stale = subscription.is_pending();
        // A part of a long request could be judged otherwise than the whole.
        let needs_whole = !constraints.policy.is_unlimited() && constraints.policy.allowed;
        let is_part = subscription.request.has_only_changed()
            && generation == subscription.pending_generation;
        let awaits_generation = is_part && (needs_whole || !exclusions.is_empty());
        if !subscription.is_stale {
            decisions.extend(subscription.standing.as_mut().map(|grant| {
                (
                    Part::Standing,
                    grant.check(&constraints, stated(SetKind::STANDING), &BoxSet::default()),
                )
            }));
            if !awaits_generation {
                let request =
                    subscription.request.check(&constraints, stated(SetKind::REQUEST), exclusions);
                decisions.push((Part::Request, request));
                subscription.pending_generation = generation;
            }
        }

        let (to_be_covered, mut outcome) =
            (subscription.has_been_in_force || subscription.len() <= BULK, None);
        for (part, decision) in decisions {
            let refusal = match decision {
                Decision::Granted(delta) => {
                    dispatcher.change(source(part), delta, to_be_covered);
                    None
                }
                Decision::Refused(refusal) => Some(refusal),
                Decision::Pending(admission) => {
                    dispatcher.submit(source(part), Input::Admit(admission));
                    continue;
                }
            };
            outcome = (part == Part::Request).then_some(refusal);
        }
        self.answer(dispatcher, sessions, id, outcome?)
    }

    /// Takes in the end of an admission. Gives a refusal if that is news.
    pub fn finish_admission(
        &mut self,
        dispatcher: &mut Dispatcher,
        sessions: &mut Sessions,
        id: PeerId,
        part: Part,
        verdict: Verdict,
    ) -> Option<Refusal> {
        let subscription = self.all.get_mut(&id)?;
        if part == Part::Standing {
            subscription.standing.as_mut()?.conclude(verdict);
            return None;
        }
        let refusal = subscription.request.conclude(verdict);
        self.answer(dispatcher, sessions, id, refusal)
    }

    /// Tells a neighbour that its request is refused, or has its generation wait to be in force.
    fn answer(
        &mut self,
        dispatcher: &mut Dispatcher,
        sessions: &mut Sessions,
        id: PeerId,
        refusal: Option<Refusal>,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        let (subscription, is_host) = (self.all.get_mut(&id)?, session.hop.role == Role::Host);
        let before =
            std::mem::replace(&mut subscription.refusal, refusal.clone()).map(|it| it.reason);
        let is_empty = |kind| session.inbox.boxes(SetId::new(address, kind)).is_empty();
        // A host that only advertises has not come to receive.
        let receives = is_host && (!is_empty(SetKind::REQUEST) || is_empty(SetKind::ADVERTISEMENT));
        subscription.subscribes = subscription.request.len() > 0 || refusal.is_none() && receives;
        // What is left of a router's refused request does come into force. A host's does not.
        let (is_void, generation) = (refusal.is_some() && is_host, subscription.pending_generation);
        let is_new = std::mem::replace(&mut subscription.generation, generation) != generation
            || before.is_some();
        if is_void {
            subscription.waiting.clear();
        } else if is_new {
            subscription.await_job(dispatcher.schedule());
            self.waiting.insert(id);
        }
        dispatcher.schedule();
        self.answered.push(id);
        sessions.with_outbox(id, |outbox| {
            let refused = refusal.clone().map(|refusal| Refused { generation, refusal });
            outbox.state(&address, refused.as_ref());
            if is_void {
                outbox.state::<InForce>(&address, None);
            }
        });
        refusal.filter(|refusal| before != Some(refusal.reason))
    }

    /// Forgets a neighbour whose session has ended, and whose last changes were never checked.
    pub fn remove(
        &mut self,
        session: &mut Session,
        unchecked: &mut Changes,
        dispatcher: &mut Dispatcher,
    ) {
        let address = self.config.address;
        let mut take = |kind| unchecked.sets.remove(&SetId::new(address, kind)).unwrap_or_default();
        let (request, standing) = (take(SetKind::REQUEST), take(SetKind::STANDING));
        self.withdraw(
            session.id,
            Change { request, standing, policy: false },
            dispatcher,
            |kind| session.inbox.take_boxes(SetId::new(address, kind)),
        );
    }

    fn withdraw(
        &mut self,
        id: PeerId,
        change: Change,
        dispatcher: &mut Dispatcher,
        mut stated: impl FnMut(SetKind) -> BoxSet,
    ) {
        self.waiting.remove(&id);
        let Some(Subscription { port, request, standing, cover, .. }) = self.all.remove(&id) else {
            return;
        };
        let source = |part| Source { neighbour: Some(id), port, part };
        for (part, kind, grant, change) in [
            (Part::Request, SetKind::REQUEST, Some(request), change.request),
            (Part::Standing, SetKind::STANDING, standing, change.standing),
        ] {
            if let Some(mut grant) = grant {
                grant.note(change, false);
                dispatcher.submit(source(part), grant.withdraw(stated(kind)));
            }
        }
        dispatcher.change(source(Part::Cover), Delta::removing(cover), false);
        dispatcher.schedule();
    }

    /// Starts over with the generations on a port that has joined or left the tree.
    pub fn reconfirm(&mut self, port: Port, dispatcher: &mut Dispatcher, sessions: &mut Sessions) {
        for (&id, subscription) in
            self.all.iter_mut().filter(|(_, subscription)| subscription.port == port)
        {
            sessions.with_outbox(id, |outbox| outbox.state::<InForce>(&self.config.address, None));
            let is_router =
                sessions.get(id).is_some_and(|session| session.hop.role == Role::Router);
            subscription.waiting.clear();
            if is_router || subscription.refusal.is_none() {
                subscription.await_job(dispatcher.schedule());
                self.waiting.insert(id);
            }
        }
    }

    /// Notes that the tree has changed, and that `job` is the first to have its new shape.
    pub fn await_tree(&mut self, job: u64) {
        self.tree = Wait::Job(job);
    }

    /// Notes whose changes have gone out. Gives the verdicts that are for current subscriptions.
    pub fn finish_job(&mut self, result: JobResult) -> Vec<(Source, Verdict)> {
        let JobResult { job, epoch, unfinished, mut verdicts } = result;
        if let Some(unfinished) = unfinished {
            self.tree.pass(job, epoch, std::iter::empty());
            for id in &self.waiting {
                let own = unfinished.keys().copied().filter(|it| it.neighbour == Some(*id));
                for (_, wait) in self.all.get_mut(id).into_iter().flat_map(|it| &mut it.waiting) {
                    wait.pass(job, epoch, own.clone());
                }
            }
        }
        verdicts.retain(|(source, _)| {
            source.neighbour.and_then(|id| self.get(id)).is_some_and(|it| it.first_job <= job)
        });
        verdicts
    }

    /// States InForce for the generations that now hold in the data plane and in every router
    /// beyond. The tree must be settled.
    pub fn confirm(
        &mut self,
        active: PortSet,
        peers: &Peers,
        data_plane: Progress,
        sessions: &mut Sessions,
    ) {
        let Wait::Epoch(since) = self.tree else { return };
        self.waiting.retain(|&id| {
            let Some(subscription) = self.all.get_mut(&id).filter(|it| active.contains(it.port))
            else {
                return false;
            };
            let holds = |wait: &Wait| {
                let Wait::Epoch(epoch) = *wait else { return false };
                let beyond = peers.iter().filter(|(_, peer)| peer.port != subscription.port);
                let mut all = beyond.map(|(_, peer)| peer.progress).chain([data_plane]);
                all.all(|progress| progress.has_reached(epoch.max(since)))
            };
            let due = subscription.waiting.iter().take_while(|(_, wait)| holds(wait)).count();
            if let Some((generation, _)) = subscription.waiting.drain(..due).next_back() {
                subscription.has_been_in_force |= generation > 0;
                let fact = InForce(generation);
                sessions.with_outbox(id, |outbox| outbox.state(&self.config.address, Some(&fact)));
            }
            !subscription.waiting.is_empty()
        });
    }
}
