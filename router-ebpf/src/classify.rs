//! Running `router_common`'s search over a frame.
//!
//! Its two steps are global functions. The verifier checks such a function once, where it would
//! check any other for each path that leads to it, and give up.

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::field::Payload;
use router_common::index::{Block, Line, Page, Pages};
use router_common::search::{MAX_READS, MAX_VISITS, Next, Outcome, Search};

use crate::frame::Frame;
use crate::headers::{IP, Udp};
use crate::loops::repeat;
use crate::maps::{CHANNELS, FIRST_PAGE, PAGES, SEARCH};
use crate::packet::Packet;

/// Which of `candidates` want a datagram of `size` bytes, and the counter for how that is known.
#[inline(always)]
pub fn classify<F: Searchable>(
    frame: &F,
    packet: &Packet,
    size: u32,
    candidates: u64,
) -> (u64, Counter) {
    let prefiltered = packet.check_sender(frame) & candidates;
    if prefiltered == candidates {
        return (candidates, Counter::Prefiltered);
    }
    let Some(search) = search() else { return (candidates, Counter::TooCostly) };
    search.start(&packet.channel.roots, candidates & !prefiltered);
    let (channel, start) = (packet.number, IP + packet.ip.header_length() + Udp::LENGTH);
    repeat(MAX_READS, move |_| match frame.read_record(channel, start, size) {
        next if next == Next::Stop as u32 => ControlFlow::Break(()),
        next if next == Next::Visit as u32 && afsp_visit() == 0 => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });

    let (ports, outcome) = SEARCH.get(0).map_or((candidates, Outcome::TooCostly), Search::result);
    let counter = match outcome {
        Outcome::Exact => Counter::Searched,
        Outcome::TooCostly => Counter::TooCostly,
        Outcome::TooManyRecords => Counter::TooManyRecords,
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

/// Searches the trees for the current record. Returns 0 if a map is missing.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_visit() -> u32 {
    let (Some(search), Some(first_page)) = (search(), FIRST_PAGE.get(0)) else { return 0 };
    repeat(MAX_VISITS + 1, move |_| search.visit(&Index { first_page }));
    1
}

/// A frame whose records can be read.
pub trait Searchable: Frame {
    /// Moves the search on to the next record of the payload at `start`. Returns a [`Next`].
    fn read_record(&self, channel: u32, start: u32, size: u32) -> u32;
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
            let (Some(search), Some(channel)) = (search(), CHANNELS.get(channel)) else {
                return Next::Stop as u32;
            };
            let payload = UdpPayload { frame: &<$frame>::new(context), start, size };
            search.read(&channel.format, &channel.roots, &payload) as u32
        }

        impl Searchable for $frame {
            #[inline(always)]
            fn read_record(&self, channel: u32, start: u32, size: u32) -> u32 {
                $function(self.as_ptr().cast(), channel, start, size)
            }
        }
    };
}
searchable!(XdpContext, xdp_md, afsp_read_xdp);
searchable!(TcContext, __sk_buff, afsp_read_tc);

struct UdpPayload<'a, F> {
    frame: &'a F,
    start: u32,
    size: u32,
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
