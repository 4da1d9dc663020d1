//! One sequence of reliable messages, to the channel or to one member: sending and repairing it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::log::{Log, SendOptions};
use super::receivers::{Receivers, Repair, Request};
use super::states::States;
use super::summaries::{ROOM, Schedule};
use crate::member::control::{self, Control, Excerpt, HOLD_TIME, Need, Report, Summary};
use crate::member::entries::Encoder;
use crate::member::events::Cutoff;
use crate::member::header::{Parts, UNFRAGMENTED};
use crate::member::message::MemberId;
use crate::member::output::Output;
use crate::member::segments::Stored;

/// The memory of its messages.
pub const MEMORY: usize = 64 << 20;
/// How long a message is kept for receivers that the sender does not know of, if there is room.
const RETENTION: Duration = Duration::from_secs(10);
/// How long the first receivers have to report, before a sender goes on without any.
const GRACE: Duration = Duration::from_millis(250);
/// The requests that one call deals with, and the repaired summaries that are remembered.
const WORK: usize = 4096;

pub struct Stream {
    pub id: u32,
    to: Option<MemberId>,
    pub log: Log,
    /// Only the multicast stream has any.
    pub states: States,
    receivers: Receivers,
    pub schedule: Schedule,
    /// The cost of all that it has sent.
    offset: u64,
    /// When its first message was queued.
    began: Option<Instant>,
    /// The entries that no summary has had yet, and their numbers.
    open: (Encoder, Range<u64>),
    /// How far the list of objects has been in summaries.
    announced: u64,
    /// The last repair of the summaries that begin at a number, of messages and of objects.
    repairs: [BTreeMap<u64, Option<Repair>>; 2],
    /// The memory that a message is waiting for.
    needed: usize,
    is_flushing: bool,
    /// Receivers that have been given up.
    pub cut_off: Vec<(MemberId, Cutoff)>,
}

impl Stream {
    pub fn new(now: Instant, id: u32, to: Option<MemberId>) -> Self {
        let mut receivers = Receivers::default();
        to.inspect(|to| receivers.add(now, *to, 0).next = Some(0));
        Self {
            id,
            to,
            log: Log::default(),
            states: States::default(),
            receivers,
            schedule: Schedule::new(now),
            offset: 0,
            began: None,
            open: Default::default(),
            announced: 0,
            repairs: Default::default(),
            needed: 0,
            is_flushing: false,
            cut_off: Vec::new(),
        }
    }

    /// Whether there is memory for a message. If not, it sees to it that there will be.
    pub fn reserve(&mut self, now: Instant, cost: usize) -> bool {
        self.needed = cost;
        self.evict(now);
        self.needed == 0
    }

    pub fn push(&mut self, now: Instant, message: Stored, options: SendOptions) {
        if self.to.is_some() && self.log.cost() == 0 {
            self.receivers.all.values_mut().for_each(|it| it.heard = now);
        }
        self.began.get_or_insert(now);
        self.log.push(now, message, options);
    }

    /// The first segment that some receiver still needs.
    fn acknowledged(&self) -> u64 {
        self.receivers.enrolled().map(|(_, next, _)| next).fold(self.log.lead, u64::min)
    }

    /// Whether its receivers have all its messages. If not, it asks them until they do.
    pub fn flush(&mut self, now: Instant) -> bool {
        let is_early = self.began.is_some_and(|began| now < began + GRACE);
        self.is_flushing = self.acknowledged() < self.log.end || is_early && self.to.is_none();
        !self.is_flushing
    }

    fn evict(&mut self, now: Instant) {
        let acknowledged = self.acknowledged();
        loop {
            let is_pressed = self.log.cost() + self.needed > MEMORY;
            let is_spare = |sent| is_pressed || self.to.is_some() || now >= sent + RETENTION;
            if !self.log.evict(|it| it.numbers.end <= acknowledged && is_spare(it.sent)) {
                return self.needed = if is_pressed { self.needed } else { 0 };
            }
        }
    }

    pub fn report(&mut self, from: MemberId, report: &Report, out: &mut Output) {
        if self.to.is_some_and(|to| to != from) {
            return;
        }
        self.schedule.is_probed |= report.is_probe;
        let (log, now) = (&self.log, out.now);
        let since = report.since.map(|clock| {
            let first = log
                .first_since(out.outlet.epoch + Duration::from_micros(clock.min(out.clock(now))));
            (Need::Entries, first, 1)
        });
        let requests = Vec::from_iter(report.requests.iter().copied().chain(since));
        let report = Report { requests, ..*report };
        let Some(receiver) = self.receivers.report(from, &report, self.offset, out) else { return };
        // One that was cut off must catch up before anything is kept for it again.
        let is_near = |next| next >= log.oldest() && log.cost_sent_after(next) <= MEMORY / 4;
        let next = match (receiver.next, report.next) {
            (_, Some(next)) if next > self.open.1.end => return,
            (Some(old), Some(next)) => Some(old.max(next)),
            (old, None) if self.to.is_some() => old,
            (_, next) => next.filter(|next| is_near(*next)),
        };
        if next != receiver.next || next >= Some(log.lead) {
            (receiver.next, receiver.progressed) = (next, now);
        }
    }

    /// Gives up the receivers that are silent, and those whose messages are in the way.
    fn review_receivers(&mut self, out: &mut Output) {
        let (log, is_pressed) = (&self.log, self.needed > 0);
        let best = self.receivers.enrolled().map(|(_, next, _)| next).max().unwrap_or(0);
        self.receivers.all.retain(|&id, it| {
            let is_slow = |next| {
                let is_behind = log.cost_from(next) > log.cost_from(best) + MEMORY / 4;
                let is_in_the_way = log.cost() - log.cost_from(next) == 0 && next < log.lead;
                is_in_the_way && (is_behind || out.is_due(it.progressed + HOLD_TIME))
            };
            let why = if is_pressed && it.next.is_some_and(is_slow) {
                Some(Cutoff::Slow)
            } else {
                out.is_due(it.heard + HOLD_TIME).then_some(Cutoff::Silent)
            };
            self.cut_off.extend(why.filter(|_| it.next.is_some()).map(|why| (id, why)));
            why.is_none()
        });
    }

    /// Whether nobody has any use for its summaries.
    pub fn is_idle(&self) -> bool {
        let has_listeners = !self.receivers.all.is_empty() || self.states.are_wanted();
        let has_news = self.log.cost() > 0 || self.announced < self.states.listed.end;
        !has_news && (self.to.is_some() || !has_listeners)
    }

    pub fn transmit(&mut self, budget: &mut Budget, out: &mut Output) {
        self.states.advance(budget, out);
        self.evict(out.now);
        if self.is_idle() && !(self.schedule.is_probed && self.to.is_none()) {
            return;
        }
        self.review_receivers(out);
        self.evict(out.now);
        if self.is_flushing && !self.flush(out.now) {
            self.began.inspect(|began| _ = out.is_due(*began + GRACE));
        }
        let mut is_blocked = false;
        for work in 1.. {
            self.summarise_if_due(is_blocked, budget, out);
            if is_blocked || !budget.is_ready(out) || !self.receivers.is_ready(out) {
                return;
            } else if work > WORK {
                return out.wake = Some(out.now);
            }
            let has_repaired = self.repair(budget, out);
            if !(self.send_next(budget, out) || has_repaired) {
                is_blocked = self.log.lead < self.log.end || self.receivers.have_requests();
                if !is_blocked {
                    return;
                }
            }
        }
    }

    fn send(
        &mut self,
        datagram: Vec<u8>,
        requester: Option<MemberId>,
        budget: &mut Budget,
        out: &mut Output,
    ) {
        let wrap = |to| Control::Directed(self.id, &datagram).write(out.outlet.id, Some(to));
        let cost = budget.send(self.to.map(wrap).unwrap_or(datagram), requester.is_some(), out);
        self.offset += cost;
        self.receivers.charge(out.now, cost, requester);
    }

    /// Sends a datagram for the first time, if there is one and the windows have room.
    fn send_next(&mut self, budget: &mut Budget, out: &mut Output) -> bool {
        let (now, lead) = (out.now, self.log.lead);
        let Some(began) = self.began.filter(|_| lead < self.log.end) else { return false };
        let has_room = self.receivers.have_room(self.offset, out);
        if !has_room
            .unwrap_or_else(|| self.offset < self.receivers.window() || out.is_due(began + GRACE))
        {
            return false;
        }
        let Some(logged) = self.log.get_mut(lead) else { return false };
        let (Range { start, end }, message) = (logged.numbers.clone(), &logged.message);
        let Parts { header, position, .. } = &message.parts;
        let is_withheld = lead == start
            && logged.options.is_on_demand
            && !self.states.is_wanted_at(header, position);
        let mut whole = None;
        if lead == start {
            let mut is_described = true;
            if !is_withheld {
                // With the entries since the last summary, a receiver need not wait for the next.
                let earlier = &self.open.0.bytes;
                let carried =
                    self.schedule.can_carry(earlier).then(|| message.whole(earlier, UNFRAGMENTED));
                let longest = if self.to.is_some() { UNFRAGMENTED - 64 } else { budget.longest };
                whole = carried.flatten().filter(|_| self.to.is_none());
                is_described = whole.is_some() || earlier.is_empty() || self.to.is_some();
                whole = whole.or_else(|| message.whole(&[], longest));
            }
            budget.earn(message.payload.len());
            logged.sent = now;
            self.open.0.push(logged.entry(out));
            self.open.1.end = end;
            self.schedule.note_news(now, !is_described);
        }
        out.outlet.counters.withheld += u64::from(is_withheld);
        if is_withheld || logged.is_expired(now) {
            self.log.lead = end;
        } else {
            let next = if whole.is_some() { end } else { lead + 1 };
            let datagram = whole.unwrap_or_else(|| logged.message.segment(lead - start, None));
            self.log.lead = next;
            self.send(datagram, None, budget, out);
        }
        true
    }

    /// Deals with part of a request, if any can be.
    fn repair(&mut self, budget: &mut Budget, out: &mut Output) -> bool {
        let request = self.receivers.next_request(out).filter(|_| budget.may_repair(out));
        let Some(request @ Request { requester, .. }) = request else { return false };
        let (now, numbers) = (out.now, request.numbers.clone());
        let (mut end, mut datagrams) = (numbers.end, Vec::new());
        match request.need {
            Need::Entries | Need::Listing => end = self.repair_summary(&request, budget, out),
            Need::Segments => {
                let lead = self.log.lead;
                if let Some(logged) = self.log.get_mut(numbers.start) {
                    let number = numbers.start.max(logged.numbers.start);
                    if logged.is_expired(now) {
                        end = logged.numbers.end;
                    } else if number < lead.min(end) {
                        end = number + 1;
                        let mut last = logged.repairs.get(&number).copied();
                        if self.receivers.must_repair(now, &request, &mut last) {
                            logged.repairs.extend(last.map(|last| (number, last)));
                            let index = number - logged.numbers.start;
                            datagrams.push(logged.message.segment(index, Some(requester)));
                        }
                    }
                }
            }
            Need::Objects => {
                if let Some((id, object)) = self.states.find(&numbers) {
                    end = id.0;
                    if self.receivers.must_repair(now, &request, &mut object.repair) {
                        datagrams = self.states.repair(id, requester);
                    }
                }
            }
        }
        self.receivers.serve(&request, end);
        datagrams.into_iter().for_each(|it| self.send(it, Some(requester), budget, out));
        true
    }

    /// Gives the number up to which the request has been answered.
    fn repair_summary(&mut self, request: &Request, budget: &mut Budget, out: &mut Output) -> u64 {
        let (numbers, is_listing) = (request.numbers.clone(), request.need == Need::Listing);
        let mut parts = [self.open.1.end, self.announced].map(|at| (at..at, Encoder::default()));
        parts[usize::from(is_listing)] = match is_listing {
            true => self.states.describe(numbers.clone(), ROOM),
            false => self.log.describe(numbers.clone(), ROOM, out),
        };
        let covered = parts[usize::from(is_listing)].0.clone();
        let repairs = &mut self.repairs[usize::from(is_listing)];
        if repairs.len() >= WORK {
            repairs.clear();
        }
        let last = repairs.entry(covered.start).or_default();
        if self.receivers.must_repair(out.now, request, last) {
            self.summarise(parts, Some(request.requester), false, budget, out);
        }
        if covered.is_empty() { numbers.end } else { covered.end }
    }

    fn summarise_if_due(&mut self, is_blocked: bool, budget: &mut Budget, out: &mut Output) {
        let is_waiting = is_blocked || self.is_flushing || self.needed > 0 || self.to.is_some();
        loop {
            let unlisted = self.states.listed.end - self.announced;
            if unlisted > 0 {
                self.schedule.note_news(out.now, false);
            }
            let is_full = self.open.0.bytes.len() >= ROOM;
            let due =
                self.schedule.due(self.offset, is_waiting, unlisted, &self.receivers, &self.states);
            if !(is_full || out.is_due(due) && out.has_room()) {
                return;
            }
            self.summarise_news(is_waiting, budget, out);
        }
    }

    pub fn summarise_news(&mut self, is_waiting: bool, budget: &mut Budget, out: &mut Output) {
        let end = self.open.1.end;
        let (encoder, numbers) = std::mem::replace(&mut self.open, (Encoder::default(), end..end));
        let room = ROOM.saturating_sub(encoder.bytes.len());
        let objects = self.states.describe(self.announced..u64::MAX, room);
        self.announced = objects.0.end;
        self.summarise([(numbers, encoder), objects], None, is_waiting, budget, out);
        self.schedule.note_summary(out.now, self.offset, is_waiting);
    }

    fn summarise(
        &mut self,
        [messages, objects]: [(Range<u64>, Encoder); 2],
        requester: Option<MemberId>,
        is_waiting: bool,
        budget: &mut Budget,
        out: &mut Output,
    ) {
        let age = |sent: Instant| (out.now - sent).as_micros() as u64;
        let (before, first) = self.log.times(messages.0.start);
        let summary = Summary {
            stream: self.id,
            clock: out.clock(out.now),
            offset: self.offset,
            receivers: self.receivers.all.len() as u16,
            backoff: self.receivers.backoff,
            is_waiting,
            is_last: self.schedule.is_last,
            requester: requester.map(|id| id.0),
            polls: self.receivers.take_polls(out.now),
            held: self.log.oldest()..self.log.lead.max(self.log.oldest()),
            messages: Excerpt { numbers: messages.0, entries: &messages.1.bytes },
            ages: (before.map(age), first.map_or(0, age)),
            listed: self.states.listed.start.min(self.announced)..self.announced,
            objects: Excerpt { numbers: objects.0, entries: &objects.1.bytes },
        };
        let datagram = Control::Summary(summary).write(out.outlet.id, self.to);
        let cost = control::cost(datagram.len());
        // Summaries wait for no rate, so too many would leave nothing of it to the messages.
        match requester.is_some() || self.schedule.has_sent(self.offset) {
            true => _ = budget.send(datagram, requester.is_some(), out),
            false => out.send(datagram),
        }
        self.offset += cost;
        requester.inspect(|_| self.receivers.charge(out.now, cost, requester));
    }
}
