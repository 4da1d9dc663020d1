//! The ring buffer of packets sampled for the live page.

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use router_common::maps::PacketSample;

use super::object;

/// Room for about 700.
pub(super) const RING_BYTES: usize = 1 << 20;

/// The packets that the programs have sampled.
pub struct PacketSamples(RingBuf<MapData>);

impl PacketSamples {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        object::map(ebpf, "PACKET_SAMPLES").map(Self)
    }

    /// The queued samples. The iterator ends even if more keep coming.
    pub fn take(&mut self) -> impl Iterator<Item = PacketSample> {
        std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&self.0.next()?).ok())
            .take(RING_BYTES / size_of::<PacketSample>())
    }
}
