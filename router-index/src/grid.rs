//! Building and changing a grid while the kernel searches it.
//!
//! A box comes or goes with one store in each of its cells. A full cell is copied to a larger
//! block, which is swapped in with one store.

use std::io;

use router_common::grid::{self, EMPTY, GridAxis, HEADER, MAX_AXES, MAX_CELL_LINES};
use router_common::index::{FANOUT, LINE_WORDS, Line, Slot};
use router_common::{PortSet, Word};

use super::arena::{Arena, Kind};
use super::entries::Entry;
use super::grid_axes::{self, MAX_COPIES};

pub struct Grid {
    pub line: Line,
    /// Without them the grid is only a header, and the tree has every box.
    axes: Option<Vec<GridAxis>>,
    /// The insertions so far that other axes might have served better: of boxes that met a full
    /// cell, or that are beyond the axes.
    pub misfits: usize,
}

/// Where a box goes.
#[derive(Default)]
struct Placement {
    /// The number of each cell that it overlaps, and its word there.
    copies: [(u32, u64); MAX_COPIES],
    count: usize,
    /// A side is outside the range of an axis, or it tests a dimension that could be an axis.
    is_beyond_axes: bool,
}

/// A box in one cell.
struct BoxCopy {
    cell: u32,
    word: u64,
    entry: Entry,
}

impl Placement {
    fn copies(&self) -> impl Iterator<Item = (u32, u64)> {
        self.copies[..self.count].iter().copied()
    }
}

impl Grid {
    /// Builds a grid that the kernel cannot reach yet, and gives the entries that it leaves out.
    pub fn build(
        arena: &mut Arena,
        entries: Vec<Entry>,
        mantissas: &[u32],
    ) -> io::Result<(Self, Vec<Entry>)> {
        let axes = grid_axes::choose(arena, &entries, mantissas);
        let mut grid = Self { line: Line::default(), axes, misfits: 0 };
        let counts = grid.count(arena, &entries);
        if counts.is_none() {
            grid.axes = None;
        }
        grid.line = arena.allocate(Kind::Branch, HEADER + grid.cells())?;
        let header = grid::header(&Vec::from_iter(grid.axes().copied()));
        header.iter().zip(arena.at(grid.line)).for_each(|(&value, word)| word.set(value));
        for (count, cell) in counts.unwrap_or(vec![0]).into_iter().zip(0..) {
            let lines = usize::from(count).div_ceil(LINE_WORDS);
            let slot = if lines == 0 { Slot(0) } else { new_cell(arena, lines)? };
            grid.slot_word(arena, cell).set(slot.0);
        }
        if grid.axes.is_none() {
            return Ok((grid, entries));
        }
        let mut left_out = Vec::new();
        for entries in entries.chunks(FANOUT) {
            entries.iter().for_each(|entry| entry.set_position(arena, None));
            left_out.extend(grid.insert(arena, entries)?);
        }
        Ok((grid, left_out))
    }

    /// The boxes that each cell would get, unless over a quarter would be left out.
    fn count(&self, arena: &Arena, entries: &[Entry]) -> Option<Vec<u8>> {
        self.axes.as_ref()?;
        let (mut counts, mut spare) = (vec![0; self.cells()], entries.len() / 4);
        let mut placement = Placement::default();
        for &entry in entries {
            let has_room = |(cell, _)| usize::from(counts[cell as usize]) < FANOUT;
            if self.place(arena, entry, &mut placement).is_some()
                && placement.copies().all(has_room)
            {
                placement.copies().for_each(|(cell, _)| counts[cell as usize] += 1);
            } else {
                spare = spare.checked_sub(1)?;
            }
        }
        Some(counts)
    }

    pub fn slot(&self, ports: PortSet) -> Slot {
        Slot::grid(self.line, self.axes().count(), ports)
    }

    pub fn retire(self, arena: &mut Arena) {
        (0..self.cells() as u32).for_each(|cell| retire_cell(arena, self.cell(arena, cell)));
        arena.retire(Kind::Branch, self.line, HEADER + self.cells());
    }

    /// Inserts a few entries, and gives those that it leaves out.
    pub fn insert(&mut self, arena: &mut Arena, entries: &[Entry]) -> io::Result<Vec<Entry>> {
        let (copies, mut left_out, beyond_axes) = self.place_all(arena, entries);
        self.misfits += beyond_axes;
        for copies in copies.chunk_by(|a, b| a.entry == b.entry) {
            let is_full = |copy: &BoxCopy| {
                let cell = self.cell(arena, copy.cell);
                cell.lines() == MAX_CELL_LINES && vacancy(arena, cell).is_none()
            };
            if copies.iter().any(is_full) {
                left_out.push(copies[0].entry);
                self.misfits += 1;
                continue;
            }
            for &BoxCopy { cell: number, word, entry } in copies {
                let mut cell = self.cell(arena, number);
                let index = vacancy(arena, cell).unwrap_or(cell.lines() * LINE_WORDS);
                if index == cell.lines() * LINE_WORDS {
                    cell = grow(arena, cell)?;
                }
                let (boxes, slots) = words(arena, cell);
                slots[index].set(entry.0.0);
                boxes[index].set(word);
                self.slot_word(arena, number).update(cell.with_ports(entry.port().into()).0);
            }
        }
        Ok(left_out)
    }

    /// Removes a few entries that are in their cells.
    pub fn remove(&self, arena: &Arena, entries: &[Entry]) {
        for BoxCopy { cell: number, word, entry } in self.place_all(arena, entries).0 {
            let (cell, mut ports) = (self.cell(arena, number), PortSet::EMPTY);
            let (boxes, slots) = words(arena, cell);
            for (own, slot) in boxes.iter().zip(slots) {
                match own.get() {
                    found if found == word && slot.get() == entry.0.0 => own.set(EMPTY),
                    other => ports |= PortSet(u64::from(other != EMPTY) << grid::port(other).0),
                }
            }
            self.slot_word(arena, number).update(Slot::cell(cell.line(), cell.lines(), ports).0);
        }
    }

    /// The copies of a few entries, those that have none, and how many are beyond the axes. It
    /// fetches their cells in short loops, so that the cache misses overlap.
    fn place_all(&self, arena: &Arena, entries: &[Entry]) -> (Vec<BoxCopy>, Vec<Entry>, usize) {
        let (mut copies, mut unsuited) = (Vec::with_capacity(4 * entries.len()), Vec::new());
        let (mut placement, mut beyond_axes) = (Placement::default(), 0);
        for &entry in entries {
            if self.place(arena, entry, &mut placement).is_none() {
                unsuited.push(entry);
                continue;
            }
            copies.extend(placement.copies().map(|(cell, word)| BoxCopy { cell, word, entry }));
            beyond_axes += usize::from(placement.is_beyond_axes);
        }
        let slots = Vec::from_iter(copies.iter().map(|copy| self.slot_word(arena, copy.cell)));
        let cells = Vec::from_iter(slots.into_iter().map(|slot| Slot(slot.get())));
        let cells = Vec::from_iter(cells.into_iter().map(|cell| words(arena, cell)));
        let ends = |words: &[Word]| words.first().zip(words.last()).map(|(a, b)| a.get() ^ b.get());
        std::hint::black_box(cells.into_iter().fold(0, |sum, (boxes, slots)| {
            sum ^ ends(boxes).unwrap_or(0) ^ ends(slots).unwrap_or(0)
        }));
        (copies, unsuited, beyond_axes)
    }

    /// Fills in where an entry goes, unless it overlaps no cell or too many.
    fn place(&self, arena: &Arena, entry: Entry, placement: &mut Placement) -> Option<()> {
        let (axes, Placement { copies, count, is_beyond_axes }) = (self.axes.as_ref()?, placement);
        (copies[0], *count, *is_beyond_axes) = ((0, 0), 1, false);
        let mut tested = 0;
        for axis in axes {
            let bound = entry.bound(arena, axis.axis.dimension());
            tested += usize::from(!bound.is_full());
            let sides = axis.axis.sides(bound.low, bound.high, axis.last());
            *is_beyond_axes |= sides.iter().any(|&side| side == 1 || side == axis.last() - 1);
            let [first, last] = sides.map(|side| side >> axis.bucket_bits);
            let columns = last.checked_sub(first)? as usize + 1;
            let copies = copies.get_mut(..*count * columns)?;
            for n in (0..columns).rev() {
                let column = first + n as u64;
                let (cell, lanes) = ((column as u32) << axis.cell_shift, axis.lanes(column, sides));
                for old in 0..*count {
                    copies[n * *count + old] = (copies[old].0 | cell, copies[old].1 | lanes);
                }
            }
            *count *= columns;
        }
        let is_exact = tested == entry.0.width();
        *is_beyond_axes |= !is_exact && axes.len() < MAX_AXES;
        let word = grid::box_word(entry.port(), is_exact);
        copies[..*count].iter_mut().for_each(|(_, lanes)| *lanes |= word);
        Some(())
    }

    fn axes(&self) -> impl Iterator<Item = &GridAxis> {
        self.axes.iter().flatten()
    }

    fn cells(&self) -> usize {
        1 << self.axes().map(|axis| axis.cell_bits).sum::<u32>()
    }

    fn slot_word<'a>(&self, arena: &'a Arena, cell: u32) -> &'a Word {
        let (line, word) = grid::cell_slot(self.line, cell);
        &arena.at(line)[word]
    }

    fn cell(&self, arena: &Arena, cell: u32) -> Slot {
        Slot(self.slot_word(arena, cell).get())
    }
}

/// A cell's boxes, and the slots of their entries.
fn words(arena: &Arena, cell: Slot) -> (&[Word], &[Word]) {
    let capacity = cell.lines() * LINE_WORDS;
    arena.at(cell.line())[..2 * capacity].split_at(capacity)
}

fn vacancy(arena: &Arena, cell: Slot) -> Option<usize> {
    words(arena, cell).0.iter().position(|word| word.get() == EMPTY)
}

fn new_cell(arena: &mut Arena, lines: usize) -> io::Result<Slot> {
    let line = arena.allocate(Kind::Leaf, 2 * lines * LINE_WORDS)?;
    let cell = Slot::cell(line, lines, PortSet::EMPTY);
    words(arena, cell).0.iter().for_each(|word| word.set(EMPTY));
    Ok(cell)
}

/// Copies a full cell to a block with one more line, and retires it.
fn grow(arena: &mut Arena, old: Slot) -> io::Result<Slot> {
    let new = new_cell(arena, old.lines() + 1)?;
    let ((boxes, slots), (new_boxes, new_slots)) = (words(arena, old), words(arena, new));
    let pairs = boxes.iter().zip(new_boxes).chain(slots.iter().zip(new_slots));
    pairs.for_each(|(from, to)| to.set(from.get()));
    let ports = boxes.iter().map(|word| grid::port(word.get())).collect();
    retire_cell(arena, old);
    Ok(new.with_ports(ports))
}

fn retire_cell(arena: &mut Arena, cell: Slot) {
    if cell.lines() != 0 {
        arena.retire(Kind::Leaf, cell.line(), 2 * cell.lines() * LINE_WORDS);
    }
}
