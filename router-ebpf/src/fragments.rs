//! Finding the channel of a fragment. Only the first of a datagram has its UDP port.

use core::ops::ControlFlow;

use router_common::MAX_CHANNELS;
use router_common::maps::Port;

use crate::headers::Ipv4;
use crate::loops::repeat;
use crate::maps::{CHANNELS, FRAGMENTS};
use crate::packet::{now, subscribers};

/// Short, so that a sender does not reuse an id while it is remembered.
const MEMORY_NS: u64 = 100_000_000;

/// What the fragments of one datagram share (RFC 791).
#[repr(C)]
pub struct Identity {
    source: u32,
    group: u32,
    id: u32,
}

/// What a first fragment showed.
#[repr(C)]
pub struct Membership {
    until: u64,
    /// The channel's number, or `u64::MAX`.
    channel: u64,
}

/// What is known of a later fragment.
pub enum Origin {
    Channel(u32),
    /// It belongs to no channel.
    Foreign,
    /// Its first fragment has not been seen.
    Unknown,
}

#[inline(always)]
fn identity(ip: &Ipv4) -> Identity {
    Identity { source: ip.source, group: ip.group, id: ip.id().into() }
}

/// Notes the channel of a first fragment. Should that fail, the others count as unknown.
#[inline(always)]
pub fn remember(ip: &Ipv4, channel: Option<u32>) {
    let channel = channel.map_or(u64::MAX, u64::from);
    let _ = FRAGMENTS.insert(identity(ip), Membership { until: now() + MEMORY_NS, channel }, 0);
}

#[inline(always)]
pub fn recall(ip: &Ipv4) -> Origin {
    // SAFETY: the value is read at once.
    match unsafe { FRAGMENTS.get(identity(ip)) } {
        Some(known) if known.until >= now() => {
            u32::try_from(known.channel).map_or(Origin::Foreign, Origin::Channel)
        }
        _ => Origin::Unknown,
    }
}

/// The subscribers of channel `first` and of every other at its address.
#[inline(always)]
pub fn subscribers_of_group(first: u32, arrival: &Port) -> Option<u64> {
    let (mut number, mut on_tree, mut ports) = (u64::from(first), 0, 0);
    repeat(MAX_CHANNELS as u32, |_| {
        let Some(channel) = CHANNELS.get(number as u32) else { return ControlFlow::Break(()) };
        on_tree |= channel.active.get();
        ports |= subscribers(channel, arrival).unwrap_or(0);
        // The last channel's 0 wraps to a number that no channel has.
        number = channel.next.get().wrapping_sub(1);
        ControlFlow::Continue(())
    });
    (on_tree >> (arrival.number & 63) & 1 != 0).then_some(ports)
}
