//! The XDP fast path. `None` leaves the frame to TC, and so must come before any change or count.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action::XDP_REDIRECT};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::lowest_bit;

use crate::classify::{UdpPayload, classify};
use crate::features::uses_ipv6;
use crate::flow::Flow;
use crate::frame::Frame;
use crate::headers::{
    ETHERNET, ETHERTYPE, IPV4, IPV6, Ip, SOURCE_MAC, Udp, destination_mac, ttl_word_offset,
};
use crate::loops::for_each_port;
use crate::maps::{ALL_PORTS, MISSING_SETS, PORT_SETS, PORTS, STATUS};
use crate::packet::{self, Packet, subscribers};
use crate::verdict::Verdict;
use crate::watched_routers::is_refused;
use crate::{follow, packet_sample};

/// The source address of a frame in a devmap until [`set_source_mac`] has seen it.
const NO_SOURCE_MAC: [u8; 6] = [0; 6];

#[inline(always)]
pub fn forward(frame: &XdpContext) -> Option<Verdict> {
    match frame.read(ETHERTYPE)? {
        IPV4 => forward_ip(frame, &Ip::v4(frame, ETHERNET)?),
        IPV6 if uses_ipv6() => forward_ip(frame, &Ip::plain_v6(frame, ETHERNET)?),
        _ => None,
    }
}

#[inline(always)]
fn forward_ip(frame: &XdpContext, ip: &Ip) -> Option<Verdict> {
    let udp = Udp::after(ip, frame).filter(|_| !ip.is_fragment)?;
    let port = packet::port(frame.ingress_ifindex() as u32)?;
    let flow = Flow::of(frame, port, ip, &udp)?;
    let packet = Packet::new(ip, port, flow.channel)?;
    let size = udp.payload_length(ip)?;
    // The copies of a broadcast are all alike, so none of them could be marked.
    let is_marking = packet.channel.marking.get() != 0;
    if !ip.is_valid(frame) || flow.has_listener() || !flow.is_to_own_group() || is_marking {
        return None;
    }
    let sample_packet = |ports| {
        packet_sample::sample(
            frame,
            packet.number,
            port.number.into(),
            [ip.payload(), size],
            ports,
        );
    };

    follow::sample(frame, packet.number, port.number.into(), ip.body);
    let prefiltered = packet.check_sender(frame);
    let is_refused = is_refused(&packet, frame);
    let subscribers = subscribers(packet.channel, packet.port);
    let candidates = match packet.admit(subscribers, flow.now, is_refused) {
        Ok(candidates) => candidates,
        Err(Counter::LeaseExpired) => return None,
        Err(reason) => {
            packet.count_arrival(Counter::ByXdp);
            packet.count(reason);
            sample_packet(0);
            return Some(Verdict::Drop);
        }
    };
    if !can_redirect(frame, &packet, &udp, size, candidates) {
        return None;
    }

    let (ports, method) =
        classify(frame, packet.number, [ip.payload(), size], candidates, prefiltered);
    log(frame, packet.number, packet.port.number, ports);
    let verdict = if ports == 0 {
        packet.count(Counter::Unwanted);
        Verdict::Drop
    } else {
        redirect(frame, &packet, ports)?;
        count_copies(&packet, ports);
        Verdict::Redirect
    };
    packet.count_arrival(Counter::ByXdp);
    packet.count(method);
    sample_packet(ports);
    Some(verdict)
}

/// The macro makes a closure, and whatever that borrows has to live on the stack.
#[inline(always)]
fn log(frame: &XdpContext, channel: u32, from: u8, ports: u64) {
    debug!(frame, "xdp: channel {} from port {} to ports {:x}", channel, from, ports);
}

/// Whether XDP is correct for this packet, whichever of `candidates` turn out to want it.
#[inline(always)]
fn can_redirect(
    frame: &XdpContext,
    packet: &Packet,
    udp: &Udp,
    size: u32,
    candidates: u64,
) -> bool {
    let direct = if !udp.has_partial_checksum(packet.ip) {
        packet.port.direct
    } else if packet.channel.format.is_one_record(&UdpPayload::new(
        frame,
        packet.ip.payload(),
        size,
    )) {
        packet.port.direct_partial_checksum
    } else {
        // It may be several datagrams awaiting segmentation, which only TC can tell.
        0
    };
    candidates & (!direct | packet.channel.gateways.get()) == 0
        && packet.ip.length <= packet.port.direct_mtu
}

#[inline(always)]
fn redirect(frame: &XdpContext, packet: &Packet, ports: u64) -> Option<()> {
    let is_single = ports & (ports - 1) == 0;
    let (action, source) = if is_single && packet.port.generic != 0 {
        let port = PORTS.get(lowest_bit(ports) as u32)?;
        // SAFETY: the helper takes no pointers.
        (unsafe { bpf_redirect(port.ifindex, 0) } as u32, port.mac)
    } else if is_single {
        // Native XDP queues a poll's frames by interface, and runs the first one's devmap program
        // on them all. So this frame must bring the same program as a broadcast does.
        (ALL_PORTS.redirect(lowest_bit(ports) as u32, 0).ok()?, NO_SOURCE_MAC)
    } else {
        if packet.port.generic != 0 && STATUS.get(0)?.shared_copies.get() != 0 {
            return None;
        }
        // SAFETY: the kernel frees a replaced inner map only after running programs have ended.
        let Some(devmap) = (unsafe { PORT_SETS.get(&ports) }) else {
            // A full queue is no loss: the next such packet asks again.
            let _ = MISSING_SETS.output(ports, 0);
            return None;
        };
        (devmap.redirect(0, BPF_F_BROADCAST.into()).ok()?, NO_SOURCE_MAC)
    };
    (action == XDP_REDIRECT).then_some(())?;
    let ip = packet.ip;
    frame.write(0, [destination_mac(ip.destination, ip.is_v6), bytemuck::cast(source)])?;
    frame.write(ttl_word_offset(ip.is_v6), ip.next_ttl_word())
}

#[inline(always)]
fn count_copies(packet: &Packet, ports: u64) {
    packet.count(Counter::Forwarded);
    let copy = packet.copy_counter();
    copy.count(lowest_bit(ports), Counter::Sent);
    let others = ports & ports.wrapping_sub(1);
    if others != 0 {
        for_each_port(others, move |port| copy.count(port, Counter::Sent));
    }
}

/// Sets the source MAC address of a frame in a devmap to that of its egress interface.
#[inline(always)]
pub fn set_source_mac(frame: &XdpContext) -> Option<()> {
    // SAFETY: the context is the kernel's, and a devmap program may read this field.
    let port = packet::port(unsafe { (*frame.ctx).egress_ifindex })?;
    if frame.read::<[u8; 6]>(SOURCE_MAC)? != NO_SOURCE_MAC {
        STATUS.get(0)?.shared_copies.set(1);
    }
    frame.write(SOURCE_MAC, port.mac)
}
