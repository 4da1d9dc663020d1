//! Filter-only mode: something else forwards, and this drops what the outgoing port does not want.

use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::Port;

use crate::classify::classify;
use crate::flow::Flow;
use crate::follow;
use crate::frame::Skb;
use crate::headers::{IPV4, IPV6, Ip, Udp};
use crate::maps::STATUS;
use crate::packet::{self, Packet, is_leased, now};
use crate::switches::uses_ipv6;

/// AFSP's UDP port.
const SIGNALLING: u16 = 3455;

/// Gives `Some` only if it is sure that a frame is unwanted.
#[inline(always)]
pub fn refuse(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex)?;
    match frame.fields().protocol as u16 {
        IPV4 => refuse_ip(frame, port, &Ip::v4(frame, port.link_header)?),
        IPV6 => refuse_ip(frame, port, &Ip::plain_v6(frame, port.link_header)?),
        _ => None,
    }
}

#[inline(always)]
fn refuse_ip(frame: &TcContext, port: &'static Port, ip: &Ip) -> Option<()> {
    let udp = Udp::after(ip, frame).filter(|_| ip.is_first && !frame.is_of_vlan())?;
    if udp.destination() == SIGNALLING {
        // Neighbours that met across a bridge would take it for a plain link, and not tell it all.
        return packet::port(frame.fields().ingress_ifindex).and(is_leased(now()).then_some(()));
    }
    let flow = Flow::of(frame, port, ip, &udp)?;
    let packet = Packet::new(ip, port, flow.channel)?;
    let (channel, port) = (packet.channel, 1 << (port.number & 63));

    let is_known = channel.active.get() & channel.interested.get() & port != 0
        && STATUS.get(0)?.open.get() == 0;
    let (ports, method) = match udp.payload_length(ip) {
        _ if !is_known || !is_leased(flow.now) => (port, Counter::Unsure),
        _ if ip.is_fragment => (port, Counter::Fragment),
        _ if frame.fields().gso_size != 0 => (port, Counter::Batch),
        None => (port, Counter::Unsure),
        Some(size) => classify(frame, packet.number, [ip.payload(), size], port, 0),
    };
    packet.count(method);
    if ports == 0 {
        packet.count(Counter::Filtered);
        return Some(());
    }
    packet.copy().count(packet.port.number.into(), Counter::Sent);
    None
}

/// Samples what arrives, for `[[follow]]`.
#[inline(always)]
pub fn watch(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex).filter(|_| !frame.is_of_vlan())?;
    match frame.fields().protocol as u16 {
        IPV4 => watch_ip(frame, port, &Ip::v4(frame, port.link_header)?),
        IPV6 if uses_ipv6() => watch_ip(frame, port, &Ip::v6(frame, port.link_header)?),
        _ => None,
    }
}

#[inline(always)]
fn watch_ip(frame: &TcContext, port: &'static Port, ip: &Ip) -> Option<()> {
    let udp = Udp::after(ip, frame).filter(|_| ip.is_first)?;
    follow::sample(frame, Flow::of(frame, port, ip, &udp)?.channel, port.number.into(), ip.body);
    Some(())
}
