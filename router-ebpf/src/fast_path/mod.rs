//! The common case, for both XDP and TC: a sound UDP datagram of a [plain](Flow::is_plain) flow, in
//! the first buffer of an Ethernet frame.
//!
//! `None` leaves the frame to [`crate::tc`], and so must come before any change or count.

mod tc;
mod xdp;

use core::hint::cold_path;

use router_common::counters::Counter;
use router_common::maps::Channel;

pub use self::xdp::finish_copy;
use crate::classify::{Searchable, classify};
use crate::features::{uses_gateways, uses_ipv6, uses_remember};
use crate::flow::{Flow, Resolve};
use crate::follow::{self, Scannable};
use crate::frame::Bytes;
use crate::headers::{ETHERNET, ETHERTYPE, IPV4, IPV6, Ip, Udp};
use crate::inherit::{self, Inheriting};
use crate::packet::{CopyCounter, PortCounters};
use crate::packet_sample::{self, SampleSource};
use crate::remember::{self, Arriving};
use crate::verdict::Verdict;

/// A frame that its program can redirect.
pub trait Redirect:
    Resolve + Searchable + Scannable + Inheriting + SampleSource + Arriving
{
    /// The counter of the packets that the program handles.
    const PROGRAM: Counter;

    /// The index of the interface that it has arrived on.
    fn ifindex(&self) -> u32;

    /// Whether [`Self::redirect`] is correct, whichever of `candidates` turn out to want it.
    fn can_redirect(&self, datagram: &Datagram, candidates: u64) -> bool;

    /// Sends it to `ports`, of which there is at least one, and counts the copies.
    fn redirect(&self, datagram: &Datagram, ports: u64) -> Option<Verdict>;

    /// Logs the decision. The macro makes a closure, and whatever that borrows has to live on the
    /// stack.
    fn log(&self, channel: u32, from: u32, ports: u64);
}

pub struct Datagram {
    pub flow: &'static Flow,
    pub channel: &'static Channel,
    /// The offset and the size of its payload.
    pub payload: [u32; 2],
    /// The length of the IP packet.
    pub length: u32,
    /// As [`Udp::has_partial_checksum`].
    pub has_partial_checksum: bool,
}

impl Datagram {
    #[inline(always)]
    fn read(frame: &impl Redirect, is_v6: bool) -> Option<Self> {
        let headers = &frame.headers();
        let udp: Udp = headers.read(Ip::plain_body(is_v6))?;
        let ip = &Ip::assume_plain(headers, is_v6)?;
        let size = udp.payload_length(ip).filter(|_| ip.is_valid(headers))?;
        let has_partial_checksum = udp.has_partial_checksum(ip);
        let (flow, channel) = Flow::of(frame, headers, frame.ifindex(), ip)?;
        Some(Self {
            flow,
            channel,
            payload: [ip.payload(), size],
            length: ip.length,
            has_partial_checksum,
        })
    }

    #[inline(always)]
    pub fn is_v6(&self) -> bool {
        self.payload[0] != Ip::plain_body(false) + Udp::LENGTH
    }

    #[inline(always)]
    pub fn copy_counter(&self) -> CopyCounter {
        CopyCounter { channel: self.flow.channel(), bytes: self.length }
    }
}

#[inline(always)]
pub fn forward<F: Redirect>(frame: &F) -> Option<Verdict> {
    let ethertype = frame.headers().read(ETHERTYPE)?;
    let is_to_many = frame.headers().read::<u8>(0)? & 1 != 0;
    let datagram = &match ethertype {
        IPV4 if is_to_many => Datagram::read(frame, false)?,
        IPV6 if is_to_many && uses_ipv6() => Datagram::read(frame, true)?,
        _ => return None,
    };
    let &Datagram { flow, channel, payload, length, .. } = datagram;
    (flow.is_plain != 0).then_some(())?;
    let (number, port) = (flow.channel(), flow.port.into());
    follow::sample(frame, number, port, payload[0] - Udp::LENGTH);
    if inherit::is_on(&channel.format) {
        frame.read_providers(number, port, payload);
    }

    let counters = PortCounters::of(number, port)?;
    counters.prefetch();
    let candidates = channel.interested.get() & flow.allowed;
    let (mut ports, outcome) = if candidates == 0 {
        cold_path();
        let subscribers = channel.subscribers(1 << (port & 63));
        (0, channel.admit(subscribers, true, flow.is_refused != 0, flow.ttl()).err()?)
    } else {
        let has_gateway = uses_gateways() && candidates & channel.gateways.get() != 0;
        (!has_gateway && frame.can_redirect(datagram, candidates)).then_some(())?;
        classify(frame, number, payload, candidates, flow.prefiltered)
    };
    if inherit::is_on(&channel.format) {
        ports = inherit::decide(ports, candidates);
    }
    frame.log(number, port, ports);
    if uses_remember() && (candidates != 0 || outcome == Counter::NoSubscriber) {
        remember::copy(frame, number, port, [ETHERNET, length], ports);
    }

    let verdict = if ports != 0 {
        let verdict = frame.redirect(datagram, ports)?;
        counters.count(Counter::Forwarded);
        verdict
    } else {
        if candidates != 0 {
            counters.count(Counter::Unwanted);
        }
        Verdict::Drop
    };
    if inherit::is_on(&channel.format) {
        inherit::commit();
    }
    counters.count_arrival(F::PROGRAM, length);
    counters.count(outcome);
    packet_sample::sample(frame, number, port, payload, ports);
    Some(verdict)
}
