//! Stating boxes to a neighbour whose edition of the space has fewer dimensions.
//!
//! A box loses its tests on the others, and so only grows. An exclusion that has any is left out.

use std::collections::BTreeMap;

use foldhash::HashMap;
use interest::{Edition, Hyperbox, HyperboxExt};

use crate::delta::Delta;
use crate::wire::transaction::SetKind;

/// For one channel and neighbour.
#[derive(Debug)]
pub struct Projection {
    /// Of this end's space. There are at least two.
    pub editions: Vec<Edition>,
    /// Those that the neighbour is known to have.
    dimensions: u8,
    /// What has been sent, or `None` for what has been left out, with the boxes that it stands for.
    sent: BTreeMap<SetKind, HashMap<Option<Hyperbox>, Originals>>,
    /// How many of those have lost a test.
    projected: usize,
}

#[derive(Debug, Default)]
struct Originals {
    has_itself: bool,
    others: foldhash::HashSet<Hyperbox>,
}

impl Originals {
    fn is_empty(&self) -> bool {
        !self.has_itself && self.others.is_empty()
    }
}

impl Projection {
    /// For a neighbour of which nothing is known.
    pub fn new(editions: Vec<Edition>) -> Self {
        Self { dimensions: editions[0].dimensions, editions, sent: BTreeMap::new(), projected: 0 }
    }

    /// Whether the neighbour has every dimension.
    pub fn is_whole(&self) -> bool {
        self.editions.last().is_none_or(|last| last.dimensions <= self.dimensions)
    }

    pub fn has_projected(&self) -> bool {
        self.projected > 0
    }

    pub fn alters(&self, member: &Hyperbox) -> bool {
        u64::from(member.mask()) >> self.dimensions != 0
    }

    /// Replaces boxes that come or go with those that must on the wire.
    pub fn apply(&mut self, kind: SetKind, boxes: &mut Vec<Hyperbox>, is_adding: bool) {
        if self.is_whole() {
            return;
        }
        for member in std::mem::take(boxes) {
            let is_altered = self.alters(&member);
            let known = member.bounds().iter().copied().filter(|it| it.dimension < self.dimensions);
            let wire = match is_altered {
                true => (kind != SetKind::EXCLUSION).then(|| Hyperbox::new(known)),
                false => Some(member.clone()),
            };
            let set = self.sent.entry(kind).or_default();
            let originals = set.entry(wire.clone()).or_default();
            let is_new = originals.is_empty();
            match (is_altered, is_adding) {
                (true, true) => self.projected += usize::from(originals.others.insert(member)),
                (true, false) => self.projected -= usize::from(originals.others.remove(&member)),
                (false, _) => originals.has_itself = is_adding,
            }
            if is_adding && is_new || originals.is_empty() && set.remove(&wire).is_some() {
                boxes.extend(wire);
            }
        }
    }

    /// Notes that a set has been emptied on the wire.
    pub fn clear(&mut self, kind: SetKind) {
        let all = self.sent.remove(&kind).into_iter().flatten();
        self.projected -= all.map(|(_, originals)| originals.others.len()).sum::<usize>();
    }

    /// Takes in the neighbour's editions. Gives the changes that make the sets exact again, if it
    /// has more dimensions than was known.
    pub fn widen(&mut self, theirs: &[Edition]) -> Vec<(SetKind, Delta)> {
        let common = self.editions.iter().zip(theirs).take_while(|(own, theirs)| own == theirs);
        let common = common.last().map(|(edition, _)| edition.dimensions);
        let Some(dimensions) = common.filter(|it| *it > self.dimensions) else { return Vec::new() };
        (self.dimensions, self.projected) = (dimensions, 0);
        let mut changes = Vec::new();
        for (&kind, set) in &mut self.sent {
            let mut delta = Delta::default();
            for (wire, originals) in set.iter_mut() {
                delta.added.extend(originals.others.drain());
                // From now on it counts as a box of its own, until its removal is sent.
                if !std::mem::replace(&mut originals.has_itself, true) {
                    delta.removed.extend(wire.clone());
                }
            }
            set.remove(&None);
            changes.extend((!delta.is_empty()).then_some((kind, delta)));
        }
        if self.is_whole() {
            self.sent.clear();
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use interest::{Bound, Fingerprint};
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::delta::BoxSet;
    use crate::session::Outbox;
    use crate::session::inbox::{Capacity, Inbox};
    use crate::wire::facts::Carries;
    use crate::wire::transaction::SetId;

    const ROOMY: Capacity = Capacity { boxes: usize::MAX, fact_bytes: usize::MAX };

    /// Of a space that has one dimension for each of these fingerprints.
    fn carries(fingerprints: &[u64]) -> Carries {
        let edition = |(&it, dimensions)| Edition { dimensions, fingerprint: Fingerprint(it) };
        let editions = fingerprints.iter().zip(1..).map(edition).collect();
        Carries { editions, ..Carries::of(&interest::Space::load("objects").unwrap()) }
    }

    #[test]
    fn a_neighbour_ends_up_with_just_the_tests_that_it_can_read() {
        let channel: SocketAddr = "239.1.2.3:3000".parse().unwrap();
        let neighbours: [(&[u64], u8); 5] =
            [(&[], 1), (&[1, 2], 2), (&[1, 9, 3], 1), (&[1, 2, 3], 3), (&[1, 2, 3, 4], 3)];
        for (seed, (theirs, common)) in (0..400).zip(neighbours.into_iter().cycle()) {
            let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            let kind = if random.random() { SetKind::REQUEST } else { SetKind::EXCLUSION };
            let (mut outbox, mut there, mut here) = <(Outbox, Inbox, Inbox)>::default();
            let (set, mut stated) = (SetId::new(channel, kind), BoxSet::default());
            outbox.carry(channel, &carries(&[1, 2, 3]));
            let answered = random.random_range(0..60);
            for step in 0..60 {
                let bounds =
                    (0..3).map(|it| Bound::new(it, 0, [1, 2, u64::MAX][random.random_range(0..3)]));
                let (member, mut delta) = (Hyperbox::new(bounds), Delta::default());
                match stated.swap_remove(&member) {
                    true => delta.remove(member),
                    false => delta.add(member),
                }
                stated.extend(delta.added.iter().cloned());
                outbox.change(set, delta);
                if random.random_ratio(1, 40) {
                    stated.clear();
                    outbox.clear(set);
                }
                if step == answered {
                    let mut answer = Outbox::default();
                    answer.carry(channel, &carries(theirs));
                    here.apply(&answer.transaction(), ROOMY).unwrap();
                    outbox.learn_editions(&here, true);
                }
                if random.random() || step == 59 {
                    there.apply(&outbox.transaction(), ROOMY).unwrap();
                    assert_eq!(there.digest(), outbox.digest());
                    assert!(there.boxes(set).iter().all(|it| it.mask() >> common == 0));
                }
            }
            let is_kept = |it: &&Hyperbox| kind == SetKind::REQUEST || it.mask() >> common == 0;
            let cut = |it: &Hyperbox| {
                Hyperbox::new(it.bounds().iter().copied().filter(|it| it.dimension < common))
            };
            assert_eq!(
                *there.boxes(set),
                BoxSet::from_iter(stated.iter().filter(is_kept).map(cut)),
                "{seed}"
            );
        }
    }
}
