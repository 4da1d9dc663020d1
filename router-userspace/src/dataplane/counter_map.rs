//! Reading the counters, from any thread.

use std::sync::Arc;

use afsp_proto::{ChannelId, Port};
use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray};
use router_common::counters::{Counter, Counters};

use super::fragmenter::Fragmenter;
use super::mapped::AyaPod;
use super::object;

/// The counters of the programs, and of the fragmenter, which runs for as long as this lasts.
#[derive(Clone)]
pub struct CounterMap(Arc<(PerCpuArray<MapData, AyaPod<Counters>>, Fragmenter)>);

impl CounterMap {
    pub(super) fn new(ebpf: &Ebpf, fragmenter: Fragmenter) -> Result<Self> {
        Ok(Self(Arc::new((object::map(ebpf, "COUNTERS")?, fragmenter))))
    }

    /// Counts what the daemon has done.
    pub fn add(&self, channel: ChannelId, port: Port, counter: Counter, amount: u64) {
        self.0.1.add(Counters::key(channel.0 as u32, port.0.into()), counter, amount);
    }

    /// The counters of a channel on a port, summed over the CPUs.
    pub fn get(&self, channel: ChannelId, port: Port) -> Result<Counters> {
        let ((map, fragmenter), key) = (&*self.0, Counters::key(channel.0 as u32, port.0.into()));
        let mut sum = fragmenter.counters(key);
        for AyaPod(counters) in map.get(&key, 0)?.iter() {
            sum.0.iter_mut().zip(counters.0).for_each(|(sum, more)| *sum += more);
        }
        Ok(sum)
    }
}
