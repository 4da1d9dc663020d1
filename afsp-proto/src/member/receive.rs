//! What an arriving datagram does to a member.

use std::net::SocketAddr;
use std::time::Instant;

use super::Member;
use super::events::Event;
use super::header::Parts;
use super::message::{Datagram, Message};
use super::scope::{Match, Verdict};

impl Member {
    /// Takes in a datagram from another member.
    pub fn receive(&mut self, now: Instant, source: SocketAddr, bytes: &[u8]) {
        if !self.content.has_header {
            return self.receive_plain(source, bytes);
        }
        let Some((parts, points)) = Parts::read(bytes).zip(self.content.points(bytes)) else {
            self.counters.unreadable += 1;
            return;
        };
        let header = parts.header;
        // The first is the position.
        let matched = match points.iter().position(|point| self.regions.wants(point)) {
            Some(0) => Match::Inside(points[0].clone()),
            Some(_) => Match::Leaving,
            None => Match::Outside,
        };
        if self.queue.is_full() && matches!(matched, Match::Inside(_)) && !header.is_removal() {
            // The object is no less alive for the application's being slow.
            header.object.into_iter().for_each(|object| self.scope.renew(now, object));
            self.counters.overrun += 1;
            return;
        }
        let verdict = self.scope.receive(now, header, matched, &mut self.queue);
        self.counters.unwanted += u64::from(verdict == Verdict::Unwanted);
        self.counters.untracked += u64::from(verdict == Verdict::Untracked);
        if !matches!(verdict, Verdict::Consumed | Verdict::Unwanted) {
            self.queue.push(Event::Message(Message {
                class: header.class,
                object: header.object,
                position: parts.position(),
                payload: parts.payload.into(),
                source,
                is_late: verdict == Verdict::Late,
            }));
        }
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
    use crate::member::{Class, Departure, ObjectId};

    #[test]
    fn a_full_queue_drops_updates_but_not_departures() {
        let (address, space) = (([239, 1, 2, 3], 1).into(), Space::load("objects").unwrap());
        let mut member = Member::new(Channel { address, space }, 1, None).unwrap();
        member.regions.subscribe((Class::ANY, Hyperbox::all()), None, |_: &_| Ok(())).unwrap();
        let (class, object, source) = (Class(1), ObjectId(1), ([127, 0, 0, 1], 1).into());
        for sequence in 1..=1200 {
            let kind = if sequence < 1200 { Kind::Message } else { Kind::Removal };
            let header =
                Header { kind, class, object: Some(object), sequence, sender: 2, heartbeat: 0 };
            member.receive(Instant::now(), source, &header.write(&[], None, &[0; 60_000]));
        }
        let events = Vec::from_iter(std::iter::from_fn(|| member.next_event()));
        assert!((80..90).contains(&member.counters.overrun), "{:?}", member.counters);
        assert_eq!(events.len() as u64 + member.counters.overrun, 1201);
        assert_eq!(events.last(), Some(&Event::Left(class, object, Departure::Removed)));
    }
}
