//! What a member tells its application, and the queue in which that waits.

use std::collections::VecDeque;

use super::message::{Class, Datagram, Message, ObjectId};
use crate::Refusal;

/// Once so many bytes of events wait, datagrams are dropped.
const ROOM: usize = 64 << 20;

/// What `Member::recv` gives.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// An update or an interaction.
    Message(Message),
    /// A datagram of a space other than `objects`.
    Datagram(Datagram),
    /// An object has come into scope. Its update is next.
    Entered(Class, ObjectId),
    /// An object has gone out of scope.
    Left(Class, ObjectId, Departure),
    /// As far as the routers know, nobody else wants this published class.
    Unwanted(Class),
    /// Somebody may want it again.
    Wanted(Class),
    /// A router has refused the latest change. What it had granted before stays.
    Refused(Refusal),
}

/// Why an object went out of scope.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Departure {
    /// It moved out of the subscribed regions.
    Moved,
    /// Its sender removed it, or left the channel.
    Removed,
    /// A subscription or a region changed, and none holds it now.
    Unsubscribed,
    /// Nothing has been heard of it for too long.
    TimedOut,
}

/// Datagrams that did not go the usual way, since the member joined.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Counters {
    /// They arrived, but matched no subscription.
    pub unwanted: u64,
    /// They had no content header that this release can read.
    pub unreadable: u64,
    /// They were dropped, because 64 MiB of events were waiting.
    pub overrun: u64,
    /// They were delivered with no [`Event::Entered`], because too many objects were in scope.
    pub untracked: u64,
    /// Heartbeats that the operating system would not send.
    pub unsent: u64,
}

#[derive(Default)]
pub struct Queue {
    events: VecDeque<Event>,
    bytes: usize,
}

impl Queue {
    /// Whether datagrams must be dropped. The news that an object has left always finds room.
    pub fn is_full(&self) -> bool {
        self.bytes >= ROOM
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub fn push(&mut self, event: Event) {
        self.bytes += weight(&event);
        self.events.push_back(event);
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.events.pop_front().inspect(|event| self.bytes -= weight(event))
    }
}

fn weight(event: &Event) -> usize {
    size_of::<Event>()
        + match event {
            Event::Message(message) => message.payload.len() + size_of_val(&*message.position),
            Event::Datagram(datagram) => datagram.payload.len(),
            _ => 0,
        }
}
