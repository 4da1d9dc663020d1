//! Working out what others want inside the boxes that each host watches. It runs in a job.

use std::sync::Arc;

use interest::{Filter, Hyperbox};

use crate::delta::{BoxSet, Delta};
use crate::session::PeerId;
use crate::wire::facts::Watch;

/// The most comparisons of two boxes in one review.
const WORK: usize = 1 << 22;
/// A box that is found costs as much as so many comparisons.
const FOUND: usize = 32;
/// Comparisons that take a few milliseconds even if each finds a box.
const QUICK: usize = 2048;

/// A copy of all that the answers depend on.
pub struct Review {
    /// The dimensions that no whole record lacks.
    pub decisive: u32,
    /// Each box with the neighbour that wants it, unless that is the router.
    pub wanted: Vec<(Option<PeerId>, Hyperbox)>,
    pub questions: Vec<Question>,
    /// The boxes in an answer, unless more watched boxes than this are wanted.
    pub budget: usize,
}

pub struct Question {
    pub host: PeerId,
    pub watch: Watch,
    /// Each with whether the host may know what is wanted there.
    pub within: Vec<(Hyperbox, bool)>,
    pub told: Arc<BoxSet>,
}

pub struct Answer {
    pub host: PeerId,
    pub watch: Watch,
    pub boxes: BoxSet,
    /// The change from what the host was told.
    pub delta: Delta,
}

impl Review {
    pub fn is_quick(&self) -> bool {
        let size = |it: &Question| it.within.len() * (self.wanted.len() + 1) + it.told.len();
        self.questions.iter().map(size).sum::<usize>() <= QUICK
    }

    pub fn run(self) -> Vec<Answer> {
        let mut work = 0;
        let answer = |Question { host, watch, within, told }: &Question| {
            let found = within.iter().map(|(within, may_know)| {
                let found = may_know.then(|| self.search(*host, within, &mut work)).flatten();
                found.unwrap_or_else(|| vec![within.clone()])
            });
            let boxes = fit(found.filter(|it| !it.is_empty()).collect(), self.budget);
            Answer { host: *host, watch: *watch, delta: Delta::between(told, &boxes), boxes }
        };
        self.questions.iter().map(answer).collect()
    }

    /// What others than `host` want of `within`, unless that is all of it or takes too much work.
    fn search(&self, host: PeerId, within: &Hyperbox, work: &mut usize) -> Option<Vec<Hyperbox>> {
        let is_decisive = |dimension: u8| self.decisive.unbounded_shr(dimension.into()) & 1 != 0;
        let mut found = Vec::new();
        for (owner, wanted) in &self.wanted {
            let mut tests = wanted.bounds().iter().filter(|bound| is_decisive(bound.dimension));
            let meets = *owner != Some(host)
                && tests.all(|&bound| {
                    let own = within.bound(bound.dimension);
                    own.is_empty() || !bound.intersection(own).is_empty()
                });
            *work += if meets { FOUND } else { 1 };
            if *work > WORK || meets && wanted.contains(within) {
                return None;
            }
            // Made anew, since boxes that have not been admitted may have full bounds.
            let both = wanted.bounds().iter().chain(within.bounds()).copied();
            found.extend(meets.then(|| Hyperbox::new(both)));
        }
        Some(Filter::from_iter(found).into_iter().collect())
    }
}

/// Shares `budget` among the groups, none of which gets less than one box.
fn fit(mut groups: Vec<Vec<Hyperbox>>, mut budget: usize) -> BoxSet {
    groups.sort_by_key(Vec::len);
    let mut boxes = BoxSet::default();
    for (left, group) in (1..=groups.len()).rev().zip(&mut groups) {
        let share = (budget / left).clamp(1, group.len());
        budget = budget.saturating_sub(share);
        cover(group, share, 0, &mut boxes);
    }
    boxes
}

/// Covers distinct `boxes` with at most `to`, by median cuts on each dimension in turn. Fast-PNN
/// would be tighter, but is too slow to run for every host at every change.
fn cover(boxes: &mut [Hyperbox], to: usize, turn: u8, out: &mut BoxSet) {
    if boxes.len() <= to {
        return out.extend(boxes.iter().cloned());
    }
    let differ = |&dimension: &u8| {
        boxes.iter().any(|other| other.bound(dimension) != boxes[0].bound(dimension))
    };
    let Some(dimension) = (turn..16).chain(0..turn).filter(|_| to > 1).find(differ) else {
        return out.extend([Hyperbox::hull_of(boxes.iter())]);
    };
    let middle = boxes.len() * (to / 2) / to;
    // With ties broken, the same boxes give the same cover in any order.
    boxes.select_nth_unstable_by(middle, |a, b| {
        (a.bound(dimension), a).cmp(&(b.bound(dimension), b))
    });
    let (low, high) = boxes.split_at_mut(middle);
    cover(low, to / 2, dimension + 1, out);
    cover(high, to - to / 2, dimension + 1, out);
}
