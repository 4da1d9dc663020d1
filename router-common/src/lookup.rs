//! The common case of a [search](crate::search), which needs no state but the ports: records have
//! sound lengths and no padding, and one cell of each grid decides them.
//!
//! Whatever here gives `None` leaves the whole datagram to a search.

use bytemuck::Zeroable;

use crate::axis::{Axis, DoubleAxis};
use crate::field::{Extent, Field, Payload};
use crate::format::Format;
use crate::grid::{self, Buckets, MAX_CELL_LINES, Probe};
use crate::index::{LINE_WORDS, Line, Pages, Slot};
use crate::search::Roots;
use crate::walk::{self, RecordRef};
use crate::word::ReadBarrier;
use crate::{MAX_DIMENSIONS, MAX_LAYOUTS, MAX_RECORDS, Word, lowest_bit, opaque};

/// A layout with more grids is left to a search. Each costs time in the verifier.
const GRIDS: usize = 4;

/// A datagram, and a channel's index.
pub struct Lookup<'a, P: ?Sized, I> {
    /// The channel's content space.
    pub format: &'a Format,
    /// The roots of its index.
    pub roots: &'a Roots,
    /// The index.
    pub pages: &'a I,
    /// The datagram.
    pub payload: &'a P,
}

impl<P: Payload + ?Sized, I: Pages> Lookup<'_, P, I> {
    /// The first record.
    #[inline(always)]
    pub fn first_record(&self) -> Option<RecordRef> {
        walk::plain_record(self.format, self.payload, self.format.header)
    }

    /// Adds the record that begins at `start` to a batch. Gives those of `ports` that may not want
    /// it, and where it ends.
    #[inline(always)]
    pub fn next_record(&self, start: u32, ports: u64, batch: &mut Batch) -> Option<(u64, u32)> {
        let Self { format, payload, .. } = *self;
        let is_first = start == format.header;
        (is_first || walk::begins_record(format, payload, start)).then_some(())?;
        let record = walk::plain_record(format, payload, start)?;
        let has_say = is_first || format.companions >> record.layout & 1 == 0;
        let ports = if has_say { self.probe(record, ports, Some(batch))? } else { ports };
        Some((ports, record.extent.end))
    }

    /// Which of `ports` do not want a record.
    #[inline(always)]
    pub fn unwanted(&self, record: RecordRef, ports: u64) -> Option<u64> {
        self.probe(record, ports, None)
    }

    /// Finds a record's cell in each grid, and scans it at once unless there is a batch.
    #[inline(always)]
    fn probe(&self, record: RecordRef, ports: u64, mut batch: Option<&mut Batch>) -> Option<u64> {
        let Self { format, roots, pages, payload } = *self;
        let layout = &roots.layouts[record.layout % MAX_LAYOUTS];
        let fields = &format.layouts[record.layout % MAX_LAYOUTS];
        let record = Record { fields, payload, extent: record.extent };
        let (mut ports, mut grids) = (ports & !layout.always.get(), layout.grids.get());
        for _ in 0..GRIDS {
            if grids == 0 {
                break;
            }
            // A branch lets the processor read the usual grid without waiting for its number.
            let number = if grids & 1 != 0 { 0 } else { lowest_bit(grids) };
            let grid = Slot(roots.grids[number].get());
            if grid.may_have(ports) {
                let header = pages.block(grid.line())?;
                (header[grid::TREE].get() == 0).then_some(())?;
                let probe = Probe::new(header, grid.axes(), &record)?;
                let mut visit = Visit { probe, grid: grid.line(), cell: Slot(0) };
                match &mut batch {
                    Some(batch) => batch.push(visit)?,
                    None => {
                        visit.find_cell(pages)?;
                        ports = visit.scan(pages, ports)?;
                    }
                }
            }
            grids &= grids - 1;
        }
        (grids == 0).then_some(ports)
    }
}

/// A record on its way to its cell of one grid.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Visit {
    probe: Probe,
    cell: Slot,
    grid: Line,
}

impl Visit {
    #[inline(always)]
    fn find_cell(&mut self, pages: &impl Pages) -> Option<()> {
        let (line, word) = grid::cell_slot(self.grid, self.probe.cell);
        self.cell = Slot(pages.block(line)?[word].get());
        Some(())
    }

    /// Which of `ports` have no box there that holds the record.
    #[inline(always)]
    fn scan(&self, pages: &impl Pages, mut ports: u64) -> Option<u64> {
        let (probe, cell) = (self.probe, self.cell);
        probe.scan(pages.block(cell.line())?, cell.lines(), &mut ports, |_| None).map(|()| ports)
    }
}

/// The cells that a datagram's records are in. In a large index each costs two cache misses, and
/// those overlap only in loops that do nothing else.
#[derive(Zeroable)]
#[repr(C)]
pub struct Batch {
    /// The number of its cells.
    pub count: u32,
    visits: [Visit; Batch::CAPACITY],
}

impl Batch {
    const CAPACITY: usize = MAX_RECORDS as usize;

    #[inline(always)]
    fn push(&mut self, visit: Visit) -> Option<()> {
        *self.visits.get_mut(opaque(self.count.into()) as usize)? = visit;
        self.count += 1;
        Some(())
    }

    /// Brings the cells into the cache. It must come before [`Self::scan`].
    #[inline(always)]
    pub fn fetch(&mut self, pages: &impl Pages) -> Option<()> {
        for n in 0..Self::CAPACITY {
            if n >= opaque(self.count.into()) as usize {
                break;
            }
            self.visits[n].find_cell(pages)?;
        }
        for n in 0..Self::CAPACITY {
            if n >= opaque(self.count.into()) as usize {
                break;
            }
            // BPF has no prefetch instruction, so this loads up to four lines.
            let cell = self.visits[n].cell;
            let (block, last) =
                (pages.block(cell.line())?, cell.lines().wrapping_sub(1) % MAX_CELL_LINES);
            for line in [0, last / 2, last.div_ceil(2), last] {
                block[line * LINE_WORDS].get();
            }
        }
        Some(())
    }

    /// Which of `ports` have no box in the `n`th cell that holds its record.
    #[inline(always)]
    pub fn scan(&self, n: u32, pages: &impl Pages, ports: u64) -> Option<u64> {
        self.visits.get(opaque(n.into()) as usize)?.scan(pages, ports)
    }
}

/// The result of some lookups is valid only if the index had one generation throughout.
pub struct Generation(u64, ReadBarrier);

impl Generation {
    /// To be read before the index.
    #[inline(always)]
    pub fn of(roots: &Roots) -> Self {
        let mut generation = Self(roots.generation.get(), ReadBarrier::zeroed());
        generation.1.pass();
        generation
    }

    /// To be asked after it.
    #[inline(always)]
    pub fn is_current(mut self, roots: &Roots) -> bool {
        self.1.pass();
        roots.generation.get() == self.0
    }
}

/// A record whose fields are read as the axes ask for them.
struct Record<'a, P: ?Sized> {
    fields: &'a [Field; MAX_DIMENSIONS],
    payload: &'a P,
    extent: Extent,
}

impl<P: Payload + ?Sized> Buckets for Record<'_, P> {
    const MAY_LACK: bool = false;

    #[inline(always)]
    fn bucket(&self, axis: DoubleAxis, sizes: &Word) -> Option<u64> {
        let (field, last) = (self.fields[axis.dimension()], sizes.part::<u32>(1));
        let word = field.word(self.payload, self.extent)?;
        if field.is_network_double() {
            if let Some(bucket) = axis.bucket(word.swap_bytes(), last) {
                return Some(bucket);
            }
        } else if field.is_network_unsigned() {
            return Some(axis.axis().integer_bucket(field.decode(word)?, last));
        }
        let [base, packed] = axis.axis().words();
        let bucket = opaque(afsp_bucket(base, packed, bytemuck::cast(field), word, last));
        (bucket != 0).then_some(bucket)
    }
}

/// The bucket of any [`Field::word`] on an axis, or 0 for NaN. It has so many branches that older
/// verifiers give up unless it is a global function, which they check only once.
#[allow(unsafe_code, reason = "the BPF layer: only a function with a name is global")]
#[cfg_attr(target_arch = "bpf", unsafe(no_mangle), inline(never))]
extern "C" fn afsp_bucket(base: u64, packed: u64, field: u64, word: u64, last: u64) -> u64 {
    let key = bytemuck::cast::<_, Field>(field).decode(word);
    key.map_or(0, |key| Axis::from_words([base, packed]).bucket(key, last))
}
