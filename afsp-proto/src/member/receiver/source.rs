//! One stream of one sender: its summaries, the reports to it, and noticing that it has gone.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::ordered::{Mode, Ordered};
use super::replicas::Replicas;
use super::requests::{REQUESTS, Timing};
use super::sink::Sink;
use crate::member::control::{
    self, Control, Echo, HOLD_TIME, KEEP_ALIVE, MULTICAST, PROBE, Report, Summary, Totals,
};
use crate::member::entries;
use crate::member::events::{Departure, Event};
use crate::member::header::{Parts, Tracking};
use crate::member::message::MemberId;
use crate::member::output::Output;

/// How often a stream looks whether the application has made room.
const RESUME: Duration = Duration::from_millis(5);

/// What has and has not arrived, for the timing of requests and the sender's congestion control.
pub struct Arrivals {
    pub own: MemberId,
    pub timing: Timing,
    totals: Totals,
    /// How much of the stream it has lately wanted.
    share: f64,
}

impl Arrivals {
    pub fn note_lost(&mut self, count: u64, sink: &mut Sink) {
        self.totals.lost = self.totals.lost.wrapping_add(count as u16);
        sink.counters.lost += count;
    }

    /// Notes a reliable message that it has just heard of.
    pub fn note_message(&mut self, segments: u64, is_wanted: bool) {
        self.share += (f64::from(is_wanted) - self.share) * (segments as f64 / 128.0).min(1.0);
    }

    /// Notes something that has arrived so long after it was missed.
    pub fn note_late(&mut self, requester: Option<u32>, delay: Duration) {
        match requester {
            Some(requester) => self.timing.note_repair(requester == self.own.0),
            None => self.timing.note_reordering(delay),
        }
    }
}

pub struct Source {
    stream: u32,
    pub address: SocketAddr,
    pub heard: Instant,
    /// When it was first heard, or heard again after it had gone.
    opened: Instant,
    /// Whether it has left, or fallen silent.
    pub is_gone: bool,
    has_left: bool,
    /// The newest summary's clock and offset, and when it came.
    summary: Option<(u64, u64, Instant)>,
    /// When the last report left, the offset that it echoed, and whether it had a `next`.
    reported: (Instant, u64, bool),
    is_polled: bool,
    /// When it last asked for anything.
    requested: Option<Instant>,
    pub arrivals: Arrivals,
    pub ordered: Ordered,
    pub replicas: Replicas,
    /// When [`Self::transmit`] is next due.
    pub due: Option<Instant>,
}

impl Source {
    pub fn new(own: MemberId, stream: u32, mode: Mode, sink: &Sink) -> Self {
        Self {
            stream,
            address: sink.source,
            heard: sink.now,
            opened: sink.now,
            is_gone: false,
            has_left: false,
            summary: None,
            reported: (sink.now, 0, false),
            is_polled: false,
            requested: None,
            arrivals: Arrivals {
                own,
                timing: Timing::new(own, sink.sender),
                totals: Totals::default(),
                share: 1.0,
            },
            ordered: Ordered::new(mode, 0),
            replicas: Replicas::default(),
            due: None,
        }
    }

    /// Notes a datagram, and gives whether to read it.
    fn hear(&mut self, sink: &Sink) -> bool {
        self.has_left &= sink.now < self.heard + HOLD_TIME;
        if !self.has_left {
            self.opened = if self.is_gone { sink.now } else { self.opened };
            (self.heard, self.address, self.is_gone) = (sink.now, sink.source, false);
            let Totals { datagrams, cost, .. } = &mut self.arrivals.totals;
            (*datagrams, *cost) =
                (datagrams.wrapping_add(1), cost.wrapping_add(control::cost(sink.length) as u32));
        }
        !self.has_left
    }

    /// The sender's clock at a time, less the delay of the path.
    fn clock(&self, time: Instant) -> Option<u64> {
        let (clock, _, arrival) = self.summary?;
        let (after, before) =
            (time.saturating_duration_since(arrival), arrival.saturating_duration_since(time));
        Some((clock + after.as_micros() as u64).saturating_sub(before.as_micros() as u64))
    }

    pub fn receive(&mut self, parts: &Parts, tracking: Tracking, sink: &mut Sink) {
        match tracking {
            _ if !self.hear(sink) => {}
            Tracking::Number(number) => {
                self.ordered.receive(number, parts, &mut self.arrivals, sink)
            }
            Tracking::Versions(it) => self.replicas.receive(parts, it, &mut self.arrivals, sink),
        }
        self.deliver(sink);
    }

    /// Gives `None` if it is malformed.
    pub fn receive_summary(&mut self, summary: &Summary, sink: &mut Sink) -> Option<()> {
        let Summary { held, messages, listed, objects, requester, .. } = summary;
        let is_past = messages.numbers.end <= self.ordered.next;
        let entries = entries::decode(if is_past { &[] } else { messages.entries }, sink.sender)?;
        let object_entries = entries::decode(objects.entries, sink.sender)?;
        if !self.hear(sink) {
            return Some(());
        }
        let timing = &mut self.arrivals.timing;
        if self
            .summary
            .is_none_or(|(clock, offset, _)| (summary.clock, summary.offset) > (clock, offset))
        {
            self.summary = Some((summary.clock, summary.offset, sink.now));
            (timing.backoff, timing.receivers) = (summary.backoff, summary.receivers);
        }
        let poll = summary.polls.iter().find(|(id, _)| *id == self.arrivals.own.0);
        poll.inspect(|(_, rtt)| timing.rtt = Duration::from_micros((*rtt).into()).min(HOLD_TIME));
        let is_asked = summary.is_waiting || sink.now >= self.reported.0 + KEEP_ALIVE * 3 / 4;
        self.is_polled |= poll.is_some() || is_asked && self.is_listening(sink.now);

        if let Mode::Joining(since) = self.ordered.mode {
            let (since, (before, first)) = (self.clock(since)?, summary.ages);
            let is_since = |age| summary.clock.saturating_sub(age) >= since;
            let is_first = !before.is_some_and(is_since);
            if is_since(first) && (is_first || messages.numbers.start <= held.start) {
                // Unless it is the first that is due, the sender has dropped some that are.
                self.ordered.start(messages.numbers.start.saturating_sub(u64::from(!is_first)));
            }
        }
        let missed = [
            self.ordered.describe(messages.numbers.clone(), &entries, &mut self.arrivals, sink),
            self.replicas.describe(
                objects.numbers.clone(),
                &object_entries,
                &mut self.arrivals,
                sink,
            ),
        ];
        if let Some(missed) = missed.into_iter().flatten().next() {
            self.arrivals.note_late(*requester, sink.now - missed);
        }
        self.ordered.advance_lead(held.end, &mut self.arrivals, sink);
        self.ordered.give_up(held.start);
        if self.stream == MULTICAST {
            self.replicas.advance_lead(listed, &mut self.arrivals.timing, sink);
        }
        if summary.is_last {
            self.has_left = true;
            self.end(Departure::Removed, sink);
        }
        self.deliver(sink);
        Some(())
    }

    /// Gives the deadline that it is waiting for.
    fn deliver(&mut self, sink: &mut Sink) -> Option<Instant> {
        let clock = self.clock(sink.now).unwrap_or(0) / 1000;
        let deadline = self.ordered.deliver(clock, sink)?;
        sink.now.checked_add(Duration::from_millis(deadline - clock))
    }

    fn end(&mut self, why: Departure, sink: &mut Sink) {
        self.is_gone = true;
        self.ordered.give_up_all();
        self.deliver(sink);
        self.replicas.clear(why, sink);
        self.ordered.is_enrolled = false;
    }

    /// Whether the sender keeps messages for it, or is repairing for it.
    fn is_listening(&self, now: Instant) -> bool {
        self.next().is_some() || self.requested.is_some_and(|time| now < time + KEEP_ALIVE)
    }

    fn next(&self) -> Option<u64> {
        let Ordered { mode, is_enrolled, next, .. } = self.ordered;
        (mode == Mode::Reliable && (is_enrolled || self.stream != MULTICAST)).then_some(next)
    }

    /// Whether it shows that its sender has not died along with a stream that is timing out.
    pub fn is_alive(&self, now: Instant) -> bool {
        !self.is_gone && now < self.heard + HOLD_TIME / 2
    }

    /// Acts on the time, and sends the reports that are due.
    pub fn transmit(&mut self, is_sender_alive: bool, sink: &mut Sink, out: &mut Output) {
        self.deliver(sink).inspect(|deadline| _ = out.is_due(*deadline));
        let (now, is_multicast) = (out.now, self.stream == MULTICAST);
        if sink.queue.is_full() {
            out.is_due(now + RESUME);
        }
        // A directed stream is silent while it has nothing to send.
        if self.is_gone || !is_multicast && !self.is_polled && self.ordered.is_complete() {
            return;
        }
        let is_silent = out.is_due(self.heard + PROBE[0]);
        let is_in_use =
            is_silent && (self.next().is_some() || self.replicas.has_any_in_scope(sink));
        if out.is_due(self.heard + HOLD_TIME) {
            self.end(Departure::TimedOut, sink);
            if is_in_use && !is_sender_alive {
                sink.counters.senders_lost += 1;
                sink.queue.push(Event::SenderLost(sink.sender));
            }
            return;
        }
        // Messages may pass where control datagrams do not, and must still be delivered.
        if matches!(self.ordered.mode, Mode::Joining(since) if out.is_due(since.max(self.opened) + HOLD_TIME))
        {
            self.ordered.start(0);
            self.deliver(sink);
        }
        if is_multicast
            && out.is_due(self.summary.map_or(self.opened, |it| it.2.max(self.opened)) + HOLD_TIME)
        {
            self.ordered.give_up_all();
            self.deliver(sink);
        }
        let since = match self.ordered.mode {
            Mode::Joining(since) => Some(since),
            _ => None,
        };
        let (last, offset, had_next) = self.reported;
        let stride = control::report_stride(self.arrivals.timing.receivers);
        let has_advanced = self.summary.is_some_and(|(_, newest, _)| newest >= offset + stride);
        let is_probe = is_in_use || self.summary.is_none();
        let mut is_due = std::mem::take(&mut self.is_polled)
            || had_next != self.next().is_some()
            || has_advanced && self.is_listening(now)
            || is_probe && out.is_due(last + PROBE[1])
            || since.is_some()
                && self.summary.is_some()
                && self.requested.is_none_or(|it| out.is_due(it + PROBE[1]));
        while out.has_room() {
            let (mut requests, timing) = (Vec::new(), &mut self.arrivals.timing);
            if self.summary.is_some() && !sink.queue.is_full() {
                self.ordered.request(sink.has_room(false), &mut requests, timing, out);
                self.replicas.request(&mut requests, timing, sink, out);
            }
            if !std::mem::take(&mut is_due) && requests.is_empty() {
                break;
            }
            let since = since.and_then(|since| self.clock(since));
            if since.is_some() || !requests.is_empty() {
                self.requested = Some(now);
                self.arrivals.timing.unanswered = self.arrivals.timing.unanswered.saturating_add(1);
                sink.counters.requests += u64::from(!requests.is_empty());
            }
            let is_full = requests.len() >= REQUESTS;
            self.report(
                Report { is_probe, since, requests, ..Report::default() },
                sink.sender,
                out,
            );
            // So that it is woken for the next.
            out.is_due(now + if is_probe || since.is_some() { PROBE[1] } else { KEEP_ALIVE });
            if !is_full {
                break;
            }
        }
        self.is_polled = is_due;
    }

    fn report(&mut self, report: Report, to: MemberId, out: &mut Output) {
        let echo = self.summary.map(|(clock, offset, arrival)| Echo {
            clock,
            offset,
            arrival: out.clock(arrival),
            delay: (out.now - arrival).as_micros() as u64,
        });
        let (rtt, totals) = (self.arrivals.timing.rtt.as_micros() as u32, self.arrivals.totals);
        let report = Report {
            stream: self.stream,
            echo,
            rtt,
            totals,
            share: (self.arrivals.share * 256.0) as u8,
            next: self.next(),
            ..report
        };
        self.reported = (out.now, echo.map_or(0, |echo| echo.offset), report.next.is_some());
        out.send_control(Some(to), &Control::Report(report));
    }

    /// Tells the sender to keep nothing more for this member. Gives whether it may have.
    pub fn say_goodbye(&mut self, sender: MemberId, out: &mut Output) -> bool {
        let is_known = !self.is_gone && self.ordered.is_enrolled;
        if is_known {
            // A directed stream still needs its last acknowledgement.
            if self.stream == MULTICAST {
                self.ordered.mode = Mode::BestEffort;
            }
            self.report(Report::default(), sender, out);
        }
        is_known
    }
}
