//! The complete path: it takes any packet of a channel. `None` is traffic of no channel.

use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::lowest_bit;

use crate::Fate;
use crate::classify::classify;
use crate::flow::Flow;
use crate::fragments::{self, Origin};
use crate::frame::Frame;
use crate::headers::{Hop, Ipv4, TTL, Udp};
use crate::loops::for_each_port;
use crate::maps::PORTS;
use crate::packet::{self, Packet, channel_at, channel_of, now, subscribers};

#[inline(always)]
pub fn forward(frame: &TcContext) -> Option<Fate> {
    // SAFETY: the context is the kernel's.
    let skb = unsafe { &*frame.skb.skb };
    // A frame of a VLAN comes by again on that VLAN's interface. Id 0 gives only a priority.
    let (ifindex, is_of_vlan) = (skb.ifindex, skb.vlan_present != 0 && skb.vlan_tci & 0xfff != 0);
    let ip = Ipv4::multicast_udp(frame).filter(|_| !is_of_vlan)?;

    let (packet, verdict, keep);
    if ip.is_fragment() {
        let (number, certain) = channel_of_fragment(frame, &ip)?;
        let port = packet::port(ifindex)?;
        packet = Packet::new(&ip, port, number)?;
        let subscribers = match certain {
            true => subscribers(packet.channel, port),
            false => fragments::subscribers_of_group(number, port),
        };
        verdict = judge_fragment(frame, &packet, subscribers);
        // Only reassembly can tell whether a socket here wants it.
        keep = true;
    } else {
        let udp = Udp::after(&ip, frame)?;
        let flow = Flow::of(frame, ifindex, &ip, &udp)?;
        packet = Packet::new(&ip, PORTS.get(flow.port.into())?, flow.channel)?;
        verdict = judge(frame, &packet, &udp, flow.now);
        keep = flow.has_listener();
        if keep {
            packet.count(Counter::Local);
        }
    }

    packet.count_arrival(Counter::ByTc);
    match verdict {
        Ok(ports) => {
            debug!(frame, "tc: from port {} to ports {:x}", packet.port.number, ports);
            packet.count(Counter::Forwarded);
            send(frame, &packet, ports, keep)
        }
        Err(reason) => {
            packet.count(reason);
            Some(if keep { Fate::Pass } else { Fate::Drop })
        }
    }
}

/// The channel's number, and whether it is certain or merely the first at the fragment's group.
#[inline(always)]
fn channel_of_fragment(frame: &TcContext, ip: &Ipv4) -> Option<(u32, bool)> {
    let first = channel_at(ip.group, 0)?;
    if ip.is_first() {
        let number = channel_of(ip, &Udp::after(ip, frame)?);
        fragments::remember(ip, number);
        return Some((number?, true));
    }
    match fragments::recall(ip) {
        Origin::Channel(number) => Some((number, true)),
        Origin::Foreign => None,
        Origin::Unknown => Some((first, false)),
    }
}

#[inline(always)]
fn judge_fragment(
    frame: &TcContext,
    packet: &Packet,
    subscribers: Option<u64>,
) -> Result<u64, Counter> {
    packet.ip.is_sound(frame).then_some(()).ok_or(Counter::Malformed)?;
    packet.admit(subscribers, now()).inspect(|_| packet.count(Counter::Fragment))
}

/// The ports that get a whole datagram, or why none does.
#[inline(always)]
fn judge(frame: &TcContext, packet: &Packet, udp: &Udp, now: u64) -> Result<u64, Counter> {
    let size = udp.payload_length(packet.ip).filter(|_| packet.ip.is_sound(frame));
    let size = size.ok_or(Counter::Malformed)?;
    let candidates =
        packet.admit(subscribers(packet.channel, packet.port), now).inspect_err(|_| {
            packet.check_sender(frame);
        })?;
    let (ports, method) = match segment_size(frame) {
        0 => classify(frame, packet, size, candidates),
        _ => (candidates, Counter::Batch),
    };
    packet.count(method);
    if ports == 0 { Err(Counter::Unwanted) } else { Ok(ports) }
}

/// The payload of each datagram if the frame stands for several, or 0.
#[inline(always)]
fn segment_size(frame: &TcContext) -> u32 {
    // SAFETY: the context is the kernel's.
    unsafe { (*frame.skb.skb).gso_size }
}

/// Sends a copy to each of `ports`. Unless the original is to be kept, it serves as the last.
#[inline(always)]
fn send(frame: &TcContext, packet: &Packet, ports: u64, keep: bool) -> Option<Fate> {
    let addresses: [u32; 3] = frame.read(0)?;
    let length = match segment_size(frame) {
        0 => packet.ip.length(),
        payload => packet.ip.header_length() + Udp::LENGTH + payload,
    };
    let (copy, group) = (packet.copy(), packet.ip.group_mac());
    let stamped = stamp(frame, packet.ip.hop.next());
    // Gives the interface once the frame is ready to leave by it.
    let address = move |number: usize| {
        let port = PORTS.get(number as u32)?;
        if length > port.mtu {
            copy.count(number, Counter::TooBig);
        } else if !stamped || frame.store(0, &[group, port.mac], 0).is_err() {
            copy.count(number, Counter::SendFailed);
        } else {
            return Some(port.ifindex);
        }
        None
    };

    let cloned = if keep { ports } else { ports & ports.wrapping_sub(1) };
    if cloned != 0 {
        for_each_port(cloned, move |number| {
            match address(number).map(|ifindex| frame.clone_redirect(ifindex, 0)) {
                Some(Ok(())) => copy.count(number, Counter::Sent),
                Some(Err(_)) => copy.count(number, Counter::SendFailed),
                None => {}
            }
        });
    }
    if !keep && let Some(ifindex) = address(lowest_bit(ports)) {
        copy.count(lowest_bit(ports), Counter::Sent);
        // SAFETY: the helper takes no pointers.
        unsafe { bpf_redirect(ifindex, 0) };
        return Some(Fate::Redirect);
    }
    let restored = keep && stamp(frame, packet.ip.hop) && frame.store(0, &addresses, 0).is_ok();
    Some(if restored { Fate::Pass } else { Fate::Drop })
}

/// The header sums to the same before and after, so a checksum of the whole frame stays right.
#[inline(always)]
fn stamp(frame: &TcContext, hop: Hop) -> bool {
    frame.store(TTL as usize, &hop, 0).is_ok()
}
