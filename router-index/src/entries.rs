//! The boxes of a subindex. All that is known of one is kept in its block and its slot.

use std::hash::{BuildHasher, Hash, Hasher};
use std::io;

use hashbrown::HashTable;
use interest::{Bound, Hyperbox};
use router_common::axis::Axis;
use router_common::index::{KEYS, Slot, entry_words};
use router_common::{Port, Word, take_dimension};

use super::arena::{Arena, Kind};
use super::ids::Position;

/// An entry's word for the builder: its position in a tree (32 bits), and then its uses. Boxes
/// that differ only in dimensions which a layout lacks share an entry.
const STATE: usize = 1;
const USE: u64 = 1 << 32;
const IN_NO_TREE: u32 = u32::MAX;

/// A box with its port. The slot's spare bits have its hash, so growing a table reads no block.
#[derive(Clone, Copy, Eq, PartialEq)]
pub struct Entry(pub Slot);

impl Entry {
    pub fn port(self) -> Port {
        self.0.port()
    }

    pub fn bounds(self, arena: &Arena) -> impl Iterator<Item = Bound> {
        let block = arena.at(self.0.line());
        let (mut dimensions, keys) = (block[0].get(), block[KEYS..].as_chunks().0);
        keys[..self.0.width()].iter().map(move |[low, high]| Bound {
            dimension: take_dimension(&mut dimensions) as u8,
            low: low.get(),
            high: high.get(),
        })
    }

    pub fn bound(self, arena: &Arena, dimension: usize) -> Bound {
        let mut bounds = self.bounds(arena);
        bounds.find(|bound| usize::from(bound.dimension) == dimension).unwrap_or(Bound::full(0))
    }

    /// Whether it tests no dimension but those of `axes`.
    pub fn tests_only(self, arena: &Arena, axes: impl Iterator<Item = Axis>) -> bool {
        let dimensions = axes.fold(0u32, |bits, axis| bits | 1 << axis.dimension());
        self.bounds(arena).all(|bound| dimensions >> bound.dimension & 1 != 0)
    }

    /// Where it is, if it is in a tree.
    pub fn position(self, arena: &Arena) -> Option<Position> {
        let bits = self.state(arena).get() as u32;
        (bits != IN_NO_TREE).then_some(Position { node: bits >> 6, index: bits as u8 & 63 })
    }

    pub fn set_position(self, arena: &Arena, position: Option<Position>) {
        let bits = position.map_or(IN_NO_TREE, |it| it.node << 6 | u32::from(it.index));
        let state = self.state(arena);
        state.update(state.get() & !(USE - 1) | u64::from(bits));
    }

    pub fn retire(self, arena: &mut Arena) {
        arena.retire(Kind::Entry, self.0.line(), entry_words(self.0.width()));
    }

    fn state(self, arena: &Arena) -> &Word {
        &arena.at(self.0.line())[STATE]
    }

    fn hash(&self) -> u64 {
        widen(self.0.0)
    }
}

/// Spreads a slot's spare bits over the 64 that the table takes its two parts from.
fn widen(slot: u64) -> u64 {
    (slot >> Slot::SPARE_SHIFT).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Fetches the blocks of some entries. In a loop this short, the cache misses overlap.
pub fn prefetch(arena: &Arena, entries: &[Entry]) {
    let states = Vec::from_iter(entries.iter().map(|entry| entry.state(arena)));
    std::hint::black_box(states.into_iter().fold(0, |words, state| words ^ state.get()));
}

/// The identity of an entry: a box, reduced to some of its dimensions.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub port: Port,
    pub hyperbox: &'a Hyperbox,
    pub dimensions: u32,
}

/// A copy of a key, with its hash in the spare bits of a slot.
#[derive(PartialEq)]
pub struct HashedKey {
    spare_bits: u64,
    port: Port,
    hyperbox: Hyperbox,
    dimensions: u32,
}

impl HashedKey {
    fn bounds(&self) -> impl Iterator<Item = Bound> {
        let bounds = self.hyperbox.bounds().iter().copied();
        bounds.filter(move |bound| self.dimensions >> bound.dimension & 1 != 0)
    }

    fn may_be(&self, entry: Entry) -> bool {
        (entry.0.0 ^ self.spare_bits) >> Slot::SPARE_SHIFT == 0 && entry.port() == self.port
    }

    fn is(&self, arena: &Arena, entry: Entry) -> bool {
        self.may_be(entry) && entry.bounds(arena).eq(self.bounds())
    }
}

#[derive(Default)]
pub struct Entries {
    table: HashTable<Entry>,
    hasher: foldhash::fast::RandomState,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// All of them, in the order of their blocks.
    pub fn sorted(&self) -> Vec<Entry> {
        let mut entries: Vec<_> = self.table.iter().copied().collect();
        entries.sort_unstable_by_key(|entry| entry.0.line().0);
        entries
    }

    pub fn hash(&self, Key { port, hyperbox, dimensions }: Key) -> HashedKey {
        let key = HashedKey { spare_bits: 0, port, hyperbox: hyperbox.clone(), dimensions };
        let mut hasher = self.hasher.build_hasher();
        (port, dimensions).hash(&mut hasher);
        key.bounds()
            .for_each(|it| hasher.write_u128(u128::from(it.low) << 64 | u128::from(it.high)));
        HashedKey { spare_bits: hasher.finish() << Slot::SPARE_SHIFT, ..key }
    }

    /// Fetches what looking up some keys will read.
    pub fn prefetch(&self, arena: &Arena, keys: &[HashedKey]) {
        let find = |key: &HashedKey| self.table.find(widen(key.spare_bits), |_| true);
        let found = Vec::from_iter(keys.iter().filter_map(find));
        prefetch(arena, &Vec::from_iter(found.into_iter().copied()));
    }

    pub fn uses(&self, arena: &Arena, key: &HashedKey) -> usize {
        self.find(arena, key).map_or(0, |entry| (entry.state(arena).get() / USE) as usize)
    }

    /// Counts one more use of an entry. Gives it if it is new.
    pub fn acquire(&mut self, arena: &mut Arena, key: &HashedKey) -> io::Result<Option<Entry>> {
        if let Some(entry) = self.find(arena, key) {
            entry.state(arena).set(entry.state(arena).get() + USE);
            return Ok(None);
        }
        let width = key.dimensions.count_ones() as usize;
        let line = arena.allocate(Kind::Entry, entry_words(width))?;
        let block = arena.at(line);
        block[0].set(key.dimensions.into());
        block[STATE].set(USE | u64::from(IN_NO_TREE));
        for (bound, [low, high]) in key.bounds().zip(block[KEYS..].as_chunks().0) {
            low.set(bound.low);
            high.set(bound.high);
        }
        let entry = Entry(Slot(Slot::entry(line, width, key.port).0 | key.spare_bits));
        self.table.insert_unique(entry.hash(), entry, Entry::hash);
        Ok(Some(entry))
    }

    /// Counts one use less. Gives the entry if that was the last; its block is then to be retired.
    pub fn release(&mut self, arena: &Arena, key: &HashedKey) -> Option<Entry> {
        let found = self.table.find_entry(widen(key.spare_bits), |&it| key.is(arena, it)).ok()?;
        let state = found.get().state(arena);
        state.set(state.get() - USE);
        (state.get() < USE).then(|| found.remove().0)
    }

    fn find(&self, arena: &Arena, key: &HashedKey) -> Option<Entry> {
        self.table.find(widen(key.spare_bits), |&entry| key.is(arena, entry)).copied()
    }
}
