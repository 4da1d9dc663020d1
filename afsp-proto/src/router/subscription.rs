//! One neighbour's subscription to one channel.

use std::collections::VecDeque;
use std::net::SocketAddr;

use interest::Hyperbox;

use super::grant::Grant;
use super::wait::Wait;
use crate::delta::{BoxSet, Delta};
use crate::session::Session;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Refusal};

/// Generations remembered for one neighbour. Past that, the newest replaces the one before it.
const GENERATIONS: usize = 64;

/// The reason for checking a neighbour's subscription again.
#[derive(Default)]
pub struct Change {
    pub request: Delta,
    pub standing: Delta,
    /// Whether its key's rights have changed.
    pub policy: bool,
}

impl Change {
    pub fn of_policy() -> Self {
        Self { policy: true, ..Self::default() }
    }
}

pub struct Subscription {
    pub port: Port,
    channel: SocketAddr,
    /// The verdicts of earlier jobs are for a subscription that has been withdrawn.
    pub first_job: u64,
    pub request: Grant,
    /// What a router's configuration wants on the link. It may not be the one that forwards there.
    pub standing: Option<Grant>,
    /// A router's cover, as far as its key allows.
    pub cover: BoxSet,
    pub refusal: Option<Refusal>,
    /// Whether it has a subscription in force, be that to nothing.
    pub subscribes: bool,
    pub has_been_in_force: bool,
    /// The neighbour's latest generation that has been granted or refused.
    pub generation: u64,
    /// The same, or a later one whose request a job is admitting.
    pub pending_generation: u64,
    /// Whether it has changed while a job was admitting it.
    pub is_stale: bool,
    /// Its generations that are not yet in force.
    pub waiting: VecDeque<(u64, Wait)>,
}

impl Subscription {
    pub fn new(session: &Session, channel: SocketAddr, has_standing: bool, first_job: u64) -> Self {
        let grant = |kind| Grant::new(session.inbox.boxes(SetId::new(channel, kind)));
        Self {
            port: session.port,
            channel,
            first_job,
            request: grant(SetKind::REQUEST),
            standing: has_standing.then(|| grant(SetKind::STANDING)),
            cover: BoxSet::default(),
            refusal: None,
            subscribes: false,
            has_been_in_force: false,
            generation: 0,
            pending_generation: 0,
            is_stale: false,
            waiting: VecDeque::new(),
        }
    }

    /// Each grant, with the set that it is of.
    fn grants<'a>(&'a self, session: &'a Session) -> impl Iterator<Item = (&'a Grant, &'a BoxSet)> {
        let stated = |kind| session.inbox.boxes(SetId::new(self.channel, kind));
        let standing = self.standing.as_ref().map(|grant| (grant, stated(SetKind::STANDING)));
        [(&self.request, stated(SetKind::REQUEST))].into_iter().chain(standing)
    }

    /// All that the neighbour wants sent to its link. A box may come twice.
    pub fn boxes<'a>(&'a self, session: &'a Session) -> impl Iterator<Item = &'a Hyperbox> {
        self.cover.iter().chain(self.grants(session).flat_map(|(grant, set)| grant.boxes(set)))
    }

    pub fn has(&self, session: &Session, member: &Hyperbox) -> bool {
        self.cover.contains(member) || self.grants(session).any(|(it, set)| it.has(set, member))
    }

    /// The boxes that count against its quota, which a cover does not.
    pub fn len(&self) -> usize {
        self.request.len() + self.standing.as_ref().map_or(0, Grant::len)
    }

    pub fn is_pending(&self) -> bool {
        self.request.is_pending() || self.standing.as_ref().is_some_and(Grant::is_pending)
    }

    /// Makes the latest generation wait for the job of that number.
    pub fn await_job(&mut self, job: u64) {
        self.waiting.truncate(GENERATIONS - 1);
        self.waiting.push_back((self.generation, Wait::Job(job)));
    }
}
