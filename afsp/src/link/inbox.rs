//! What the other end has stated in a session.

use std::collections::BTreeMap;
use std::mem;
use std::num::Wrapping;
use std::sync::LazyLock;

use crate::delta::{BoxSet, Delta};
use crate::wire::Wire;
use crate::wire::facts::{Fact, Stated};
use crate::wire::transaction::{FactId, Operation, SetId};
use crate::{Rejection, limits};

/// Roughly what it takes to store a fact, beside its bytes.
const FACT_OVERHEAD: usize = 64;

/// Facts are kept as bytes, so those of a later release are kept too, and count in the digest.
#[derive(Debug, Default)]
pub struct Inbox {
    facts: BTreeMap<FactId, Vec<u8>>,
    sets: BTreeMap<SetId, BoxSet>,
    fact_bytes: usize,
    boxes: usize,
    digest: Wrapping<u64>,
    changes: Changes,
    /// What a neighbour has stated since it restarted. The rest stays until it has finished.
    restated: Option<Box<Inbox>>,
}

/// The most that an inbox holds.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub boxes: usize,
    pub fact_bytes: usize,
}

/// What has changed in an inbox.
#[derive(Debug, Default)]
pub struct Changes {
    pub sets: BTreeMap<SetId, Delta>,
    /// With whether each had a value before.
    facts: BTreeMap<FactId, bool>,
}

impl Changes {
    /// The subjects of the facts of one kind that were stated or retracted.
    pub fn subjects<F: Fact>(&self) -> impl Iterator<Item = F::Subject> {
        self.facts
            .keys()
            .filter(|id| id.kind == F::KIND)
            .filter_map(|id| Wire::from_bytes(&id.subject).ok())
    }

    /// Whether a fact was stated that had no value before.
    pub fn is_new<F: Fact>(&self, subject: &F::Subject) -> bool {
        self.facts.get(&F::id(subject)) == Some(&false)
    }

    pub fn any<F: Fact>(&self) -> bool {
        self.subjects::<F>().next().is_some()
    }
}

impl Inbox {
    /// A fact. One that cannot be decoded counts as not stated.
    pub fn get<F: Fact>(&self, subject: &F::Subject) -> Option<F> {
        F::from_bytes(self.facts.get(&F::id(subject))?).ok()
    }

    pub fn all<F: Fact>(&self) -> impl Iterator<Item = (F::Subject, F)> {
        let from_kind = self.facts.range(FactId { kind: F::KIND, subject: Vec::new() }..);
        from_kind.take_while(|(id, _)| id.kind == F::KIND).filter_map(|(id, value)| {
            Some((Wire::from_bytes(&id.subject).ok()?, F::from_bytes(value).ok()?))
        })
    }

    pub fn boxes(&self, set: SetId) -> &BoxSet {
        static NONE: LazyLock<BoxSet> = LazyLock::new(BoxSet::default);
        self.sets.get(&set).unwrap_or(&NONE)
    }

    /// The number of boxes in all sets.
    pub fn box_count(&self) -> usize {
        self.boxes
    }

    pub fn digest(&self) -> u64 {
        self.restated.as_deref().unwrap_or(self).digest.0
    }

    pub fn take_changes(&mut self) -> Changes {
        mem::take(&mut self.changes)
    }

    /// Notes that the neighbour will state everything again.
    pub(super) fn resume(&mut self) {
        self.restated = Some(Box::default());
    }

    /// Applies a transaction. After an error the session must end.
    pub fn apply(&mut self, transaction: &[u8], capacity: Capacity) -> Result<(), Rejection> {
        for operation in Operation::get_all(transaction)? {
            if let Some(restated) = &mut self.restated {
                restated.perform(operation.clone());
                restated.take_changes();
            }
            self.perform(operation);
        }
        let is_final = |it: &mut Box<Self>| it.get(&()) == Some(Stated { is_final: true });
        if let Some(restated) = self.restated.take_if(is_final) {
            self.keep_only(&restated);
        }
        // Old and new may each fill the room.
        let Self { boxes, fact_bytes, sets, .. } = self;
        let times = if self.restated.is_some() { 2 } else { 1 };
        let fits = *boxes <= times * capacity.boxes && *fact_bytes <= times * capacity.fact_bytes;
        if fits && sets.len() <= limits::SETS { Ok(()) } else { Err(Rejection::TooMuchState) }
    }

    fn keep_only(&mut self, kept: &Self) {
        let boxes = self.sets.iter().map(|(&set, members)| {
            Operation::Remove(set, members.difference(kept.boxes(set)).cloned().collect())
        });
        let facts = self.facts.keys().filter(|id| !kept.facts.contains_key(id));
        let stale: Vec<_> = boxes.chain(facts.cloned().map(Operation::Retract)).collect();
        stale.into_iter().for_each(|operation| self.perform(operation));
    }

    fn perform(&mut self, operation: Operation) {
        match operation {
            Operation::Add(set, mut boxes) => {
                let members = self.sets.entry(set).or_default();
                boxes.retain(|member| members.insert(member.clone()));
                self.digest += set.hash(&boxes);
                self.boxes += boxes.len();
                self.changes.sets.entry(set).or_default().add_all(boxes);
            }
            Operation::Remove(set, boxes) => {
                let Some(members) = self.sets.get_mut(&set) else { return };
                let gone: Vec<_> =
                    boxes.into_iter().filter_map(|member| members.swap_take(&member)).collect();
                self.digest -= set.hash(&gone);
                self.boxes -= gone.len();
                self.changes.sets.entry(set).or_default().remove_all(gone);
                if members.is_empty() {
                    self.sets.remove(&set);
                }
            }
            Operation::Clear(set) => {
                self.perform(Operation::Remove(set, self.boxes(set).iter().cloned().collect()))
            }
            Operation::State(id, value) => {
                self.perform(Operation::Retract(id.clone()));
                self.digest += id.hash(&value);
                self.fact_bytes += FACT_OVERHEAD + id.subject.len() + value.len();
                self.changes.facts.entry(id.clone()).or_insert(false);
                self.facts.insert(id, value);
            }
            Operation::Retract(id) => {
                if let Some(value) = self.facts.remove(&id) {
                    self.digest -= id.hash(&value);
                    self.fact_bytes -= FACT_OVERHEAD + id.subject.len() + value.len();
                    self.changes.facts.entry(id).or_insert(true);
                }
            }
        }
    }
}
