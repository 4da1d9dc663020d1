//! The complete path: it takes any packet of a channel. `None` is traffic of no channel.

use aya_ebpf::bindings::{BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_skb_change_head, bpf_skb_vlan_pop};
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::maps::MARK;
use router_common::{forget, lowest_bit};

use crate::admission::admit;
use crate::classify::classify;
use crate::copy::{Parcel, UNREAD};
use crate::frame::{Frame, Skb};
use crate::headers::{ETHERNET, ETHERTYPE, IPV4, IPV6, Udp, hop_offset};
use crate::loops::for_each_port;
use crate::maps::CHANNELS;
use crate::switches::uses_gateways;
use crate::verdict::Fate;
use crate::{follow, gateway, glimpse, marking};

/// The `tc_index` of a packet that has been forwarded, and has come back for the kernel's stack.
const RETURNED: u32 = 0xaf5d;

#[inline(always)]
pub fn forward(frame: &TcContext) -> Option<Fate> {
    if frame.fields().tc_index == RETURNED {
        frame.set_tc_index(0);
        return None;
    }
    let parcel = admit(frame)?;
    let (channel, udp) = (parcel.replica.channel, parcel.udp + parcel.link_header - ETHERNET);
    if parcel.udp != 0 {
        follow::sample(frame, channel, parcel.port, udp);
    }
    let mut ports = parcel.candidates;
    if parcel.size != UNREAD {
        let payload = [udp + Udp::LENGTH, parcel.size];
        if ports != 0 {
            let method;
            (ports, method) = classify(frame, channel, payload, ports, parcel.prefiltered);
            parcel.count(method);
            if parcel.is_marking != 0 {
                sort(frame, parcel, ports, method);
            }
        }
        glimpse::offer(frame, channel, parcel.port, payload, ports);
        ports |= parcel.marked;
        if ports == 0 && parcel.candidates != 0 {
            parcel.count(Counter::Unwanted);
        }
    }
    if ports == 0 {
        return Some(if parcel.keep != 0 { Fate::Pass } else { Fate::Drop });
    }
    log(frame, parcel.port, ports);
    parcel.count(Counter::Forwarded);
    Some(send(frame, parcel, ports).unwrap_or(Fate::Drop))
}

/// Counts a packet in its class, and chooses the copies to be marked.
#[inline(always)]
fn sort(frame: &TcContext, parcel: &mut Parcel, wanted: u64, method: Counter) {
    parcel.dscp = marking::dscp(frame, parcel.link_header, parcel.is_v6 != 0);
    let is_marked = parcel.dscp == MARK.into();
    if method == Counter::Searched {
        parcel.count(Counter::class(wanted != 0, is_marked));
    }
    parcel.marked = if is_marked { parcel.candidates } else { parcel.candidates & !wanted };
}

/// The macro makes a closure, and whatever that borrows has to live on the stack.
#[inline(always)]
fn log(frame: &TcContext, from: u32, ports: u64) {
    debug!(frame, "tc: from port {} to ports {:x}", from, ports);
}

/// Sends a copy to each of `ports`. Unless the original is to be kept, it serves as the last.
#[inline(always)]
fn send(frame: &TcContext, parcel: &Parcel, mut ports: u64) -> Option<Fate> {
    let Some(addresses) = make_ready(frame, parcel) else {
        for_each_port(ports, move |port| parcel.replica.count(port, Counter::SendFailed));
        return None;
    };
    forget();
    if uses_gateways() {
        let channel = CHANNELS.get(parcel.replica.channel)?;
        let gateways = ports & channel.gateways.get();
        if gateways != 0 {
            for_each_port(gateways, move |port| _ = gateway::send(frame, parcel, port));
        }
        ports &= !gateways | channel.plain.get();
    }
    let keep = parcel.keep != 0 && parcel.link_header != 0;
    let cloned = if keep { ports } else { ports & ports.wrapping_sub(1) };
    if cloned != 0 {
        for_each_port(cloned, move |port| parcel.send(frame, port, &parcel.group));
    }
    if keep {
        parcel.mark(frame, false)?;
        parcel.address(frame, &parcel.destination)?;
        stamp(frame, parcel, parcel.hop)?;
        return frame.write(0, addresses).map(|()| Fate::Pass);
    }
    let last = (ports != 0).then(|| lowest_bit(ports))?;
    let ifindex = parcel.prepare(frame, last, &parcel.group)?;
    parcel.replica.count(last, Counter::Sent);
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(ifindex, 0) };
    Some(Fate::Redirect)
}

/// Makes the frame an untagged Ethernet one whose headers can be written, one hop further on.
/// Gives its MAC addresses.
#[inline(always)]
fn make_ready(frame: &TcContext, parcel: &Parcel) -> Option<[u32; 3]> {
    let skb = frame.skb.skb;
    if parcel.link_header == 0 {
        // No helper takes a header off again, so the stack gets a copy from before it is put on.
        if parcel.keep != 0 {
            frame.set_tc_index(RETURNED);
            let _ = frame.clone_redirect(frame.fields().ifindex, BPF_F_INGRESS.into());
            frame.set_tc_index(0);
        }
        // SAFETY: the context is the kernel's.
        (unsafe { bpf_skb_change_head(skb, ETHERNET, 0) } == 0).then_some(())?;
        frame.write(ETHERTYPE, if parcel.is_v6 != 0 { IPV6 } else { IPV4 })?;
    }
    if frame.fields().vlan_present != 0 {
        // SAFETY: the context is the kernel's.
        (unsafe { bpf_skb_vlan_pop(skb) } == 0).then_some(())?;
    }
    if frame.data_end() - frame.data() < (ETHERNET + 20) as usize {
        frame.pull_data(ETHERNET + 20).ok()?;
    }
    stamp(frame, parcel, parcel.next_hop)?;
    frame.read(0)
}

#[inline(always)]
fn stamp(frame: &TcContext, parcel: &Parcel, hop: u32) -> Option<()> {
    // An IPv4 header sums to the same before and after, so a sum of the whole packet stays right.
    match parcel.is_v6 != 0 {
        true => frame.store(hop_offset(true) as usize, &hop, BPF_F_RECOMPUTE_CSUM.into()).ok(),
        false => frame.write(hop_offset(false), hop),
    }
}
