//! Counting the redirected frames that a driver refuses, as when its transmit ring is full.
//!
//! Native XDP gives a driver its frames in batches. The devmap program runs on each batch, and the
//! tracepoint `xdp_devmap_xmit` follows on the same CPU with the number that were dropped.

use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use router_common::counters::Counter;

use crate::features::has_one_channel;
use crate::packet::PortCounters;

#[btf_map]
static LAST_BATCH: PerCpuArray<Batch, 1> = PerCpuArray::new();

#[repr(C)]
struct Batch {
    /// That of its last frame, or of a later one.
    channel: u32,
    /// One more than its port's number. It is 0 for a batch of some other program.
    port: u32,
}

#[inline(always)]
fn batch() -> Option<&'static mut Batch> {
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    Some(unsafe { &mut *LAST_BATCH.get_ptr_mut(0)? })
}

#[inline(always)]
pub fn note_channel(channel: u32) {
    if !has_one_channel()
        && let Some(batch) = batch()
    {
        batch.channel = channel;
    }
}

#[inline(always)]
pub fn note_port(port: u8) {
    if let Some(batch) = batch() {
        batch.port = u32::from(port) + 1;
    }
}

#[inline(always)]
pub fn count(drops: u32) -> Option<()> {
    let batch = batch()?;
    let port = core::mem::take(&mut batch.port).checked_sub(1).filter(|_| drops != 0)?;
    PortCounters::of(batch.channel, port)?.add(Counter::TransmitRing, drops.into());
    Some(())
}
