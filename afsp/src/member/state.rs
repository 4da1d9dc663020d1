//! All that a member knows, and what a datagram does to it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::content::Content;
use super::events::{Counters, Event, Queue};
use super::header::Parts;
use super::message::{Datagram, Message};
use super::objects::Objects;
use super::publications::Publications;
use super::regions::Regions;
use super::scope::{Scope, Sight, Verdict};
use crate::Refusal;

pub struct State {
    pub regions: Regions,
    pub scope: Scope,
    pub publications: Publications,
    pub objects: Objects,
    pub queue: Queue,
    /// One that the application has yet to be told of.
    pub refusal: Option<Refusal>,
    pub counters: Counters,
    pub has_left: bool,
}

impl State {
    pub fn new(sender: u32, object_timeout: Option<Duration>) -> Self {
        Self {
            regions: Regions::default(),
            scope: Scope::new(object_timeout),
            publications: Publications::default(),
            objects: Objects::new(sender),
            queue: Queue::default(),
            refusal: None,
            counters: Counters::default(),
            has_left: false,
        }
    }

    /// Whether it has nothing to tell the routers.
    pub fn is_idle(&self) -> bool {
        self.regions.wants_nothing() && self.publications.boxes().next().is_none()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let refusal = self.refusal.take().map(Event::Refused);
        refusal.or_else(|| self.publications.next_event()).or_else(|| self.queue.pop())
    }

    /// Takes in a datagram from another member.
    pub fn hear(&mut self, now: Instant, content: &Content, source: SocketAddr, bytes: &[u8]) {
        if !content.has_header {
            return self.hear_plain(content, source, bytes);
        }
        let Some((parts, points)) = Parts::read(bytes).zip(content.points(bytes)) else {
            self.counters.unreadable += 1;
            return;
        };
        let header = parts.header;
        // The first is the position.
        let sight = match points.iter().position(|point| self.regions.wants(point)) {
            Some(0) => Sight::Inside(points[0].clone()),
            Some(_) => Sight::Leaving,
            None => Sight::Outside,
        };
        if self.queue.is_full() && matches!(sight, Sight::Inside(_)) && !header.is_removal() {
            // The object is no less alive for the application's being slow.
            header.object.into_iter().for_each(|object| self.scope.renew(now, object));
            self.counters.overrun += 1;
            return;
        }
        let verdict = self.scope.hear(now, header, sight, &mut self.queue);
        self.counters.unwanted += u64::from(verdict == Verdict::Unwanted);
        self.counters.untracked += u64::from(verdict == Verdict::Untracked);
        if !matches!(verdict, Verdict::Spent | Verdict::Unwanted) {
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

    fn hear_plain(&mut self, content: &Content, source: SocketAddr, bytes: &[u8]) {
        let is_wanted = match content.points(bytes) {
            Some(points) => points.iter().any(|point| self.regions.wants(point)),
            None => !self.regions.wants_nothing(),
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
    use interest::Hyperbox;

    use super::*;
    use crate::member::header::{Header, Kind};
    use crate::{Class, Departure, ObjectId};

    #[test]
    fn a_full_queue_drops_updates_but_not_departures() {
        let (content, mut state) = (Content::load("objects").unwrap(), State::new(1, None));
        state.regions.subscribe((Class::ANY, Hyperbox::all()), None, |_: &_| Ok(())).unwrap();
        let (class, object, source) = (Class(1), ObjectId(1), ([127, 0, 0, 1], 1).into());
        for sequence in 1..=1200 {
            let kind = if sequence < 1200 { Kind::Message } else { Kind::Removal };
            let header =
                Header { kind, class, object: Some(object), sequence, sender: 2, heartbeat: 0 };
            state.hear(Instant::now(), &content, source, &header.write(&[], None, &[0; 60_000]));
        }
        let events = Vec::from_iter(std::iter::from_fn(|| state.next_event()));
        assert!((80..90).contains(&state.counters.overrun), "{:?}", state.counters);
        assert_eq!(events.len() as u64 + state.counters.overrun, 1201);
        assert_eq!(events.last(), Some(&Event::Left(class, object, Departure::Removed)));
    }
}
