//! What a worker or a host says of itself.

use bytemuck::{Pod, Zeroable};

/// Counts since a worker or a host started.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Pod, Zeroable)]
#[repr(C)]
#[non_exhaustive]
pub struct Counters {
    /// Datagrams that came from the exercise and matched the subscription.
    pub datagrams: u64,
    /// Entity State and Entity State Update PDUs that were taken.
    pub reports: u64,
    /// Those that came after a later one, or again.
    pub overtaken: u64,
    /// PDUs that were cut short, or bytes that were no PDU.
    pub truncated: u64,
    /// PDUs that were dropped, since the position was NaN, deep in the earth or far beyond the moon.
    pub absurd_positions: u64,
    /// PDUs whose NaN or absurd rates or angles were taken as zero.
    pub absurd_rates: u64,
    /// Reports of new entities that were dropped, since their shard was full.
    pub refused: u64,
    /// Entities that fell silent.
    pub timed_out: u64,
    /// Datagrams that arrived and were not wanted: no router has filtered them.
    pub unwanted: u64,
    /// Datagrams or events that were dropped, since too many were waiting.
    pub overrun: u64,
    /// Frames that were made.
    pub frames: u64,
    /// Those from which entities were shed.
    pub overloaded_frames: u64,
    /// Those that the host gave out before every shard's changes had come.
    pub incomplete_frames: u64,
    /// Shards that were taken over from a worker that had fallen silent.
    pub takeovers: u64,
    /// Datagrams that came from the pool's channel.
    pub pool_datagrams: u64,
    /// Those that this release cannot read.
    pub pool_unreadable: u64,
    /// Datagrams of changes that did not reach the host.
    pub pool_lost: u64,
    /// Datagrams that the operating system would not send.
    pub pool_unsent: u64,
}

impl Counters {
    pub(crate) fn overrun_trouble(&self) -> Option<String> {
        let text =
            "PDUs came faster than they were read, and were lost. Is net.core.rmem_max too low?";
        (self.overrun > 0).then(|| text.into())
    }

    /// Each with its name.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let names = "datagrams reports overtaken truncated absurd_positions absurd_rates refused \
            timed_out unwanted overrun frames overloaded_frames incomplete_frames takeovers \
            pool_datagrams pool_unreadable pool_lost pool_unsent";
        names.split(' ').zip(bytemuck::cast::<_, [u64; 18]>(*self))
    }
}

/// A worker, as it last announced itself.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// Its member's id on the pool's channel.
    pub id: u32,
    /// How many of the 128 shards it owns.
    pub shards: u32,
    /// How many of those have no whole copy at their standby.
    pub uncopied: u32,
    /// The entities in its shards.
    pub entities: u32,
    /// Those that are in the picture.
    pub shown: u32,
    /// Those that are in range, and are left out for lack of time.
    pub shed: u32,
    /// The part of each frame for which it is busy.
    pub load: f32,
    /// Its share of the shards is in proportion to this.
    pub weight: u32,
    /// Whether it hears a host.
    pub has_host: bool,
    /// Its counters.
    pub counters: Counters,
    /// What is wrong, in words.
    pub troubles: Vec<String>,
}
