//! What a member tells its application, and the queue in which that waits.

use std::collections::VecDeque;

use super::message::{Class, Datagram, MemberId, Message, ObjectId};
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
    /// Nobody else wants this object, which has a state. Its updates are kept back.
    ObjectUnwanted(ObjectId),
    /// Somebody may want it again, and is sent its latest value.
    ObjectWanted(ObjectId),
    /// Reliable messages that were due here will not come.
    Missed(Missed),
    /// A sender of reliable messages or of states has fallen silent.
    SenderLost(MemberId),
    /// A receiver has been cut off, and may lack reliable messages that were sent to it.
    ReceiverLost(MemberId, Cutoff),
}

/// What will not come: its deadline has passed, or its sender has gone or no longer has it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Missed {
    /// Who sent it.
    pub sender: MemberId,
    /// The class, the object and the sequence of one message. With `None`, some messages are gone of
    /// which nothing is known, not even whether they would have matched.
    pub message: Option<(Class, Option<ObjectId>, u64)>,
}

/// Why a receiver was cut off.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Cutoff {
    /// Nothing has been heard of it for 4 s.
    Silent,
    /// The messages that it has yet to take no longer fit in the sender's memory.
    Slow,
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
    /// They were dropped, because 64 MiB of events were waiting or the socket was full.
    pub overrun: u64,
    /// They were delivered with no [`Event::Entered`], because too many objects were in scope.
    pub untracked: u64,
    /// Heartbeats, and the datagrams of reliable and state-consistent delivery, that the operating
    /// system would not send; and any datagram while no distributor could be reached.
    pub unsent: u64,
    /// They were wanted, reliable or state-consistent, and did not arrive at first.
    pub lost: u64,
    /// Requests for repair that this member has sent.
    pub requests: u64,
    /// Repairs that it has sent.
    pub repairs: u64,
    /// Each [`Event::Missed`].
    pub missed: u64,
    /// Each [`Event::ReceiverLost`].
    pub cut_off: u64,
    /// Each [`Event::SenderLost`].
    pub senders_lost: u64,
    /// The times that repairs have had to wait, because too many were asked for.
    pub throttled: u64,
    /// They were best effort only because the key does not allow the control class.
    pub degraded: u64,
    /// Messages that were kept back, because nobody wanted them.
    pub withheld: u64,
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
