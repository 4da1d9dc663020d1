//! Reading the programs' flow cache, which tells who sends where at no cost to them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use afsp_proto::ChannelId;
use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray};
use bytemuck::{Pod, Zeroable};
use etherparse::IpNumber;

use super::mapped::AyaPod;
use super::object;

const MAX_FLOWS: usize = 256;
const IS_V6: u32 = 1 << 31;

/// The layout of `Flow` in `router-ebpf`. The map is refused if the sizes differ.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    stamp: u64,
    _forwarding: [u8; 28],
    channel: u16,
    _flags: [u8; 5],
    has_channel: u8,
    _listener: [u8; 4],
    link_header: [u8; 16],
    protocol: [u8; 4],
    udp_ports: [[u8; 2]; 2],
    interface: u32,
    _padding: u32,
    addresses: [[u8; 16]; 2],
    now: u64,
}

/// UDP datagrams that have arrived for a group or a broadcast address.
pub struct Flow {
    /// The interface's index.
    pub ifindex: u32,
    /// Zeros on a link with no header.
    pub source_mac: [u8; 6],
    /// Their sender.
    pub source: IpAddr,
    /// Where they go.
    pub destination: SocketAddr,
    /// Their channel, with the nanoseconds of [`super::now`] at which the last came.
    pub channel: Option<(ChannelId, u64)>,
}

/// A flow stays there until another takes its place.
#[derive(Clone)]
pub struct FlowCache(Arc<PerCpuArray<MapData, AyaPod<[Entry; MAX_FLOWS]>>>);

impl FlowCache {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self(Arc::new(object::map(ebpf, "FLOWS")?)))
    }

    /// The flows that have had a packet since `stamps` were taken, which this renews. The programs
    /// take no lock, so once in a while one may be a mixture of two.
    pub fn read(&self, stamps: &mut Vec<u64>) -> Result<Vec<Flow>> {
        let cpus = self.0.get(&0, 0)?;
        stamps.resize(cpus.len() * MAX_FLOWS, 0);
        let entries = cpus.iter().flat_map(|AyaPod(entries)| entries).zip(stamps);
        let renewed = entries.filter_map(|(entry, stamp)| {
            (std::mem::replace(stamp, entry.stamp) != entry.stamp).then_some(entry)
        });
        Ok(renewed.filter_map(Entry::flow).collect())
    }
}

impl Entry {
    /// The programs take every packet for UDP at first.
    fn flow(&self) -> Option<Flow> {
        let (is_udp, [source, destination]) = if self.interface & IS_V6 != 0 {
            let addresses = self.addresses.map(|it| Ipv6Addr::from(it).into());
            (self.protocol[0] == IpNumber::UDP.0, addresses)
        } else {
            let ([high, low, _, protocol], (words, _)) =
                (self.protocol, self.addresses[0].as_chunks::<4>());
            let is_fragment = u16::from_be_bytes([high, low]) & 0x3fff != 0;
            (protocol == IpNumber::UDP.0 && !is_fragment, [words[0], words[1]].map(IpAddr::from))
        };
        is_udp.then(|| Flow {
            ifindex: self.interface & !IS_V6,
            source_mac: std::array::from_fn(|n| self.link_header[6 + n]),
            source,
            destination: SocketAddr::new(destination, u16::from_be_bytes(self.udp_ports[1])),
            channel: (self.has_channel != 0).then_some((ChannelId(self.channel.into()), self.now)),
        })
    }
}
