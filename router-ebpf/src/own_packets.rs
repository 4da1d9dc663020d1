//! Forwarding what this machine's own applications send.
//!
//! A clone of each such frame is put on the input queue of the interface that it leaves by. So
//! [`crate::tc`] treats it like that of any host on the link.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{Address, PortInfo, mac_word};
use router_common::opaque;

use crate::features::uses_ipv6;
use crate::frame::{Buffer, Frame, Skb};
use crate::headers::{IPV4, IPV6, Ip, Udp, group, source_mac};
use crate::packet::{self, PortCounters, channel_at};

/// The `tc_index` of such a clone.
pub const OWN: u32 = 0xaf5e;

const AF_INET: u32 = 2;
const AF_INET6: u32 = 10;

/// It runs within the program that forwards, so it must use no per-CPU state but the counters.
#[inline(always)]
pub fn loop_back(frame: &TcContext) -> Option<()> {
    (frame.fields().ingress_ifindex == 0).then_some(())?;
    // The daemon sends the fragments of forwarded packets from a packet socket.
    matches!(socket_family(frame)?, AF_INET | AF_INET6).then_some(())?;
    let port = packet::port(frame.fields().ifindex).filter(|_| !frame.is_of_vlan())?;
    // The stack writes all headers in the first buffer.
    let bytes = &frame.buffer();
    let channel = match frame.fields().protocol as u16 {
        IPV4 => channel(bytes, port, &Ip::v4(bytes, port.link_header)?),
        IPV6 if uses_ipv6() => channel(bytes, port, &Ip::v6(bytes, port.link_header)?),
        _ => None,
    }?;
    // The flow cache knows a clone by this address.
    (source_mac(bytes, port.link_header) == mac_word(port.mac)).then_some(())?;

    let index = frame.fields().tc_index;
    frame.set_tc_index(OWN);
    let outcome = frame.clone_redirect(port.ifindex, BPF_F_INGRESS.into());
    frame.set_tc_index(index);
    if outcome.is_err() {
        PortCounters::of(channel, port.number.into())?.count(Counter::Backlog);
    }
    Some(())
}

#[inline(always)]
fn socket_family(frame: &TcContext) -> Option<u32> {
    // SAFETY: the context is the kernel's, and TC programs may read these fields.
    unsafe { frame.fields().__bindgen_anon_2.sk.as_ref().map(|socket| socket.family) }
}

/// For a later fragment, it is any channel at the address.
#[inline(always)]
fn channel(frame: &Buffer, port: &PortInfo, ip: &Ip) -> Option<u32> {
    // A first fragment of no channel is needed too, or the others would be forwarded.
    let udp_port = if ip.is_fragment { 0 } else { Udp::after(ip, frame)?.destination() };
    // Else the compiler joins the middle words into one store, at an odd place on the stack.
    let to = Address(group(ip.destination, ip.is_v6).0.map(|word| opaque(word.into()) as u32));
    channel_at(to, udp_port, port).map(|(number, _)| number)
}
