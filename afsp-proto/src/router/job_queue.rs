//! The router's side of a channel's [`Aggregator`]: what waits for it, and the jobs that run it.

use std::sync::{Arc, Mutex, MutexGuard};

use super::aggregator::{Aggregator, Input, Merged, Plan, Sizes, Source};
use super::config::ChannelConfig;
use super::job::{Job, Outcome};
use crate::{ChannelId, PortSet};

/// A job is quick only while the table has no more boxes than this, since one change may rebuild it.
const FEW: usize = 8192;
/// Nor may the boxes that change, times all boxes, be more than this: each may contain each.
const FEW_PAIRS: usize = 1 << 18;

pub struct JobQueue {
    aggregator: Shared,
    inputs: Vec<(Source, Input)>,
    /// The number of the last job.
    jobs: u64,
    is_due: bool,
    is_running: bool,
    /// As of the last job that has ended.
    pub sizes: Sizes,
}

/// Only jobs and queries lock it.
#[derive(Clone)]
pub struct Shared(Arc<Mutex<Aggregator>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Aggregator> {
        self.0.lock().expect("a router does not outlive the failure of a job")
    }
}

impl JobQueue {
    pub fn new(config: Arc<ChannelConfig>) -> Self {
        Self {
            aggregator: Shared(Arc::new(Mutex::new(Aggregator::new(config)))),
            inputs: Vec::new(),
            jobs: 0,
            is_due: false,
            is_running: false,
            sizes: Sizes::default(),
        }
    }

    pub fn share(&self) -> Shared {
        self.aggregator.clone()
    }

    pub fn submit(&mut self, source: Source, input: Input) {
        self.inputs.push((source, input));
    }

    /// Calls for a job, and gives its number.
    pub fn schedule(&mut self) -> u64 {
        self.is_due = true;
        self.jobs + 1
    }

    /// The ports that want anything of the aggregator, or are about to.
    pub fn ports(&self) -> PortSet {
        self.inputs.iter().fold(self.sizes.ports, |ports, (source, _)| ports | source.port)
    }

    pub fn may_start(&self) -> bool {
        self.is_due && !self.is_running
    }

    pub fn is_idle(&self) -> bool {
        !self.is_due && !self.is_running
    }

    /// Whether a job that holds so many boxes against those of the table would be quick.
    pub fn is_quick(&self, boxes: usize) -> bool {
        let all = self.sizes.table.saturating_add(boxes);
        let is_free = Arc::strong_count(&self.aggregator.0) == 1;
        is_free && !self.sizes.is_busy && all <= FEW && all * boxes <= FEW_PAIRS
    }

    pub fn start(&mut self, channel: ChannelId, plan: Plan) -> Job {
        let inputs = std::mem::take(&mut self.inputs);
        let size = |(_, input): &(Source, Input)| match input {
            Input::Change(delta) => delta.len(),
            Input::Withdraw { stated, unchecked } => stated.len() + unchecked.len(),
            Input::Admit(_) => FEW,
        };
        let boxes: usize = inputs.iter().map(size).sum();
        let budgets = plan.requests.values().map(|it| it.budget).chain([plan.filter_budget]);
        let may_simplify = budgets.flatten().any(|it| it.get() < self.sizes.table + boxes);
        // A change of the tree has each request look at the whole table.
        let is_wide = plan.requests.len() * self.sizes.table > 4 * FEW;
        let is_quick = !may_simplify && !is_wide && self.is_quick(boxes);
        let aggregator = self.share();
        (self.jobs, self.is_due, self.is_running) = (self.jobs + 1, false, true);
        Job::new(channel, is_quick, move || Outcome::Merged(aggregator.lock().run(inputs, &plan)))
    }

    /// Takes in the end of the job, and gives its number.
    pub fn finish(&mut self, merged: &mut Merged) -> u64 {
        self.sizes = std::mem::take(&mut merged.sizes);
        self.is_running = false;
        self.is_due |= merged.unfinished.as_ref().is_none_or(|sources| !sources.is_empty());
        self.jobs
    }
}
