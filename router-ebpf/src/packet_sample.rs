//! Sampling packets with their verdicts, while the live page is open.

use core::ffi::{c_long, c_void};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::btf_maps::RingBuf;
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_skb_load_bytes, bpf_xdp_load_bytes};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::maps::PacketSample;
use router_common::opaque;

use crate::global_functions::is_nonzero;
use crate::maps::CHANNELS;

/// The daemon sets the size.
#[btf_map]
static PACKET_SAMPLES: RingBuf<PacketSample, 4096> = RingBuf::new();

/// At the channel's sample rate, copies the payload of `size` bytes at `start` to the daemon.
#[inline(always)]
pub fn sample(
    frame: &impl SampleSource,
    channel: u32,
    port: u32,
    [start, size]: [u32; 2],
    to: u64,
) {
    if CHANNELS.get(channel).is_some_and(|channel| channel.sample_rate.get() != 0) {
        frame.sample(channel << 16 | port, start, size, to);
    }
}

/// A frame whose payload can be sampled.
pub trait SampleSource {
    /// Calls the [global function](crate::global_functions) for its type, which can have only five
    /// arguments.
    fn sample(&self, channel_and_port: u32, start: u32, size: u32, passed: u64);
}

#[inline(always)]
fn report(
    channel_and_port: u32,
    size: u32,
    passed: u64,
    load: impl FnOnce(*mut c_void, u32) -> c_long,
) -> Option<()> {
    let rate = CHANNELS.get(channel_and_port >> 16)?.sample_rate.get();
    // SAFETY: the helper takes no arguments.
    (u64::from(unsafe { bpf_get_prandom_u32() }) < rate).then_some(())?;
    let last = opaque(u64::from(size.min(PacketSample::SNAP_LENGTH as u32)).wrapping_sub(1));
    (last < PacketSample::SNAP_LENGTH as u64).then_some(())?;
    let mut entry = PACKET_SAMPLES.reserve_untyped::<PacketSample>(0)?;
    // SAFETY: the entry is reserved, and any bytes make a `PacketSample`.
    let sample = unsafe { &mut *entry.as_mut_ptr() };
    (sample.channel, sample.port) = ((channel_and_port >> 16) as u16, channel_and_port as u16);
    (sample.passed, sample.size) = (passed, last as u32 + 1);
    match load((&raw mut sample.payload).cast(), last as u32 + 1) {
        0 => entry.submit(BPF_RB_NO_WAKEUP.into()),
        _ => entry.discard(BPF_RB_NO_WAKEUP.into()),
    }
    Some(())
}

macro_rules! sample_source {
    ($frame:ty, $context:ty, $function:ident, $load:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(
            context: *mut $context,
            channel_and_port: u32,
            start: u32,
            size: u32,
            passed: u64,
        ) -> u32 {
            // SAFETY: `report` gives room for `length` bytes; the helper checks the frame's bounds.
            let load = |to, length| unsafe { $load(context.cast(), start, to, length) };
            report(channel_and_port, size, passed, load).is_some().into()
        }

        impl SampleSource for $frame {
            #[inline(always)]
            fn sample(&self, channel_and_port: u32, start: u32, size: u32, passed: u64) {
                is_nonzero($function(self.as_ptr().cast(), channel_and_port, start, size, passed));
            }
        }
    };
}
sample_source!(XdpContext, xdp_md, afsp_sample_xdp, bpf_xdp_load_bytes);
sample_source!(TcContext, __sk_buff, afsp_sample_tc, bpf_skb_load_bytes);
