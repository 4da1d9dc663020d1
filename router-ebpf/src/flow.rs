//! A per-CPU flow cache: the channel of a flow, and whether a local socket listens to it.
//!
//! The lookup takes four helper calls, which cost more than the search where returns are guarded
//! against speculation. An entry is valid for the rest of the jiffy.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, bpf_sock_tuple};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_sk_lookup_udp, bpf_sk_release};
use aya_ebpf::macros::btf_map;
use router_common::maps::{Address, PortInfo};

use crate::frame::Frame;
use crate::headers::{Ip, Udp};
use crate::packet::{channel_at, now};

const MAX_FLOWS: usize = 256;

/// One element holds all flows, since looking up an element costs a cache miss.
#[btf_map]
static FLOWS: PerCpuArray<[Flow; MAX_FLOWS], 1> = PerCpuArray::new();

#[repr(C)]
pub struct Flow {
    /// An IPv4 flow uses only the first two words.
    key: [u64; 5],
    tick: u64,
    pub now: u64,
    pub channel: u32,
    listeners: u16,
    /// 1 if it goes to the channel's own group, and is neither for a cell nor a broadcast.
    to_own_group: u16,
}

impl Flow {
    /// The flow of a datagram on `port`, if it belongs to a channel.
    #[inline(always)]
    pub fn of(frame: &impl Frame, port: &PortInfo, ip: &Ip, udp: &Udp) -> Option<&'static Self> {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let word = |n: usize| pair(ip.source.0[n], ip.destination.0[n]);
        let link = pair(udp.ports, u32::from(port.number) | u32::from(ip.is_v6) << 8);
        let key = &[link, word(3), word(2), word(1), word(0)][..if ip.is_v6 { 5 } else { 2 }];
        let hash = (key[1] ^ link.rotate_left(19)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (flows, index) = (FLOWS.get_ptr_mut(0)?, (hash >> (64 - MAX_FLOWS.ilog2())) as usize);
        // SAFETY: the element is this CPU's, and the programs do not interrupt each other. The
        // helper takes no arguments, and the verifier turns it into a load.
        let (flow, tick) = unsafe { (&mut (*flows)[index], bpf_jiffies64()) };
        if key
            .iter()
            .zip(flow.key)
            .fold(flow.tick ^ tick, |difference, (new, old)| difference | new ^ old)
            != 0
        {
            (udp.destination() != 0).then_some(())?;
            let (channel, to_own_group) = channel_at(ip, udp.destination(), port)?;
            flow.key.iter_mut().zip(key).for_each(|(old, new)| *old = *new);
            (flow.channel, flow.to_own_group) = (channel, to_own_group.into());
            (flow.tick, flow.now) = (tick, now());
            flow.listeners = has_listener(frame, ip, udp).into();
        }
        router_common::compiler_barrier();
        Some(flow)
    }

    /// Whether a socket on this machine is bound to its destination.
    #[inline(always)]
    pub fn has_listener(&self) -> bool {
        self.listeners != 0
    }

    #[inline(always)]
    pub fn is_to_own_group(&self) -> bool {
        self.to_own_group != 0
    }
}

#[inline(always)]
fn has_listener(frame: &impl Frame, ip: &Ip, udp: &Udp) -> bool {
    // The two members of `bpf_sock_tuple`.
    let (Address([a, b, c, source]), Address([d, e, f, destination])) = (ip.source, ip.destination);
    match ip.is_v6 {
        true => is_bound(frame, [a, b, c, source, d, e, f, destination, udp.ports]),
        false => is_bound(frame, [source, destination, udp.ports]),
    }
}

#[inline(always)]
fn is_bound<const N: usize>(frame: &impl Frame, mut tuple: [u32; N]) -> bool {
    let (size, tuple) = (size_of_val(&tuple) as u32, (&raw mut tuple).cast::<bpf_sock_tuple>());
    // SAFETY: the tuple has the stated size, and the socket's reference is given back.
    unsafe {
        let socket = bpf_sk_lookup_udp(frame.as_ptr(), tuple, size, BPF_F_CURRENT_NETNS as u64, 0);
        if socket.is_null() {
            return false;
        }
        bpf_sk_release(socket.cast());
    }
    true
}
