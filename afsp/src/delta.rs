//! Sets of boxes, and net changes to them.

use indexmap::IndexSet;
use interest::Hyperbox;

/// Its order does not depend on the hasher's seed, so neither does anything that a node does.
pub type BoxSet = IndexSet<Hyperbox, foldhash::fast::RandomState>;

/// The net change to a set: adding a box and then removing it leaves no trace.
#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub added: BoxSet,
    pub removed: BoxSet,
}

impl Delta {
    /// The change from `old` to `new`.
    pub fn between(old: &BoxSet, new: &BoxSet) -> Self {
        Self {
            added: new.difference(old).cloned().collect(),
            removed: old.difference(new).cloned().collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    /// Adds a box that the set does not have.
    pub fn add(&mut self, member: Hyperbox) {
        if !self.removed.swap_remove(&member) {
            self.added.insert(member);
        }
    }

    /// Removes a box that the set has.
    pub fn remove(&mut self, member: Hyperbox) {
        if !self.added.swap_remove(&member) {
            self.removed.insert(member);
        }
    }

    /// Adds boxes that the set does not have.
    pub fn add_all(&mut self, members: Vec<Hyperbox>) {
        self.added.reserve(members.len());
        members.into_iter().for_each(|member| self.add(member));
    }

    /// Removes boxes that the set has.
    pub fn remove_all(&mut self, members: Vec<Hyperbox>) {
        self.removed.reserve(members.len());
        members.into_iter().for_each(|member| self.remove(member));
    }

    /// Follows this change with another.
    pub fn extend(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
            return;
        }
        later.added.into_iter().for_each(|member| self.add(member));
        later.removed.into_iter().for_each(|member| self.remove(member));
    }

    /// What `set` was before this change.
    pub fn undone(&self, set: &BoxSet) -> BoxSet {
        set.difference(&self.added).chain(&self.removed).cloned().collect()
    }

    pub fn apply_to(&self, set: &mut BoxSet) {
        set.extend(self.added.iter().cloned());
        self.removed.iter().for_each(|member| _ = set.swap_remove(member));
    }
}
