//! Rewriting a TC frame for one egress port, and sending it there.
//!
//! The work is in [global functions](crate::global_functions).

use aya_ebpf::bindings::{__sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::generated::{bpf_csum_diff, bpf_skb_load_bytes};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::TcContext;
use router_common::counters::Counter;
use router_common::maps::{Address, MARK, OversizeHeader, PortInfo};

use crate::frame::{Bytes, Frame};
use crate::global_functions::{is_nonzero, non_null};
use crate::headers::{ETHERNET, Udp, destination_mac};
use crate::maps::{OVERSIZE, PORTS};
use crate::marking::set_dscp;
use crate::packet::CopyCounter;
use crate::rewrite::ttl_word_offset;
use crate::translation::translate;

/// [`PacketMeta::size`] of a payload that cannot be classified.
pub const UNREAD: u32 = u32::MAX;

/// Who a copy is for. They are numbers, to be arguments of global functions.
pub struct Recipient;

impl Recipient {
    /// A port's link, at the channel's own UDP port.
    pub const CHANNEL: u32 = 0;
    /// A port's link, at its local address.
    pub const LOCAL_ADDRESS: u32 = 1;
    /// This machine's sockets on a port, likewise.
    pub const MACHINE: u32 = 2;
    /// This machine's sockets, as the packet came.
    pub const ORIGINAL: u32 = 3;
}

#[btf_map]
static PACKET_META: PerCpuArray<PacketMeta, 1> = PerCpuArray::new();

/// Metadata of the packet that TC is forwarding. It is too large for the stack.
#[repr(C)]
pub struct PacketMeta {
    /// The ports that may want it.
    pub candidates: u64,
    /// The ports for which the previous router has already filtered.
    pub prefiltered: u64,
    /// The ports whose copies are marked.
    pub marked: u64,
    /// The time, as its flow has it.
    pub now: u64,
    /// The ports whose subnets have its IPv4 source in them.
    pub on_subnet: u64,
    /// The ports on which this machine's own stack gets a copy.
    pub local_copies: u64,
    /// Other than 0 if its IPv4 source may be an address of this machine.
    pub may_be_local: u64,
    /// Other than 0 if a copy may need another source or UDP port.
    pub is_translated: u64,
    pub copies: CopyCounter,
    /// The channel's address.
    pub group: Address,
    /// The destination that it arrived with.
    pub destination: Address,
    /// The port of arrival.
    pub port: u32,
    /// The bytes that came before its IP header.
    pub link_header: u32,
    /// The length of each IP packet, after any segmentation. A fragment has that of its datagram's
    /// longest, so that all go through the daemon if any does: Linux gives up reassembly once 64
    /// other fragments have come between two.
    pub length: u32,
    /// The offset of the UDP header in an Ethernet frame, or 0 in a fragment that lacks it.
    pub udp: u32,
    /// The size of the payload, or [`UNREAD`].
    pub size: u32,
    /// The word that has the TTL, as it came and as it leaves.
    pub ttl_word: u32,
    pub next_ttl_word: u32,
    /// The DSCP that it came with, if `marked` has any port.
    pub dscp: u32,
    /// The IPv4 source and both UDP ports that it came with, as they are in memory.
    pub source: u32,
    pub udp_ports: u32,
    /// The [`Listener`](crate::listeners::Listener) at its destination.
    pub listener: u32,
    /// The rest are 0 or 1. This one says that the kernel's own stack gets the packet as it came.
    pub deliver_locally: u32,
    /// Whether a socket at its UDP port needs no copy.
    pub is_delivered: u32,
    /// Whether this machine has sent it.
    pub is_own: u32,
    /// Whether it would be forwarded if anyone wanted it. Set only for `remember`.
    pub is_admitted: u32,
    pub is_marking: u32,
    pub is_v6: u32,
    pub is_fragment: u32,
}

impl PacketMeta {
    #[inline(always)]
    pub fn of_this_cpu() -> Option<&'static mut Self> {
        // SAFETY: the element is this CPU's. A copy that comes back to this router is queued first.
        Some(unsafe { &mut *PACKET_META.get_ptr_mut(0)? })
    }

    /// Counts on the port of arrival.
    #[inline(always)]
    pub fn count(&self, counter: Counter) {
        self.copies.count(self.port as usize, counter);
    }

    /// The destination port that it came with, in network byte order.
    #[inline(always)]
    pub fn udp_port(&self) -> u16 {
        bytemuck::cast::<_, [u16; 2]>(self.udp_ports)[1]
    }

    /// Rewrites the frame for `port` and `group`. Returns the ifindex if it can be sent there.
    #[inline(always)]
    pub fn prepare(
        &self,
        frame: &TcContext,
        port: usize,
        group: &Address,
        recipient: u32,
    ) -> Option<u32> {
        let ifindex = afsp_prepare(frame.skb.skb, self, port as u32, group, recipient);
        is_nonzero(ifindex).then_some(ifindex)
    }

    /// Sends a copy, and keeps the frame.
    #[inline(always)]
    pub fn send(&self, frame: &TcContext, port: usize, group: &Address, recipient: u32) {
        match self
            .prepare(frame, port, group, recipient)
            .map(|ifindex| frame.clone_redirect(ifindex, 0))
        {
            Some(Ok(())) => self.copies.count(port, Counter::Sent),
            Some(Err(_)) => self.copies.count(port, Counter::SendFailed),
            None => {}
        }
    }

    /// Marks the frame, or restores its own DSCP.
    #[inline(always)]
    pub fn mark(&self, frame: &TcContext, is_marked: bool) -> Option<()> {
        let dscp = if is_marked { MARK.into() } else { self.dscp };
        if self.marked == 0 { Some(()) } else { set_dscp(frame, ETHERNET, self.is_v6, dscp) }
    }

    /// Sets the IP destination, and updates the checksums.
    #[inline(always)]
    pub fn set_destination(&self, frame: &TcContext, to: &Address) -> Option<()> {
        let is_unchanged = match self.is_v6 != 0 {
            true => frame.read(ETHERNET + 24) == Some(*to),
            false => frame.read(ETHERNET + 16) == Some(to.0[3]),
        };
        (is_unchanged || is_nonzero(afsp_rewrite_destination(frame.skb.skb, self, to)))
            .then_some(())
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_prepare(
    skb: *mut __sk_buff,
    meta: *const PacketMeta,
    number: u32,
    group: *const Address,
    recipient: u32,
) -> u32 {
    // SAFETY: the callers pass references.
    let (Some(meta), Some(group)) = (unsafe { non_null(meta) }, unsafe { non_null(group) }) else {
        return 0;
    };
    let Some(port) = PORTS.get(number) else { return 0 };
    let (frame, is_v6) = (&TcContext::new(skb), meta.is_v6 != 0);
    let count = |counter| meta.copies.count(number as usize, counter);
    if translate(frame, meta, number, recipient).is_none() {
        count(Counter::SendFailed);
        return 0;
    }
    let to =
        if !is_v6 && group.0[3] == u32::MAX { Address([0, 0, 0, port.broadcast]) } else { *group };
    let addresses = [destination_mac(to, is_v6), bytemuck::cast(port.mac)];
    let is_marked = meta.marked >> (number & 63) & 1 != 0;
    let ready = meta.mark(frame, is_marked).and_then(|()| meta.set_destination(frame, &to));
    if ready.and_then(|()| frame.write(0, addresses)).is_none() {
        count(Counter::SendFailed);
        return 0;
    }
    if recipient == Recipient::MACHINE {
        return port.ifindex;
    }
    if is_marked {
        count(Counter::Marked);
    }
    if meta.length <= port.mtu {
        return port.ifindex;
    } else if !is_nonzero(afsp_queue_oversize(skb, meta, number)) {
        count(Counter::SendFailed);
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_rewrite_destination(
    skb: *mut __sk_buff,
    meta: *const PacketMeta,
    to: *const Address,
) -> u32 {
    // SAFETY: the callers pass references.
    let both = unsafe { non_null(meta).zip(non_null(to)) };
    both.and_then(|(meta, to)| rewrite_destination(&TcContext::new(skb), meta, *to))
        .is_some()
        .into()
}

#[inline(always)]
fn rewrite_destination(frame: &TcContext, meta: &PacketMeta, mut to: Address) -> Option<()> {
    if meta.is_v6 == 0 {
        return rewrite_ipv4_destination(frame, meta.udp, to.0[3]);
    }
    let mut from: Address = frame.read(ETHERNET + 24)?;
    frame.store(ETHERNET as usize + 24, &to, BPF_F_RECOMPUTE_CSUM.into()).ok()?;
    adjust_udp_checksum(frame, meta.udp, difference(&mut from.0, &mut to.0))
}

/// Writes an [`Ip::ttl_word`](crate::headers::Ip::ttl_word).
#[inline(always)]
pub fn write_ttl(frame: &TcContext, is_v6: bool, ttl_word: u32) -> Option<()> {
    // An IPv4 header sums to the same before and after, so a sum of the whole packet stays right.
    match is_v6 {
        true => {
            frame.store(ttl_word_offset(true) as usize, &ttl_word, BPF_F_RECOMPUTE_CSUM.into()).ok()
        }
        false => frame.write(ttl_word_offset(false), ttl_word),
    }
}

/// `udp` is as in [`PacketMeta::udp`].
#[inline(always)]
pub fn rewrite_ipv4_destination(frame: &TcContext, udp: u32, to: u32) -> Option<()> {
    let from: u32 = frame.read(ETHERNET + 16)?;
    frame.write(ETHERNET + 16, to)?;
    frame.l3_csum_replace(ETHERNET as usize + 10, from.into(), to.into(), 4).ok()?;
    adjust_udp_checksum(frame, udp, difference(&mut [from], &mut [to]))
}

#[inline(always)]
pub fn adjust_udp_checksum(frame: &TcContext, udp: u32, change: u64) -> Option<()> {
    if udp != 0 {
        // The helper handles a partial checksum, and leaves a zero one as it is.
        let flags = BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0;
        frame.l4_csum_replace((udp + Udp::CHECKSUM) as usize, 0, change, flags.into()).ok()?;
    }
    Some(())
}

/// The change to a checksum when `from` is replaced by `to`.
#[inline(always)]
pub fn difference<const N: usize>(from: &mut [u32; N], to: &mut [u32; N]) -> u64 {
    let size = size_of::<[u32; N]>() as u32;
    // SAFETY: both have the stated size.
    unsafe { bpf_csum_diff(from.as_mut_ptr(), size, to.as_mut_ptr(), size, 0) as u64 }
}

/// Queues the frame for the daemon, which fragments, sends and counts it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_queue_oversize(
    skb: *mut __sk_buff,
    meta: *const PacketMeta,
    number: u32,
) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some((meta, port)) = unsafe { non_null(meta) }.zip(PORTS.get(number)) else { return 0 };
    // SAFETY: the context is the kernel's.
    let (length, segment) = unsafe { ((*skb).len, (*skb).gso_size) };
    // A ring buffer reserves only constant sizes.
    let done = match length {
        ..=1536 => queue_oversize::<1536>(skb, meta, port, [length, segment]),
        1537..=9216 => queue_oversize::<9216>(skb, meta, port, [length, segment]),
        _ => queue_oversize::<65_592>(skb, meta, port, [length, segment]),
    };
    done.is_some().into()
}

#[repr(C)]
struct OversizeFrame<const N: usize>(OversizeHeader, [u8; N]);

#[inline(always)]
fn queue_oversize<const N: usize>(
    skb: *mut __sk_buff,
    meta: &PacketMeta,
    port: &PortInfo,
    [length, segment]: [u32; 2],
) -> Option<()> {
    let length = router_common::opaque(u64::from(length).wrapping_sub(1));
    (length < N as u64).then_some(())?;
    let mut entry = OVERSIZE.reserve_untyped::<OversizeFrame<N>>(0)?;
    // SAFETY: the entry holds the header and `length + 1` bytes.
    let status = unsafe {
        (*entry.as_mut_ptr()).0 = OversizeHeader {
            channel: meta.copies.channel,
            port: port.number.into(),
            ifindex: port.ifindex,
            mtu: port.mtu,
            length: meta.copies.bytes,
            udp: if meta.is_fragment != 0 { 0 } else { meta.udp - ETHERNET },
            segment,
        };
        bpf_skb_load_bytes(
            skb.cast(),
            0,
            (&raw mut (*entry.as_mut_ptr()).1).cast(),
            length as u32 + 1,
        )
    };
    if status == 0 {
        entry.submit(0)
    } else {
        entry.discard(0)
    }
    (status == 0).then_some(())
}
