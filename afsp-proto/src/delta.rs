//! Sets of boxes, and net changes to them.

use indexmap::{Equivalent, IndexSet};
use interest::Hyperbox;

/// Its order does not depend on the hasher's seed, so neither does anything that a node does.
pub type BoxSet = IndexSet<Hyperbox, foldhash::fast::RandomState>;

/// A set with more boxes than this grows at once to hold the largest request. Each later doubling
/// would take tens of milliseconds.
const LARGE: usize = 1 << 17;

/// Makes room for `more` boxes.
pub fn make_room(set: &mut BoxSet, more: usize) {
    let (len, most) = (set.len(), crate::limits::BOXES / 2);
    let jumps = len + more > set.capacity().max(LARGE);
    set.reserve(if jumps { more.max(most.saturating_sub(len)) } else { more });
}

/// Fetches what looking up some members will read. A lookup is a chain of three cache misses, and
/// in these short loops those of several overlap.
pub fn prefetch<'a>(set: &BoxSet, members: impl IntoIterator<Item = &'a Hyperbox>) {
    /// Matches the first candidate, unread.
    #[derive(Hash)]
    struct Likely<'a>(&'a Hyperbox);

    impl Equivalent<Hyperbox> for Likely<'_> {
        fn equivalent(&self, _: &Hyperbox) -> bool {
            true
        }
    }

    let found = Vec::from_iter(members.into_iter().filter_map(|it| set.get(&Likely(it))));
    let ends = found.iter().filter_map(|member| member.bounds().last());
    std::hint::black_box(ends.fold(0, |sum, bound| sum ^ bound.high));
}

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

    /// The change from nothing to `added`.
    pub fn adding(added: BoxSet) -> Self {
        Self { added, ..Self::default() }
    }

    /// The change from `removed` to nothing.
    pub fn removing(removed: BoxSet) -> Self {
        Self { removed, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.added.len() + self.removed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The least box around the additions, if there are any.
    pub fn hull(&self) -> Option<Hyperbox> {
        (!self.added.is_empty()).then(|| Hyperbox::hull_of(self.added.iter()))
    }

    /// Takes up to `limit` boxes out of the change. Every addition goes before any removal.
    pub fn take(&mut self, limit: usize) -> Self {
        if self.len() <= limit {
            return std::mem::take(self);
        }
        let added = self.added.split_off(self.added.len().saturating_sub(limit));
        let removed =
            self.removed.split_off(self.removed.len().saturating_sub(limit - added.len()));
        Self { added, removed }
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
        make_room(&mut self.added, members.len());
        members.into_iter().for_each(|member| self.add(member));
    }

    /// Removes boxes that the set has.
    pub fn remove_all(&mut self, members: Vec<Hyperbox>) {
        make_room(&mut self.removed, members.len());
        members.into_iter().for_each(|member| self.remove(member));
    }

    /// Follows this change with another. It takes time only for the smaller of the two.
    pub fn extend(&mut self, mut other: Self) {
        if self.len() < other.len() {
            std::mem::swap(self, &mut other);
        }
        make_room(&mut self.added, other.added.len());
        make_room(&mut self.removed, other.removed.len());
        other.added.into_iter().for_each(|member| self.add(member));
        other.removed.into_iter().for_each(|member| self.remove(member));
    }

    /// What `set` was before this change.
    pub fn undo(self, mut set: BoxSet) -> BoxSet {
        self.added.iter().for_each(|member| _ = set.swap_remove(member));
        set.extend(self.removed);
        set
    }

    pub fn apply_to(&self, set: &mut BoxSet) {
        // A copy needs no hashing.
        match set.is_empty() {
            true => set.clone_from(&self.added),
            false => set.extend(self.added.iter().cloned()),
        }
        self.removed.iter().for_each(|member| _ = set.swap_remove(member));
    }
}
