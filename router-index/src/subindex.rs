//! The boxes that look the same to some layouts: a grid, and a tree for those that it leaves out.

use std::{io, mem};

use router_common::index::FANOUT;
use router_common::{PortSet, Word};

use super::arena::Arena;
use super::entries::{Entries, Entry, HashedKey, Key};
use super::grid::Grid;
use super::port_counts::PortCounts;
use super::tree::{Tree, TreeEditor};

/// What changing a subindex takes.
pub struct Context<'a> {
    pub arena: &'a mut Arena,
    pub mantissas: &'a [u32],
    pub generation: &'a Word,
    /// Where the kernel finds the grid.
    pub slot: &'a Word,
}

#[derive(Default)]
pub struct Subindex {
    /// A bit for each layout that it serves. With none it is free.
    pub layouts: u64,
    /// Those that its boxes have tested.
    pub dimensions: u32,
    entries: Entries,
    ports: PortCounts,
    /// Boxes that all come or all go. They are looked up together, so that the cache misses overlap.
    queued: Vec<HashedKey>,
    is_adding: bool,
    /// Entries that the kernel cannot find yet.
    added: Vec<Entry>,
    /// Entries that it can still find.
    removed: Vec<Entry>,
    built: Option<Built>,
}

struct Built {
    grid: Grid,
    tree: Tree,
    /// The entries at the time.
    size: usize,
    /// The entries that have come or gone since.
    changes: usize,
    /// [`Grid::misfits`] at the time.
    misfits: usize,
}

impl Subindex {
    pub fn new(layouts: u64) -> Self {
        Self { layouts, ..Self::default() }
    }

    /// Those that have a box.
    pub fn ports(&self) -> PortSet {
        self.ports.ports
    }

    /// Whether a box is left once those that are queued have gone.
    pub fn has(&self, arena: &Arena, key: Key) -> bool {
        let key = self.entries.hash(key);
        self.entries.uses(arena, &key) > self.queued.iter().filter(|it| **it == key).count()
    }

    /// Notes a box that comes or goes. The kernel sees that after [`Self::apply`].
    pub fn queue(&mut self, arena: &mut Arena, key: Key, adding: bool) -> io::Result<()> {
        self.ports.count(key.port, adding);
        self.dimensions |= key.dimensions;
        if self.queued.len() == FANOUT || self.is_adding != adding {
            self.look_up(arena)?;
        }
        self.is_adding = adding;
        self.queued.push(self.entries.hash(key));
        Ok(())
    }

    fn look_up(&mut self, arena: &mut Arena) -> io::Result<()> {
        self.entries.prefetch(arena, &self.queued);
        for key in self.queued.drain(..) {
            match self.is_adding {
                true => self.added.extend(self.entries.acquire(arena, &key)?),
                false => self.removed.extend(self.entries.release(arena, &key)),
            }
        }
        Ok(())
    }

    /// Carries out what is queued, entry by entry or by building anew.
    pub fn apply(&mut self, context: &mut Context) -> io::Result<()> {
        self.look_up(context.arena)?;
        let (added, removed) = (mem::take(&mut self.added), mem::take(&mut self.removed));
        if added.is_empty() && removed.is_empty() {
            return Ok(());
        }
        let (size, ports) = (self.entries.len(), self.ports());
        match self.built.as_mut().filter(|built| built.can_take(size, added.len() + removed.len()))
        {
            Some(built) => {
                built.insert(context, &added)?;
                built.remove(context, &removed)?;
                context.slot.update(built.grid.slot(ports).0);
                if built.grid.misfits > 4 * built.misfits + size / 256 {
                    self.rebuild(context)?;
                }
            }
            None => {
                self.rebuild(context)?;
                removed.into_iter().for_each(|entry| entry.retire(context.arena));
            }
        }
        Ok(())
    }

    /// Builds a grid and its tree aside, and swaps them in with one store.
    fn rebuild(&mut self, context: &mut Context) -> io::Result<()> {
        let (old, size) = (self.built.take(), self.entries.len());
        if size == 0 {
            *self = Self::default();
        } else {
            let (grid, rest) =
                Grid::build(context.arena, self.entries.sorted(), context.mantissas)?;
            let built =
                Built { misfits: grid.misfits, grid, tree: Tree::default(), size, changes: 0 };
            self.built.insert(built).editor(context).fill(&rest)?;
        }
        context.slot.update(self.built.as_ref().map_or(0, |built| built.grid.slot(self.ports()).0));
        if let Some(Built { grid, tree, .. }) = old {
            grid.retire(context.arena);
            tree.retire(context.arena);
        }
        Ok(())
    }
}

impl Built {
    /// Whether the axes will still suit after some changes, which leave `size` entries.
    fn can_take(&self, size: usize, changes: usize) -> bool {
        (self.size.div_ceil(4)..=2 * self.size).contains(&size)
            && self.changes + changes <= 8 * self.size + FANOUT
    }

    fn insert(&mut self, context: &mut Context, entries: &[Entry]) -> io::Result<()> {
        self.changes += entries.len();
        for entries in entries.chunks(FANOUT) {
            for entry in self.grid.insert(context.arena, entries)? {
                self.editor(context).insert(entry)?;
            }
            context.arena.reclaim_if_many(context.generation);
        }
        Ok(())
    }

    fn remove(&mut self, context: &mut Context, entries: &[Entry]) -> io::Result<()> {
        self.changes += entries.len();
        for entries in entries.chunks(FANOUT) {
            let mut in_grid = Vec::with_capacity(entries.len());
            for &entry in entries {
                match entry.position(context.arena) {
                    Some(position) => self.editor(context).remove(position)?,
                    None => in_grid.push(entry),
                }
            }
            self.grid.remove(context.arena, &in_grid);
            entries.iter().for_each(|entry| entry.retire(context.arena));
            context.arena.reclaim_if_many(context.generation);
        }
        Ok(())
    }

    fn editor<'a>(&'a mut self, context: &'a mut Context) -> TreeEditor<'a> {
        let Context { arena, mantissas, generation, .. } = context;
        TreeEditor { arena, tree: &mut self.tree, mantissas, generation, grid: self.grid.line }
    }
}
