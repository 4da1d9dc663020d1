//! Watching for the frames of routers whose signalling has failed.

use router_common::maps::WatchedRouter;
use router_common::{MAX_PORTS, Word, opaque};

use crate::frame::Frame;
use crate::global_functions::is_nonzero;
use crate::headers::source_mac;
use crate::maps::CHANNELS;
use crate::packet::Packet;

/// Tells the daemon of a packet that such a router has forwarded, and says whether to drop it.
#[inline(always)]
pub fn is_refused(packet: &Packet, frame: &impl Frame) -> bool {
    let port = usize::from(packet.port.number) % MAX_PORTS;
    packet.channel.ingress[port].watches_routers.get() != 0 && {
        let ([high, low], mac) = (packet.ip.source.words(), source_mac(frame, packet.ip.start));
        is_nonzero(afsp_watch_routers(packet.number, port as u32, mac, high, low))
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
