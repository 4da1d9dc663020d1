//! Giving a TC frame the UDP port and the source address that work where a copy of it goes.
//!
//! The work is in [global functions](crate::global_functions).

use aya_ebpf::bindings::{__sk_buff, BPF_F_MARK_MANGLED_0};
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{Address, Channel, PortInfo};
use router_common::{MAX_PORTS, opaque};

use crate::admission::IP;
use crate::copy::{PacketMeta, Recipient, adjust_udp_checksum, difference};
use crate::features::uses_addresses;
use crate::frame::{Bytes, Frame, Skb};
use crate::global_functions::is_nonzero;
use crate::headers::{ETHERNET, Udp};
use crate::local_delivery;
use crate::maps::{CHANNELS, PORTS, SUBNETS};
use crate::rewrite::raised_ttl_word;

/// The ports whose subnets have an IPv4 address in them.
#[inline(always)]
pub fn ports_on_subnet_of(Address([.., address]): Address) -> u64 {
    SUBNETS.get(&Key::new(32, address)).map_or(0, |ports| bytemuck::cast(*ports))
}

/// Completes this CPU's [`PacketMeta`], once `ports` are known to get the packet.
#[inline(always)]
pub fn plan(frame: &TcContext, ports: u64) {
    is_nonzero(afsp_plan_copies(frame.skb.skb, ports));
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_plan_copies(skb: *mut __sk_buff, ports: u64) -> u32 {
    plan_copies(&TcContext::new(skb), ports).is_some().into()
}

#[inline(always)]
fn plan_copies(frame: &TcContext, ports: u64) -> Option<()> {
    let (meta, ip) = (PacketMeta::of_this_cpu()?, IP.get(0)?);
    let channel = CHANNELS.get(meta.copies.channel)?;
    if meta.is_own != 0 {
        frame.set_tc_index(0);
        meta.count(Counter::Own);
        // The kernel has looped it back already, if the sender wants that.
        meta.deliver_locally = 0;
    }
    if channel.raises_ttl(1 << (meta.port & 63), meta.is_own != 0, ip.ttl()) {
        meta.next_ttl_word = raised_ttl_word(meta.ttl_word, ip.is_v6);
    }
    (meta.source, meta.local_copies) = (ip.source.0[3], 0);
    meta.udp_ports = if ip.is_first { frame.read(ip.body).unwrap_or(0) } else { 0 };
    meta.on_subnet = if ip.is_v6 { 0 } else { ports_on_subnet_of(ip.source) };
    let is_own_address = meta.is_own != 0 || meta.source == PORTS.get(meta.port)?.address;
    meta.may_be_local = u64::from(is_own_address) | meta.on_subnet & !(1 << (meta.port & 63));
    local_delivery::choose(frame, ports & channel.may_listen.get());
    let readdressed = if uses_addresses() { channel.readdressed } else { 0 };
    meta.is_translated = meta.on_subnet & ports | meta.local_copies | readdressed;
    Some(())
}

/// Sets the UDP port and the source for a recipient on port `number`.
#[inline(always)]
pub fn translate(frame: &TcContext, meta: &PacketMeta, number: u32, recipient: u32) -> Option<()> {
    (meta.is_translated == 0 || is_nonzero(afsp_translate(frame.skb.skb, number, recipient)))
        .then_some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_translate(skb: *mut __sk_buff, number: u32, recipient: u32) -> u32 {
    rewrite(&TcContext::new(skb), number, recipient).is_some().into()
}

#[inline(always)]
fn rewrite(frame: &TcContext, number: u32, recipient: u32) -> Option<()> {
    let meta = PacketMeta::of_this_cpu()?;
    let channel = CHANNELS.get(meta.copies.channel)?;
    if uses_addresses() && meta.udp != 0 {
        let udp_port = match recipient {
            Recipient::ORIGINAL => meta.udp_port(),
            Recipient::CHANNEL => channel.udp_port,
            _ => channel.addresses[opaque(number.into()) as usize % MAX_PORTS].udp_port,
        };
        set_udp_port(frame, meta.udp, udp_port)?;
    }
    if meta.is_v6 != 0 {
        return Some(());
    }
    let source = new_source(meta, channel, PORTS.get(number)?, recipient);
    if source != meta.source && recipient != Recipient::MACHINE {
        meta.copies.count(number as usize, Counter::SourceReplaced);
    }
    set_source(frame, meta.udp, source)
}

/// A host drops a packet that has its own address as the source.
#[inline(always)]
fn new_source(meta: &PacketMeta, channel: &Channel, port: &PortInfo, recipient: u32) -> u32 {
    let number = opaque(port.number.into()) as usize % MAX_PORTS;
    match recipient {
        _ if port.address == 0 => meta.source,
        Recipient::ORIGINAL => meta.source,
        Recipient::MACHINE if meta.may_be_local | port.checks_source != 0 => port.spare_address,
        _ if meta.on_subnet >> number & 1 == 0 => meta.source,
        // Other routers take a frame with this router's address for one that it has not forwarded,
        // and would miss a loop.
        _ if channel.routed.get() >> number & 1 | channel.ingress[number].watches_routers.get()
            != 0 =>
        {
            port.spare_address
        }
        _ => port.address,
    }
}

#[inline(always)]
fn set_udp_port(frame: &TcContext, udp: u32, to: u16) -> Option<()> {
    let from: u16 = frame.read(udp + Udp::DESTINATION)?;
    if from == to {
        return Some(());
    }
    frame.store((udp + Udp::DESTINATION) as usize, &to, 0).ok()?;
    // The helper leaves a partial checksum as it is, and a zero one.
    let flags = u64::from(BPF_F_MARK_MANGLED_0) | 2;
    frame.l4_csum_replace((udp + Udp::CHECKSUM) as usize, from.into(), to.into(), flags).ok()
}

#[inline(always)]
fn set_source(frame: &TcContext, udp: u32, to: u32) -> Option<()> {
    const ID: u32 = ETHERNET + 4;
    const CHECKSUM: usize = ETHERNET as usize + 10;
    const SOURCE: u32 = ETHERNET + 12;
    let (from, id): (u32, u16) = (frame.read(SOURCE)?, frame.read(ID)?);
    if from == to {
        return Some(());
    }
    // Senders that come to share a source may count their datagrams in step, and reassembly would
    // mix their fragments. This undoes itself when the source is put back.
    let hash = |address: u32| (u64::from(address).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16;
    let new_id = id ^ hash(from) ^ hash(to);
    frame.write(ID, new_id)?;
    frame.write(SOURCE, to)?;
    let change = difference(&mut [from, id.into()], &mut [to, new_id.into()]);
    frame.l3_csum_replace(CHECKSUM, 0, change, 0).ok()?;
    adjust_udp_checksum(frame, udp, difference(&mut [from], &mut [to]))
}
