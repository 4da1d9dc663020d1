//! A packet of a channel: finding its port and channel, admitting it, and counting it.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use router_common::counters::{Counter, Counters};
use router_common::maps::{Address, Channel, Destination, PORT_HINT_SLOTS, PortInfo, RAISED_TTL};

use crate::frame::Bytes;
use crate::headers::{Ip, source_mac};
use crate::maps::{CHANNELS, COUNTERS, DESTINATIONS, INTERFACES, PORT_HINTS, PORTS, STATUS};
use crate::sender::Sender;

/// A packet that belongs to a channel.
pub struct Packet<'a> {
    pub ip: &'a Ip,
    pub port: &'static PortInfo,
    pub channel: &'static Channel,
    pub number: u32,
    /// Those of the port of arrival.
    pub counters: PortCounters,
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

/// The number of the channel that a packet on `port` goes to, and whether it goes to a gateway's
/// cell or a local address. UDP port 0 finds the first channel at the address.
#[inline(always)]
pub fn channel_at(group: Address, udp_port: u16, port: &PortInfo) -> Option<(u32, bool)> {
    let mut key = Destination { address: group, udp_port, only_on: 0 };
    // SAFETY: the value is copied at once.
    if let Some(&number) = unsafe { DESTINATIONS.get(&key) } {
        return Some((number, false));
    }
    key.only_on = u16::from(port.number) + 1;
    // SAFETY: as above.
    unsafe { DESTINATIONS.get(&key) }.map(|&number| (number, true))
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
        let counters = PortCounters::of(number, port.number.into())?;
        Some(Self { ip, port, channel: CHANNELS.get(number)?, number, counters })
    }

    /// [`Channel::admit`] for this packet.
    #[inline(always)]
    pub fn admit(
        &self,
        subscribers: Option<u64>,
        now: u64,
        is_refused: bool,
        is_own: bool,
    ) -> Result<u64, Counter> {
        let (ingress, ttl) = (1 << (self.port.number & 63), self.ip.ttl());
        let ttl = if self.channel.raises_ttl(ingress, is_own, ttl) { RAISED_TTL } else { ttl };
        self.channel.admit(subscribers, is_leased(now), is_refused, ttl)
    }

    #[inline(always)]
    pub fn sender(&self, frame: &impl Bytes) -> Sender<'static> {
        let (mac, address) = (source_mac(frame, self.ip.start), self.ip.source);
        Sender { channel: self.channel, number: self.number, port: self.port.number, mac, address }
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
        if let Some(counters) = PortCounters::of(self.channel, port as u32) {
            counters.count(outcome);
            if let Some(bytes) = outcome.bytes() {
                counters.add(bytes, self.bytes.into());
            }
        }
    }
}

/// This CPU's counters of one channel on one port.
#[derive(Clone, Copy)]
pub struct PortCounters(*mut Counters);

impl PortCounters {
    #[inline(always)]
    pub fn of(channel: u32, port: u32) -> Option<Self> {
        COUNTERS.get_ptr_mut(Counters::key(channel, port)).map(Self)
    }

    /// Has the cache miss overlap with other work.
    #[inline(always)]
    pub fn prefetch(self) {
        // SAFETY: the element begins with a counter.
        unsafe { self.0.cast::<u64>().read_volatile() };
    }

    /// Counts the arrival of a packet of `length` bytes, and the program that deals with it.
    #[inline(always)]
    pub fn count_arrival(self, program: Counter, length: u32) {
        self.count(Counter::Received);
        self.count(program);
        self.add(Counter::ReceivedBytes, length.into());
    }

    #[inline(always)]
    pub fn count(self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline(always)]
    pub fn add(self, counter: Counter, amount: u64) {
        // SAFETY: the element is this CPU's, and the programs do not interrupt each other.
        unsafe { (*self.0).add(counter, amount) }
    }
}
