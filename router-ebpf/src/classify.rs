//! Running `router_common`'s search over a frame.

use core::ffi::{c_long, c_void};

use aya_ebpf::helpers::generated::bpf_loop;
use router_common::counters::Counter;
use router_common::field::Payload;
use router_common::index::{Block, Line, Page, Pages};
use router_common::maps::Channel;
use router_common::search::{MAX_STEPS, Outcome, Search};

use crate::frame::Frame;
use crate::headers::{IP, Udp};
use crate::maps::{FIRST_PAGE, PAGES, SEARCH};
use crate::packet::Packet;

/// Which of `candidates` want a datagram of `size` bytes, and the counter for how that is known.
#[inline(always)]
pub fn classify<F: Frame>(
    frame: &F,
    packet: &Packet,
    size: u32,
    candidates: u64,
) -> (u64, Counter) {
    let prefiltered = packet.check_sender(frame) & candidates;
    if prefiltered == candidates {
        return (candidates, Counter::Prefiltered);
    }
    let (Some(search), Some(first_page)) = (SEARCH.get_ptr_mut(0), FIRST_PAGE.get(0)) else {
        return (candidates, Counter::TooCostly);
    };
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    let search = unsafe { &mut *search };
    search.start(&packet.channel.roots, candidates & !prefiltered);

    let start = IP + packet.ip.header_length() + Udp::LENGTH;
    let payload = UdpPayload { frame, start, size };
    let mut job = Job { search, channel: packet.channel, pages: Index { first_page }, payload };
    // SAFETY: `step` takes the `Job` that it is given here.
    unsafe { bpf_loop(MAX_STEPS, step::<F> as *mut c_void, (&raw mut job).cast(), 0) };

    let (ports, outcome) = job.search.result();
    let counter = match outcome {
        Outcome::Exact => Counter::Searched,
        Outcome::TooCostly => Counter::TooCostly,
        Outcome::TooManyRecords => Counter::TooManyRecords,
        Outcome::IndexBusy => Counter::IndexBusy,
    };
    (ports | prefiltered, counter)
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
