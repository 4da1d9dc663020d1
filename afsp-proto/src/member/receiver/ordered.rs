//! One stream's reliable messages: which were meant for this member, and putting those in order.
//!
//! A number that has not arrived is a loss only once its entry is known to match.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use rangemap::RangeSet;

use super::requests::{Missing, Timing};
use super::{Arrivals, Sink};
use crate::member::control::Need;
use crate::member::entries::{self, Entry};
use crate::member::header::Parts;
use crate::member::output::Output;
use crate::member::segments::{self, Assembly, OVERHEAD, Stored};

/// A message that is wanted, and has not been delivered.
struct Slot {
    entry: Entry,
    assembly: Assembly,
    whole: Option<Box<Stored>>,
}

impl Slot {
    fn cost(&self) -> usize {
        OVERHEAD + self.whole.as_ref().map_or(self.assembly.cost(), |whole| whole.cost())
    }
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Mode {
    /// Messages are delivered as they arrive.
    BestEffort,
    /// Those that were sent from this time on are due, but their first number is not yet known.
    Joining(Instant),
    Reliable,
}

pub struct Ordered {
    pub mode: Mode,
    /// All before this are done with.
    pub next: u64,
    /// The first number that is not known to have been sent.
    pub lead: u64,
    /// Those before this will not be repaired.
    floor: u64,
    /// Whether it has wanted any message.
    pub is_enrolled: bool,
    /// The numbers from `next` on whose entries are known, and those that are wanted and absent.
    described: RangeSet<u64>,
    absent: RangeSet<u64>,
    slots: BTreeMap<u64, Slot>,
    slot_cost: usize,
    missing_entries: Missing,
    missing_segments: Missing,
}

impl Ordered {
    pub fn new(mode: Mode, next: u64) -> Self {
        let (described, absent, slots, missing_entries, missing_segments) = Default::default();
        let (lead, floor, is_enrolled, slot_cost) = (next, next, false, 0);
        Self {
            mode,
            next,
            lead,
            floor,
            is_enrolled,
            described,
            absent,
            slots,
            slot_cost,
            missing_entries,
            missing_segments,
        }
    }

    /// About the memory that it takes.
    pub fn cost(&self) -> usize {
        let missing = self.missing_entries.len() + self.missing_segments.len();
        self.slot_cost + 64 * (self.described.len() + self.absent.len() + missing)
    }

    /// Starts over from where it is. The messages that have arrived are still delivered.
    pub fn set_mode(&mut self, mode: Mode, sink: &mut Sink) {
        for (slot, whole) in self.slots.values().filter_map(|it| Some((it, it.whole.as_ref()?))) {
            sink.deliver(&whole.parts, whole.payload.clone());
            self.next = slot.entry.end();
        }
        *self = Self::new(mode, self.next);
    }

    /// Ends [`Mode::Joining`]: the messages from a number on are due.
    pub fn start(&mut self, first: u64) {
        let arrived = self.slots.iter().find(|(_, slot)| slot.cost() > OVERHEAD);
        let first = arrived.map_or(first, |(number, _)| first.min(*number));
        (self.mode, self.next) = (Mode::Reliable, self.next.max(first));
        self.lead = self.next;
        self.forget_past();
    }

    /// Takes in a message, or a segment, that [is valid](Assembly::is_valid).
    pub fn receive(
        &mut self,
        number: u64,
        parts: &Parts,
        arrivals: &mut Arrivals,
        sink: &mut Sink,
    ) {
        let size = parts.segment.map_or(parts.payload.len(), |it| it.size as usize);
        let entry = Entry {
            segments: segments::count(size),
            former: parts.former,
            ..Entry::new(number, parts.header, parts.position)
        };
        let is_repair = parts.segment.is_some_and(|it| it.requester.is_some());
        if number < self.next || is_repair && self.mode != Mode::Reliable {
            return;
        }
        let is_next = self.mode == Mode::Reliable && number == self.next;
        if is_next && self.lead == number && parts.segment.is_none() && !sink.queue.is_full() {
            let is_wanted = sink.deliver(parts, parts.payload.into());
            arrivals.note_message(entry.segments, is_wanted);
            self.is_enrolled |= is_wanted;
            (self.next, self.lead) = (entry.end(), entry.end());
            return self.forget_past();
        }
        if self.mode != Mode::BestEffort && !is_next {
            let earlier = entries::decode(parts.earlier, parts.header.sender).unwrap_or_default();
            let first = earlier.first().map_or(number, |it| it.number.min(number));
            self.describe(first..number, &earlier, arrivals, sink);
        }
        if !sink.has_room(is_next || self.mode == Mode::BestEffort) {
            return sink.counters.overrun += 1;
        }
        let first = number + parts.segment.map_or(0, |it| u64::from(it.index));
        let numbers = first..parts.segment.map_or(entry.end(), |_| first + 1);
        if self.add(entry, arrivals, sink) {
            self.missing_segments.insert(number..entry.end().min(self.lead), sink.now, sink.now);
        }
        self.cover(number..entry.end());
        let Some(slot) = self.slots.get_mut(&number).filter(|it| it.whole.is_none()) else {
            sink.counters.unwanted += u64::from(!self.slots.contains_key(&number));
            if self.mode == Mode::BestEffort {
                *self = Self::new(self.mode, entry.end());
            }
            return self.advance_lead(numbers.end, arrivals, sink);
        };
        self.slot_cost -= slot.cost();
        slot.whole = slot.assembly.insert(parts).map(Box::new);
        self.slot_cost += slot.cost();
        let is_whole = slot.whole.is_some();
        self.absent.remove(numbers.clone());
        if let Some(missed) = self.missing_segments.remove(numbers.clone()) {
            arrivals.note_late(parts.segment.and_then(|it| it.requester), sink.now - missed);
        }
        self.advance_lead(numbers.end, arrivals, sink);
        if self.mode == Mode::BestEffort && (is_whole || self.slots.len() > 1) {
            // Only the newest message is put together.
            self.next = self.slots.keys().next_back().map_or(number, |newest| *newest);
            self.forget_past();
            if is_whole {
                self.set_mode(Mode::BestEffort, sink);
            }
        }
    }

    /// Makes a slot for a message, if it is new and wanted.
    fn add(&mut self, entry: Entry, arrivals: &mut Arrivals, sink: &Sink) -> bool {
        let is_new = entry.number >= self.next && !self.described.contains(&entry.number);
        let is_added = is_new && sink.wants(&entry);
        if is_new {
            arrivals.note_message(entry.segments, is_added);
        }
        if is_added {
            self.slots
                .insert(entry.number, Slot { entry, assembly: Assembly::default(), whole: None });
            self.absent.insert(entry.number..entry.end());
            (self.slot_cost, self.is_enrolled) = (self.slot_cost + OVERHEAD, true);
        }
        is_added
    }

    /// Notes that the entries of some numbers are known. Gives when any was missed.
    fn cover(&mut self, numbers: Range<u64>) -> Option<Instant> {
        let numbers =
            Some(numbers.start.max(self.next)..numbers.end).filter(|it| !it.is_empty())?;
        self.described.insert(numbers.clone());
        self.missing_entries.remove(numbers)
    }

    /// Takes in all the entries of some numbers. Gives when any was missed.
    pub fn describe(
        &mut self,
        numbers: Range<u64>,
        entries: &[Entry],
        arrivals: &mut Arrivals,
        sink: &mut Sink,
    ) -> Option<Instant> {
        if self.mode == Mode::BestEffort || !sink.has_room(numbers.start <= self.next) {
            return None;
        }
        let (mut due, mut end) = (None, numbers.start);
        for entry in entries {
            if std::mem::replace(&mut end, entry.end()) > entry.number || end > numbers.end {
                return None;
            }
            let sent = entry.number..entry.end().min(self.lead);
            if self.add(*entry, arrivals, sink) && !sent.is_empty() {
                let due = *due.get_or_insert_with(|| arrivals.timing.first_request(sink.now));
                arrivals.note_lost(sent.end - sent.start, sink);
                self.missing_segments.insert(sent, sink.now, due);
            }
            // A message does not state its own deadline.
            self.slots.entry(entry.number).and_modify(|it| it.entry.deadline = entry.deadline);
        }
        self.cover(numbers)
    }

    /// Notes that all before a number have been sent.
    pub fn advance_lead(&mut self, lead: u64, arrivals: &mut Arrivals, sink: &mut Sink) {
        let new = self.lead.max(self.next)..lead;
        self.lead = self.lead.max(lead);
        if new.is_empty() || self.mode != Mode::Reliable {
            return;
        }
        let (now, mut due) = (sink.now, None);
        let mut due = |timing: &mut Timing| *due.get_or_insert_with(|| timing.first_request(now));
        for gap in self.described.gaps(&new) {
            self.missing_entries.insert(gap, now, due(&mut arrivals.timing));
        }
        for absent in self.absent.overlapping(&new) {
            let lost = absent.start.max(new.start)..absent.end.min(new.end);
            arrivals.note_lost(lost.end - lost.start, sink);
            self.missing_segments.insert(lost, now, due(&mut arrivals.timing));
        }
    }

    /// Says that nothing before a number will be repaired.
    pub fn give_up(&mut self, before: u64) {
        self.floor = self.floor.max(before);
    }

    /// Says that the sender has gone.
    pub fn give_up_all(&mut self) {
        if let Mode::Joining(_) = self.mode {
            let Some(&first) = self.slots.keys().next() else { return };
            self.start(first);
        }
        let end = self.slots.values().next_back().map_or(0, |slot| slot.entry.end());
        self.give_up(self.lead.max(end));
    }

    /// Stops waiting for the messages that no subscription holds any more.
    pub fn narrow(&mut self, sink: &Sink) {
        for (_, slot) in self.slots.extract_if(.., |_, slot| !sink.wants(&slot.entry)) {
            let numbers = slot.entry.number..slot.entry.end();
            self.absent.remove(numbers.clone());
            self.missing_segments.remove(numbers);
            self.slot_cost -= slot.cost();
        }
    }

    fn forget_past(&mut self) {
        while let Some(past) = self.slots.first_entry().filter(|it| *it.key() < self.next) {
            self.slot_cost -= past.remove().cost();
        }
        for set in [&mut self.described, &mut self.absent] {
            if set.first().is_some_and(|first| first.start < self.next) {
                set.remove(0..self.next);
            }
        }
        self.missing_entries.remove(0..self.next);
        self.missing_segments.remove(0..self.next);
    }

    /// Delivers what is next in order, and passes what will not come. Gives the deadline that it is
    /// waiting for, in milliseconds of the sender's clock, which now shows `clock`.
    pub fn deliver(&mut self, clock: u64, sink: &mut Sink) -> Option<u64> {
        let (before, mut deadline) = (self.next, None);
        while self.mode == Mode::Reliable && !sink.queue.is_full() {
            let first = self.slots.keys().next().map_or(u64::MAX, |number| *number);
            let known = self.described.get(&self.next).map(|known| known.end);
            if let Some(slot) = self.slots.first_entry().filter(|_| first <= self.next) {
                let Slot { entry, whole, .. } = slot.get();
                let is_over =
                    entry.number < self.floor || entry.deadline.is_some_and(|it| it <= clock);
                if whole.is_none() && !is_over {
                    deadline = entry.deadline;
                    break;
                }
                let slot = slot.remove();
                (self.next, self.slot_cost) =
                    (self.next.max(slot.entry.end()), self.slot_cost - slot.cost());
                match slot.whole {
                    Some(whole) => _ = sink.deliver(&whole.parts, whole.payload),
                    None => sink.miss(Some(&slot.entry.header)),
                }
            } else if let Some(end) = known {
                self.next = end.min(first);
            } else if let Some(gap) =
                self.described.gaps(&(self.next..self.floor.max(self.next))).next()
            {
                self.next = gap.end.min(first);
                sink.miss(None);
            } else {
                break;
            }
        }
        if self.next > before {
            self.lead = self.lead.max(self.next.min(self.floor));
            self.forget_past();
        }
        deadline
    }

    pub fn is_complete(&self) -> bool {
        self.next >= self.lead && self.slots.is_empty()
    }

    /// Adds the requests that are due. Without room, those are only for the next message.
    pub fn request(
        &mut self,
        has_room: bool,
        requests: &mut Vec<(Need, u64, u64)>,
        timing: &mut Timing,
        out: &mut Output,
    ) {
        if self.mode != Mode::Reliable {
            return;
        }
        let head = self.slots.get(&self.next).map_or(self.next + 1, |slot| slot.entry.end());
        let end = if has_room { u64::MAX } else { head };
        self.missing_entries.take_due((Need::Entries, end), requests, timing, out);
        self.missing_segments.take_due((Need::Segments, end), requests, timing, out);
    }
}
