//! A packet of a channel: finding its port and channel, admitting it, and counting it.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use router_common::counters::{Counter, Counters};
use router_common::maps::{
    Advertiser, Channel, Destination, IngressState, PORT_HINT_SLOTS, PortInfo,
};
use router_common::{MAX_PORTS, Word};

use crate::frame::Frame;
use crate::headers::{Ip, source_mac};
use crate::maps::{
    ADVERTISERS, CHANNELS, COUNTERS, DESTINATIONS, INTERFACES, PORT_HINTS, PORTS, STATUS,
};

/// A packet that belongs to a channel.
pub struct Packet<'a> {
    pub ip: &'a Ip,
    pub port: &'static PortInfo,
    pub channel: &'static Channel,
    pub number: u32,
    counters: *mut Counters,
}

/// The port that is interface `ifindex`.
#[inline(always)]
pub fn port(ifindex: u32) -> Option<&'static PortInfo> {
    let hinted = PORTS.get(*PORT_HINTS.get(ifindex % PORT_HINT_SLOTS as u32)?)?;
    if hinted.ifindex == ifindex {
        return Some(hinted);
    }
    // SAFETY: the value is copied at once.
    PORTS.get(*unsafe { INTERFACES.get(ifindex) }?)
}

/// The number of the channel that a packet on `port` goes to, and whether it goes to that channel's
/// own group. UDP port 0 finds the first channel at the address.
#[inline(always)]
pub fn channel_at(ip: &Ip, udp_port: u16, port: &PortInfo) -> Option<(u32, bool)> {
    let mut key = Destination { address: ip.group(), udp_port, gateway: 0 };
    // SAFETY: the value is copied at once.
    if let Some(&number) = unsafe { DESTINATIONS.get(&key) } {
        return Some((number, !ip.is_broadcast()));
    }
    key.gateway = u16::from(port.number) + 1;
    // SAFETY: as above.
    unsafe { DESTINATIONS.get(&key) }.map(|&number| (number, false))
}

/// Whether the daemon's lease on the maps is still valid.
#[inline(always)]
pub fn is_leased(now: u64) -> bool {
    STATUS.get(0).is_some_and(|status| status.lease.get() >= now)
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// [`Channel::subscribers`] for a packet from `ingress_port`.
#[inline(always)]
pub fn subscribers(channel: &Channel, ingress_port: &PortInfo) -> Option<u64> {
    channel.subscribers(1 << (ingress_port.number & 63))
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn new(ip: &'a Ip, port: &'static PortInfo, number: u32) -> Option<Self> {
        let counters = COUNTERS.get_ptr_mut(Counters::key(number, port.number.into()))?;
        Some(Self { ip, port, channel: CHANNELS.get(number)?, number, counters })
    }

    /// [`Channel::admit`] for this packet.
    #[inline(always)]
    pub fn admit(
        &self,
        subscribers: Option<u64>,
        now: u64,
        is_refused: bool,
    ) -> Result<u64, Counter> {
        self.channel.admit(subscribers, is_leased(now), is_refused, self.ip.ttl())
    }

    /// The ports for which the previous router has already filtered the packet. If it comes from a
    /// host that has not advertised, sets a flag for the daemon.
    #[inline(always)]
    pub fn check_sender(&self, frame: &impl Frame) -> u64 {
        let port = usize::from(self.port.number) % MAX_PORTS;
        let IngressState { router, router_address, prefiltered, unknown_sender, .. } =
            &self.channel.ingress[port];
        let source_mac = source_mac(frame, self.ip.start);
        if source_mac != 0 && source_mac == router.get() {
            let is_its_own = self.ip.source.words() == router_address.each_ref().map(Word::get);
            return if is_its_own { 0 } else { prefiltered.get() };
        }
        if self.channel.watched.get() >> port & 1 != 0 && unknown_sender.get() == 0 {
            let host = Advertiser {
                address: self.ip.source,
                channel: self.number as u16,
                port: port as u16,
            };
            if ADVERTISERS.get_ptr(host).is_none() {
                unknown_sender.set(1);
            }
        }
        0
    }

    /// Counts the packet's arrival, and the program that deals with it.
    #[inline(always)]
    pub fn count_arrival(&self, program: Counter) {
        self.count(Counter::Received);
        self.count(program);
        add(self.counters, Counter::ReceivedBytes, self.ip.length.into());
    }

    /// Counts on the port of arrival.
    #[inline(always)]
    pub fn count(&self, counter: Counter) {
        add(self.counters, counter, 1);
    }

    #[inline(always)]
    pub fn copy_counter(&self) -> CopyCounter {
        CopyCounter { channel: self.number, bytes: self.ip.length }
    }
}

/// Counts the copies of a packet on their egress ports.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct CopyCounter {
    pub channel: u32,
    pub bytes: u32,
}

impl CopyCounter {
    /// Counts on an outgoing port.
    #[inline(always)]
    pub fn count(self, port: usize, outcome: Counter) {
        if let Some(counters) = COUNTERS.get_ptr_mut(Counters::key(self.channel, port as u32)) {
            add(counters, outcome, 1);
            if let Some(bytes) = outcome.bytes() {
                add(counters, bytes, self.bytes.into());
            }
        }
    }
}

#[inline(always)]
fn add(counters: *mut Counters, counter: Counter, amount: u64) {
    // SAFETY: the pointer is to this CPU's element, and the programs do not interrupt each other.
    unsafe { (*counters).add(counter, amount) }
}
