//! From what a neighbour asks of a channel to what it is granted.
//!
//! A host's request is granted whole or refused whole, and after a refusal its last granted one
//! stays. A router speaks for others who cannot be asked to try again, so its request is cut to
//! fit instead.

use std::collections::VecDeque;
use std::mem;

use interest::Hyperbox;

use super::case::Case;
use crate::delta::{BoxSet, Delta};
use crate::wire::transaction::SetKind;
use crate::{Port, Refusal, Role};

/// Marks remembered for one neighbour. Past that, the newest replaces the one before it.
const MARKS: usize = 64;

/// The reason for judging a neighbour again.
#[derive(Default)]
pub struct Change {
    /// How its request has changed since it was last judged.
    pub request: Delta,
    /// Whether its rights or its standing interests have changed.
    pub terms: bool,
}

impl Change {
    pub fn of_terms() -> Self {
        Self { terms: true, ..Self::default() }
    }
}

enum Grant {
    /// The request as it was last judged, which had so many boxes. The session holds them, and
    /// changes to them can pass straight through.
    Verbatim(usize),
    Own(BoxSet),
}

/// One neighbour's subscription to one channel.
pub struct Demand {
    pub port: Port,
    grant: Grant,
    /// What a router's configuration wants on the link. It may not be the one that forwards there.
    standing: BoxSet,
    pub refusal: Option<Refusal>,
    /// Whether it has a subscription in force, be that to nothing.
    pub subscribes: bool,
    /// The neighbour's latest mark.
    pub mark: u64,
    /// Its marks that are not yet in force, each with the epoch in which it came.
    pub waiting: VecDeque<(u64, u64)>,
}

impl Demand {
    pub fn new(port: Port) -> Self {
        let (grant, standing, waiting) =
            (Grant::Own(BoxSet::default()), BoxSet::default(), VecDeque::new());
        Self { port, grant, standing, refusal: None, subscribes: false, mark: 0, waiting }
    }

    /// What is granted of `request`, which must have been judged.
    pub fn granted<'a>(&'a self, request: &'a BoxSet) -> &'a BoxSet {
        match &self.grant {
            Grant::Verbatim(_) => request,
            Grant::Own(granted) => granted,
        }
    }

    /// All that the neighbour wants sent to its link. A box may come twice.
    pub fn boxes<'a>(&'a self, request: &'a BoxSet) -> impl Iterator<Item = &'a Hyperbox> {
        self.granted(request).iter().chain(&self.standing)
    }

    /// The same, where `request` has changed by `unjudged` since it was judged.
    pub fn into_boxes(mut self, request: &BoxSet, unjudged: &Delta) -> Vec<Hyperbox> {
        self.take_grant(request, unjudged).into_iter().chain(self.standing).collect()
    }

    pub fn has(&self, request: &BoxSet, member: &Hyperbox) -> bool {
        self.granted(request).contains(member) || self.standing.contains(member)
    }

    pub fn granted_len(&self) -> usize {
        match &self.grant {
            Grant::Verbatim(len) => *len,
            Grant::Own(granted) => granted.len(),
        }
    }

    pub fn len(&self) -> usize {
        self.granted_len() + self.standing.len()
    }

    fn take_grant(&mut self, request: &BoxSet, unjudged: &Delta) -> BoxSet {
        match &mut self.grant {
            Grant::Verbatim(_) => unjudged.undone(request),
            Grant::Own(granted) => mem::take(granted),
        }
    }

    /// Makes the latest mark wait for the changes of `epoch`.
    pub fn await_epoch(&mut self, epoch: u64) {
        self.waiting.truncate(MARKS - 1);
        self.waiting.push_back((self.mark, epoch));
    }

    /// Says whether `change` is a part of a long request that must be judged whole. If so, it is
    /// left until the rest has come.
    pub fn defers(&mut self, case: &Case, change: &Change) -> bool {
        let is_part = !change.terms && !change.request.is_empty();
        let defers = is_part && case.mark() == self.mark && case.needs_whole();
        if defers {
            self.grant = Grant::Own(self.take_grant(case.request(), &change.request));
        }
        defers
    }

    /// Gives the changes to the grant and to the standing interests.
    pub fn judge(&mut self, case: &Case, Change { request, terms }: Change) -> [Delta; 2] {
        if let Grant::Verbatim(len) = &mut self.grant
            && !terms
            && case.passes_verbatim(&request.added)
        {
            *len = case.request().len();
            return [request, Delta::default()];
        }
        let standing = Delta::between(&self.standing, &case.standing());
        standing.apply_to(&mut self.standing);
        [self.judge_whole(case, &request), standing]
    }

    fn judge_whole(&mut self, case: &Case, unjudged: &Delta) -> Delta {
        let (old, verdict) = (self.take_grant(case.request(), unjudged), case.grant());
        let is_verbatim = verdict.is_ok() && !case.has_exclusions();
        self.refusal = verdict.as_ref().err().cloned();
        let new = match verdict {
            Ok(granted) => granted,
            Err(_) if case.session.hop.role == Role::Router => case.cut_to_fit(SetKind::REQUEST),
            Err(_) if case.may_keep(&old) => {
                self.grant = Grant::Own(old);
                return Delta::default();
            }
            Err(_) => BoxSet::default(),
        };
        let delta = Delta::between(&old, &new);
        self.grant = if is_verbatim { Grant::Verbatim(new.len()) } else { Grant::Own(new) };
        delta
    }
}
