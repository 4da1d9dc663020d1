//! What is the same for all packets from one sender to one channel.
//!
//! Finding it out takes four helpers, and where returns are guarded against speculation, calls
//! cost more than the search. So each CPU remembers it for the rest of the kernel's tick.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, bpf_sock_tuple};
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_sk_lookup_udp, bpf_sk_release};

use crate::frame::Frame;
use crate::headers::{Ipv4, Udp};
use crate::maps::FLOWS;
use crate::packet::{channel_of, now, port};

pub const MAX_FLOWS: usize = 256;

#[repr(C)]
pub struct Flow {
    addresses: u64,
    ports_and_ifindex: u64,
    tick: u64,
    pub now: u64,
    pub channel: u32,
    pub port: u16,
    listeners: u16,
}

impl Flow {
    /// The flow of a datagram that arrived on `ifindex`, if it belongs to a channel.
    #[inline(always)]
    pub fn of(frame: &impl Frame, ifindex: u32, ip: &Ipv4, udp: &Udp) -> Option<&'static Self> {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let (addresses, ports_and_ifindex) = (pair(ip.source, ip.group), pair(udp.ports, ifindex));
        let hash =
            (addresses ^ ports_and_ifindex.rotate_left(19)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (flows, place) = (FLOWS.get_ptr_mut(0)?, (hash >> (64 - MAX_FLOWS.ilog2())) as usize);
        // SAFETY: the element is this CPU's, and the programs do not interrupt each other. The
        // helper takes no arguments, and the verifier turns it into a load.
        let (flow, tick) = unsafe { (&mut (*flows)[place], bpf_jiffies64()) };
        if (flow.tick ^ tick)
            | (flow.addresses ^ addresses)
            | (flow.ports_and_ifindex ^ ports_and_ifindex)
            != 0
        {
            let (channel, port) = (channel_of(ip, udp)?, port(ifindex)?.number.into());
            let listeners = has_listener(frame, [ip.source, ip.group, udp.ports]).into();
            *flow =
                Self { addresses, ports_and_ifindex, tick, now: now(), channel, port, listeners };
        }
        router_common::forget();
        Some(flow)
    }

    /// Whether a socket on this machine is bound to its destination.
    #[inline(always)]
    pub fn has_listener(&self) -> bool {
        self.listeners != 0
    }
}

/// `tuple` is the IPv4 member of `bpf_sock_tuple`.
#[inline(always)]
fn has_listener(frame: &impl Frame, mut tuple: [u32; 3]) -> bool {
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
