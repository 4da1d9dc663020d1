//! The fast path. Until it has changed or counted anything, `None` leaves the frame to TC.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action::XDP_REDIRECT};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::counters::Counter;
use router_common::lowest_bit;

use crate::Fate;
use crate::classify::{UdpPayload, classify};
use crate::flow::Flow;
use crate::frame::{Frame, write};
use crate::headers::{Ipv4, SOURCE_MAC, TTL, Udp};
use crate::loops::for_each_port;
use crate::maps::{MISSING_SETS, PORT_SETS, PORTS, STATUS};
use crate::packet::{self, Packet, subscribers};

/// The source address of a broadcast until [`address_copy`] has seen it.
const UNADDRESSED: [u8; 6] = [0; 6];

#[inline(always)]
pub fn forward(frame: &XdpContext) -> Option<Fate> {
    let ip = Ipv4::multicast_udp(frame).filter(|ip| !ip.is_fragment())?;
    let udp = Udp::after(&ip, frame)?;
    let flow = Flow::of(frame, frame.ingress_ifindex() as u32, &ip, &udp)?;
    let packet = Packet::new(&ip, PORTS.get(flow.port.into())?, flow.channel)?;
    let size = udp.payload_length(&ip)?;
    if !ip.is_sound(frame) || flow.has_listener() {
        return None;
    }

    let candidates = match packet.admit(subscribers(packet.channel, packet.port), flow.now) {
        Ok(candidates) => candidates,
        Err(reason) => {
            packet.check_sender(frame);
            packet.count_arrival(Counter::ByXdp);
            packet.count(reason);
            return Some(Fate::Drop);
        }
    };
    if !can_serve(frame, &packet, &udp, size, candidates) {
        return None;
    }

    let (ports, method) = classify(frame, &packet, size, candidates);
    debug!(
        frame,
        "xdp: channel {} from port {} to ports {:x}", packet.number, packet.port.number, ports
    );
    let fate = if ports == 0 {
        packet.count(Counter::Unwanted);
        Fate::Drop
    } else {
        redirect(frame, &packet, ports)?;
        count_copies(&packet, ports);
        Fate::Redirect
    };
    packet.count_arrival(Counter::ByXdp);
    packet.count(method);
    Some(fate)
}

/// Whether XDP is correct for this packet, whichever of `candidates` turn out to want it.
#[inline(always)]
fn can_serve(frame: &XdpContext, packet: &Packet, udp: &Udp, size: u32, candidates: u64) -> bool {
    let direct = if !udp.is_unfinished(packet.ip) {
        packet.port.direct
    } else if packet.channel.format.is_one_record(&UdpPayload::new(frame, packet.ip, size)) {
        packet.port.direct_unfinished
    } else {
        // It may be several datagrams awaiting segmentation, which only TC can tell.
        0
    };
    candidates & !direct == 0 && packet.ip.length() <= packet.port.direct_mtu
}

#[inline(always)]
fn redirect(frame: &XdpContext, packet: &Packet, ports: u64) -> Option<()> {
    let (action, source) = if ports & (ports - 1) == 0 {
        let port = PORTS.get(lowest_bit(ports) as u32)?;
        // SAFETY: the helper takes no pointers.
        (unsafe { bpf_redirect(port.ifindex, 0) } as u32, port.mac)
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
        (devmap.redirect(0, BPF_F_BROADCAST.into()).ok()?, UNADDRESSED)
    };
    (action == XDP_REDIRECT).then_some(())?;
    write(frame, 0, [packet.ip.group_mac(), source])?;
    write(frame, TTL, packet.ip.hop.next())
}

#[inline(always)]
fn count_copies(packet: &Packet, ports: u64) {
    packet.count(Counter::Forwarded);
    let copy = packet.copy();
    copy.count(lowest_bit(ports), Counter::Sent);
    let others = ports & ports.wrapping_sub(1);
    if others != 0 {
        for_each_port(others, move |port| copy.count(port, Counter::Sent));
    }
}

/// Gives one copy of a broadcast the address of the interface that it leaves by.
#[inline(always)]
pub fn address_copy(frame: &XdpContext) -> Option<()> {
    // SAFETY: the context is the kernel's, and a devmap program may read this field.
    let port = packet::port(unsafe { (*frame.ctx).egress_ifindex })?;
    if frame.read::<[u8; 6]>(SOURCE_MAC)? != UNADDRESSED {
        STATUS.get(0)?.shared_copies.set(1);
    }
    write(frame, SOURCE_MAC, port.mac)
}
