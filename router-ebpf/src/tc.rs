//! The TC path, which handles any packet of a channel. `None` means traffic of no channel.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_skb_change_head, bpf_skb_vlan_pop};
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::MARK;
use router_common::{compiler_barrier, lowest_bit};

use crate::admission::{IP, admit};
use crate::classify::classify;
use crate::copy::{PacketMeta, Recipient, UNREAD, write_ttl};
use crate::fast_path::{self, Redirect};
use crate::features::{uses_addresses, uses_gateways, uses_inheritance, uses_remember};
use crate::frame::{Bytes, Frame, Skb};
use crate::global_functions::is_nonzero;
use crate::headers::{ETHERNET, ETHERTYPE, IPV4, IPV6, Udp};
use crate::inherit::{self, Inheriting};
use crate::local_delivery::{self, REINJECTED};
use crate::loops::for_each_port;
use crate::maps::CHANNELS;
use crate::own_packets::OWN;
use crate::translation::{self, translate};
use crate::verdict::Verdict;
use crate::{follow, gateway, marking, packet_sample, remember};

#[inline(always)]
pub fn forward(frame: &TcContext) -> Option<Verdict> {
    let is_plain = frame.fields().vlan_present == 0 && frame.fields().gso_size == 0;
    if is_plain && let Some(verdict) = fast_path::forward(frame) {
        return Some(verdict);
    }
    compiler_barrier();
    if frame.fields().tc_index == REINJECTED {
        frame.set_tc_index(0);
        return None;
    }
    // What this machine sends is forwarded from the clone that `own_packets` makes.
    (!frame.is_looped_back()).then_some(())?;
    let Some(meta) = admit(frame) else {
        return (frame.fields().tc_index == OWN).then_some(Verdict::Drop);
    };
    let (channel, udp) = (meta.copies.channel, meta.udp + meta.link_header - ETHERNET);
    if meta.udp != 0 {
        follow::sample(frame, channel, meta.port, udp);
    }
    let mut ports = meta.candidates;
    if inherits(meta) {
        // The first fragment may show that the others hide no provider.
        let stated = || frame.read::<Udp>(udp)?.stated_length().filter(|_| meta.is_fragment != 0);
        let size = if meta.size == UNREAD { stated().unwrap_or(UNREAD) } else { meta.size };
        frame.read_providers(channel, meta.port, [udp + Udp::LENGTH, size]);
        inherit::decide(ports, ports);
    }
    if meta.size != UNREAD {
        let payload = [udp + Udp::LENGTH, meta.size];
        if ports != 0 {
            let method;
            (ports, method) = classify(frame, channel, payload, ports, meta.prefiltered);
            meta.count(method);
            if inherits(meta) {
                ports = inherit::decide(ports, meta.candidates);
            }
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
    if inherits(meta) {
        inherit::commit();
    }
    if uses_remember() && meta.is_admitted != 0 {
        remember::copy(frame, channel, meta.port, [meta.link_header, IP.get(0)?.length], ports);
    }
    translation::plan(frame, ports);
    if ports == 0 {
        return Some(if meta.deliver_locally != 0 { Verdict::Pass } else { Verdict::Drop });
    }
    frame.log(channel, meta.port, ports);
    meta.count(Counter::Forwarded);
    Some(send(frame, meta, ports).unwrap_or(Verdict::Drop))
}

/// Whether the packet begins a datagram of a channel that inherits.
#[inline(always)]
fn inherits(meta: &PacketMeta) -> bool {
    uses_inheritance()
        && meta.udp != 0
        && CHANNELS.get(meta.copies.channel).is_some_and(|it| inherit::is_on(&it.format))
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

/// Sends a copy to each of `ports`. Unless the original is to be kept, it serves as the last.
#[inline(always)]
fn send(frame: &TcContext, meta: &PacketMeta, mut ports: u64) -> Option<Verdict> {
    let Some(addresses) = prepare_headers(frame, meta) else {
        for_each_port(ports, move |port| meta.copies.count(port, Counter::SendFailed));
        return None;
    };
    compiler_barrier();
    if meta.is_translated != 0 {
        is_nonzero(afsp_send_local(frame.skb.skb, ports));
    }
    compiler_barrier();
    if uses_addresses() {
        let channel = CHANNELS.get(meta.copies.channel)?;
        ports &= !channel.readdressed | channel.plain.get();
    }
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
        for_each_port(cloned, move |port| meta.send(frame, port, &meta.group, Recipient::CHANNEL));
    }
    if deliver_locally {
        meta.mark(frame, false)?;
        translate(frame, meta, meta.port, Recipient::ORIGINAL)?;
        meta.set_destination(frame, &meta.destination)?;
        write_ttl(frame, meta.is_v6 != 0, meta.ttl_word)?;
        return frame.write(0, addresses).map(|()| Verdict::Pass);
    }
    let last = (ports != 0).then(|| lowest_bit(ports))?;
    let ifindex = meta.prepare(frame, last, &meta.group, Recipient::CHANNEL)?;
    meta.copies.count(last, Counter::Sent);
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(ifindex, 0) };
    Some(Verdict::Redirect)
}

/// Sends the copies that go to local addresses: for this machine, and for those of `ports` that
/// have one. A [global function](crate::global_functions).
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_send_local(skb: *mut __sk_buff, ports: u64) -> u32 {
    let Some(meta) = PacketMeta::of_this_cpu() else { return 0 };
    let Some(channel) = CHANNELS.get(meta.copies.channel) else { return 0 };
    let (meta, group) = (&*meta, move |port: usize| &channel.addresses[port].group);
    if meta.local_copies != 0 {
        for_each_port(meta.local_copies, move |port| {
            local_delivery::send(&TcContext::new(skb), meta, port, group(port));
        });
    }
    if uses_addresses() && ports & channel.readdressed != 0 {
        for_each_port(ports & channel.readdressed, move |port| {
            meta.send(&TcContext::new(skb), port, group(port), Recipient::LOCAL_ADDRESS);
        });
    }
    1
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
    if frame.buffer().size() < ETHERNET + 20 {
        frame.pull_data(ETHERNET + 20).ok()?;
    }
    write_ttl(frame, meta.is_v6 != 0, meta.next_ttl_word)?;
    frame.read(0)
}
