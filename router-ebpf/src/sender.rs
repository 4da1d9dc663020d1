//! What follows from who has put a frame on the link: a host, or a neighbouring router.

use router_common::maps::{Address, Advertiser, Channel, IngressState, WatchedRouter};
use router_common::{MAX_PORTS, Word, opaque};

use crate::global_functions::is_nonzero;
use crate::maps::{ADVERTISERS, CHANNELS};

/// The source of a channel's packet.
pub struct Sender<'a> {
    pub channel: &'a Channel,
    /// The channel's number.
    pub number: u32,
    pub port: u8,
    /// As `mac_word` gives it, or 0 with no link header.
    pub mac: u64,
    pub address: Address,
}

impl Sender<'_> {
    /// The ports for which the previous router has already filtered the packet. If it comes from a
    /// host that has not advertised, sets a flag for the daemon.
    #[inline(always)]
    pub fn check(&self) -> u64 {
        let port = usize::from(self.port) % MAX_PORTS;
        let IngressState { router, router_address, prefiltered, unknown_sender, .. } =
            &self.channel.ingress[port];
        if self.mac != 0 && self.mac == router.get() {
            let is_its_own = self.address.words() == router_address.each_ref().map(Word::get);
            return if is_its_own { 0 } else { prefiltered.get() };
        }
        if self.channel.watched.get() >> port & 1 != 0 && unknown_sender.get() == 0 {
            let host = Advertiser {
                address: self.address,
                channel: self.number as u16,
                port: port as u16,
            };
            if ADVERTISERS.get_ptr(host).is_none() {
                unknown_sender.set(1);
            }
        }
        0
    }

    /// Tells the daemon of a packet from a router whose signalling has failed, and says whether to
    /// drop it.
    #[inline(always)]
    pub fn is_refused(&self) -> bool {
        let (port, [high, low]) = (usize::from(self.port) % MAX_PORTS, self.address.words());
        self.channel.ingress[port].watches_routers.get() != 0
            && is_nonzero(afsp_watch_routers(self.number, port as u32, self.mac, high, low))
    }
}

/// A [global function](crate::global_functions), which keeps this rare case off its caller's stack.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn afsp_watch_routers(channel: u32, port: u32, mac: u64, high: u64, low: u64) -> u32 {
    let Some(channel) = CHANNELS.get(channel) else { return 0 };
    for router in &channel.watched_routers[opaque(port.into()) as usize % MAX_PORTS] {
        let state = router.state.get();
        if state & !WatchedRouter::REFUSED == mac | WatchedRouter::WATCHED
            && router.address.each_ref().map(Word::get) != [high, low]
        {
            if router.seen.get() == 0 {
                router.seen.set(1);
            }
            return (state & WatchedRouter::REFUSED != 0).into();
        }
    }
    0
}
