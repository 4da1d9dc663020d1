//! The boxes in a channel's trees. Their bounds are kept only where the kernel reads them.

use std::hash::BuildHasher;
use std::io;

use hashbrown::HashTable;
use interest::Bound;
use router_common::Port;
use router_common::index::{Slot, entry_words};
use slab::Slab;

use super::arena::{Arena, Kind};
use super::ids::{EntryId, Position};

pub struct Entry {
    pub slot: Slot,
    /// Where it is in its tree.
    pub position: Position,
    /// Boxes that differ only in dimensions which a layout lacks share an entry.
    uses: u32,
    tree: u8,
}

/// The identity of an entry.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub tree: u8,
    pub port: Port,
    pub bounds: &'a [Bound],
}

#[derive(Default)]
pub struct Entries {
    slab: Slab<Entry>,
    /// Ids with their hashes, so that growing the table reads no entry.
    table: HashTable<(u32, EntryId)>,
    hasher: foldhash::fast::RandomState,
}

/// The bounds of the entry that `slot` refers to.
pub fn bounds(arena: &Arena, slot: Slot) -> impl Iterator<Item = Bound> {
    let block = arena.at(slot.line());
    let dimensions = block[0].get();
    (0..slot.width()).map(move |n| Bound {
        dimension: (dimensions >> (4 * n) & 15) as u8,
        low: block[1 + 2 * n].get(),
        high: block[2 + 2 * n].get(),
    })
}

/// Spreads a stored hash over the 64 bits that the table takes its two parts from.
fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Entries {
    fn hash(&self, key: Key) -> u32 {
        self.hasher.hash_one((key.tree, key.port, key.bounds)) as u32
    }

    pub fn find(&self, arena: &Arena, key: Key) -> Option<EntryId> {
        let hash = self.hash(key);
        let is_it = |&(other, id): &(u32, EntryId)| {
            let Entry { slot, tree, .. } = self[id];
            (other, tree, slot.port()) == (hash, key.tree, key.port)
                && bounds(arena, slot).eq(key.bounds.iter().copied())
        };
        self.table.find(widen(hash), is_it).map(|&(_, id)| id)
    }

    /// Counts one more use of an entry. Gives it if it is new, and so in no tree yet.
    pub fn acquire(&mut self, arena: &mut Arena, key: Key) -> io::Result<Option<EntryId>> {
        if let Some(id) = self.find(arena, key) {
            self[id].uses += 1;
            return Ok(None);
        }
        let line = arena.allocate(Kind::Entry, entry_words(key.bounds.len()))?;
        let block = arena.at(line);
        block[0].set(
            key.bounds.iter().rev().fold(0, |word, bound| word << 4 | u64::from(bound.dimension)),
        );
        for (bound, [low, high]) in key.bounds.iter().zip(block[1..].as_chunks().0) {
            low.set(bound.low);
            high.set(bound.high);
        }
        let slot = Slot::entry(line, key.bounds.len(), key.port);
        let id = self.slab.insert(Entry {
            slot,
            position: Position::default(),
            uses: 1,
            tree: key.tree,
        }) as EntryId;
        let hash = self.hash(key);
        self.table.insert_unique(widen(hash), (hash, id), |&(hash, _)| widen(hash));
        Ok(Some(id))
    }

    /// Counts one use less. Gives the entry if that was the last; it must then leave its tree.
    pub fn release(&mut self, arena: &mut Arena, key: Key) -> Option<Entry> {
        let id = self.find(arena, key)?;
        self[id].uses -= 1;
        if self[id].uses > 0 {
            return None;
        }
        self.table.find_entry(widen(self.hash(key)), |&(_, other)| other == id).ok()?.remove();
        let entry = self.slab.remove(id as usize);
        arena.retire(Kind::Entry, entry.slot.line(), entry_words(entry.slot.width()));
        Some(entry)
    }
}

impl std::ops::Index<EntryId> for Entries {
    type Output = Entry;

    fn index(&self, id: EntryId) -> &Entry {
        &self.slab[id as usize]
    }
}

impl std::ops::IndexMut<EntryId> for Entries {
    fn index_mut(&mut self, id: EntryId) -> &mut Entry {
        &mut self.slab[id as usize]
    }
}
