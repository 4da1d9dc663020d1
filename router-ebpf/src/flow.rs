//! A per-CPU flow cache: what follows from a datagram's headers, apart from lengths and checksums.
//!
//! Finding that takes four helper calls, which cost more than classifying does where returns are
//! guarded against speculation. An entry is valid for the rest of the jiffy, or until its channel's
//! [`Channel::forwarding_changes`] goes up.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::generated::bpf_jiffies64;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::maps::{Channel, PortInfo, mac_word};
use router_common::opaque;

use crate::features::{has_one_channel, uses_addresses};
use crate::flow_key::FlowKey;
use crate::frame::Bytes;
use crate::global_functions::is_nonzero;
use crate::headers::{Ip, destination_mac, group};
use crate::listeners;
use crate::maps::CHANNELS;
use crate::packet::{self, channel_at, is_leased, now};
use crate::sender::Sender;
use crate::translation::ports_on_subnet_of;

const MAX_FLOWS: usize = 256;

/// One element holds all flows, since looking up an element costs a cache miss.
#[btf_map]
static FLOWS: PerCpuArray<[Flow; MAX_FLOWS], 1> = PerCpuArray::new();

/// The fields of type `u8` between `port` and `listener` are 0 or 1.
#[repr(C)]
pub struct Flow {
    /// The sum of the jiffy and the channel's changes. Neither ever goes down.
    stamp: u64,
    /// The ports that it may be forwarded to.
    pub allowed: u64,
    /// The ports for which the previous router has already filtered.
    pub prefiltered: u64,
    /// These three are as in its [`PortInfo`].
    pub direct: u64,
    pub direct_mtu: u16,
    pub least_mtu: u16,
    /// 0 if it has none.
    channel: u16,
    pub port: u8,
    /// Whether it is for the fast path. If not, only `channel`, `listener` and `now` are set.
    pub is_plain: u8,
    pub is_generic: u8,
    pub is_broadcast: u8,
    pub is_refused: u8,
    pub has_channel: u8,
    /// The [`Listener`](listeners::Listener) at its destination.
    pub listener: u8,
    key: FlowKey,
    pub now: u64,
}

/// A frame whose flow can be found.
pub trait Resolve {
    /// A bridge sends one frame out of several interfaces, and each needs an entry. XDP sees no such
    /// frames, and has to follow two pointers for the index.
    const HASHES_IFINDEX: bool;

    /// Has a [global function](crate::global_functions) complete the entry that has its key.
    fn resolve(&self, index: u32);
}

impl Flow {
    /// The flow of a packet, and the channel that [`Self::channel`] names. Only the layout of `ip` is
    /// relied on.
    #[inline(always)]
    pub fn of<F: Resolve>(
        frame: &F,
        bytes: &impl Bytes,
        ifindex: u32,
        ip: &Ip,
    ) -> Option<(&'static Self, &'static Channel)> {
        let salt = if F::HASHES_IFINDEX { ifindex } else { 0 };
        let index = FlowKey::read(bytes, ifindex, ip)?.hash(salt) >> (64 - MAX_FLOWS.ilog2());
        let flow = Self::at(index)?;
        let channel = CHANNELS.get(flow.channel())?;
        // Reading the key again is quicker than keeping it on the stack across the helpers.
        let (stamp, key) = (stamp(channel), FlowKey::read(bytes, ifindex, ip)?);
        if flow.stamp == stamp && key.is(&flow.key) {
            return Some((flow, channel));
        }
        key.copy_to(&mut flow.key);
        frame.resolve(index as u32);
        Some((flow, CHANNELS.get(flow.channel())?))
    }

    /// The number of its channel, or 0. Where that is known beforehand, the processor reads the
    /// channel and its index without waiting for this entry.
    #[inline(always)]
    pub fn channel(&self) -> u32 {
        if has_one_channel() { opaque(0) as u32 } else { self.channel.into() }
    }

    #[inline(always)]
    fn at(index: u64) -> Option<&'static mut Self> {
        // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
        unsafe { (*FLOWS.get_ptr_mut(0)?).get_mut(index as usize) }
    }

    /// The number of its channel, if it has one.
    #[inline(always)]
    pub fn channel_number(&self) -> Option<u32> {
        (self.has_channel != 0).then_some(self.channel.into())
    }

    #[inline(always)]
    pub fn ttl(&self) -> u32 {
        self.key.ttl()
    }

    #[inline(always)]
    fn resolve(&mut self, context: *mut c_void) -> Option<()> {
        let found = self.find_channel();
        self.channel = found.map_or(0, |(_, number, _)| number as u16);
        (self.has_channel, self.is_plain) = (found.is_some().into(), 0);
        let channel = CHANNELS.get(self.channel.into())?;
        self.stamp = stamp(channel);
        let (port, _, is_local_address) = found?;
        self.now = now();
        let key = &self.key;
        let addresses = [key.source(), key.destination()];
        self.listener = listeners::find(context, addresses, key.udp_ports(), key.is_v6()) as u8;
        let is_plain = self.key.is_plain()
            && self.key.destination_mac() == destination_mac(self.key.destination(), self.key.is_v6())
            && port.link_header != 0
            // Such a frame is from or for this machine's own applications.
            && self.key.source_mac() != mac_word(port.mac)
            && !is_local_address
            && self.listener == 0
            // The copies of an XDP broadcast are all alike, so none of them could be marked.
            && channel.marking.get() == 0
            && is_leased(self.now);
        is_plain.then(|| self.admit(channel, port))
    }

    #[inline(always)]
    fn find_channel(&self) -> Option<(&'static PortInfo, u32, bool)> {
        let (key, udp_port) = (&self.key, self.key.destination_port());
        let port = packet::port(key.ifindex()).filter(|_| udp_port != 0)?;
        let (number, is_to_cell) =
            channel_at(group(key.destination(), key.is_v6()), udp_port, port)?;
        Some((port, number, is_to_cell))
    }

    #[inline(always)]
    fn admit(&mut self, channel: &Channel, port: &PortInfo) {
        let Self { key, .. } = self;
        let (number, mac, address) = (self.channel.into(), key.source_mac(), key.source());
        let sender = Sender { channel, number, port: port.number, mac, address };
        let (is_refused, ttl) = (sender.is_refused(), key.ttl());
        self.is_broadcast = key.is_broadcast().into();
        self.prefiltered = sender.check();
        let ingress = 1 << (port.number & 63);
        let others = channel.others_on_tree(ingress);
        self.allowed = channel.admit(others, true, is_refused, ttl).unwrap_or(0);
        let clamp = |mtu: u32| mtu.min(u16::MAX.into()) as u16;
        (self.direct_mtu, self.least_mtu) = (clamp(port.direct_mtu), clamp(port.least_mtu));
        (self.port, self.direct, self.is_generic) = (port.number, port.direct, port.generic);
        self.is_refused = is_refused.into();
        self.is_plain = (!self.is_translated(channel, ingress)).into();
    }

    /// Whether a copy may need a change that the fast path does not make, or be for this machine.
    #[inline(always)]
    fn is_translated(&self, channel: &Channel, ingress: u64) -> bool {
        let mut ports = channel.listening.get();
        if !self.key.is_v6() {
            ports |= ports_on_subnet_of(self.key.source());
        }
        if uses_addresses() {
            ports |= channel.readdressed;
        }
        self.allowed & ports != 0
            || uses_addresses() && channel.raises_ttl(ingress, false, self.ttl())
    }
}

#[inline(always)]
fn stamp(channel: &Channel) -> u64 {
    // SAFETY: the helper takes no arguments, and the verifier turns it into a load.
    unsafe { bpf_jiffies64() }.wrapping_add(channel.forwarding_changes.get())
}

macro_rules! resolve {
    ($frame:ty, $context:ty, $function:ident, $hashes_ifindex:expr) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $function(context: *mut $context, index: u32) -> u32 {
            let flow = Flow::at(opaque(index.into()) % MAX_FLOWS as u64);
            flow.and_then(|flow| flow.resolve(context.cast())).is_some().into()
        }

        impl Resolve for $frame {
            const HASHES_IFINDEX: bool = $hashes_ifindex;

            #[inline(always)]
            fn resolve(&self, index: u32) {
                is_nonzero($function(self.as_ptr().cast(), index));
            }
        }
    };
}
resolve!(XdpContext, xdp_md, afsp_resolve_xdp, false);
resolve!(TcContext, __sk_buff, afsp_resolve_tc, true);
