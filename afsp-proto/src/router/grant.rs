//! How much of one set of a neighbour has been admitted.
//!
//! Mostly that is all of it. The session then holds the only copy, and its changes pass straight
//! through, at a cost that does not depend on its size.

use std::mem;
use std::sync::Arc;

use interest::Hyperbox;

use super::admission::{Admission, Constraints, Verdict};
use super::aggregator::Input;
use crate::delta::{BoxSet, Delta};
use crate::{Refusal, Role};

#[derive(Default)]
pub struct Grant {
    /// How the stated set has changed since it was last admitted.
    unchecked: Delta,
    /// What is granted, unless that is just what was stated then.
    altered: Option<Arc<BoxSet>>,
    len: usize,
    /// Whether the key's rights have changed since.
    has_new_policy: bool,
    /// Whether a job has its admission.
    is_pending: bool,
}

/// What a check of a set has come to.
pub enum Decision {
    Granted(Delta),
    /// The last grant stays.
    Refused(Refusal),
    Pending(Box<Admission>),
}

impl Grant {
    /// Nothing is granted yet of `stated`.
    pub fn new(stated: &BoxSet) -> Self {
        Self { unchecked: Delta::adding(stated.clone()), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_pending(&self) -> bool {
        self.is_pending
    }

    /// Whether the set has changed since it was admitted, and the key's rights have not.
    pub fn has_only_changed(&self) -> bool {
        !self.unchecked.is_empty() && !self.has_new_policy
    }

    /// What is granted of `stated`.
    pub fn boxes<'a>(&'a self, stated: &'a BoxSet) -> Box<dyn Iterator<Item = &'a Hyperbox> + 'a> {
        let Delta { added, removed } = &self.unchecked;
        match &self.altered {
            Some(altered) => Box::new(altered.iter()),
            None => Box::new(removed.iter().chain(stated.difference(added)).take(self.len)),
        }
    }

    pub fn has(&self, stated: &BoxSet, member: &Hyperbox) -> bool {
        let Delta { added, removed } = &self.unchecked;
        match &self.altered {
            Some(altered) => altered.contains(member),
            None => removed.contains(member) || stated.contains(member) && !added.contains(member),
        }
    }

    /// Notes a change to the stated set, or to the key's rights.
    pub fn note(&mut self, change: Delta, has_new_policy: bool) {
        self.unchecked.extend(change);
        self.has_new_policy |= has_new_policy;
    }

    /// Checks what has been noted. No earlier check may be pending.
    pub fn check(
        &mut self,
        constraints: &Constraints,
        stated: &BoxSet,
        exclusions: &BoxSet,
    ) -> Decision {
        let has_new_policy = mem::take(&mut self.has_new_policy);
        if self.altered.is_none() && exclusions.is_empty() {
            let new = &self.unchecked.added;
            match constraints.check(stated.len(), new, if has_new_policy { stated } else { new }) {
                Ok(()) => {
                    self.len = stated.len();
                    return Decision::Granted(mem::take(&mut self.unchecked));
                }
                Err(refusal)
                    if constraints.role == Role::Host
                        && !has_new_policy
                        && constraints.may_keep(self.len, []) =>
                {
                    return Decision::Refused(refusal);
                }
                Err(_) => {}
            }
        }
        self.is_pending = true;
        Decision::Pending(Box::new(Admission {
            constraints: constraints.clone(),
            stated: stated.iter().cloned().collect(),
            exclusions: exclusions.clone(),
            unchecked: mem::take(&mut self.unchecked),
        }))
    }

    /// Takes in the end of a pending check.
    pub fn conclude(&mut self, Verdict { refusal, altered, len }: Verdict) -> Option<Refusal> {
        (self.altered, self.len, self.is_pending) = (altered, len, false);
        refusal
    }

    /// Takes back all that was granted of `stated`.
    pub fn withdraw(self, stated: BoxSet) -> Input {
        Input::Withdraw { stated, unchecked: self.unchecked }
    }
}
