//! What an arriving datagram does to a member.

use std::net::SocketAddr;
use std::time::Instant;

use super::control::{self, Control, MULTICAST};
use super::events::Event;
use super::header::{Parts, Tracking};
use super::message::{Datagram, MemberId};
use super::{Member, Transport};

impl Member {
    /// Takes in a datagram from another member.
    pub fn receive(
        &mut self,
        now: Instant,
        source: SocketAddr,
        bytes: &[u8],
        transport: &impl Transport,
    ) {
        if !self.content.has_header {
            return self.receive_plain(source, bytes);
        }
        let (own, is_denied) = (control::address(Some(self.id())), self.signalling.is_denied());
        let follows_streams = !is_denied && !self.regions.is_empty();
        self.run(now, transport, |sender, receiver, sink, out| {
            (sink.source, sink.length) = (source, bytes.len());
            if let Some(parts) = Parts::read(bytes) {
                sink.sender = parts.header.sender;
                sink.counters.degraded += u64::from(is_denied && parts.tracking.is_some());
                return match parts.tracking.filter(|_| follows_streams) {
                    Some(tracking) => receiver.receive(MULTICAST, &parts, tracking, sink),
                    None if parts.segment.is_none() => sink.offer(&parts),
                    None => {}
                };
            }
            let Some((from, to, control)) = Control::read(bytes) else {
                return sink.counters.unreadable += 1;
            };
            sink.sender = from;
            // On a LAN, each member hears what is for the others.
            let is_for = |stream| if stream == MULTICAST { follows_streams } else { to == own };
            match control {
                Control::Summary(it) if is_for(it.stream) => receiver.receive_summary(&it, sink),
                Control::Report(it) if to == own => sender.report(from, &it, out),
                Control::Directed(stream, datagram) if to == own => match Parts::read(datagram) {
                    Some(parts @ Parts { tracking: Some(it @ Tracking::Number(_)), .. }) => {
                        receiver.receive(stream, &parts, it, sink);
                    }
                    _ => sink.counters.unreadable += 1,
                },
                _ => {}
            }
        });
    }

    /// Whether it knows of any sender of reliable messages or states. If so, [`Self::transmit`] is
    /// due after a change of its subscriptions.
    pub fn has_streams(&self) -> bool {
        !self.receiver.is_empty()
    }

    /// Says whether to have a sender's reliable messages repaired, or with `None` those of all.
    pub fn set_reliable(
        &mut self,
        now: Instant,
        sender: Option<MemberId>,
        is_reliable: bool,
        transport: &dyn Transport,
    ) {
        self.run(now, transport, |_, receiver, sink, _| {
            receiver.set_reliable(sender, is_reliable, sink)
        });
    }

    fn receive_plain(&mut self, source: SocketAddr, bytes: &[u8]) {
        let is_wanted = match self.content.points(bytes) {
            Some(points) => points.iter().any(|point| self.regions.wants(point)),
            None => !self.regions.is_empty(),
        };
        if !is_wanted {
            self.counters.unwanted += 1;
        } else if self.queue.is_full() {
            self.counters.overrun += 1;
        } else {
            self.queue.push(Event::Datagram(Datagram { payload: bytes.into(), source }));
        }
    }
}

#[cfg(test)]
mod tests {
    use interest::{Hyperbox, Space};

    use super::*;
    use crate::host::Channel;
    use crate::member::header::{Header, Kind};
    use crate::member::{Class, Departure, ObjectId, Position, Settings};

    struct Nowhere;

    impl Transport for Nowhere {
        fn send(&self, _: &[u8]) -> std::io::Result<()> {
            Ok(())
        }

        fn join(&self) -> std::io::Result<()> {
            Ok(())
        }

        fn leave(&self) {}
    }

    #[test]
    fn a_full_queue_drops_updates_but_not_departures() {
        let (address, space) = (([239, 1, 2, 3], 1).into(), Space::load("objects").unwrap());
        let (now, channel) = (Instant::now(), Channel { address, space });
        let mut member = Member::new(now, channel, MemberId(1), Settings::default()).unwrap();
        member.regions.subscribe((Class::ANY, Hyperbox::all()), None, |_: &_| Ok(())).unwrap();
        let (class, object, source) = (Class(1), ObjectId(1), ([127, 0, 0, 1], 1).into());
        for sequence in 1..=1200 {
            let (kind, sender) =
                (if sequence < 1200 { Kind::Message } else { Kind::Removal }, MemberId(2));
            let header =
                Header { kind, class, object: Some(object), sequence, sender, heartbeat: 0 };
            let datagram = Parts::new(header, Position::default(), &[0; 60_000]).write();
            member.receive(now, source, &datagram, &Nowhere);
        }
        let events = Vec::from_iter(std::iter::from_fn(|| member.next_event()));
        assert!((80..90).contains(&member.counters.overrun), "{:?}", member.counters);
        assert_eq!(events.len() as u64 + member.counters.overrun, 1201);
        assert_eq!(events.last(), Some(&Event::Left(class, object, Departure::Removed)));
    }
}
