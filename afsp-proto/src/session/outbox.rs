//! What this end has stated in a session, and how much of it is still to be sent.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::SocketAddr;
use std::num::Wrapping;

use super::inbox::Inbox;
use super::projection::Projection;
use crate::delta::{BoxSet, Delta};
use crate::wire::facts::{Carries, Fact};
use crate::wire::transaction::{FactId, Operation, SetId};

/// Boxes in a transaction. A long change goes in many, so that facts do not wait behind it.
const BOXES: usize = 1024;
/// Once a transaction has this many bytes of facts, it takes no more.
const FACT_BYTES: usize = 64 << 10;

/// It keeps the facts, so that stating one again costs nothing on the wire. Of the boxes it keeps
/// only a digest.
#[derive(Debug, Default)]
pub struct Outbox {
    facts: BTreeMap<FactId, Vec<u8>>,
    /// The kinds among them that trail.
    trailers: BTreeSet<u8>,
    /// Facts to send at once, and after the boxes.
    urgent: BTreeSet<FactId>,
    trailing: BTreeSet<FactId>,
    pending: BTreeMap<SetId, Pending>,
    /// The hashes of the facts and sets as they were last sent.
    sent_facts: BTreeMap<FactId, Wrapping<u64>>,
    sent_sets: BTreeMap<SetId, Wrapping<u64>>,
    /// For each channel whose space has grown.
    projections: BTreeMap<SocketAddr, Projection>,
    /// Whether one of those is new since the last [`Self::learn_editions`].
    has_new_projection: bool,
    /// The channels whose boxes have been stated again, with more dimensions.
    widened: BTreeSet<SocketAddr>,
}

#[derive(Debug, Default)]
struct Pending {
    cleared: bool,
    delta: Delta,
}

impl Outbox {
    /// States a fact, or with `None` retracts it.
    pub fn state<F: Fact>(&mut self, subject: &F::Subject, fact: Option<&F>) {
        let id = F::id(subject);
        let Some(fact) = fact else { return self.retract(id) };
        let mut value = fact.to_bytes();
        id.pad(&mut value);
        if self.facts.get(&id) != Some(&value) {
            self.facts.insert(id.clone(), value);
            self.trailers.extend(F::TRAILS.then_some(F::KIND));
            if F::TRAILS { &mut self.trailing } else { &mut self.urgent }.insert(id);
        }
    }

    /// States that this end takes part in a channel.
    pub fn carry(&mut self, channel: SocketAddr, carries: &Carries) {
        self.state(&channel, Some(carries));
        let editions = &carries.editions;
        if editions.is_empty() {
            self.projections.remove(&channel);
        } else if self.projections.get(&channel).is_none_or(|old| old.editions != *editions) {
            self.projections.insert(channel, Projection::new(editions.clone()));
            self.has_new_projection = true;
        }
    }

    /// Finds out which dimensions the neighbour has, if its inbox `has_changed` or there is a new
    /// channel.
    pub(super) fn learn_editions(&mut self, inbox: &Inbox, has_changed: bool) {
        if !mem::take(&mut self.has_new_projection) && !has_changed {
            return;
        }
        for (&channel, projection) in self.projections.iter_mut().filter(|it| !it.1.is_whole()) {
            let Some(Carries { editions, .. }) = inbox.get_current(&channel) else { continue };
            for (kind, delta) in projection.widen(&editions) {
                let pending = self.pending.entry(SetId::new(channel, kind)).or_default();
                if !pending.cleared {
                    pending.delta.extend(delta);
                    self.widened.insert(channel);
                }
            }
        }
    }

    pub fn take_widened(&mut self) -> BTreeSet<SocketAddr> {
        mem::take(&mut self.widened)
    }

    /// Whether the neighbour has been sent a box of a channel with some tests left out.
    pub fn has_projected(&self, channel: SocketAddr) -> bool {
        self.projections.get(&channel).is_some_and(Projection::has_projected)
    }

    /// Whether it would be, if it were sent what waits.
    pub(super) fn would_project(&self) -> bool {
        self.pending.iter().any(|(set, pending)| {
            let projection = self.projections.get(&set.channel);
            projection.is_some_and(|it| pending.delta.added.iter().any(|member| it.alters(member)))
        })
    }

    /// Makes `facts` the only ones of their kind.
    pub fn state_all<'a, F: Fact + 'a>(
        &mut self,
        facts: impl IntoIterator<Item = (&'a F::Subject, &'a F)>,
    ) {
        let mut stale: BTreeSet<_> =
            self.facts.keys().filter(|id| id.kind == F::KIND).cloned().collect();
        for (subject, fact) in facts {
            stale.remove(&F::id(subject));
            self.state(subject, Some(fact));
        }
        stale.into_iter().for_each(|id| self.retract(id));
    }

    fn retract(&mut self, id: FactId) {
        if self.facts.remove(&id).is_some() {
            self.trailing.remove(&id);
            self.urgent.insert(id);
        }
    }

    pub fn change(&mut self, set: SetId, delta: Delta) {
        if !delta.is_empty() {
            self.pending.entry(set).or_default().delta.extend(delta);
        }
    }

    pub fn clear(&mut self, set: SetId) {
        self.pending.remove(&set);
        if self.sent_sets.contains_key(&set) {
            self.pending.insert(set, Pending { cleared: true, delta: Delta::default() });
        }
    }

    /// Starts over for a neighbour that has forgotten everything. The facts will be sent again,
    /// and the sets are empty.
    pub fn start_over(&mut self) {
        let (facts, trailers) = (mem::take(&mut self.facts), mem::take(&mut self.trailers));
        let (trailing, urgent) = facts.keys().cloned().partition(|id| trailers.contains(&id.kind));
        let projections = mem::take(&mut self.projections).into_iter();
        let projections =
            projections.map(|(it, old)| (it, Projection::new(old.editions))).collect();
        *self = Self { facts, trailers, urgent, trailing, projections, ..Self::default() };
        self.has_new_projection = true;
    }

    /// The boxes that are still to be sent.
    pub fn backlog(&self) -> usize {
        self.pending.values().map(|pending| pending.delta.len()).sum()
    }

    /// The digest of what the transactions so far have stated.
    pub fn digest(&self) -> u64 {
        self.sent_facts.values().chain(self.sent_sets.values()).sum::<Wrapping<u64>>().0
    }

    /// The next transaction, which is empty if there is nothing to say.
    pub fn transaction(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        while out.len() < FACT_BYTES
            && let Some(id) = self.urgent.pop_first()
        {
            // It was retracted and then stated anew. The new value must still wait its turn.
            let value = self.facts.get(&id).filter(|_| !self.trailing.contains(&id)).cloned();
            self.put_fact(&mut out, id, value);
        }
        if self.urgent.is_empty() {
            self.put_boxes(&mut out);
            // A projection may leave nothing of a whole slice.
            while out.is_empty() && !self.pending.is_empty() {
                self.put_boxes(&mut out);
            }
            if self.pending.is_empty() {
                for id in mem::take(&mut self.trailing) {
                    let value = self.facts.get(&id).cloned();
                    self.put_fact(&mut out, id, value);
                }
            }
        }
        out
    }

    fn put_fact(&mut self, out: &mut Vec<u8>, id: FactId, value: Option<Vec<u8>>) {
        if let Some(value) = value {
            self.sent_facts.insert(id.clone(), Wrapping(id.hash(&value)));
            Operation::State(id, value).put(out);
        } else if self.sent_facts.remove(&id).is_some() {
            Operation::Retract(id).put(out);
        }
    }

    /// Every addition to a set goes before any removal, so a region that moves is never absent.
    fn put_boxes(&mut self, out: &mut Vec<u8>) {
        let mut room = BOXES;
        self.pending.retain(|&set, Pending { cleared, delta }| {
            let mut projection = self.projections.get_mut(&set.channel);
            if mem::take(cleared) {
                projection.iter_mut().for_each(|it| it.clear(set.kind));
                self.sent_sets.remove(&set);
                Operation::Clear(set).put(out);
            }
            let mut take = |boxes: &mut BoxSet, is_adding| {
                let mut taken: Vec<_> = boxes.drain(boxes.len().saturating_sub(room)..).collect();
                room -= taken.len();
                projection.iter_mut().for_each(|it| it.apply(set.kind, &mut taken, is_adding));
                let hash = set.hash(&taken);
                (taken, hash)
            };
            let ((added, plus), (removed, minus)) =
                (take(&mut delta.added, true), take(&mut delta.removed, false));
            *self.sent_sets.entry(set).or_default() += plus - minus;
            Operation::Add(set, added).put(out);
            Operation::Remove(set, removed).put(out);
            !delta.is_empty()
        });
    }
}
