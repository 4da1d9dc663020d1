//! The net change of a set of boxes.

use std::collections::BTreeSet;
use std::mem;

use crate::Hyperbox;

/// How a set of boxes has changed. No box is in both lists.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Changes {
    /// The boxes that are new, in order.
    pub added: Vec<Hyperbox>,
    /// The boxes that have gone, in order.
    pub removed: Vec<Hyperbox>,
}

/// Collects changes, and cancels those that undo each other.
#[derive(Debug, Default)]
pub struct NetChanges {
    added: BTreeSet<Hyperbox>,
    removed: BTreeSet<Hyperbox>,
}

impl NetChanges {
    pub fn add(&mut self, key: Hyperbox) {
        if !self.removed.remove(&key) {
            self.added.insert(key);
        }
    }

    pub fn remove(&mut self, key: Hyperbox) {
        if !self.added.remove(&key) {
            self.removed.insert(key);
        }
    }

    pub fn record(&mut self, changes: Changes) {
        changes.removed.into_iter().for_each(|key| self.remove(key));
        changes.added.into_iter().for_each(|key| self.add(key));
    }

    pub fn take(&mut self) -> Changes {
        let Self { added, removed } = mem::take(self);
        Changes { added: added.into_iter().collect(), removed: removed.into_iter().collect() }
    }
}
