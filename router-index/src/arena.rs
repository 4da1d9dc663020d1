//! The allocator of the index: it divides pages into blocks of cache lines.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Deref, Range};

use router_common::Word;
use router_common::index::{Block, LINE_WORDS, Line, MAX_PAGES, PAGE_LINES, Page, Pages};

/// A page, in a BPF map or on the heap.
pub type OwnedPage = Box<dyn Deref<Target = Page> + Send>;

/// Makes the page of the given number.
pub type PageSource = Box<dyn FnMut(u32) -> io::Result<OwnedPage> + Send>;

/// Lines that are set aside at a time for one kind of block.
const RUN: u32 = 2048;
/// Retired blocks that may pile up during one long update.
const RETIRED_BLOCKS: usize = 4096;

/// What a block is. A search reads each kind far less often than the one before, and BPF maps have
/// no huge pages, so keeping them apart saves misses in the TLB.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// A branch of a tree, or a grid's header and slots.
    Branch,
    /// A leaf of a tree, or a cell.
    Leaf,
    Entry,
}

/// The pages of all channels.
pub struct Arena {
    source: PageSource,
    pages: Vec<OwnedPage>,
    /// The first line that is in no run.
    next_line: u32,
    /// By kind.
    pools: [Pool; 3],
    /// Blocks that a search may still be reading.
    retired: Vec<(Kind, Line, usize)>,
    lines_in_use: usize,
}

#[derive(Default)]
struct Pool {
    /// What is left of the latest run.
    unused: Range<u32>,
    /// By size in lines.
    free: BTreeMap<usize, Vec<Line>>,
}

impl Arena {
    /// An arena that takes its pages from `source`.
    pub fn new(source: PageSource) -> Self {
        let (pages, pools, retired) = Default::default();
        Self { source, pages, next_line: 0, pools, retired, lines_in_use: 0 }
    }

    /// An arena in this process alone.
    pub fn on_heap() -> Self {
        Self::new(Box::new(|_| Ok(Box::new(bytemuck::zeroed_box::<Page>()))))
    }

    /// The bytes that blocks take.
    pub fn bytes_in_use(&self) -> usize {
        self.lines_in_use * LINE_WORDS * size_of::<u64>()
    }

    /// Allocates a block of `words` words, which is less than a page. It is not cleared.
    pub(super) fn allocate(&mut self, kind: Kind, words: usize) -> io::Result<Line> {
        let lines = words.div_ceil(LINE_WORDS);
        let line = match self.pools[kind as usize].free.get_mut(&lines).and_then(Vec::pop) {
            Some(line) => line,
            None => self.allocate_new(kind, lines)?,
        };
        self.lines_in_use += lines;
        Ok(line)
    }

    fn allocate_new(&mut self, kind: Kind, lines: usize) -> io::Result<Line> {
        let unused = &mut self.pools[kind as usize].unused;
        if unused.len() < lines {
            let run = (lines as u32).next_multiple_of(RUN);
            if self.next_line + run > self.pages.len() as u32 * PAGE_LINES {
                if self.pages.len() == MAX_PAGES {
                    return Err(io::ErrorKind::OutOfMemory.into());
                }
                let number = self.pages.len() as u32;
                self.pages.push((self.source)(number)?);
                self.next_line = number * PAGE_LINES;
            }
            *unused = self.next_line..self.next_line + run;
            self.next_line += run;
        }
        let line = Line(unused.start);
        unused.start += lines as u32;
        Ok(line)
    }

    /// Marks a block as unused. Searches can still read it until [`Self::reclaim`].
    pub(super) fn retire(&mut self, kind: Kind, line: Line, words: usize) {
        self.retired.push((kind, line, words.div_ceil(LINE_WORDS)));
    }

    /// Makes the searches of a channel start over, and frees the blocks that it has retired.
    pub(super) fn reclaim(&mut self, generation: &Word) {
        restart_searches(generation);
        for (kind, line, lines) in self.retired.drain(..) {
            self.pools[kind as usize].free.entry(lines).or_default().push(line);
            self.lines_in_use -= lines;
        }
    }

    /// The same, if many have piled up.
    pub(super) fn reclaim_if_many(&mut self, generation: &Word) {
        if self.retired.len() > RETIRED_BLOCKS {
            self.reclaim(generation);
        }
    }

    /// A block that this arena handed out.
    pub(super) fn at(&self, line: Line) -> &Block {
        self.block(line).expect("lines come from `allocate`")
    }
}

/// Makes searches that are under way start over.
pub(super) fn restart_searches(generation: &Word) {
    generation.set(generation.get() + 1);
    // Later writes must not become visible before this one.
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
}

impl Pages for Arena {
    fn block(&self, line: Line) -> Option<&Block> {
        line.within(self.pages.get(line.page() as usize)?)
    }
}
