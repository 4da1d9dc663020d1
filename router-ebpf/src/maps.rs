//! The BPF maps whose keys and values `router_common` defines. Other maps are with their types.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{
    Array, ArrayOfMaps, DevMap, HashMap, HashOfMaps, LpmTrie, PerCpuArray, RingBuf,
};
use aya_ebpf::macros::btf_map;
use router_common::counters::Counters;
use router_common::gateway::Grid;
use router_common::index::{MAX_PAGES, Page};
use router_common::maps::{
    Advertiser, Channel, Destination, MAX_ADVERTISERS, MAX_PORT_SETS, OversizeHeader,
    PORT_HINT_SLOTS, PortInfo, Status,
};
use router_common::search::Search;
use router_common::{MAX_CHANNELS, MAX_PORTS};

/// An array that the daemon writes through a memory mapping.
type Mapped<T, const N: usize> = Array<T, N, { BPF_F_MMAPABLE as usize }>;

#[btf_map]
pub static STATUS: Mapped<Status, 1> = Array::new();

/// The number of the port at each interface index.
#[btf_map]
pub static INTERFACES: HashMap<u32, u32, { 2 * MAX_PORTS }> = HashMap::new();

/// A cache of `INTERFACES`, by interface index modulo its size.
#[btf_map]
pub static PORT_HINTS: Array<u32, PORT_HINT_SLOTS> = Array::new();

/// By port number.
#[btf_map]
pub static PORTS: Array<PortInfo, MAX_PORTS> = Array::new();

/// The broadcast addresses of the ports' subnets, as they are in memory.
#[btf_map]
pub static BROADCASTS: HashMap<u32, u8, 4096, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();

/// The ports that are on each IPv4 subnet, or on one that contains it. The kernel aligns a
/// value only as well as its key.
#[btf_map]
pub static SUBNETS: LpmTrie<u32, [u32; 2], 4096> = LpmTrie::new();

/// The number of the channel at each destination. The daemon sets the size.
#[btf_map]
pub static DESTINATIONS: HashMap<Destination, u32, 1> = HashMap::new();

#[btf_map]
pub static CHANNELS: Mapped<Channel, MAX_CHANNELS> = Array::new();

/// Most indexes fit here, and so are reached without a lookup in `PAGES`.
#[btf_map]
pub static FIRST_PAGE: Mapped<Page, 1> = Array::new();

#[btf_map]
pub static PAGES: ArrayOfMaps<Mapped<Page, 1>, MAX_PAGES> = ArrayOfMaps::new();

#[btf_map]
pub static COUNTERS: PerCpuArray<Counters, { MAX_CHANNELS * MAX_PORTS }> = PerCpuArray::new();

/// A search is too large for the stack, and there the verifier would track every word of it.
#[btf_map]
pub static SEARCH: PerCpuArray<Search, 1> = PerCpuArray::new();

/// By port number.
#[btf_map]
pub static ALL_PORTS: DevMap<MAX_PORTS> = DevMap::new();

/// A devmap for each set of ports that has been needed.
#[btf_map]
pub static PORT_SETS: HashOfMaps<u64, DevMap<MAX_PORTS>, MAX_PORT_SETS> = HashOfMaps::new();

/// Sets of ports that have no devmap yet.
#[btf_map]
pub static MISSING_SETS: RingBuf<u64, { 1 << 16 }> = RingBuf::new();

#[btf_map]
pub static ADVERTISERS: HashMap<Advertiser, u8, MAX_ADVERTISERS, { BPF_F_NO_PREALLOC as usize }> =
    HashMap::new();

/// The daemon sets the size.
#[btf_map]
pub static GRIDS: Array<Grid, 1> = Array::new();

/// Frames for the daemon to fragment, each after its header. The daemon sets the size.
#[btf_map]
pub static OVERSIZE: RingBuf<OversizeHeader, 4096> = RingBuf::new();
