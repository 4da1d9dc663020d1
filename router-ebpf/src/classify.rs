//! Running `router_common`'s search over a frame.
//!
//! Reading a record and exploring the index are [global functions](crate::global_functions).

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::field::Payload;
use router_common::index::{Block, Line, Page, Pages};
use router_common::maps::Channel;
use router_common::opaque;
use router_common::search::{MAX_STEPS, Outcome, Search};

use crate::frame::Frame;
use crate::global_functions::is_nonzero;
use crate::loops::repeat;
use crate::maps::{CHANNELS, FIRST_PAGE, PAGES, SEARCH};

/// Which of `candidates` want a payload of `size` bytes at `start`, and the counter for how that
/// was decided. The previous router has already filtered for the ports in `prefiltered`.
#[inline(always)]
pub fn classify<F: Searchable>(
    frame: &F,
    channel: u32,
    [start, size]: [u32; 2],
    candidates: u64,
    prefiltered: u64,
) -> (u64, Counter) {
    let prefiltered = prefiltered & candidates;
    if prefiltered == candidates {
        return (candidates, Counter::Prefiltered);
    }
    let Some((search, Channel { roots, .. })) = search().zip(CHANNELS.get(channel)) else {
        return (candidates, Counter::TooCostly);
    };
    search.start(roots, candidates & !prefiltered);
    if frame.step(channel, start, size).is_continue() {
        repeat(MAX_STEPS - 1, move |_| frame.step(channel, start, size));
    }

    let (ports, outcome) = SEARCH.get(0).map_or((candidates, Outcome::TooCostly), Search::result);
    let counter = match outcome {
        Outcome::Exact => Counter::Searched,
        Outcome::TooCostly => Counter::TooCostly,
        Outcome::TooManyRecords => Counter::TooManyRecords,
        Outcome::WrongLength => Counter::WrongLength,
        Outcome::IndexBusy => Counter::IndexBusy,
    };
    (ports | prefiltered, counter)
}

/// This CPU's search. No caller holds it across a call of another.
#[inline(always)]
fn search() -> Option<&'static mut Search> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    Some(unsafe { &mut *SEARCH.get_ptr_mut(0)? })
}

/// A frame that can be searched.
pub trait Searchable: Frame {
    /// Takes one step of this CPU's search, in the payload at `start`.
    fn step(&self, channel: u32, start: u32, size: u32) -> ControlFlow<()>;
}

#[inline(always)]
fn step<F: Frame>(channel: u32, payload: &UdpPayload<F>) -> Option<()> {
    let channel = CHANNELS.get(channel)?;
    let explore = |search: &mut Search| is_nonzero(afsp_explore(search)).then_some(());
    search()?.step(&channel.format, &channel.roots, payload, explore).continue_value()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_explore(search: *mut Search) -> u32 {
    // SAFETY: the one caller passes a reference. The verifier still requires the test for null.
    let search = unsafe { (opaque(search as u64) as *mut Search).as_mut() };
    let pages = FIRST_PAGE.get(0).map(|first_page| Index { first_page });
    search.zip(pages).and_then(|(search, pages)| search.explore(&pages)).is_some().into()
}

macro_rules! searchable {
    ($frame:ty, $context:ty, $function:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(
            context: *mut $context,
            channel: u32,
            start: u32,
            size: u32,
        ) -> u32 {
            let frame = &<$frame>::new(context);
            step(channel, &UdpPayload { frame, start, size }).is_some().into()
        }

        impl Searchable for $frame {
            #[inline(always)]
            fn step(&self, channel: u32, start: u32, size: u32) -> ControlFlow<()> {
                match is_nonzero($function(self.as_ptr().cast(), channel, start, size)) {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            }
        }
    };
}
searchable!(XdpContext, xdp_md, afsp_step_xdp);
searchable!(TcContext, __sk_buff, afsp_step_tc);

pub struct UdpPayload<'a, F> {
    frame: &'a F,
    start: u32,
    size: u32,
}

impl<'a, F> UdpPayload<'a, F> {
    #[inline(always)]
    pub fn new(frame: &'a F, start: u32, size: u32) -> Self {
        Self { frame, start, size }
    }
}

impl<F: Frame> Payload for UdpPayload<'_, F> {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline(always)]
    fn word_before(&self, end: u32) -> Option<u64> {
        self.frame.read(self.start + end - 8).map(u64::from_le)
    }
}

struct Index {
    first_page: &'static Page,
}

impl Pages for Index {
    #[inline(always)]
    fn block(&self, line: Line) -> Option<&Block> {
        line.within(match line.page() {
            0 => self.first_page,
            page => PAGES.get_value(page, &0)?,
        })
    }
}
