//! The pages of the index.

use core::hint::cold_path;

use router_common::index::{Block, Line, Page, Pages};

use crate::maps::{FIRST_PAGE, PAGES};

pub struct Index {
    first_page: &'static Page,
}

impl Index {
    #[inline(always)]
    pub fn open() -> Option<Self> {
        Some(Self { first_page: FIRST_PAGE.get(0)? })
    }
}

impl Pages for Index {
    #[inline(always)]
    fn block(&self, line: Line) -> Option<&Block> {
        line.within(match line.page() {
            0 => self.first_page,
            page => {
                cold_path();
                PAGES.get_value(page, &0)?
            }
        })
    }
}
