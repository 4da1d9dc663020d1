//! Finding the channel of a fragment. Only the first of a datagram has its UDP port.

use core::ops::ControlFlow;

use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::btf_map;
use router_common::MAX_CHANNELS;
use router_common::maps::{Address, PortInfo};

use crate::frame::Frame;
use crate::headers::{Ip, Udp, group};
use crate::loops::repeat;
use crate::maps::CHANNELS;
use crate::packet::{channel_at, now, subscribers};

/// Short, so that a sender does not reuse an id while it is remembered.
const TIMEOUT_NS: u64 = 100_000_000;

#[btf_map]
static FRAGMENTS: LruHashMap<FragmentKey, FirstFragment, 4096> = LruHashMap::new();

/// What the fragments of one datagram share (RFC 791, RFC 8200).
#[repr(C)]
struct FragmentKey {
    source: Address,
    destination: Address,
    id: u32,
}

/// What later fragments need to know of the first.
#[repr(C)]
pub struct FirstFragment {
    until: u64,
    /// The channel's number, or `u64::MAX`.
    channel: u64,
    /// Its own length. No sender makes a later fragment longer.
    length: u64,
    /// How this machine's own stack gets it, as [`PacketMeta`](crate::copy::PacketMeta) has that.
    pub local_copies: u64,
    pub deliver_locally: u64,
}

/// What is remembered of a fragment's first.
#[inline(always)]
pub fn first_of(ip: &Ip) -> Option<&'static mut FirstFragment> {
    let key = FragmentKey { source: ip.source, destination: ip.destination, id: ip.id };
    // SAFETY: the caller uses it at once.
    let first = unsafe { &mut *FRAGMENTS.get_ptr_mut(&key)? };
    (first.until >= now()).then_some(first)
}

/// The number of a fragment's channel, and its [`subscribers`]. If its first fragment has not been
/// seen, that is the first channel at its address, with the subscribers of them all.
///
/// `longest` is raised to the length of the datagram's longest fragment.
#[inline(always)]
pub fn find_channel(
    frame: &impl Frame,
    ip: &Ip,
    ingress_port: &PortInfo,
    longest: &mut u32,
) -> Option<(u32, Option<u64>)> {
    let group = group(ip.destination, ip.is_v6);
    let (first, _) = channel_at(group, 0, ingress_port)?;
    let key = FragmentKey { source: ip.source, destination: ip.destination, id: ip.id };
    let channel = if ip.is_first {
        let udp_port = Some(Udp::after(ip, frame)?.destination()).filter(|&port| port != 0);
        let found = udp_port.and_then(|udp_port| channel_at(group, udp_port, ingress_port));
        let channel = found.map_or(u64::MAX, |(number, _)| number.into());
        // If this fails, later fragments are treated as if the first had not been seen.
        let first_fragment = FirstFragment {
            until: now() + TIMEOUT_NS,
            channel,
            length: ip.length.into(),
            local_copies: 0,
            deliver_locally: 1,
        };
        let _ = FRAGMENTS.insert(&key, first_fragment, 0);
        channel
    } else {
        // SAFETY: the value is read at once.
        match unsafe { FRAGMENTS.get(&key) } {
            Some(known) if known.until >= now() => {
                *longest = ip.length.max(known.length as u32);
                known.channel
            }
            _ => {
                *longest = ip.length.max(ingress_port.mtu);
                return Some((first, subscribers_of_group(first, ingress_port)));
            }
        }
    };
    let number = u32::try_from(channel).ok()?;
    Some((number, subscribers(CHANNELS.get(number)?, ingress_port)))
}

/// The subscribers of channel `first` and of every other at its address.
#[inline(always)]
fn subscribers_of_group(first: u32, ingress_port: &PortInfo) -> Option<u64> {
    let (mut number, mut on_tree, mut ports) = (u64::from(first), 0, 0);
    repeat(MAX_CHANNELS as u32, |_| {
        let Some(channel) = CHANNELS.get(number as u32) else { return ControlFlow::Break(()) };
        on_tree |= channel.active.get();
        ports |= subscribers(channel, ingress_port).unwrap_or(0);
        // The last channel's 0 wraps to a number that no channel has.
        number = channel.next.get().wrapping_sub(1);
        ControlFlow::Continue(())
    });
    (on_tree >> (ingress_port.number & 63) & 1 != 0).then_some(ports)
}
