//! Filter-only and host mode: dropping what a port does not want.

use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{LOCAL, MARK, PacketSample, PortInfo};

use crate::classify::classify;
use crate::features::uses_ipv6;
use crate::flow::Flow;
use crate::frame::{Bytes, Skb};
use crate::headers::{IPV4, IPV6, Ip, Udp};
use crate::maps::PORTS;
use crate::packet::{self, Packet, is_leased, now};
use crate::{follow, marking, packet_sample};

/// AFSP's UDP port, and its group.
const SIGNALLING: u32 = 3455;
const ALL_ROUTERS: u32 = u32::from_be_bytes([224, 0, 0, 254]);

/// Returns `Some` only if a frame is certainly unwanted on its egress link.
#[inline(always)]
pub fn filter_egress(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex)?;
    // Keep AFSP from crossing the bridge. Neighbours that met across it would take it for a plain
    // link, and not send it all their requests.
    let from = frame.fields().ingress_ifindex;
    if from != 0 && is_signalling(frame, port.link_header) == Some(true) {
        return packet::port(from).and(is_leased(now()).then_some(()));
    }
    let sample_port = u32::from(PacketSample::EGRESS | u16::from(port.number));
    filter(frame, port, port, sample_port)
}

/// Returns `Some` only if an arriving frame is certainly unwanted by this machine's applications.
#[inline(always)]
pub fn filter_local(frame: &TcContext) -> Option<()> {
    (!frame.is_looped_back()).then_some(())?;
    let port = packet::port(frame.fields().ifindex)?;
    filter(frame, port, PORTS.get(LOCAL.into())?, port.number.into())
}

/// Whether it is an AFSP message to a router. Those have no options and a TTL of 1.
#[inline(always)]
fn is_signalling(frame: &TcContext, start: u32) -> Option<bool> {
    let word = |at: u32| frame.read(start + at).map(u32::from_be);
    let (udp, is_to_router) = match frame.fields().protocol as u16 {
        IPV4 if word(8)? >> 16 == 0x0111 && word(0)? >> 24 == 0x45 && word(4)? & 0x3fff == 0 => {
            (20, word(16)? == ALL_ROUTERS || word(16)? >> 28 < 0xe)
        }
        IPV6 if word(4)? & 0xffff == 0x1101 => {
            (40, word(24)? >> 24 != 0xff || word(24)? >> 16 == 0xff02)
        }
        _ => return None,
    };
    Some(is_to_router && word(udp)? & 0xffff == SIGNALLING)
}

/// Tests a frame on `link` against the filter of `port`. `Some` means drop.
#[inline(always)]
fn filter(
    frame: &TcContext,
    link: &PortInfo,
    port: &'static PortInfo,
    sample_port: u32,
) -> Option<()> {
    match frame.fields().protocol as u16 {
        IPV4 => filter_ip(frame, link, port, sample_port, &Ip::v4(frame, link.link_header)?),
        IPV6 => filter_ip(frame, link, port, sample_port, &Ip::plain_v6(frame, link.link_header)?),
        _ => None,
    }
}

#[inline(always)]
fn filter_ip(
    frame: &TcContext,
    link: &PortInfo,
    port: &'static PortInfo,
    sample_port: u32,
    ip: &Ip,
) -> Option<()> {
    let udp = Udp::after(ip, frame).filter(|_| ip.is_first && !frame.is_of_vlan())?;
    let (flow, _) = Flow::of(frame, frame, link.ifindex, ip)?;
    let packet = Packet::new(ip, port, flow.channel_number()?)?;
    let (channel, bit) = (packet.channel, 1 << (port.number & 63));
    let count_copy = |outcome| packet.copy_counter().count(port.number.into(), outcome);

    let is_known = channel.filtered_ports() & bit != 0 && is_leased(flow.now);
    let size = udp.payload_length(ip);
    let (wanted, method) = match size {
        _ if !is_known => (bit, Counter::Unsure),
        _ if ip.is_fragment => (bit, Counter::Fragment),
        _ if frame.fields().gso_size != 0 => (bit, Counter::Batch),
        None => (bit, Counter::Unsure),
        Some(_) if channel.interested.get() & bit == 0 => (0, Counter::Searched),
        Some(size) => classify(frame, packet.number, [ip.payload(), size], bit, 0),
    };
    packet.counters.count(method);
    packet_sample::sample(
        frame,
        packet.number,
        sample_port,
        [ip.payload(), size.unwrap_or(0)],
        wanted,
    );
    if channel.marking.get() != 0 {
        let is_marked = marking::dscp(frame, ip.start, ip.is_v6) == MARK.into();
        if method == Counter::Searched {
            packet.counters.count(Counter::class(wanted != 0, is_marked));
        }
        if (wanted == 0 || is_marked)
            && marking::set_dscp(frame, ip.start, ip.is_v6.into(), MARK.into()).is_some()
        {
            count_copy(Counter::Marked);
        }
    } else if wanted == 0 {
        count_copy(Counter::Filtered);
        return Some(());
    }
    count_copy(Counter::Sent);
    None
}

/// Samples what arrives, for `[[follow]]`.
#[inline(always)]
pub fn sample_ingress(frame: &TcContext) -> Option<()> {
    let port = packet::port(frame.fields().ifindex).filter(|_| !frame.is_of_vlan())?;
    match frame.fields().protocol as u16 {
        IPV4 => sample_ip(frame, port, &Ip::v4(frame, port.link_header)?),
        IPV6 if uses_ipv6() => sample_ip(frame, port, &Ip::v6(frame, port.link_header)?),
        _ => None,
    }
}

#[inline(always)]
fn sample_ip(frame: &TcContext, port: &'static PortInfo, ip: &Ip) -> Option<()> {
    ip.is_first.then_some(())?;
    let (flow, _) = Flow::of(frame, frame, port.ifindex, ip)?;
    follow::sample(frame, flow.channel_number()?, port.number.into(), ip.body);
    Some(())
}
