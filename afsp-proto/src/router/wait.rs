//! Following changes through the aggregator's jobs, to the epoch in which they go out.

use std::collections::BTreeSet;

use super::aggregator::Source;

/// What the changes that had been made at some time are waiting for.
pub enum Wait {
    /// The job of this number, which takes them in.
    Job(u64),
    /// These sources, which have had more to merge ever since.
    Sources(BTreeSet<Source>),
    /// The data plane and the peers, which got them in this epoch.
    Epoch(u64),
}

impl Wait {
    /// Notes that the changes of jobs up to `job` have gone out by `epoch`, but for those of the
    /// `unfinished` sources.
    pub fn pass(&mut self, job: u64, epoch: u64, unfinished: impl Iterator<Item = Source>) {
        let left: BTreeSet<_> = match self {
            Self::Job(first) if *first <= job => unfinished.collect(),
            Self::Sources(sources) => unfinished.filter(|it| sources.contains(it)).collect(),
            _ => return,
        };
        *self = if left.is_empty() { Self::Epoch(epoch) } else { Self::Sources(left) };
    }
}
