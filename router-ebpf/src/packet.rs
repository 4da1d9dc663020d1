//! A packet of a channel: where it may go, and counting what became of it.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use router_common::MAX_PORTS;
use router_common::counters::{Counter, Counters};
use router_common::maps::{Advertiser, Arrival, Channel, Destination, PORT_HINT_SLOTS, Port};

use crate::frame::Frame;
use crate::headers::{Ipv4, SOURCE_MAC, Udp};
use crate::maps::{
    ADVERTISERS, CHANNELS, COUNTERS, DESTINATIONS, INTERFACES, PORT_HINTS, PORTS, STATUS,
};

/// A packet that belongs to a channel.
pub struct Packet<'a> {
    pub ip: &'a Ipv4,
    pub port: &'static Port,
    pub channel: &'static Channel,
    pub number: u32,
    counters: *mut Counters,
}

/// The port that is interface `ifindex`.
#[inline(always)]
pub fn port(ifindex: u32) -> Option<&'static Port> {
    let hinted = PORTS.get(*PORT_HINTS.get(ifindex % PORT_HINT_SLOTS as u32)?)?;
    if hinted.ifindex == ifindex {
        return Some(hinted);
    }
    // SAFETY: the value is copied at once.
    PORTS.get(*unsafe { INTERFACES.get(ifindex) }?)
}

/// The number of the channel at a group and UDP port. Port 0 finds the group's first.
#[inline(always)]
pub fn channel_at(group: u32, port: u16) -> Option<u32> {
    let address = group.to_ne_bytes();
    // SAFETY: the value is copied at once.
    unsafe { DESTINATIONS.get(Destination { address, port: port.into() }) }.copied()
}

/// The number of the channel that a datagram is sent to.
#[inline(always)]
pub fn channel_of(ip: &Ipv4, udp: &Udp) -> Option<u32> {
    (udp.destination() != 0).then_some(())?;
    channel_at(ip.group, udp.destination())
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// The ports that want anything of `channel` from `arrival`, unless that is off its tree.
#[inline(always)]
pub fn subscribers(channel: &Channel, arrival: &Port) -> Option<u64> {
    let (active, arrival) = (channel.active.get(), 1 << (arrival.number & 63));
    (active & arrival != 0).then(|| channel.interested.get() & active & !arrival)
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn new(ip: &'a Ipv4, port: &'static Port, number: u32) -> Option<Self> {
        let counters = COUNTERS.get_ptr_mut(Counters::key(number, port.number.into()))?;
        Some(Self { ip, port, channel: CHANNELS.get(number)?, number, counters })
    }

    /// The ports that the packet may go to, given its [`subscribers`], or why there is none.
    #[inline(always)]
    pub fn admit(&self, subscribers: Option<u64>, now: u64) -> Result<u64, Counter> {
        match subscribers {
            _ if STATUS.get(0).is_none_or(|status| status.lease.get() < now) => {
                Err(Counter::LeaseExpired)
            }
            None => Err(Counter::OffTree),
            Some(0) => Err(Counter::NoSubscriber),
            Some(_) if self.ip.hop.ttl() <= 1 => Err(Counter::TtlExpired),
            Some(ports) => Ok(ports),
        }
    }

    /// The ports for which the packet's last router has done the filtering. If it comes from a
    /// host instead, tells the daemon of one that has not advertised.
    #[inline(always)]
    pub fn check_sender(&self, frame: &impl Frame) -> u64 {
        let port = usize::from(self.port.number) % MAX_PORTS;
        let Arrival { router, router_address, prefiltered, stranger } =
            &self.channel.arrivals[port];
        // The last two bytes are the EtherType.
        let sender = frame.read::<u64>(SOURCE_MAC).map_or(0, |word| u64::from_le(word) << 16 >> 16);
        if sender != 0 && sender == router.get() {
            let is_its_own = router_address.get() == self.ip.source.into();
            return if is_its_own { 0 } else { prefiltered.get() };
        }
        if self.channel.watched.get() >> port & 1 != 0 && stranger.get() == 0 {
            let host = Advertiser {
                address: self.ip.source.to_ne_bytes(),
                channel: self.number as u16,
                port: port as u16,
            };
            if ADVERTISERS.get_ptr(host).is_none() {
                stranger.set(1);
            }
        }
        0
    }

    /// Counts the packet's arrival, and the program that deals with it.
    #[inline(always)]
    pub fn count_arrival(&self, program: Counter) {
        self.count(Counter::Received);
        self.count(program);
        add(self.counters, Counter::ReceivedBytes, self.ip.length().into());
    }

    /// Counts on the port of arrival.
    #[inline(always)]
    pub fn count(&self, counter: Counter) {
        add(self.counters, counter, 1);
    }

    #[inline(always)]
    pub fn copy(&self) -> Replica {
        Replica { channel: self.number.into(), bytes: self.ip.length().into() }
    }
}

/// What it takes to count a copy of a packet.
#[derive(Clone, Copy)]
pub struct Replica {
    channel: u64,
    bytes: u64,
}

impl Replica {
    /// Counts on an outgoing port.
    #[inline(always)]
    pub fn count(self, port: usize, outcome: Counter) {
        if let Some(counters) =
            COUNTERS.get_ptr_mut(Counters::key(self.channel as u32, port as u32))
        {
            add(counters, outcome, 1);
            if outcome == Counter::Sent {
                add(counters, Counter::SentBytes, self.bytes);
            }
        }
    }
}

#[inline(always)]
fn add(counters: *mut Counters, counter: Counter, amount: u64) {
    // SAFETY: the pointer is to this CPU's element, and the programs do not interrupt each other.
    unsafe { (*counters).add(counter, amount) }
}
