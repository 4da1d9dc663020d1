//! What the other end has stated in a session.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::num::Wrapping;
use std::sync::LazyLock;

use interest::Hyperbox;

use crate::delta::{BoxSet, Delta, make_room, prefetch};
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
    sets: BTreeMap<SetId, Set>,
    fact_bytes: usize,
    boxes: usize,
    /// Of all that is not stale.
    digest: Wrapping<u64>,
    changes: Changes,
    /// While a neighbour that has restarted states everything again: the facts that only its last
    /// run has stated. They stay until it has finished.
    stale_facts: Option<BTreeSet<FactId>>,
}

#[derive(Debug, Default)]
struct Set {
    members: BoxSet,
    /// So many of the first members are stale, as facts may be.
    stale: usize,
    /// Of the others.
    digest: Wrapping<u64>,
}

impl Set {
    /// Where the member at `index` now is, and whether it was stale. It no longer is.
    fn refresh(&mut self, index: usize) -> (usize, bool) {
        if index >= self.stale {
            return (index, false);
        }
        self.stale -= 1;
        self.members.swap_indices(index, self.stale);
        (self.stale, true)
    }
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

    /// The same, unless only the neighbour's last run has stated it.
    pub fn get_current<F: Fact>(&self, subject: &F::Subject) -> Option<F> {
        let is_stale = self.stale_facts.as_ref().is_some_and(|it| it.contains(&F::id(subject)));
        self.get(subject).filter(|_| !is_stale)
    }

    pub fn all<F: Fact>(&self) -> impl Iterator<Item = (F::Subject, F)> {
        let from_kind = self.facts.range(FactId { kind: F::KIND, subject: Vec::new() }..);
        from_kind.take_while(|(id, _)| id.kind == F::KIND).filter_map(|(id, value)| {
            Some((Wire::from_bytes(&id.subject).ok()?, F::from_bytes(value).ok()?))
        })
    }

    pub fn boxes(&self, set: SetId) -> &BoxSet {
        static NONE: LazyLock<BoxSet> = LazyLock::new(BoxSet::default);
        self.sets.get(&set).map_or(&NONE, |set| &set.members)
    }

    /// The number of boxes in all sets.
    pub fn box_count(&self) -> usize {
        self.boxes
    }

    pub fn digest(&self) -> u64 {
        self.digest.0
    }

    pub fn take_changes(&mut self) -> Changes {
        mem::take(&mut self.changes)
    }

    /// Takes a set out, at a cost that does not depend on its size.
    pub fn take_boxes(&mut self, id: SetId) -> BoxSet {
        let Set { members, digest, .. } = self.sets.remove(&id).unwrap_or_default();
        self.digest -= digest;
        self.boxes -= members.len();
        members
    }

    /// Notes that the neighbour will state everything again.
    pub(super) fn resume(&mut self) {
        self.stale_facts = Some(self.facts.keys().cloned().collect());
        self.digest = Wrapping(0);
        for set in self.sets.values_mut() {
            (set.stale, set.digest) = (set.members.len(), Wrapping(0));
        }
    }

    /// Applies a transaction. After an error the session must end.
    pub fn apply(&mut self, transaction: &[u8], capacity: Capacity) -> Result<(), Rejection> {
        for operation in Operation::get_all(transaction)? {
            match operation {
                Operation::Add(id, boxes) => self.add(id, boxes),
                Operation::Remove(id, boxes) => self.remove(id, boxes),
                Operation::Clear(id) => self.clear(id),
                Operation::State(id, value) => self.state(id, value),
                Operation::Retract(id) => self.retract(id),
            }
        }
        if self.stale_facts.as_ref().is_some_and(|stale| !stale.contains(&Stated::id(&())))
            && self.get(&()) == Some(Stated { is_final: true })
        {
            self.drop_stale();
        }
        // Old and new may each fill the room.
        let Self { boxes, fact_bytes, sets, .. } = self;
        let times = if self.stale_facts.is_some() { 2 } else { 1 };
        let fits = *boxes <= times * capacity.boxes && *fact_bytes <= times * capacity.fact_bytes;
        if fits && sets.len() <= limits::SETS { Ok(()) } else { Err(Rejection::TooMuchState) }
    }

    fn drop_stale(&mut self) {
        for id in Vec::from_iter(self.sets.keys().copied()) {
            match &self.sets[&id] {
                set if set.stale == set.members.len() => self.clear(id),
                set => self.remove(id, set.members.iter().take(set.stale).cloned().collect()),
            }
        }
        self.stale_facts.clone().into_iter().flatten().for_each(|id| self.retract(id));
        self.stale_facts = None;
    }

    fn add(&mut self, id: SetId, mut boxes: Vec<Hyperbox>) {
        let (set, mut restated) = (self.sets.entry(id).or_default(), Vec::new());
        make_room(&mut set.members, boxes.len());
        boxes.retain(|member| {
            let (index, is_new) = set.members.insert_full(member.clone());
            restated.extend(set.refresh(index).1.then(|| member.clone()));
            is_new
        });
        let hash = id.hash(&boxes) + id.hash(&restated);
        set.digest += hash;
        self.digest += hash;
        self.boxes += boxes.len();
        self.changes.sets.entry(id).or_default().add_all(boxes);
    }

    fn remove(&mut self, id: SetId, boxes: Vec<Hyperbox>) {
        let Some(set) = self.sets.get_mut(&id) else { return };
        let (mut gone, mut stale) = (Vec::with_capacity(boxes.len()), Vec::new());
        prefetch(&set.members, &boxes);
        for member in boxes {
            let Some(index) = set.members.get_index_of(&member) else { continue };
            let (index, was_stale) = set.refresh(index);
            if was_stale { &mut stale } else { &mut gone }
                .extend(set.members.swap_remove_index(index));
        }
        let hash = id.hash(&gone);
        set.digest -= hash;
        self.digest -= hash;
        if set.members.is_empty() {
            self.sets.remove(&id);
        }
        gone.extend(stale);
        self.boxes -= gone.len();
        if !gone.is_empty() {
            self.changes.sets.entry(id).or_default().remove_all(gone);
        }
    }

    fn clear(&mut self, id: SetId) {
        let members = self.take_boxes(id);
        if !members.is_empty() {
            self.changes.sets.entry(id).or_default().extend(Delta::removing(members));
        }
    }

    fn state(&mut self, id: FactId, value: Vec<u8>) {
        self.retract(id.clone());
        self.digest += id.hash(&value);
        self.fact_bytes += FACT_OVERHEAD + id.subject.len() + value.len();
        self.changes.facts.entry(id.clone()).or_insert(false);
        self.facts.insert(id, value);
    }

    fn retract(&mut self, id: FactId) {
        let Some(value) = self.facts.remove(&id) else { return };
        if !self.stale_facts.as_mut().is_some_and(|stale| stale.remove(&id)) {
            self.digest -= id.hash(&value);
        }
        self.fact_bytes -= FACT_OVERHEAD + id.subject.len() + value.len();
        self.changes.facts.entry(id).or_insert(true);
    }
}
