//! Keys and values of the BPF maps, apart from the index and the counters.

use core::net::IpAddr;

use bytemuck::{Pod, Zeroable};

use crate::format::Format;
use crate::search::Roots;
use crate::{MAX_PORTS, Word, inherit};

/// Sets of ports that may have a devmap at one time.
pub const MAX_PORT_SETS: usize = 4096;
/// Elements of the table that saves hashing an interface's index.
pub const PORT_HINT_SLOTS: usize = 1024;
/// Hosts whose advertisements the kernel knows of.
pub const MAX_ADVERTISERS: usize = 16_384;
/// Routers on one port whose frames are watched for.
pub const MAX_WATCHED_ROUTERS: usize = 4;
/// The DSCP of a marked packet: one of those for local use (RFC 2474, 6).
pub const MARK: u8 = 3;
/// The TTL that a packet gets in place of 1, where [`Channel::raises_ttl`] says so.
pub const RAISED_TTL: u32 = 64;
/// The socket mark of a replayed packet that is for this machine's own sockets.
pub const FOR_MACHINE: u32 = 0xaf5d_af5d;
/// The port that stands for an end host's own applications.
pub const LOCAL: u8 = 1;

/// An IP address in network byte order. One of IPv4 is the last word, after zeros.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Address(pub [u32; 4]);

impl Address {
    /// 255.255.255.255, which stands for any broadcast.
    pub const BROADCAST: Self = Self([0, 0, 0, u32::MAX]);

    /// The address as two words.
    #[inline(always)]
    pub fn words(self) -> [u64; 2] {
        let [a, b, c, d] = self.0.map(u64::from);
        [a << 32 | b, c << 32 | d]
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self([0, 0, 0, u32::from_ne_bytes(address.octets())]),
            IpAddr::V6(address) => bytemuck::cast(address.octets()),
        }
    }
}

/// The key that finds a datagram's channel.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Destination {
    /// The group.
    pub address: Address,
    /// The UDP port, or 0 to find the first channel at `address`.
    pub udp_port: u16,
    /// For the group of a cell or a local address, one more than the number of its port. Else 0.
    pub only_on: u16,
}

/// A host that has advertised on a channel.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Advertiser {
    /// The host's address.
    pub address: Address,
    /// The channel's number.
    pub channel: u16,
    /// The port that the host is on.
    pub port: u16,
}

/// An interface of the router.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct PortInfo {
    /// Ports to which XDP can redirect a frame that arrived here.
    pub direct: u64,
    /// The ports of `direct` that also complete a partial (offloaded) checksum.
    pub direct_partial_checksum: u64,
    /// The smallest MTU among `direct`.
    pub direct_mtu: u32,
    /// The kernel's index of the interface.
    pub ifindex: u32,
    /// The largest IP packet that may leave here.
    pub mtu: u32,
    /// The source address of frames that leave here.
    pub mac: [u8; 6],
    /// The port's bit in a set of ports.
    pub number: u8,
    /// 1 if XDP runs here in generic mode.
    pub generic: u8,
    /// The IPv4 destination of broadcasts that leave here, as it is in memory.
    pub broadcast: u32,
    /// The bytes before the IP header: those of Ethernet, or none.
    pub link_header: u32,
    /// The smallest MTU among the other ports.
    pub least_mtu: u32,
    /// Its IPv4 address, as it is in memory, or 0.
    pub address: u32,
    /// An address of that subnet which is not the router's own, and should be no host's. Likewise.
    pub spare_address: u32,
    /// 1 if the kernel's own stack may refuse a source from outside its subnets.
    pub checks_source: u64,
}

/// A channel's format, state and index. What is not a [`Word`] is written once, before the channel
/// can be found.
#[derive(Debug, Zeroable)]
#[repr(C, align(64))]
pub struct Channel {
    /// Ports on the channel's tree. No other sends or receives.
    pub active: Word,
    /// Ports that have any box.
    pub interested: Word,
    /// Ports on which every sender is believed to have advertised.
    pub watched: Word,
    /// Ports that have a grid of groups.
    pub gateways: Word,
    /// Other than 0 while unwanted packets are marked and sent, instead of dropped.
    pub marking: Word,
    /// How many in 2³² packets are copied to the daemon as a [`PacketSample`].
    pub sample_rate: Word,
    /// Goes up after any change that the programs' flow cache must see: to `active`, `watched`,
    /// `marking`, `ingress`, `watched_routers`, `listening`, the advertisers or the ports, and when
    /// the lease is ended.
    pub forwarding_changes: Word,
    /// The least TTL that is forwarded.
    pub min_ttl: u32,
    /// 1 if its packets are copied to the daemon, each after an [`ArrivalHeader`].
    pub remembers: u32,
    /// The address of the channel.
    pub group: Address,
    /// The index.
    pub roots: Roots,
    /// What is known of the traffic that arrives on each port.
    pub ingress: [IngressState; MAX_PORTS],
    /// One more than the number of the next channel at the same address, or 0.
    pub next: Word,
    /// In filter-only and host mode: the ports whose listeners are unknown, and so get everything.
    pub open: Word,
    /// The ports of `gateways` and `readdressed` that also get the channel at its own address.
    pub plain: Word,
    /// The number of the grid of each of `gateways`.
    pub grids: [u8; MAX_PORTS],
    /// The content space.
    pub format: Format,
    /// By port.
    pub watched_routers: [[WatchedRouter; MAX_WATCHED_ROUTERS]; MAX_PORTS],
    /// Ports that have an entry in `addresses` in the config.
    pub addressed: u64,
    /// Those of them where it differs from the channel's own address.
    pub readdressed: u64,
    /// Ports that have a neighbouring router.
    pub routed: Word,
    /// Ports on which a socket of this machine may be waiting for what is sent there.
    pub may_listen: Word,
    /// Those of them where the daemon has found one.
    pub listening: Word,
    /// The channel's own UDP port, in network byte order.
    pub udp_port: u16,
    /// Its address on each port.
    pub addresses: [LocalAddress; MAX_PORTS],
    /// The [`ArrivalHeader::time`] of the last packet that there was no room to copy, or 0.
    pub last_missed: Word,
    /// For a channel that inherits.
    pub inheritance: inherit::Ports,
}

/// A channel's address on one port.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct LocalAddress {
    /// The ports on which the channel has the same UDP port, this one included.
    pub same_udp_port: u64,
    /// The group, or [`Address::BROADCAST`].
    pub group: Address,
    /// In network byte order.
    pub udp_port: u16,
}

/// What is known of a channel's traffic on one incoming port.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct IngressState {
    /// The neighbouring router's MAC address, as [`mac_word`] gives it, or 0.
    pub router: Word,
    /// Its IP address, as [`Address::words`] gives it. Packets from that source are not
    /// prefiltered.
    pub router_address: [Word; 2],
    /// Ports that want all that this router sends, so that no search is needed for them.
    pub prefiltered: Word,
    /// Set by the kernel when a sender that has not advertised appears on a watched port.
    pub unknown_sender: Word,
    /// Other than 0 if the port has any [`WatchedRouter`].
    pub watches_routers: Word,
}

/// A neighbouring router whose signalling has failed.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct WatchedRouter {
    /// Its MAC address, as [`mac_word`] gives it, and the flags of this type. 0 for no router.
    pub state: Word,
    /// Its IP address, as [`Address::words`] gives it. Packets from that source are ignored.
    pub address: [Word; 2],
    /// Set by the kernel when a frame comes from it.
    pub seen: Word,
}

impl WatchedRouter {
    /// The element is in use.
    pub const WATCHED: u64 = 1 << 48;
    /// Its frames are dropped.
    pub const REFUSED: u64 = 1 << 49;
}

/// Precedes a frame that is queued for the daemon to fragment.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OversizeHeader {
    /// The channel's number.
    pub channel: u32,
    /// The egress port.
    pub port: u32,
    /// Its interface index.
    pub ifindex: u32,
    /// Its MTU.
    pub mtu: u32,
    /// The length of the IP packet.
    pub length: u32,
    /// The offset of the UDP header in that packet, or 0 in a fragment.
    pub udp: u32,
    /// The GSO segment size, or 0.
    pub segment: u32,
}

/// Precedes an IP packet that is copied to the daemon, for `remember`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ArrivalHeader {
    /// When it arrived, in nanoseconds of `CLOCK_MONOTONIC`.
    pub time: u64,
    /// Its source MAC address, as [`mac_word`] gives it, or 0 on a link without.
    pub source: u64,
    /// The ports that it is forwarded to.
    pub ports: u64,
    /// Its length.
    pub length: u32,
    /// The GSO segment size, or 0.
    pub segment: u32,
    /// The channel's number.
    pub channel: u16,
    /// The ingress port.
    pub port: u16,
    /// 1 if this machine has sent it.
    pub is_own: u32,
}

/// A randomly sampled packet and its verdict, for the live page.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PacketSample {
    /// The ports that want it.
    pub passed: u64,
    /// The channel's number.
    pub channel: u16,
    /// The ingress port, or with [`Self::EGRESS`] the egress port.
    pub port: u16,
    /// How much of `payload` is filled.
    pub size: u32,
    /// The start of its payload.
    pub payload: [u8; PacketSample::SNAP_LENGTH],
}

impl PacketSample {
    /// The most bytes that are copied: the UDP payload of a full Ethernet frame.
    pub const SNAP_LENGTH: usize = 1472;
    /// A flag in `port`.
    pub const EGRESS: u16 = 1 << 8;
}

/// State of the router as a whole.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Status {
    /// Forwarding stops at this time, in nanoseconds of `CLOCK_MONOTONIC`, unless the daemon
    /// renews it. By then the neighbours may have routed around the router.
    pub lease: Word,
    /// Set by the kernel on finding that the copies of a generic XDP broadcast share their bytes,
    /// and so cannot each have their own source address.
    pub shared_copies: Word,
}

/// A MAC address as one word.
#[inline(always)]
pub fn mac_word([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}
