//! Where the messages of one sender go: through the regions and the scope, to the application.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use crate::member::entries::Entry;
use crate::member::events::{Counters, Event, Missed, Queue};
use crate::member::header::{Header, Parts, Tracking};
use crate::member::message::{MemberId, Message};
use crate::member::regions::Regions;
use crate::member::scope::{Match, Scope, Verdict};

/// The memory of all that waits to be put together or in order.
const ROOM: usize = 64 << 20;

pub struct Sink<'a> {
    pub now: Instant,
    pub regions: &'a Regions,
    pub scope: &'a mut Scope,
    pub queue: &'a mut Queue,
    pub counters: &'a mut Counters,
    pub sender: MemberId,
    pub source: SocketAddr,
    pub is_directed: bool,
    /// The bytes of the datagram that has come.
    pub length: usize,
    /// The memory of all that waits.
    pub held: usize,
    /// How many of this sender's objects may be kept.
    pub objects: usize,
}

impl Sink<'_> {
    /// What is next in its stream has more room, since it frees the rest.
    pub fn has_room(&self, is_next: bool) -> bool {
        self.held < if is_next { 2 * ROOM } else { ROOM }
    }

    pub fn wants(&self, Entry { header, position, former, .. }: &Entry) -> bool {
        let mut places = std::iter::once(position).chain(former);
        self.is_directed || places.any(|place| self.regions.wants(&place.point(header)))
    }

    pub fn matched(&self, Parts { header, position, former, .. }: &Parts) -> Match {
        let point = position.point(header);
        if self.is_directed || self.regions.wants(&point) {
            Match::Inside(point)
        } else if former.is_some_and(|place| self.regions.wants(&place.point(header))) {
            Match::Leaving
        } else {
            Match::Outside
        }
    }

    /// Delivers a whole message if it matches, and gives whether it does.
    pub fn deliver(&mut self, parts: &Parts, payload: Vec<u8>) -> bool {
        let verdict = self.scope.receive(self.now, parts.header, self.matched(parts), self.queue);
        self.counters.unwanted += u64::from(verdict == Verdict::Unwanted);
        self.counters.untracked += u64::from(verdict == Verdict::Untracked);
        if !matches!(verdict, Verdict::Consumed | Verdict::Unwanted) {
            self.push(parts, payload, verdict == Verdict::Late);
        }
        verdict != Verdict::Unwanted
    }

    /// The same for one that is not repaired, and is dropped if the application is too slow.
    pub fn offer(&mut self, parts: &Parts) {
        let is_kept = !self.queue.is_full() || parts.header.is_removal();
        if is_kept || !matches!(self.matched(parts), Match::Inside(_)) {
            self.deliver(parts, parts.payload.into());
        } else {
            // The object is no less alive for the application's being slow.
            parts.header.object.into_iter().for_each(|object| self.scope.renew(self.now, object));
            self.counters.overrun += 1;
        }
    }

    pub fn push(&mut self, parts: &Parts, payload: Vec<u8>, is_late: bool) {
        let Header { class, object, sequence, sender, .. } = parts.header;
        let time = parts.time.map(Duration::from_micros);
        self.queue.push(Event::Message(Message {
            class,
            object,
            position: parts.position.to_vec(),
            payload,
            source: self.source,
            is_late,
            sender,
            sequence,
            time: time.and_then(|time| SystemTime::UNIX_EPOCH.checked_add(time)),
            state: match parts.tracking {
                Some(Tracking::Versions(versions)) => Some(versions.state),
                _ => None,
            },
            is_directed: self.is_directed,
        }));
    }

    pub fn miss(&mut self, header: Option<&Header>) {
        let message = header.map(|it| (it.class, it.object, it.sequence));
        self.counters.missed += 1;
        self.queue.push(Event::Missed(Missed { sender: self.sender, message }));
    }
}
