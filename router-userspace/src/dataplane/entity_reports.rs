//! The maps through which the programs report entities, for `[[follow]]`.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, MapData, RingBuf};
use aya::{Ebpf, EbpfLoader};
use router_common::follow::{EntityReport, SamplerSlot};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::mapped::Mapped;
use super::object;
use crate::follow::{Following, MAX_ENTITIES, Overflow};

/// Room for about 24,000 reports.
const RING_BYTES: usize = 8 << 20;

fn key(following: &Following) -> u32 {
    SamplerSlot::key(following.channel.0 as u32, following.port.0.into())
}

/// Makes the maps large enough for `follows`.
pub(super) fn size_maps(loader: &mut EbpfLoader, follows: &[Following]) {
    if let Some(last) = follows.iter().map(key).max() {
        loader
            .map_max_entries("SLOT_NUMBERS", last + 1)
            .map_max_entries("SAMPLER_SLOTS", follows.len() as u32)
            .map_max_entries("MEMOS", MAX_ENTITIES as u32)
            .map_max_entries("REPORTS", RING_BYTES as u32);
    }
}

/// The kernel's reports of entities. A slot's number is its index in [`super::Plan::follows`].
pub struct EntityReports {
    slots: Mapped<SamplerSlot>,
    reports: RingBuf<MapData>,
}

impl EntityReports {
    pub(super) fn new(ebpf: &Ebpf, follows: &[Following]) -> Result<Self> {
        let mut slots = object::mapped::<SamplerSlot>(ebpf, "SAMPLER_SLOTS")?;
        let mut numbers: Array<_, u32> = object::map(ebpf, "SLOT_NUMBERS")?;
        for ((following, slot), number) in follows.iter().zip(slots.iter_mut()).zip(1..) {
            slot.sampler = following.sampler();
            numbers.set(key(following), number, 0)?;
        }
        Ok(Self { slots, reports: object::map(ebpf, "REPORTS")? })
    }

    /// The queued reports. The iterator ends even if more keep coming.
    pub fn take(&mut self) -> impl Iterator<Item = EntityReport> {
        std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&self.reports.next()?).ok())
            .take(RING_BYTES / size_of::<EntityReport>())
    }

    /// It becomes readable on a report that should not wait.
    #[allow(unsafe_code, reason = "the map layer: tokio cannot tell that a descriptor stays open")]
    pub fn watch(&self) -> io::Result<AsyncFd<OwnedFd>> {
        let descriptor = self.reports.as_fd().try_clone_to_owned()?;
        // SAFETY: it owns its descriptor, and never changes it.
        Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
    }

    /// When a slot last missed a record, and why.
    pub fn last_miss(&self, slot: usize) -> Option<(Duration, Overflow)> {
        let SamplerSlot { last_overflow, last_fragment, .. } = &self.slots[slot];
        let misses =
            [(last_overflow.get(), Overflow::Reports), (last_fragment.get(), Overflow::Fragments)];
        let (time, cause) = misses.into_iter().max_by_key(|(time, _)| *time)?;
        (time != 0).then(|| (Duration::from_nanos(time), cause))
    }
}
