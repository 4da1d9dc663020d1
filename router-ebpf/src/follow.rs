//! Running `router_common`'s sampling over a frame, for `[[follow]]`.
//!
//! The daemon sets the sizes of these maps. If nothing follows they stay tiny, and the verifier
//! removes all of this code.

use core::ops::ControlFlow;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_MMAPABLE, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, xdp_md,
};
use aya_ebpf::btf_maps::{Array, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::follow::{
    EntityKey, EntityReport, Locator, ReadOutcome, ReportedState, SamplerSlot, Sampling,
};
use router_common::opaque;

use crate::features::followed_ports;
use crate::frame::{Frame, UdpPayload};
use crate::global_functions::is_nonzero;
use crate::headers::{Udp, source_mac};
use crate::loops::repeat;
use crate::maps::{CHANNELS, PORTS};
use crate::packet::now;

/// By [`SamplerSlot::key`]: one more than the number of the slot, or 0.
#[btf_map]
static SLOT_NUMBERS: Array<u32, 1> = Array::new();

#[btf_map]
static SAMPLER_SLOTS: Array<SamplerSlot, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

/// An eviction only causes an extra report. The map is pinned under this name.
#[btf_map]
static MEMOS: LruHashMap<EntityKey, ReportedState, 1> = LruHashMap::new();

#[btf_map]
static REPORTS: RingBuf<EntityReport, 4096> = RingBuf::new();

#[btf_map]
static SCAN: PerCpuArray<Scan, 1> = PerCpuArray::new();

#[repr(C)]
struct Scan {
    sampling: Sampling,
    /// The offsets in the frame of what is left to read.
    start: u32,
    end: u32,
    /// The size of each datagram's payload there.
    segment: u32,
}

/// Reports the changed entities in the datagram whose UDP header is at `udp`. A second call reports
/// nothing.
#[inline(always)]
pub fn sample(frame: &impl Scannable, channel: u32, port: u32, udp: u32) {
    let ports = followed_ports();
    // The verifier does not see that zero stays zero when it is shifted.
    if ports != 0 && opaque(ports) >> (port & 63) & 1 != 0 {
        frame.scan(channel, port, udp);
    }
}

/// A frame that can be sampled.
pub trait Scannable: Frame {
    /// Calls the global function for its type, which the verifier checks only once.
    fn scan(&self, channel: u32, port: u32, udp: u32);

    /// Reads one record of this CPU's scan, likewise.
    fn read_next(&self) -> ControlFlow<()>;
}

/// This CPU's scan. No caller uses it after a call of another.
#[inline(always)]
fn this_scan() -> Option<&'static mut Scan> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    Some(unsafe { &mut *SCAN.get_ptr_mut(0)? })
}

/// `segment` is 0 unless offload has merged datagrams.
#[inline(always)]
fn scan(frame: &impl Scannable, channel: u32, port: u32, udp: u32, segment: u32) -> Option<()> {
    let (start, size) = (udp + Udp::LENGTH, frame.read::<Udp>(udp)?.stated_length()?);
    let (slot, scan) =
        (SLOT_NUMBERS.get(SamplerSlot::key(channel, port))?.checked_sub(1)?, this_scan()?);
    scan.sampling.start(slot, now(), source_mac(frame, PORTS.get(port)?.link_header));
    (scan.start, scan.end) = (start, start + size);
    scan.segment = if segment == 0 { size } else { segment };
    // At worst each byte is a record and ends a datagram.
    repeat(2 * size, move |_| frame.read_next());
    Some(())
}

/// Reads a record, and returns whether it has a position, or `None` at the end of the scan.
#[inline(always)]
fn read_next(frame: &impl Frame) -> Option<bool> {
    let scan = this_scan()?;
    let SamplerSlot { sampler, last_fragment, .. } =
        SAMPLER_SLOTS.get(scan.sampling.report.entity_key.slot)?;
    let (start, size) = (scan.start, scan.segment.min(scan.end - scan.start));
    let format = &CHANNELS.get(sampler.channel)?.format;
    let payload = &UdpPayload::new(frame, start, size);
    let outcome = scan.sampling.read(sampler, format, payload);
    if scan.end > frame.size()
        && outcome != ReadOutcome::End
        && !scan.sampling.walk.is_over(payload)
    {
        last_fragment.set(scan.sampling.report.time);
    }
    if outcome == ReadOutcome::End {
        scan.start += size;
        (scan.start < scan.end).then_some(())?;
    }
    Some(outcome == ReadOutcome::Position)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_report() -> u32 {
    report().is_some().into()
}

#[inline(always)]
fn report() -> Option<()> {
    let sampling = &mut this_scan()?.sampling;
    let slot = SAMPLER_SLOTS.get(sampling.report.entity_key.slot)?;
    // SAFETY: the value is read at once. If it is reused meanwhile, that only causes a report.
    let last = unsafe { MEMOS.get(&sampling.report.entity_key) };
    sampling.needs_report(&slot.sampler, last).then_some(())?;
    let Sampling { report, reported, .. } = &*sampling;
    // The daemon polls for the others, in batches.
    let wakeup = if sampling.is_urgent(last) { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    if REPORTS.output(report, wakeup.into()).is_err() {
        slot.last_overflow.set(report.time);
        return None;
    }
    (report.entity_key.series != Locator::ENGAGEMENT).then_some(())?;
    MEMOS.insert(&report.entity_key, reported, 0).ok()
}

macro_rules! scannable {
    ($frame:ty, $context:ty, $scan:ident, $read_next:ident, $segment:expr) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $scan(context: *mut $context, channel: u32, port: u32, udp: u32) -> u32 {
            scan(&<$frame>::new(context), channel, port, udp, $segment(context)).is_some().into()
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $read_next(context: *mut $context) -> u32 {
            read_next(&<$frame>::new(context)).map_or(0, |has_position| 1 + u32::from(has_position))
        }

        impl Scannable for $frame {
            #[inline(always)]
            fn scan(&self, channel: u32, port: u32, udp: u32) {
                is_nonzero($scan(self.as_ptr().cast(), channel, port, udp));
            }

            #[inline(always)]
            fn read_next(&self) -> ControlFlow<()> {
                // The stack has no room for a report while the record is being read.
                match opaque($read_next(self.as_ptr().cast()).into()) {
                    0 => return ControlFlow::Break(()),
                    1 => {}
                    _ => _ = is_nonzero(afsp_report()),
                }
                ControlFlow::Continue(())
            }
        }
    };
}
scannable!(XdpContext, xdp_md, afsp_scan_xdp, afsp_read_xdp, |_| 0);
scannable!(TcContext, __sk_buff, afsp_scan_tc, afsp_read_tc, segment_size);

#[inline(always)]
fn segment_size(context: *mut __sk_buff) -> u32 {
    // SAFETY: the context is the kernel's.
    unsafe { (*context).gso_size }
}
