//! From a payload to the ports that want it: by a [lookup](crate::lookup), or else by
//! `router_common`'s search.
//!
//! Reading a record and exploring the index are [global functions](crate::global_functions).

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::maps::Channel;
use router_common::opaque;
use router_common::search::{MAX_STEPS, Outcome, Search};

use crate::frame::{Frame, UdpPayload};
use crate::global_functions::is_nonzero;
use crate::inherit;
use crate::lookup::LookUp;
use crate::loops::repeat;
use crate::maps::{CHANNELS, SEARCH};
use crate::pages::Index;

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
    let sought = candidates & !prefiltered;
    if sought == 0 {
        return (candidates, Counter::Prefiltered);
    }
    if let Some(unwanted) = frame.look_up(channel, start, size, sought) {
        return (candidates & !unwanted, Counter::Searched);
    }
    let Some((search, Channel { roots, .. })) = search().zip(CHANNELS.get(channel)) else {
        return (candidates, Counter::TooCostly);
    };
    search.start(roots, sought);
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
    (ports | candidates & prefiltered, counter)
}

/// This CPU's search. No caller holds it across a call of another.
#[inline(always)]
fn search() -> Option<&'static mut Search> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    Some(unsafe { &mut *SEARCH.get_ptr_mut(0)? })
}

/// A frame that can be searched.
pub trait Searchable: Frame + LookUp {
    /// Takes one step of this CPU's search, in the payload at `start`.
    fn step(&self, channel: u32, start: u32, size: u32) -> ControlFlow<()>;
}

/// Gives whether the search must derive before the next, or `None` at its end.
#[inline(always)]
fn step<F: Frame>(channel: u32, payload: &UdpPayload<F>) -> Option<bool> {
    let (Channel { format, roots, .. }, search) = (CHANNELS.get(channel)?, search()?);
    let explore = |search: &mut Search| is_nonzero(afsp_explore(search)).then_some(());
    search.step(format, roots, payload, &Index::open()?, explore).continue_value()?;
    Some(search.must_derive())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_derive(channel: u32) -> u32 {
    let both = search().zip(CHANNELS.get(channel));
    both.map(|(search, it)| search.derive(&it.format, inherit::pass(&it.format))).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_explore(search: *mut Search) -> u32 {
    // SAFETY: the one caller passes a reference. The verifier still requires the test for null.
    let search = unsafe { (opaque(search as u64) as *mut Search).as_mut() };
    search.zip(Index::open()).and_then(|(search, pages)| search.explore(&pages)).is_some().into()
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
            step(channel, &UdpPayload::new(frame, start, size))
                .map_or(0, |derives| 1 + u32::from(derives))
        }

        impl Searchable for $frame {
            #[inline(always)]
            fn step(&self, channel: u32, start: u32, size: u32) -> ControlFlow<()> {
                // The stack has no room for a derivation while a record is being read.
                match opaque($function(self.as_ptr().cast(), channel, start, size).into()) {
                    0 => return ControlFlow::Break(()),
                    1 => {}
                    _ => _ = is_nonzero(afsp_derive(channel)),
                }
                ControlFlow::Continue(())
            }
        }
    };
}
searchable!(XdpContext, xdp_md, afsp_step_xdp);
searchable!(TcContext, __sk_buff, afsp_step_tc);
