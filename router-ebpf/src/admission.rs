//! The first half of the TC path: from a frame's headers to a [`Parcel`].
//!
//! It is a [global function](crate::calls) for each version of IP, so that its stack is given back
//! before the search needs it.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::Port;

use crate::calls::yes;
use crate::copy::{Parcel, UNREAD};
use crate::flow::Flow;
use crate::fragments;
use crate::frame::Skb;
use crate::headers::{ETHERNET, IPV4, IPV6, Ip, Udp};
use crate::packet::{self, Packet, now, subscribers};
use crate::switches::uses_ipv6;
use crate::watched_routers::is_refused;

/// Counts a frame's arrival and describes it, if it belongs to a channel.
#[inline(always)]
pub fn admit(frame: &TcContext) -> Option<&'static mut Parcel> {
    let is_ours = match frame.fields().protocol as u16 {
        IPV4 => afsp_admit(frame.skb.skb),
        IPV6 if uses_ipv6() => afsp_admit6(frame.skb.skb),
        _ => return None,
    };
    yes(is_ours).then_some(())?;
    Parcel::of_this_cpu()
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
    let parcel = Parcel::of_this_cpu()?;
    describe(frame, ip, parcel);
    let (packet, verdict) = match ip.is_fragment {
        true => admit_fragment(frame, ip, port, parcel)?,
        false => admit_datagram(frame, ip, port, parcel)?,
    };
    packet.count_arrival(Counter::ByTc);
    (parcel.replica, parcel.port, parcel.group) =
        (packet.copy(), port.number.into(), packet.channel.group);
    parcel.is_marking = packet.channel.marking.get() as u32;
    if parcel.is_marking != 0 {
        // What the last router sends is then more than it has promised.
        parcel.prefiltered = 0;
    }
    // What a dead daemon has left must not stand in the way of another.
    parcel.keep |= u32::from(verdict == Err(Counter::LeaseExpired));
    parcel.candidates = verdict.inspect_err(|&reason| packet.count(reason)).unwrap_or(0);
    Some(())
}

#[inline(always)]
fn describe(frame: &TcContext, ip: &Ip, parcel: &mut Parcel) {
    parcel.length = match frame.fields().gso_size {
        0 => ip.length,
        payload => ip.header_length() + Udp::LENGTH + payload,
    };
    parcel.udp = if ip.is_first { ETHERNET + ip.header_length() } else { 0 };
    (parcel.is_v6, parcel.is_fragment) = (ip.is_v6.into(), ip.is_fragment.into());
    (parcel.link_header, parcel.destination) = (ip.start, ip.destination);
    (parcel.hop, parcel.next_hop) = (ip.hop, ip.next_hop());
    (parcel.size, parcel.prefiltered, parcel.marked) = (UNREAD, 0, 0);
}

/// The ports that may want a packet, or why none does.
type Verdict = Result<u64, Counter>;

#[inline(always)]
fn admit_fragment<'a>(
    frame: &TcContext,
    ip: &'a Ip,
    port: &'static Port,
    parcel: &mut Parcel,
) -> Option<(Packet<'a>, Verdict)> {
    (!frame.is_of_vlan()).then_some(())?;
    let (number, subscribers) = fragments::route(frame, ip, port, &mut parcel.length)?;
    let packet = Packet::new(ip, port, number)?;
    // Only reassembly can tell whether a socket here wants it.
    parcel.keep = 1;
    let verdict = match ip.is_sound(frame) {
        true => packet
            .admit(subscribers, now(), is_refused(&packet, frame))
            .inspect(|_| packet.count(Counter::Fragment)),
        false => Err(Counter::Malformed),
    };
    Some((packet, verdict))
}

#[inline(always)]
fn admit_datagram<'a>(
    frame: &TcContext,
    ip: &'a Ip,
    port: &'static Port,
    parcel: &mut Parcel,
) -> Option<(Packet<'a>, Verdict)> {
    let udp = Udp::after(ip, frame)?;
    let flow = Flow::of(frame, port, ip, &udp)?;
    let packet = Packet::new(ip, port, flow.channel)?;
    if frame.is_of_vlan() {
        // It comes by again on its VLAN's interface, if there is one.
        packet.count(Counter::OfVlan);
        return None;
    }
    parcel.keep = flow.has_listener().into();
    if flow.has_listener() {
        packet.count(Counter::Local);
    }
    let Some(size) = udp.payload_length(ip).filter(|_| ip.is_sound(frame)) else {
        return Some((packet, Err(Counter::Malformed)));
    };
    parcel.prefiltered = packet.check_sender(frame);
    let is_refused = is_refused(&packet, frame);
    let verdict = packet.admit(subscribers(packet.channel, port), flow.now, is_refused);
    if frame.fields().gso_size == 0 {
        parcel.size = size;
    } else if verdict.is_ok() {
        packet.count(Counter::Batch);
    }
    Some((packet, verdict))
}
