//! Simplification of a set that keeps changing.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use super::changes::{Changes, NetChanges};
use super::cover::Cover;
use super::measure::Measure;
use super::{Cost, reduce};
use crate::{Hyperbox, Space};

/// The most clusters whose merges are priced at once. Reviews get round to the others.
const PRICED: usize = 4096;

/// Keeps at most a budget of output boxes around a changing set of input boxes.
///
/// After each [`flush`](Self::flush), every input is inside some output. While the inputs fit the
/// budget, they are the output. A change to one input changes only a few outputs.
#[derive(Debug)]
pub struct Simplifier {
    space: Space,
    budget: usize,
    cost: Cost,
    inputs: BTreeSet<Hyperbox>,
    /// Changes to the inputs since the last flush.
    pending: NetChanges,
    /// Changes to the inputs since the measure was fitted.
    churn: usize,
    /// Made when the budget is first exceeded, and kept until the inputs are well below it.
    cover: Option<Cover>,
}

impl Simplifier {
    /// A simplifier with no inputs.
    pub fn new(space: &Space, budget: NonZeroUsize, cost: Cost) -> Self {
        Self {
            space: space.clone(),
            budget: budget.get(),
            cost,
            inputs: BTreeSet::new(),
            pending: NetChanges::default(),
            churn: 0,
            cover: None,
        }
    }

    /// Adds a box that is not an input.
    pub fn insert(&mut self, key: Hyperbox) {
        if self.inputs.insert(key.clone()) {
            self.pending.add(key);
        }
    }

    /// Takes an input away.
    pub fn remove(&mut self, key: &Hyperbox) {
        if let Some(key) = self.inputs.take(key) {
            self.pending.remove(key);
        }
    }

    /// Whether the inputs fit the budget, so that after a flush they are the output.
    pub fn is_exact(&self) -> bool {
        self.inputs.len() <= self.budget
    }

    /// Brings the output up to date, and returns its net change since the last flush.
    pub fn flush(&mut self) -> Changes {
        let changes = self.pending.take();
        if self.cover.is_none() && self.is_exact() {
            return changes;
        }
        let mut output = NetChanges::default();
        // When most has changed, starting afresh is cheaper and better. One move is never most.
        let moves = changes.added.len().max(changes.removed.len());
        if moves > (self.inputs.len() / 2).max(1) || self.inputs.len() <= self.budget / 2 {
            match self.cover.take() {
                Some(cover) => cover.hulls().for_each(|hull| output.remove(hull.clone())),
                None => self.before(&changes).for_each(|key| output.remove(key)),
            }
            self.restart(&mut output);
        } else {
            let mut cover = self.cover.take().unwrap_or_else(|| self.exact_cover(&changes));
            self.update(&mut cover, changes);
            output.record(self.cover.insert(cover).changes());
        }
        output.take()
    }

    /// The inputs as they were before `changes`.
    fn before<'a>(&'a self, changes: &'a Changes) -> impl Iterator<Item = Hyperbox> {
        let kept = self.inputs.iter().filter(|key| changes.added.binary_search(key).is_err());
        kept.chain(&changes.removed).cloned()
    }

    fn restart(&mut self, output: &mut NetChanges) {
        let inputs = self.list_inputs();
        if self.is_exact() {
            return inputs.into_iter().for_each(|key| output.add(key));
        }
        let measure = Measure::new(&self.space, &self.cost, &inputs);
        let hulls = reduce(&measure, &inputs, self.budget);
        let cover = self.cover.insert(Cover::new(measure, self.budget, hulls, inputs));
        cover.price_merges(PRICED);
        output.record(cover.changes());
    }

    /// A cover whose hulls are the last output, which was exact.
    fn exact_cover(&mut self, changes: &Changes) -> Cover {
        let inputs = self.list_inputs();
        let measure = Measure::new(&self.space, &self.cost, &inputs);
        let mut cover = Cover::new(measure, self.budget, [], self.before(changes));
        cover.price_merges(PRICED);
        cover.changes();
        cover
    }

    fn update(&mut self, cover: &mut Cover, Changes { added, removed }: Changes) {
        let steps = added.len().max(removed.len());
        self.churn += steps;
        removed.iter().for_each(|key| cover.remove(key));
        added.into_iter().for_each(|key| cover.insert(key));
        if self.is_exact() {
            return cover.scatter();
        }
        if self.churn > self.inputs.len() {
            cover.refit(&self.list_inputs());
        }
        cover.maintain(steps);
    }

    /// The inputs, for fitting a measure to them.
    fn list_inputs(&mut self) -> Vec<Hyperbox> {
        self.churn = 0;
        self.inputs.iter().cloned().collect()
    }
}
