//! The first half of the TC path: from a frame's headers to a [`PacketMeta`].
//!
//! It is a [global function](crate::global_functions) for each version of IP, so that its stack is
//! freed before the search needs it.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::PortInfo;

use crate::copy::{PacketMeta, UNREAD};
use crate::features::uses_ipv6;
use crate::flow::Flow;
use crate::fragments;
use crate::frame::Skb;
use crate::global_functions::is_nonzero;
use crate::headers::{ETHERNET, IPV4, IPV6, Ip, Udp};
use crate::packet::{self, Packet, now, subscribers};
use crate::watched_routers::is_refused;

/// Counts a frame's arrival and describes it, if it belongs to a channel.
#[inline(always)]
pub fn admit(frame: &TcContext) -> Option<&'static mut PacketMeta> {
    let is_of_channel = match frame.fields().protocol as u16 {
        IPV4 => afsp_admit(frame.skb.skb),
        IPV6 if uses_ipv6() => afsp_admit6(frame.skb.skb),
        _ => return None,
    };
    is_nonzero(is_of_channel).then_some(())?;
    PacketMeta::of_this_cpu()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_admit(skb: *mut __sk_buff) -> u32 {
    admit_ip::<IPV4>(&TcContext::new(skb)).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_admit6(skb: *mut __sk_buff) -> u32 {
    admit_ip::<IPV6>(&TcContext::new(skb)).is_some().into()
}

#[inline(always)]
fn admit_ip<const PROTOCOL: u16>(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex)?;
    let ip = &match PROTOCOL {
        IPV6 => Ip::v6(frame, port.link_header)?,
        _ => Ip::v4(frame, port.link_header)?,
    };
    let meta = PacketMeta::of_this_cpu()?;
    describe(frame, ip, meta);
    let (packet, admission) = match ip.is_fragment {
        true => admit_fragment(frame, ip, port, meta)?,
        false => admit_datagram(frame, ip, port, meta)?,
    };
    packet.count_arrival(Counter::ByTc);
    (meta.copies, meta.port, meta.group) =
        (packet.copy_counter(), port.number.into(), packet.channel.group);
    meta.is_marking = packet.channel.marking.get() as u32;
    if meta.is_marking != 0 {
        // While marking, the previous router sends unwanted packets too.
        meta.prefiltered = 0;
    }
    // With the lease expired, pass the packet on: another daemon may be forwarding.
    meta.deliver_locally |= u32::from(admission == Err(Counter::LeaseExpired));
    meta.candidates = admission.inspect_err(|&reason| packet.count(reason)).unwrap_or(0);
    Some(())
}

#[inline(always)]
fn describe(frame: &TcContext, ip: &Ip, meta: &mut PacketMeta) {
    meta.length = match frame.fields().gso_size {
        0 => ip.length,
        payload => ip.header_length() + Udp::LENGTH + payload,
    };
    meta.udp = if ip.is_first { ETHERNET + ip.header_length() } else { 0 };
    (meta.is_v6, meta.is_fragment) = (ip.is_v6.into(), ip.is_fragment.into());
    (meta.link_header, meta.destination) = (ip.start, ip.destination);
    (meta.ttl_word, meta.next_ttl_word) = (ip.ttl_word, ip.next_ttl_word());
    (meta.size, meta.prefiltered, meta.marked) = (UNREAD, 0, 0);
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
            .admit(subscribers, now(), is_refused(&packet, frame))
            .inspect(|_| packet.count(Counter::Fragment)),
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
    let flow = Flow::of(frame, port, ip, &udp)?;
    let packet = Packet::new(ip, port, flow.channel)?;
    if frame.is_of_vlan() {
        // It arrives again on its VLAN's interface, if there is one.
        packet.count(Counter::OfVlan);
        return None;
    }
    meta.deliver_locally = flow.has_listener().into();
    if flow.has_listener() {
        packet.count(Counter::Local);
    }
    let Some(size) = udp.payload_length(ip).filter(|_| ip.is_valid(frame)) else {
        return Some((packet, Err(Counter::Malformed)));
    };
    meta.prefiltered = packet.check_sender(frame);
    let is_refused = is_refused(&packet, frame);
    let admission = packet.admit(subscribers(packet.channel, port), flow.now, is_refused);
    if frame.fields().gso_size == 0 {
        meta.size = size;
    } else if admission.is_ok() {
        packet.count(Counter::Batch);
    }
    Some((packet, admission))
}
