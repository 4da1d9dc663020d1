//! Copying each packet of a channel that has `remember` to the daemon, with its verdict.

use core::ffi::{c_long, c_void};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::btf_maps::RingBuf;
use aya_ebpf::helpers::generated::{
    bpf_ktime_get_ns, bpf_redirect, bpf_skb_load_bytes, bpf_xdp_load_bytes,
};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::counters::Counter;
use router_common::maps::{ArrivalHeader, FOR_MACHINE};
use router_common::opaque;

use crate::features::uses_remember;
use crate::frame::Skb;
use crate::global_functions::is_nonzero;
use crate::headers::source_mac;
use crate::local_delivery::REINJECTED;
use crate::maps::CHANNELS;
use crate::own_packets::OWN;
use crate::packet::PortCounters;
use crate::verdict::Verdict;

/// The daemon sets the size.
#[btf_map]
static ARRIVALS: RingBuf<ArrivalHeader, 4096> = RingBuf::new();

/// Copies the IP packet of `length` bytes at `start`. It must not have been rewritten or sent yet,
/// so that the daemon knows of it before any receiver does.
#[inline(always)]
pub fn copy(frame: &impl Arriving, channel: u32, port: u32, [start, length]: [u32; 2], to: u64) {
    if uses_remember() && CHANNELS.get(channel).is_some_and(|channel| channel.remembers != 0) {
        frame.copy(channel << 16 | port << 8 | start, length, to);
    }
}

/// Turns a replay for this machine's own sockets round, onto the interface's input queue.
#[inline(always)]
pub fn deliver_locally(frame: &TcContext) -> Option<Verdict> {
    (uses_remember() && frame.fields().mark == FOR_MACHINE).then_some(())?;
    frame.set_tc_index(REINJECTED);
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(frame.fields().ifindex, BPF_F_INGRESS.into()) };
    Some(Verdict::Redirect)
}

/// A frame that can be copied.
pub trait Arriving {
    /// Calls the [global function](crate::global_functions) for its type, which can have only five
    /// arguments.
    fn copy(&self, channel_port_and_start: u32, length: u32, ports: u64);
}

#[repr(C)]
struct Arrival<const N: usize>(ArrivalHeader, [u8; N]);

#[inline(always)]
fn queue(header: ArrivalHeader, load: impl FnOnce(*mut c_void, u32) -> c_long) -> Option<()> {
    // A ring buffer reserves only constant sizes.
    let queued = match header.length {
        ..=208 => queue_in::<208>(header, load),
        209..=464 => queue_in::<464>(header, load),
        465..=1504 => queue_in::<1504>(header, load),
        1505..=9216 => queue_in::<9216>(header, load),
        _ => queue_in::<65_576>(header, load),
    };
    if queued.is_none() {
        CHANNELS.get(header.channel.into())?.last_missed.set(header.time);
        PortCounters::of(header.channel.into(), header.port.into())?.count(Counter::RememberMissed);
    }
    queued
}

#[inline(always)]
fn queue_in<const N: usize>(
    header: ArrivalHeader,
    load: impl FnOnce(*mut c_void, u32) -> c_long,
) -> Option<()> {
    let last = opaque(u64::from(header.length).wrapping_sub(1));
    (last < N as u64).then_some(())?;
    let mut entry = ARRIVALS.reserve_untyped::<Arrival<N>>(0)?;
    // SAFETY: the entry is reserved, and any bytes make an `Arrival`.
    let arrival = unsafe { &mut *entry.as_mut_ptr() };
    arrival.0 = header;
    let status = load((&raw mut arrival.1).cast(), last as u32 + 1);
    // The daemon polls, so it needs no wake-up.
    match status {
        0 => entry.submit(BPF_RB_NO_WAKEUP.into()),
        _ => entry.discard(BPF_RB_NO_WAKEUP.into()),
    }
    (status == 0).then_some(())
}

macro_rules! arriving {
    ($frame:ty, $context:ty, $function:ident, $load:ident, $segment_and_is_own:expr) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(
            context: *mut $context,
            packed: u32,
            length: u32,
            ports: u64,
        ) -> u32 {
            let (frame, start) = (&<$frame>::new(context), packed & 0xff);
            let (segment, is_own): (u32, bool) = $segment_and_is_own(frame);
            let header = ArrivalHeader {
                // SAFETY: the helper takes no arguments.
                time: unsafe { bpf_ktime_get_ns() },
                source: source_mac(frame, start),
                ports,
                length,
                segment,
                channel: (packed >> 16) as u16,
                port: (packed >> 8 & 0xff) as u16,
                is_own: is_own.into(),
            };
            // SAFETY: `queue` gives room for `length` bytes; the helper checks the frame's bounds.
            let load = |to, length| unsafe { $load(context.cast(), start, to, length) };
            queue(header, load).is_some().into()
        }

        impl Arriving for $frame {
            #[inline(always)]
            fn copy(&self, channel_port_and_start: u32, length: u32, ports: u64) {
                is_nonzero($function(self.as_ptr().cast(), channel_port_and_start, length, ports));
            }
        }
    };
}
arriving!(XdpContext, xdp_md, afsp_remember_xdp, bpf_xdp_load_bytes, |_| (0, false));
arriving!(TcContext, __sk_buff, afsp_remember_tc, bpf_skb_load_bytes, segment_and_is_own);

#[inline(always)]
fn segment_and_is_own(frame: &TcContext) -> (u32, bool) {
    (frame.fields().gso_size, frame.fields().tc_index == OWN)
}
