//! The sending side of one reliable class: selective repeat, with deadlines as in PR-SCTP (RFC 3758).

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use crate::Message;

/// The memory of the messages from the oldest that is unacknowledged on.
pub const WINDOW: usize = 8 << 20;

struct Entry {
    message: Message,
    deadline: Option<Instant>,
    /// Each piece is in at most one packet in flight, so it is acknowledged once.
    unacknowledged: usize,
}

/// A message's number, and the index of one of its pieces.
pub type Place = (u64, usize);

#[derive(Default)]
pub struct Sender {
    entries: VecDeque<Entry>,
    /// The number of the first of those.
    first: u64,
    cost: usize,
    /// The first piece that has never been sent.
    unsent: Place,
    lost: BTreeSet<Place>,
    /// The receiver has yet to acknowledge that it need not wait for messages before this.
    skip: Option<u64>,
    /// Whether that has not been sent yet.
    is_skip_new: bool,
}

impl Sender {
    /// Returns whether there was room.
    pub fn push(&mut self, message: Message, deadline: Option<Instant>) -> bool {
        let has_room = self.cost + message.cost() <= WINDOW;
        if has_room {
            self.cost += message.cost();
            self.entries.push_back(Entry { unacknowledged: message.pieces(), message, deadline });
        }
        has_room
    }

    /// The messages that are not wholly acknowledged.
    pub fn outstanding(&self) -> usize {
        self.entries.iter().filter(|entry| entry.unacknowledged > 0).count()
    }

    pub fn awaits_ack(&self) -> bool {
        !self.entries.is_empty() || self.skip.is_some()
    }

    pub fn has_work(&self) -> bool {
        self.is_skip_new || self.next().is_some()
    }

    /// The piece to send next, repairs first.
    pub fn next(&self) -> Option<(Place, &Message)> {
        let place = self.lost.first().copied().unwrap_or(self.unsent);
        Some((place, &self.entries.get((place.0 - self.first) as usize)?.message))
    }

    /// Notes that [`Self::next`] has been sent, and returns whether it was a repair.
    pub fn advance(&mut self) -> bool {
        let is_repair = self.lost.pop_first().is_some();
        if !is_repair && let Some(((number, index), message)) = self.next() {
            self.unsent =
                if index + 1 < message.pieces() { (number, index + 1) } else { (number + 1, 0) };
        }
        is_repair
    }

    pub fn acknowledge(&mut self, number: u64) {
        let Some(index) = number.checked_sub(self.first) else { return };
        self.entries[index as usize].unacknowledged -= 1;
    }

    pub fn lose(&mut self, place: Place) {
        self.lost.extend((place.0 >= self.first).then_some(place));
    }

    /// What every packet must say of skipped messages.
    pub fn take_skip(&mut self) -> Option<u64> {
        self.is_skip_new = false;
        self.skip
    }

    pub fn acknowledge_skip(&mut self, before: u64) {
        self.skip.take_if(|skip| *skip == before);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.entries.front()?.deadline
    }

    /// Forgets the messages that are acknowledged or past their deadline.
    pub fn expire(&mut self, now: Instant) {
        let is_over =
            |it: &mut Entry| it.unacknowledged == 0 || it.deadline.is_some_and(|time| time <= now);
        while let Some(entry) = self.entries.pop_front_if(is_over) {
            (self.first, self.cost) = (self.first + 1, self.cost - entry.message.cost());
            if entry.unacknowledged > 0 {
                (self.skip, self.is_skip_new) = (Some(self.first), true);
                self.unsent = self.unsent.max((self.first, 0));
                self.lost = self.lost.split_off(&(self.first, 0));
            }
        }
    }
}
