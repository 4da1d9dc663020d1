//! The ring buffer of packets sampled for `top` and the live page.

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Map, MapData, RingBuf};
use router_common::maps::PacketSample;

use super::object;

pub(super) const RING_BYTES: usize = 1 << 22;

/// The packets that the programs have sampled.
pub struct PacketSamples {
    map: MapData,
    /// Only while it is read: a ring is mapped twice over, and all of it counts as resident.
    ring: Option<RingBuf<MapData>>,
}

impl PacketSamples {
    /// How many the ring holds: about 2,800. Each has a header of 8 bytes.
    pub const CAPACITY: usize = RING_BYTES / (size_of::<PacketSample>() + 8);

    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self { map: object::data(ebpf, "PACKET_SAMPLES")?, ring: None })
    }

    /// Starts to read the ring, unless that has begun.
    pub fn open(&mut self) -> Result<()> {
        if self.ring.is_none() {
            self.ring = Some(Map::RingBuf(object::duplicate(&self.map)?).try_into()?);
        }
        Ok(())
    }

    /// Stops reading it.
    pub fn close(&mut self) {
        self.ring = None;
    }

    /// The oldest that waits.
    pub fn take(&mut self) -> Option<PacketSample> {
        bytemuck::try_pod_read_unaligned(&self.ring.as_mut()?.next()?).ok()
    }
}
