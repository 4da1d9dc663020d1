//! From what a neighbour asks of a channel to what it is granted.
//!
//! A host's request is granted whole or refused whole, and after a refusal its last granted one
//! stays. A router speaks for others who cannot be asked to try again, so its request is cut to
//! fit instead.

use std::collections::VecDeque;

use interest::Hyperbox;

use super::case::Case;
use crate::delta::{BoxSet, Delta};
use crate::wire::transaction::SetKind;
use crate::{Port, Refusal, Role};

/// Marks remembered for one neighbour. Past that, the newest replaces the one before it.
const MARKS: usize = 64;

/// The reason for judging a neighbour again.
pub enum Change {
    /// Its request has changed by this, or its mark has.
    Request(Delta),
    /// Its rights or its standing interests have changed.
    Anything,
}

/// One neighbour's subscription to one channel.
pub struct Demand {
    pub port: Port,
    pub granted: BoxSet,
    /// What a router's configuration wants on the link. It may not be the one that forwards there.
    standing: BoxSet,
    /// Whether `granted` is the request itself, so that changes to it can pass straight through.
    verbatim: bool,
    pub refusal: Option<Refusal>,
    /// The neighbour's latest mark.
    pub mark: u64,
    /// Its marks that are not yet in force, each with the epoch in which it came.
    pub waiting: VecDeque<(u64, u64)>,
}

impl Demand {
    pub fn new(port: Port) -> Self {
        let (granted, standing, waiting) = Default::default();
        Self { port, granted, standing, verbatim: false, refusal: None, mark: 0, waiting }
    }

    /// All that the neighbour wants sent to its link. A box may come twice.
    pub fn boxes(&self) -> impl Iterator<Item = &Hyperbox> {
        self.granted.iter().chain(&self.standing)
    }

    pub fn len(&self) -> usize {
        self.granted.len() + self.standing.len()
    }

    /// Makes the latest mark wait for the changes of `epoch`.
    pub fn await_epoch(&mut self, epoch: u64) {
        self.waiting.truncate(MARKS - 1);
        self.waiting.push_back((self.mark, epoch));
    }

    /// Says whether `change` is a part of a long request that must be judged whole. If so, it is
    /// left until the rest has come.
    pub fn defers(&mut self, case: &Case, change: &Change) -> bool {
        let is_part = matches!(change, Change::Request(delta) if !delta.is_empty());
        let defers = is_part && case.mark() == self.mark && case.needs_whole();
        self.verbatim &= !defers;
        defers
    }

    /// Gives the changes to `granted` and to `standing`.
    pub fn judge(&mut self, case: &Case, change: Change) -> [Delta; 2] {
        let deltas = match change {
            Change::Request(delta) if self.verbatim && case.passes_verbatim(&delta.added) => {
                [delta, Delta::default()]
            }
            _ => [self.judge_whole(case), Delta::between(&self.standing, &case.standing())],
        };
        deltas[0].apply_to(&mut self.granted);
        deltas[1].apply_to(&mut self.standing);
        deltas
    }

    fn judge_whole(&mut self, case: &Case) -> Delta {
        let verdict = case.grant();
        self.verbatim = verdict.is_ok() && !case.has_exclusions();
        self.refusal = verdict.as_ref().err().cloned();
        let granted = match verdict {
            Ok(granted) => granted,
            Err(_) if case.session.hop.role == Role::Router => case.cut_to_fit(SetKind::REQUEST),
            Err(_) if case.may_keep(&self.granted) => return Delta::default(),
            Err(_) => BoxSet::default(),
        };
        Delta::between(&self.granted, &granted)
    }
}
