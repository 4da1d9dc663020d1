//! The first half of the TC path: from a frame's headers to a [`PacketMeta`].
//!
//! Reading the IP header, finding the flow and admitting the packet are
//! [global functions](crate::global_functions), so that each frees its stack before the next needs it.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{Address, PortInfo};
use router_common::opaque;

use crate::copy::{PacketMeta, UNREAD};
use crate::features::{uses_ipv6, uses_remember};
use crate::flow::Flow;
use crate::fragments;
use crate::frame::Skb;
use crate::global_functions::is_nonzero;
use crate::headers::{ETHERNET, IPV4, IPV6, Ip, Udp};
use crate::maps::PORTS;
use crate::own_packets::OWN;
use crate::packet::{self, Packet, now, subscribers};
use crate::rewrite::next_ttl_word;

#[btf_map]
pub static IP: PerCpuArray<Ip, 1> = PerCpuArray::new();

/// Counts a frame's arrival and describes it, if it belongs to a channel.
#[inline(always)]
pub fn admit(frame: &TcContext) -> Option<&'static mut PacketMeta> {
    let is_udp_to_many = match frame.fields().protocol as u16 {
        IPV4 => afsp_read_ipv4(frame.skb.skb),
        IPV6 if uses_ipv6() => afsp_read_ipv6(frame.skb.skb),
        _ => return None,
    };
    is_nonzero(is_udp_to_many).then_some(())?;
    let is_of_channel = match IP.get(0)?.is_fragment {
        true => afsp_admit_fragment(frame.skb.skb),
        false if is_nonzero(afsp_find_flow(frame.skb.skb)) => afsp_admit_datagram(frame.skb.skb),
        false => return None,
    };
    is_nonzero(is_of_channel).then_some(())?;
    PacketMeta::of_this_cpu()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_read_ipv4(skb: *mut __sk_buff) -> u32 {
    read_ip::<IPV4>(&TcContext::new(skb)).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_read_ipv6(skb: *mut __sk_buff) -> u32 {
    read_ip::<IPV6>(&TcContext::new(skb)).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_find_flow(skb: *mut __sk_buff) -> u32 {
    find_flow(&TcContext::new(skb)).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_admit_fragment(skb: *mut __sk_buff) -> u32 {
    admit_ip::<true>(&TcContext::new(skb)).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_admit_datagram(skb: *mut __sk_buff) -> u32 {
    admit_ip::<false>(&TcContext::new(skb)).is_some().into()
}

#[inline(always)]
fn read_ip<const PROTOCOL: u16>(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex)?;
    let ip = match PROTOCOL {
        IPV6 => Ip::v6(frame, port.link_header)?,
        _ => Ip::v4(frame, port.link_header)?,
    };
    PacketMeta::of_this_cpu()?.port = port.number.into();
    // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
    unsafe { *IP.get_ptr_mut(0)? = ip };
    Some(())
}

#[inline(always)]
fn find_flow(frame: &TcContext) -> Option<()> {
    let (flow, _) = Flow::of(frame, frame, frame.fields().ifindex, IP.get(0)?)?;
    let meta = PacketMeta::of_this_cpu()?;
    (meta.copies.channel, meta.now) = (flow.channel_number()?, flow.now);
    (meta.listener, meta.deliver_locally) = (flow.listener.into(), (flow.listener != 0).into());
    Some(())
}

#[inline(always)]
fn admit_ip<const IS_FRAGMENT: bool>(frame: &TcContext) -> Option<()> {
    let (ip, meta) = (IP.get(0)?, PacketMeta::of_this_cpu()?);
    let port = PORTS.get(meta.port)?;
    describe(frame, ip, meta);
    let (packet, admission) = match IS_FRAGMENT {
        true => admit_fragment(frame, ip, port, meta)?,
        false => admit_datagram(frame, ip, port, meta)?,
    };
    packet.counters.count_arrival(Counter::ByTc, ip.length);
    (meta.copies, meta.group) = (packet.copy_counter(), packet.channel.group);
    meta.is_marking = packet.channel.marking.get() as u32;
    if meta.is_marking != 0 {
        // While marking, the previous router sends unwanted packets too.
        meta.prefiltered = 0;
    }
    // With the lease expired, pass the packet on: another daemon may be forwarding.
    meta.deliver_locally |= u32::from(admission == Err(Counter::LeaseExpired));
    if uses_remember() {
        meta.is_admitted = matches!(admission, Ok(_) | Err(Counter::NoSubscriber)).into();
    }
    meta.candidates = admission.inspect_err(|&reason| packet.counters.count(reason)).unwrap_or(0);
    Some(())
}

#[inline(always)]
fn describe(frame: &TcContext, ip: &Ip, meta: &mut PacketMeta) {
    meta.length = match frame.fields().gso_size {
        0 => ip.length,
        payload => ip.header_length() + Udp::LENGTH + payload,
    };
    meta.udp = if ip.is_first { ETHERNET + ip.header_length() } else { 0 };
    meta.is_own = (frame.fields().tc_index == OWN).into();
    (meta.is_v6, meta.is_fragment) = (ip.is_v6.into(), ip.is_fragment.into());
    // Copied whole, from one map to another, it would be a call of `memmove`.
    let Address([a, b, c, d]) = ip.destination;
    (meta.link_header, meta.destination) = (ip.start, Address([a, b, c, d]));
    (meta.ttl_word, meta.next_ttl_word) = (ip.ttl_word, next_ttl_word(ip.ttl_word, ip.is_v6));
    // Two plain zeros would be one of `memset`.
    (meta.size, meta.prefiltered, meta.marked) = (UNREAD, 0, opaque(0));
}

/// The ports that may want a packet, or why none does.
type Admission = Result<u64, Counter>;

#[inline(always)]
fn admit_fragment<'a>(
    frame: &TcContext,
    ip: &'a Ip,
    port: &'static PortInfo,
    meta: &mut PacketMeta,
) -> Option<(Packet<'a>, Admission)> {
    (!frame.is_of_vlan()).then_some(())?;
    let (number, subscribers) = fragments::find_channel(frame, ip, port, &mut meta.length)?;
    let packet = Packet::new(ip, port, number)?;
    // Only reassembly can tell whether a socket here wants it.
    meta.deliver_locally = 1;
    let admission = match ip.is_valid(frame) {
        true => packet
            .admit(subscribers, now(), packet.sender(frame).is_refused(), meta.is_own != 0)
            .inspect(|_| packet.counters.count(Counter::Fragment)),
        false => Err(Counter::Malformed),
    };
    Some((packet, admission))
}

#[inline(always)]
fn admit_datagram<'a>(
    frame: &TcContext,
    ip: &'a Ip,
    port: &'static PortInfo,
    meta: &mut PacketMeta,
) -> Option<(Packet<'a>, Admission)> {
    let udp = Udp::after(ip, frame)?;
    let packet = Packet::new(ip, port, meta.copies.channel)?;
    if frame.is_of_vlan() {
        // It arrives again on its VLAN's interface, if there is one.
        packet.counters.count(Counter::OfVlan);
        return None;
    }
    let Some(size) = udp.payload_length(ip).filter(|_| ip.is_valid(frame)) else {
        return Some((packet, Err(Counter::Malformed)));
    };
    let sender = packet.sender(frame);
    meta.prefiltered = sender.check();
    let is_refused = sender.is_refused();
    let admission =
        packet.admit(subscribers(packet.channel, port), meta.now, is_refused, meta.is_own != 0);
    if frame.fields().gso_size == 0 {
        meta.size = size;
    } else if admission.is_ok() {
        packet.counters.count(Counter::Batch);
    }
    Some((packet, admission))
}
