//! Running `router_common`'s search over a frame.

use core::ffi::{c_long, c_void};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::generated::bpf_loop;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::field::Payload;
use router_common::index::{Block, Line, Page, Pages};
use router_common::maps::Channel;
use router_common::search::{MAX_STEPS, Outcome, Search};

use crate::frame::Frame;
use crate::headers::{IP, Udp};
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
    let start = IP + packet.ip.header_length() + Udp::LENGTH;
    let searched = frame.search(packet.number, start, size, candidates & !prefiltered) != 0;
    let result = SEARCH.get(0).filter(|_| searched).map(Search::result);
    let (ports, outcome) = result.unwrap_or((candidates, Outcome::TooCostly));
    let counter = match outcome {
        Outcome::Exact => Counter::Searched,
        Outcome::TooCostly => Counter::TooCostly,
        Outcome::TooManyRecords => Counter::TooManyRecords,
        Outcome::IndexBusy => Counter::IndexBusy,
    };
    (ports | prefiltered, counter)
}

/// A frame with a global function that searches it. The verifier checks such a function once,
/// where it would check any other for each path that leads to it, and give up.
pub trait Searchable: Frame {
    /// Leaves the result in `SEARCH`, unless it returns 0.
    fn search(&self, channel: u32, start: u32, size: u32, candidates: u64) -> u32;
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
            candidates: u64,
        ) -> u32 {
            let frame = <$frame>::new(context);
            search(UdpPayload { frame: &frame, start, size }, channel, candidates).is_some().into()
        }

        impl Searchable for $frame {
            #[inline(always)]
            fn search(&self, channel: u32, start: u32, size: u32, candidates: u64) -> u32 {
                $function(self.as_ptr().cast(), channel, start, size, candidates)
            }
        }
    };
}
searchable!(XdpContext, xdp_md, afsp_search_xdp);
searchable!(TcContext, __sk_buff, afsp_search_tc);

#[inline(always)]
fn search<F: Frame>(payload: UdpPayload<F>, channel: u32, candidates: u64) -> Option<()> {
    let (channel, pages) = (CHANNELS.get(channel)?, Index { first_page: FIRST_PAGE.get(0)? });
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    let search = unsafe { &mut *SEARCH.get_ptr_mut(0)? };
    search.start(&channel.roots, candidates);
    let mut job = Job { search, channel, pages, payload };
    // SAFETY: `step` takes the `Job` that it is given here.
    unsafe { bpf_loop(MAX_STEPS, step::<F> as *mut c_void, (&raw mut job).cast(), 0) };
    Some(())
}

struct Job<'a, F> {
    search: &'a mut Search,
    channel: &'a Channel,
    pages: Index,
    payload: UdpPayload<'a, F>,
}

extern "C" fn step<F: Frame>(_: u64, job: &mut Job<F>) -> c_long {
    let Channel { format, roots, .. } = job.channel;
    job.search.step(format, roots, &job.pages, &job.payload).is_break().into()
}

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
