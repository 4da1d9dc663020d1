//! The queue of best-effort messages, which stays short and fresh however full the link is.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{Counter, Counters, Message};

/// Once a message has waited this long, the link is full until the queue is next empty. Otherwise
/// nothing is reordered or replaced.
const BACKLOG: Duration = Duration::from_millis(100);
/// How long a message that is no update may wait.
const MAX_WAIT: Duration = Duration::from_millis(500);
/// The memory of the updates, and of the other messages.
const MAX_COST: usize = 32 << 20;

struct Entry {
    queued: Instant,
    /// Counts all entries.
    serial: u64,
    /// What it is an update of.
    subject: Option<u64>,
    message: Message,
}

#[derive(Default)]
struct Fifo {
    entries: VecDeque<Entry>,
    popped: u64,
    cost: usize,
}

impl Fifo {
    fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        (self.popped, self.cost) = (self.popped + 1, self.cost - entry.message.cost());
        Some(entry)
    }
}

#[derive(Default)]
pub struct Queue {
    /// These never expire, since a parked entity may not send again for a minute. One that is
    /// replaced keeps its place, so all entities take turns.
    updates: Fifo,
    others: Fifo,
    /// The place of each subject's newest update, counted as [`Fifo::popped`] is.
    places: HashMap<u64, u64>,
    serial: u64,
    is_full: bool,
    /// How many more bytes of updates than of others have left while the link was full.
    lead: isize,
}

impl Queue {
    /// About how much memory its messages take.
    pub fn cost(&self) -> usize {
        self.updates.cost + self.others.cost
    }

    pub fn len(&self) -> usize {
        self.updates.entries.len() + self.others.entries.len()
    }

    pub fn push(
        &mut self,
        now: Instant,
        message: Message,
        subject: Option<u64>,
        counters: &mut Counters,
    ) {
        self.serial += 1;
        self.insert(Entry { queued: now, serial: self.serial, subject, message }, counters);
    }

    fn insert(&mut self, entry: Entry, counters: &mut Counters) {
        if self.is_full
            && let Some(place) = entry.subject.and_then(|subject| self.places.get(&subject))
        {
            let old = &mut self.updates.entries[(place - self.updates.popped) as usize].message;
            self.updates.cost = self.updates.cost - old.cost() + entry.message.cost();
            *old = entry.message;
            return counters[Counter::Replaced] += 1;
        }
        let fifo = if entry.subject.is_some() { &mut self.updates } else { &mut self.others };
        if fifo.cost + entry.message.cost() > MAX_COST {
            return counters[Counter::Congested] += 1;
        }
        let place = fifo.popped + fifo.entries.len() as u64;
        self.places.extend(entry.subject.map(|subject| (subject, place)));
        fifo.cost += entry.message.cost();
        fifo.entries.push_back(entry);
    }

    pub fn expire(&mut self, now: Instant, counters: &mut Counters) {
        let is_late =
            |fifo: &Fifo| fifo.entries.front().is_some_and(|it| now >= it.queued + BACKLOG);
        if !self.is_full && (is_late(&self.updates) || is_late(&self.others)) {
            self.is_full = true;
            self.places.clear();
            let updates = std::mem::take(&mut self.updates).entries;
            updates.into_iter().for_each(|entry| self.insert(entry, counters));
        }
        while self.others.entries.front().is_some_and(|head| now > head.queued + MAX_WAIT) {
            self.others.pop();
            counters[Counter::Congested] += 1;
        }
    }

    /// The oldest message. On a full link, updates and others each get half.
    pub fn pop(&mut self) -> Option<Message> {
        self.is_full &= self.len() > 0;
        let is_update = match (self.updates.entries.front(), self.others.entries.front()) {
            (Some(update), Some(other)) if self.is_full => {
                let is_update = self.lead <= 0;
                let [update, other] = [update, other].map(|it| it.message.len() as isize);
                self.lead += if is_update { update } else { -other };
                is_update
            }
            (Some(update), Some(other)) => update.serial < other.serial,
            (update, _) => update.is_some(),
        };
        let place = self.updates.popped;
        let entry = if is_update { self.updates.pop() } else { self.others.pop() }?;
        if let Some(subject) = entry.subject.filter(|it| self.places.get(it) == Some(&place)) {
            self.places.remove(&subject);
        }
        Some(entry.message)
    }
}
