//! Running `router_common`'s pass of inheritance over a frame, in
//! [global functions](crate::global_functions).
//!
//! If no channel inherits, the table stays tiny and the verifier removes all of this code.

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_F_MMAPABLE, xdp_md};
use aya_ebpf::btf_maps::{Array, PerCpuArray};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::format::Format;
use router_common::inherit::shape::MAX_PARTS;
use router_common::inherit::table::{Bucket, Table};
use router_common::inherit::{MAX_STEPS, Next, Pass};
use router_common::maps::Channel;
use router_common::{MAX_RECORDS, opaque};

use crate::copy::UNREAD;
use crate::features::uses_inheritance;
use crate::frame::{Frame, UdpPayload};
use crate::global_functions::is_nonzero;
use crate::loops::repeat;
use crate::maps::CHANNELS;
use crate::packet::{PortCounters, now};

/// The daemon sets the size.
#[btf_map]
static PROVIDERS: Array<Bucket, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

#[btf_map]
static PASS: PerCpuArray<State, 1> = PerCpuArray::new();

struct Providers;

impl Table for Providers {
    #[inline(always)]
    fn bucket(&self, number: u32) -> Option<&Bucket> {
        PROVIDERS.get(number)
    }
}

#[repr(C)]
struct State {
    channel: u32,
    port: u32,
    /// Where the payload is in the frame.
    start: u32,
    size: u32,
    pass: Pass,
}

/// This CPU's state, and its channel. No caller uses them after a call of another.
#[inline(always)]
fn state() -> Option<(&'static mut State, &'static Channel)> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    let state = unsafe { &mut *PASS.get_ptr_mut(0)? };
    CHANNELS.get(state.channel).map(|channel| (state, channel))
}

/// Whether a channel's packets need [`Inheriting::read_providers`], [`decide`] and [`commit`].
#[inline(always)]
pub fn is_on(format: &Format) -> bool {
    uses_inheritance() && format.inherits != 0
}

/// The pass over the present packet, if its channel has one.
#[inline(always)]
pub fn pass(format: &Format) -> Option<&'static Pass> {
    is_on(format).then_some(())?;
    Some(&PASS.get(0)?.pass)
}

/// [`Pass::decide`] for the present packet.
#[inline(always)]
pub fn decide(wanted: u64, candidates: u64) -> u64 {
    opaque(afsp_decide(wanted, candidates))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_decide(wanted: u64, candidates: u64) -> u64 {
    state().map_or(candidates, |(state, _)| state.pass.decide(wanted, candidates))
}

/// Stores where the present packet has gone, once it is certain to go there.
#[inline(always)]
pub fn commit() {
    is_nonzero(afsp_commit());
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_commit() -> u32 {
    let Some((state, channel)) = state() else { return 0 };
    state.pass.note_gap(&channel.inheritance, state.port);
    if state.pass.has_added_ports() {
        count(state, Counter::ExtraProvider);
    }
    if state.pass.has_notes() && is_nonzero(afsp_commit_record()) {
        repeat(MAX_RECORDS, |_| goes_on(is_nonzero(afsp_commit_record())));
    }
    1
}

/// Gives whether there is another.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_commit_record() -> u32 {
    let Some((state, channel)) = state() else { return 0 };
    match state.pass.commit(&channel.format, &Providers) {
        Some(true) => count(state, Counter::Inherited),
        Some(false) => count(state, Counter::NoProvider),
        None => {}
    }
    state.pass.has_notes().into()
}

#[inline(always)]
fn count(state: &State, counter: Counter) {
    PortCounters::of(state.channel, state.port).inspect(|counters| counters.count(counter));
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_consult() -> u32 {
    state().and_then(|(it, channel)| it.pass.consult(&channel.format, &Providers)).is_some().into()
}

#[inline(always)]
fn goes_on(condition: bool) -> ControlFlow<()> {
    if condition { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

/// A frame whose records may provide or inherit.
pub trait Inheriting: Frame {
    /// Starts the pass over the payload of `size` bytes at `start`. If that is [`UNREAD`], it may
    /// hide any provider.
    fn read_providers(&self, channel: u32, port: u32, payload: [u32; 2]);

    /// [`Pass::step`], as a number.
    fn read_record(&self) -> u64;

    /// [`Pass::read_part`].
    fn read_part(&self) -> bool;
}

#[inline(always)]
fn read(frame: &impl Inheriting, channel: u32, port: u32, [start, size]: [u32; 2]) -> Option<()> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    let state = unsafe { &mut *PASS.get_ptr_mut(0)? };
    (state.channel, state.port, state.start, state.size) = (channel, port, start, size);
    state.pass.start(&CHANNELS.get(channel)?.inheritance, [channel, port], now());
    // A loop would cost the usual datagram two more calls.
    if size != UNREAD && step(frame).is_continue() {
        repeat(MAX_STEPS - 1, move |_| step(frame));
    }
    Some(())
}

#[inline(always)]
fn step(frame: &impl Inheriting) -> ControlFlow<()> {
    match frame.read_record() {
        next if next == Next::End as u64 => return ControlFlow::Break(()),
        next if next == Next::Consult as u64 => _ = is_nonzero(afsp_consult()),
        next if next == Next::Parts as u64 => {
            repeat(MAX_PARTS, move |_| goes_on(frame.read_part()))
        }
        _ => {}
    }
    let is_over = |(it, _): (&mut State, _)| it.pass.is_over(&UdpPayload::new(frame, 0, it.size));
    goes_on(state().is_some_and(|state| !is_over(state)))
}

macro_rules! inheriting {
    ($frame:ty, $context:ty, $read:ident, $record:ident, $part:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $read(
            context: *mut $context,
            channel: u32,
            port: u32,
            start: u32,
            size: u32,
        ) -> u32 {
            read(&<$frame>::new(context), channel, port, [start, size]).is_some().into()
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $record(context: *mut $context) -> u32 {
            let (frame, Some((it, channel))) = (&<$frame>::new(context), state()) else { return 0 };
            it.pass.step(&channel.format, &UdpPayload::new(frame, it.start, it.size)) as u32
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $part(context: *mut $context) -> u32 {
            let (frame, Some((it, channel))) = (&<$frame>::new(context), state()) else { return 0 };
            let payload = &UdpPayload::new(frame, it.start, it.size);
            it.pass.read_part(&channel.format, payload).is_some().into()
        }

        impl Inheriting for $frame {
            #[inline(always)]
            fn read_providers(&self, channel: u32, port: u32, [start, size]: [u32; 2]) {
                is_nonzero($read(self.as_ptr().cast(), channel, port, start, size));
            }

            #[inline(always)]
            fn read_record(&self) -> u64 {
                opaque($record(self.as_ptr().cast()).into())
            }

            #[inline(always)]
            fn read_part(&self) -> bool {
                is_nonzero($part(self.as_ptr().cast()))
            }
        }
    };
}
inheriting!(XdpContext, xdp_md, afsp_pass_xdp, afsp_note_xdp, afsp_part_xdp);
inheriting!(TcContext, __sk_buff, afsp_pass_tc, afsp_note_tc, afsp_part_tc);
