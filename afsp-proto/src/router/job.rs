//! Work whose time depends on the number of boxes.
//!
//! The router does none of it in its own calls, so that sessions, trees and the lease never wait
//! for it.

use std::fmt;

use super::aggregator::Merged;
use super::channel::{Responses, Restated};
use super::demand::Answer;
use crate::{ChannelId, Port};

/// Work for any thread. Jobs may run at the same time, and end in any order.
pub struct Job {
    channel: ChannelId,
    is_quick: bool,
    work: Box<dyn FnOnce() -> Outcome + Send>,
}

/// The result of a [`Job`], for [`super::Router::finish`].
pub struct Finished {
    pub(super) channel: ChannelId,
    pub(super) outcome: Outcome,
}

pub(super) enum Outcome {
    Merged(Merged),
    Responses(Responses),
    Restated(Port, Restated),
    Demand(Vec<Answer>),
    Nothing,
}

impl Job {
    pub(super) fn new(
        channel: ChannelId,
        is_quick: bool,
        work: impl FnOnce() -> Outcome + Send + 'static,
    ) -> Self {
        Self { channel, is_quick, work: Box::new(work) }
    }

    /// Frees something large.
    pub(super) fn free(garbage: impl Send + 'static) -> Self {
        Self::new(ChannelId(0), false, || {
            drop(garbage);
            Outcome::Nothing
        })
    }

    /// Whether it takes a few milliseconds at most, if it is run before the router's next call.
    pub fn is_quick(&self) -> bool {
        self.is_quick
    }

    /// Does the work.
    pub fn run(self) -> Finished {
        Finished { channel: self.channel, outcome: (self.work)() }
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("channel", &self.channel).finish_non_exhaustive()
    }
}

/// A question about a channel's boxes, for any thread. It waits for the job that is changing them.
pub struct Query<T>(Box<dyn FnOnce() -> T + Send>);

impl<T> Query<T> {
    pub(super) fn new(work: impl FnOnce() -> T + Send + 'static) -> Self {
        Self(Box::new(work))
    }

    /// One that goes on to work on the answer.
    pub fn map<U>(self, work: impl FnOnce(T) -> U + Send + 'static) -> Query<U>
    where
        T: 'static,
    {
        Query::new(|| work(self.run()))
    }

    /// Gives the answer.
    pub fn run(self) -> T {
        self.0()
    }
}
