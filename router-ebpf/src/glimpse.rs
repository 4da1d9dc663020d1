//! Showing the daemon a few packets with their verdicts, while someone looks at its page.

use core::ffi::{c_long, c_void};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::btf_maps::RingBuf;
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_skb_load_bytes, bpf_xdp_load_bytes};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::maps::Glimpse;
use router_common::opaque;

use crate::calls::yes;
use crate::maps::CHANNELS;
use crate::switches::uses_page;

/// The daemon sets the size.
#[btf_map]
static GLIMPSES: RingBuf<Glimpse, 4096> = RingBuf::new();

/// May report the payload of `size` bytes at `start`.
#[inline(always)]
pub fn offer(frame: &impl Glimpsed, channel: u32, place: u32, [start, size]: [u32; 2], to: u64) {
    if uses_page() && CHANNELS.get(channel).is_some_and(|channel| channel.glimpses.get() != 0) {
        frame.offer(channel << 16 | place, start, size, to);
    }
}

/// A frame that can be reported.
pub trait Glimpsed {
    /// Calls the [global function](crate::calls) for its type, which can have only five arguments.
    fn offer(&self, channel_and_place: u32, start: u32, size: u32, passed: u64);
}

#[inline(always)]
fn report(
    channel_and_place: u32,
    size: u32,
    passed: u64,
    load: impl FnOnce(*mut c_void, u32) -> c_long,
) -> Option<()> {
    let share = CHANNELS.get(channel_and_place >> 16)?.glimpses.get();
    // SAFETY: the helper takes no arguments.
    (u64::from(unsafe { bpf_get_prandom_u32() }) < share).then_some(())?;
    let last = opaque(u64::from(size.min(Glimpse::ROOM as u32)).wrapping_sub(1));
    (last < Glimpse::ROOM as u64).then_some(())?;
    let mut room = GLIMPSES.reserve_untyped::<Glimpse>(0)?;
    // SAFETY: the room is ours, and any bytes make a `Glimpse`.
    let glimpse = unsafe { &mut *room.as_mut_ptr() };
    (glimpse.channel, glimpse.place) = ((channel_and_place >> 16) as u16, channel_and_place as u16);
    (glimpse.passed, glimpse.size) = (passed, last as u32 + 1);
    match load((&raw mut glimpse.payload).cast(), last as u32 + 1) {
        0 => room.submit(BPF_RB_NO_WAKEUP.into()),
        _ => room.discard(BPF_RB_NO_WAKEUP.into()),
    }
    Some(())
}

macro_rules! glimpsed {
    ($frame:ty, $context:ty, $function:ident, $load:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(
            context: *mut $context,
            channel_and_place: u32,
            start: u32,
            size: u32,
            passed: u64,
        ) -> u32 {
            // SAFETY: `report` gives room for `length` bytes; the helper checks the frame's bounds.
            let load = |to, length| unsafe { $load(context.cast(), start, to, length) };
            report(channel_and_place, size, passed, load).is_some().into()
        }

        impl Glimpsed for $frame {
            #[inline(always)]
            fn offer(&self, channel_and_place: u32, start: u32, size: u32, passed: u64) {
                yes($function(self.as_ptr().cast(), channel_and_place, start, size, passed));
            }
        }
    };
}
glimpsed!(XdpContext, xdp_md, afsp_glimpse_xdp, bpf_xdp_load_bytes);
glimpsed!(TcContext, __sk_buff, afsp_glimpse_tc, bpf_skb_load_bytes);
