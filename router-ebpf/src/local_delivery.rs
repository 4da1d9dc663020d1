//! Giving this machine's own sockets what is sent to the interface that they listen on.
//!
//! A socket that is bound to any address hears every interface. So the stack gets a packet once for
//! each UDP port: as it arrived, or else as a copy on one outgoing interface.
//!
//! The work is in [global functions](crate::global_functions).

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{Address, Channel, LocalAddress};
use router_common::{MAX_PORTS, opaque};

use crate::admission::IP;
use crate::copy::{PacketMeta, Recipient};
use crate::fragments;
use crate::frame::Skb;
use crate::global_functions::is_nonzero;
use crate::headers::{group, is_group};
use crate::listeners::{self, Listener};
use crate::loops::for_each_port;
use crate::maps::{CHANNELS, PORTS};

/// The `tc_index` of a clone that has been reinjected for the kernel's own stack.
pub const REINJECTED: u32 = 0xaf5d;

/// In place of a port's number: the destination that the packet arrived with.
const AS_IT_CAME: u32 = MAX_PORTS as u32;

/// Sets [`PacketMeta::local_copies`] to some of `ports`, and may clear
/// [`PacketMeta::deliver_locally`].
#[inline(always)]
pub fn choose(frame: &TcContext, ports: u64) {
    let Some(meta) = PacketMeta::of_this_cpu() else { return };
    if ports != 0 {
        let skb = frame.skb.skb;
        if meta.udp != 0 && is_nonzero(afsp_judge_arrival(skb)) {
            for_each_port(ports, move |port| _ = is_nonzero(afsp_choose_copy(skb, port as u32)));
        }
        if meta.is_fragment != 0 {
            is_nonzero(afsp_share_choice(ports));
        }
    }
    if meta.is_fragment == 0 && meta.listener != 0 && meta.deliver_locally != 0 {
        meta.count(Counter::Local);
    }
}

#[inline(always)]
fn address_on(channel: &Channel, port: u32) -> &LocalAddress {
    &channel.addresses[opaque(port.into()) as usize % MAX_PORTS]
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_judge_arrival(skb: *mut __sk_buff) -> u32 {
    judge_arrival(skb).is_some().into()
}

/// Works out whether the stack has the packet without any copy.
#[inline(always)]
fn judge_arrival(skb: *mut __sk_buff) -> Option<()> {
    let meta = PacketMeta::of_this_cpu()?;
    if meta.is_fragment != 0 {
        meta.listener = opaque(afsp_find_listener(skb, AS_IT_CAME).into()) as u32;
    }
    let (channel, port) = (CHANNELS.get(meta.copies.channel)?, PORTS.get(meta.port)?);
    let (arrival, is_v6) = (1 << (meta.port & 63), meta.is_v6 != 0);
    let may_lack_route = !is_v6 && port.checks_source != 0 && meta.on_subnet & arrival == 0;

    let is_joined = channel.may_listen.get() & arrival != 0
        && address_on(channel, meta.port).group.words() == group(meta.destination, is_v6).words();
    let is_heard = meta.listener != 0 && (is_joined || !is_v6 && !is_group(meta.destination));
    let is_accepted = is_heard && (is_v6 || meta.may_be_local == 0) && !may_lack_route;
    meta.is_delivered = (meta.is_own != 0 || is_accepted).into();
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_choose_copy(skb: *mut __sk_buff, port: u32) -> u32 {
    choose_copy(skb, port).is_some().into()
}

#[inline(always)]
fn choose_copy(skb: *mut __sk_buff, port: u32) -> Option<()> {
    let meta = PacketMeta::of_this_cpu()?;
    let (channel, bit) = (CHANNELS.get(meta.copies.channel)?, 1 << (port & 63));
    let address = address_on(channel, port);
    let is_like_original = address.udp_port == meta.udp_port();
    if meta.local_copies & address.same_udp_port != 0 || is_like_original && meta.is_delivered != 0
    {
        return None;
    }
    // The lookup misses a socket that is bound to another interface than that of arrival.
    (channel.listening.get() & bit != 0 || is_nonzero(afsp_find_listener(skb, port)))
        .then_some(())?;
    meta.local_copies |= bit;
    if is_like_original && meta.listener != Listener::Bound as u32 {
        meta.deliver_locally = 0;
    }
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_find_listener(skb: *mut __sk_buff, port: u32) -> u32 {
    find_listener(&TcContext::new(skb), port).unwrap_or(Listener::None) as u32
}

#[inline(always)]
fn find_listener(frame: &TcContext, port: u32) -> Option<Listener> {
    let (meta, ip) = (PacketMeta::of_this_cpu()?, IP.get(0)?);
    let (mut to, mut udp_ports) = (ip.destination, meta.udp_ports);
    if port != AS_IT_CAME {
        let address = address_on(CHANNELS.get(meta.copies.channel)?, port);
        to = address.group;
        if !ip.is_v6 && !is_group(to) {
            to = Address([0, 0, 0, PORTS.get(port)?.broadcast]);
        }
        udp_ports = bytemuck::cast([bytemuck::cast::<_, [u16; 2]>(udp_ports)[0], address.udp_port]);
    }
    Some(listeners::find(frame.as_ptr(), [ip.source, to], udp_ports, ip.is_v6))
}

/// Only a first fragment has the UDP port, and the others must go the same way.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_share_choice(ports: u64) -> u32 {
    share_choice(ports).is_some().into()
}

#[inline(always)]
fn share_choice(ports: u64) -> Option<()> {
    let (meta, ip) = (PacketMeta::of_this_cpu()?, IP.get(0)?);
    match fragments::first_of(ip) {
        Some(first) if ip.is_first => {
            first.local_copies = meta.local_copies;
            first.deliver_locally = meta.deliver_locally.into();
        }
        Some(first) => {
            meta.local_copies = first.local_copies;
            meta.deliver_locally = first.deliver_locally as u32;
        }
        // It has overtaken its first. Reassembly discards a fragment that it has already.
        None => meta.local_copies = ports & CHANNELS.get(meta.copies.channel)?.listening.get(),
    }
    Some(())
}

/// Puts a copy on a port's input queue.
#[inline(always)]
pub fn send(frame: &TcContext, meta: &PacketMeta, port: usize, group: &Address) {
    let Some(ifindex) = meta.prepare(frame, port, group, Recipient::MACHINE) else { return };
    frame.set_tc_index(REINJECTED);
    let outcome = frame.clone_redirect(ifindex, BPF_F_INGRESS.into());
    frame.set_tc_index(0);
    if outcome.is_err() {
        meta.copies.count(port, Counter::Backlog);
    } else if meta.is_fragment == 0 {
        meta.copies.count(port, Counter::Local);
    }
}
