//! The TC path, which handles any packet of a channel. `None` means traffic of no channel.

use aya_ebpf::bindings::{BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_skb_change_head, bpf_skb_vlan_pop};
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::maps::MARK;
use router_common::{compiler_barrier, lowest_bit};

use crate::admission::admit;
use crate::classify::classify;
use crate::copy::{PacketMeta, UNREAD};
use crate::features::uses_gateways;
use crate::frame::{Frame, Skb};
use crate::headers::{ETHERNET, ETHERTYPE, IPV4, IPV6, Udp, ttl_word_offset};
use crate::loops::for_each_port;
use crate::maps::CHANNELS;
use crate::verdict::Verdict;
use crate::{follow, gateway, marking, packet_sample};

/// The `tc_index` of a clone that has been reinjected for the kernel's own stack.
const REINJECTED: u32 = 0xaf5d;

#[inline(always)]
pub fn forward(frame: &TcContext) -> Option<Verdict> {
    if frame.fields().tc_index == REINJECTED {
        frame.set_tc_index(0);
        return None;
    }
    let meta = admit(frame)?;
    let (channel, udp) = (meta.copies.channel, meta.udp + meta.link_header - ETHERNET);
    if meta.udp != 0 {
        follow::sample(frame, channel, meta.port, udp);
    }
    let mut ports = meta.candidates;
    if meta.size != UNREAD {
        let payload = [udp + Udp::LENGTH, meta.size];
        if ports != 0 {
            let method;
            (ports, method) = classify(frame, channel, payload, ports, meta.prefiltered);
            meta.count(method);
            if meta.is_marking != 0 {
                choose_marks(frame, meta, ports, method);
            }
        }
        packet_sample::sample(frame, channel, meta.port, payload, ports);
        ports |= meta.marked;
        if ports == 0 && meta.candidates != 0 {
            meta.count(Counter::Unwanted);
        }
    }
    if ports == 0 {
        return Some(if meta.deliver_locally != 0 { Verdict::Pass } else { Verdict::Drop });
    }
    log(frame, meta.port, ports);
    meta.count(Counter::Forwarded);
    Some(send(frame, meta, ports).unwrap_or(Verdict::Drop))
}

/// Counts a packet as WR, NWNR, NWR or WNR, and chooses the copies to be marked.
#[inline(always)]
fn choose_marks(frame: &TcContext, meta: &mut PacketMeta, wanted: u64, method: Counter) {
    meta.dscp = marking::dscp(frame, meta.link_header, meta.is_v6 != 0);
    let is_marked = meta.dscp == MARK.into();
    if method == Counter::Searched {
        meta.count(Counter::class(wanted != 0, is_marked));
    }
    meta.marked = if is_marked { meta.candidates } else { meta.candidates & !wanted };
}

/// The macro makes a closure, and whatever that borrows has to live on the stack.
#[inline(always)]
fn log(frame: &TcContext, from: u32, ports: u64) {
    debug!(frame, "tc: from port {} to ports {:x}", from, ports);
}

/// Sends a copy to each of `ports`. Unless the original is to be kept, it serves as the last.
#[inline(always)]
fn send(frame: &TcContext, meta: &PacketMeta, mut ports: u64) -> Option<Verdict> {
    let Some(addresses) = prepare_headers(frame, meta) else {
        for_each_port(ports, move |port| meta.copies.count(port, Counter::SendFailed));
        return None;
    };
    compiler_barrier();
    if uses_gateways() {
        let channel = CHANNELS.get(meta.copies.channel)?;
        let gateways = ports & channel.gateways.get();
        if gateways != 0 {
            for_each_port(gateways, move |port| _ = gateway::send(frame, meta, port));
        }
        ports &= !gateways | channel.plain.get();
    }
    let deliver_locally = meta.deliver_locally != 0 && meta.link_header != 0;
    let cloned = if deliver_locally { ports } else { ports & ports.wrapping_sub(1) };
    if cloned != 0 {
        for_each_port(cloned, move |port| meta.send(frame, port, &meta.group));
    }
    if deliver_locally {
        meta.mark(frame, false)?;
        meta.set_destination(frame, &meta.destination)?;
        write_ttl(frame, meta, meta.ttl_word)?;
        return frame.write(0, addresses).map(|()| Verdict::Pass);
    }
    let last = (ports != 0).then(|| lowest_bit(ports))?;
    let ifindex = meta.prepare(frame, last, &meta.group)?;
    meta.copies.count(last, Counter::Sent);
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(ifindex, 0) };
    Some(Verdict::Redirect)
}

/// Makes the frame untagged Ethernet with writable headers, and decrements its TTL. Returns its MAC
/// addresses.
#[inline(always)]
fn prepare_headers(frame: &TcContext, meta: &PacketMeta) -> Option<[u32; 3]> {
    let skb = frame.skb.skb;
    if meta.link_header == 0 {
        // No helper takes a header off again, so the stack gets a copy from before it is put on.
        if meta.deliver_locally != 0 {
            frame.set_tc_index(REINJECTED);
            let _ = frame.clone_redirect(frame.fields().ifindex, BPF_F_INGRESS.into());
            frame.set_tc_index(0);
        }
        // SAFETY: the context is the kernel's.
        (unsafe { bpf_skb_change_head(skb, ETHERNET, 0) } == 0).then_some(())?;
        frame.write(ETHERTYPE, if meta.is_v6 != 0 { IPV6 } else { IPV4 })?;
    }
    if frame.fields().vlan_present != 0 {
        // SAFETY: the context is the kernel's.
        (unsafe { bpf_skb_vlan_pop(skb) } == 0).then_some(())?;
    }
    if frame.data_end() - frame.data() < (ETHERNET + 20) as usize {
        frame.pull_data(ETHERNET + 20).ok()?;
    }
    write_ttl(frame, meta, meta.next_ttl_word)?;
    frame.read(0)
}

#[inline(always)]
fn write_ttl(frame: &TcContext, meta: &PacketMeta, ttl_word: u32) -> Option<()> {
    // An IPv4 header sums to the same before and after, so a sum of the whole packet stays right.
    match meta.is_v6 != 0 {
        true => {
            frame.store(ttl_word_offset(true) as usize, &ttl_word, BPF_F_RECOMPUTE_CSUM.into()).ok()
        }
        false => frame.write(ttl_word_offset(false), ttl_word),
    }
}
