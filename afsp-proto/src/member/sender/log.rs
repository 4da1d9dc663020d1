//! A stream's reliable messages, from when they are queued until nobody can need them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use super::receivers::Repair;
use crate::member::entries::{Encoder, Entry};
use crate::member::header::Tracking;
use crate::member::output::Output;
use crate::member::segments::Stored;

/// What the application has said of a message, beside its bytes.
#[derive(Clone, Copy, Default)]
pub struct SendOptions {
    pub deadline: Option<Instant>,
    /// Whether its first copy is sent only if somebody may want it.
    pub is_on_demand: bool,
}

pub struct Logged {
    /// One for each segment.
    pub numbers: Range<u64>,
    pub message: Stored,
    /// When it was queued, and then when it began to leave.
    pub sent: Instant,
    pub options: SendOptions,
    /// The last repair of each segment that has had one.
    pub repairs: BTreeMap<u64, Repair>,
    /// The cost of all the messages before it.
    start: u64,
}

impl Logged {
    pub fn is_expired(&self, now: Instant) -> bool {
        self.options.deadline.is_some_and(|deadline| now >= deadline)
    }

    pub fn entry(&self, out: &Output) -> Entry {
        let parts = &self.message.parts;
        Entry {
            segments: self.message.segments(),
            former: parts.former,
            deadline: self.options.deadline.map(|deadline| out.clock(deadline) / 1000 + 1),
            ..Entry::new(self.numbers.start, parts.header, parts.position)
        }
    }
}

#[derive(Default)]
pub struct Log {
    messages: VecDeque<Logged>,
    /// The first segment that has never been sent.
    pub lead: u64,
    /// The number after the last.
    pub end: u64,
    /// The cost of all that it has ever had.
    total: u64,
    /// When the newest message that it no longer has was sent.
    evicted: Option<Instant>,
}

impl Log {
    pub fn push(&mut self, now: Instant, mut message: Stored, options: SendOptions) {
        message.parts.tracking = Some(Tracking::Number(self.end));
        let (numbers, start) = (self.end..self.end + message.segments(), self.total);
        (self.end, self.total) = (numbers.end, start + message.cost() as u64);
        let repairs = BTreeMap::new();
        self.messages.push_back(Logged { numbers, message, sent: now, options, repairs, start });
    }

    pub fn oldest(&self) -> u64 {
        self.messages.front().map_or(self.end, |it| it.numbers.start)
    }

    fn index(&self, number: u64) -> usize {
        self.messages.partition_point(|it| it.numbers.end <= number)
    }

    /// The message that has a segment, or else the next.
    pub fn get_mut(&mut self, number: u64) -> Option<&mut Logged> {
        let index = self.index(number);
        self.messages.get_mut(index)
    }

    /// The memory of the messages from a segment on.
    pub fn cost_from(&self, number: u64) -> usize {
        self.messages.get(self.index(number)).map_or(0, |it| self.total - it.start) as usize
    }

    /// The memory of those that have been sent since the one that has a segment. It says how far
    /// behind a receiver is, however long that message is and whatever waits to be sent.
    pub fn cost_sent_after(&self, number: u64) -> usize {
        let end = self.messages.get(self.index(number)).map_or(self.end, |it| it.numbers.end);
        self.cost_from(end).saturating_sub(self.cost_from(self.lead))
    }

    pub fn cost(&self) -> usize {
        self.messages.front().map_or(0, |it| self.total - it.start) as usize
    }

    /// Drops the oldest message if it `is_spare`.
    pub fn evict(&mut self, is_spare: impl FnOnce(&Logged) -> bool) -> bool {
        let evicted = self.messages.pop_front_if(|it| is_spare(it));
        evicted.map(|it| self.evicted = Some(it.sent)).is_some()
    }

    /// The first message that began to leave at a time or later, or has yet to.
    pub fn first_since(&self, time: Instant) -> u64 {
        let is_before = |it: &Logged| it.numbers.start < self.lead && it.sent < time;
        let first = self.messages.get(self.messages.partition_point(is_before));
        first.map_or(self.end, |it| it.numbers.start)
    }

    /// When the message before a number was sent, and the one that has it.
    pub fn times(&self, number: u64) -> (Option<Instant>, Option<Instant>) {
        let index = self.index(number);
        let before = index.checked_sub(1).map(|index| self.messages[index].sent);
        let own = self.messages.get(index).filter(|it| it.numbers.start < self.lead);
        (before.or(self.evicted), own.map(|it| it.sent))
    }

    /// The entries of the sent messages that have some of `numbers`, until they take `room` bytes.
    /// Gives the numbers that those cover.
    pub fn describe(
        &self,
        numbers: Range<u64>,
        room: usize,
        out: &Output,
    ) -> (Range<u64>, Encoder) {
        let messages = self.messages.range(self.index(numbers.start)..);
        let start = messages.clone().next().map_or(self.end, |it| it.numbers.start);
        let (mut covered, mut encoder) = (start..start, Encoder::default());
        for logged in messages.take_while(|it| it.numbers.start < numbers.end.min(self.lead)) {
            encoder.push(logged.entry(out));
            covered.end = logged.numbers.end;
            if encoder.bytes.len() >= room {
                break;
            }
        }
        (covered, encoder)
    }
}
