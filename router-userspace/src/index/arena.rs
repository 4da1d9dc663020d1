//! The memory of the index: pages, handed out in lines.

use std::io;
use std::ops::Deref;

use router_common::index::{Block, LINE_WORDS, Line, MAX_PAGES, PAGE_LINES, Page, Pages};

/// A page, wherever it lives.
pub type OwnedPage = Box<dyn Deref<Target = Page> + Send>;

/// Makes the page of the given number.
pub type PageSource = Box<dyn FnMut(u32) -> io::Result<OwnedPage> + Send>;

/// The pages of all channels. Blocks come in a few sizes, each with a free list.
pub struct Arena {
    source: PageSource,
    pages: Vec<OwnedPage>,
    /// The first line that has never been used.
    fresh: u32,
    /// By size in lines.
    free: Vec<Vec<Line>>,
    /// Blocks that a search may still be reading.
    retired: Vec<(Line, usize)>,
    lines_in_use: usize,
}

impl Arena {
    /// An arena that takes its pages from `source`.
    pub fn new(source: PageSource) -> Self {
        let free = vec![Vec::new(); size_of::<Block>().div_ceil(64) + 1];
        Self { source, pages: Vec::new(), fresh: 0, free, retired: Vec::new(), lines_in_use: 0 }
    }

    /// An arena in this process alone.
    pub fn on_heap() -> Self {
        Self::new(Box::new(|_| Ok(Box::new(bytemuck::zeroed_box::<Page>()))))
    }

    /// The bytes that nodes and entries take.
    pub fn bytes_in_use(&self) -> usize {
        self.lines_in_use * LINE_WORDS * size_of::<u64>()
    }

    /// A block of `words` words, with whatever was in them before.
    pub(super) fn allocate(&mut self, words: usize) -> io::Result<Line> {
        let lines = words.div_ceil(LINE_WORDS);
        let line = match self.free[lines].pop() {
            Some(line) => line,
            None => self.cut(lines as u32)?,
        };
        self.lines_in_use += lines;
        Ok(line)
    }

    fn cut(&mut self, lines: u32) -> io::Result<Line> {
        let end = self.pages.len() as u32 * PAGE_LINES;
        if self.fresh + lines > end {
            if self.pages.len() == MAX_PAGES {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            self.pages.push((self.source)(self.pages.len() as u32)?);
            self.fresh = end;
        }
        self.fresh += lines;
        Ok(Line(self.fresh - lines))
    }

    /// Gives a block back. It stays as it is until [`Self::reclaim`].
    pub(super) fn retire(&mut self, line: Line, words: usize) {
        self.retired.push((line, words.div_ceil(LINE_WORDS)));
    }

    /// Frees what has been retired. Searches that began before must have been told to start over.
    pub(super) fn reclaim(&mut self) {
        for (line, lines) in self.retired.drain(..) {
            self.free[lines].push(line);
            self.lines_in_use -= lines;
        }
    }

    pub(super) fn retired(&self) -> usize {
        self.retired.len()
    }

    /// A block that this arena handed out.
    pub(super) fn at(&self, line: Line) -> &Block {
        self.block(line).expect("lines come from `allocate`")
    }
}

impl Pages for Arena {
    fn block(&self, line: Line) -> Option<&Block> {
        line.within(self.pages.get(line.page() as usize)?)
    }
}
