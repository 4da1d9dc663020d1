//! What a sender knows of a stream's receivers, and how fast that lets it send.
//!
//! New messages go at the pace of the best receiver. Another holds them back for a moment at most;
//! after that it has to make do with repairs, which go at its own pace.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use congestion::Congestion;
use rangemap::RangeMap;

use crate::member::control::{self, Echo, INITIAL_RTT, Need, PROBE, Report, Totals};
use crate::member::message::MemberId;
use crate::member::output::{Output, Pacer};

/// Any more are not heard until there is room.
const RECEIVERS: usize = 4096;
/// The ranges that may wait for repair, for all receivers together.
const RANGES: usize = 1 << 16;
/// How long a receiver may hold the others back, and how long its queue may be while it does.
const PATIENCE: Duration = Duration::from_millis(50);
/// The most that a long path adds to a window.
const PIPE: f64 = 32e6;
/// The most polls in one summary.
const POLLS: usize = 16;
/// The most round trips over which requests are spread.
const BACKOFF: u8 = 15;

/// The last repair of something.
#[derive(Clone, Copy)]
pub struct Repair {
    pub time: Instant,
    pub requester: MemberId,
}

/// A range that a receiver has asked for.
pub struct Request {
    pub requester: MemberId,
    pub need: Need,
    pub numbers: Range<u64>,
    /// A repair after this may still have been on its way when the request was made.
    pub since: Instant,
}

pub struct Receiver {
    /// The first segment that it still needs. `None` if nothing is kept for it.
    pub next: Option<u64>,
    /// When it last echoed a new summary, and so showed that the path works both ways.
    pub heard: Instant,
    /// When `next` last moved, or had nowhere to go.
    pub progressed: Instant,
    /// Of the newest summary that it has had.
    clock: u64,
    offset: u64,
    totals: Totals,
    /// How much of the stream it wants.
    share: f64,
    /// Smoothed, and least.
    rtt: Option<[Duration; 2]>,
    /// Whether it believes another round-trip time.
    is_misinformed: bool,
    polled: Instant,
    /// What the path holds, and since when so much has arrived.
    pipe: u64,
    sample: (Instant, u64),
    closed_at: Option<Instant>,
    congestion: Congestion,
    /// By [`Need`].
    requests: [RangeMap<u64, Instant>; 4],
    pacer: Pacer,
    /// The cost of its repairs since the stream had an offset, and that offset.
    repaired: (u64, u64),
}

impl Receiver {
    fn new(now: Instant, offset: u64) -> Self {
        Self {
            next: None,
            heard: now,
            progressed: now,
            clock: 0,
            offset,
            totals: Totals::default(),
            share: 1.0,
            rtt: None,
            is_misinformed: false,
            polled: now,
            pipe: 0,
            sample: (now, 0),
            closed_at: None,
            congestion: Congestion::default(),
            requests: Default::default(),
            pacer: Pacer::default(),
            repaired: (0, offset),
        }
    }

    fn rtt(&self) -> Duration {
        self.rtt.map_or(INITIAL_RTT, |[smoothed, _]| smoothed)
    }

    /// The cost that it can take in a second. With no congestion, a window is spread over a round trip.
    fn rate(&self, window: u64) -> f64 {
        let least = self.rtt.map_or(Duration::ZERO, |[_, least]| least);
        let rate = 1.25 * (window + self.pipe) as f64 / least.as_secs_f64();
        self.congestion.limit.map_or(rate, |limit| limit.min(rate))
    }

    fn has_requests(&self) -> bool {
        self.requests.iter().any(|requests| !requests.is_empty())
    }

    fn measure(&mut self, now: Instant, sent: Instant, echo: Echo, totals: Totals) {
        let sample = (now - sent).saturating_sub(Duration::from_micros(echo.delay));
        let [smoothed, least] = self.rtt.unwrap_or([sample; 2]);
        self.rtt = Some([(smoothed * 7 + sample) / 8, least.min(sample)]);

        let (old, cost) = (self.totals, totals.cost.wrapping_sub(self.totals.cost));
        self.congestion.delivered(totals.datagrams.wrapping_sub(old.datagrams), cost as usize);
        self.congestion.lost(totals.lost.wrapping_sub(old.lost));
        let arrival = echo.arrival as i64;
        self.congestion.measure(now, sent, arrival, arrival - echo.clock as i64);
        (self.clock, self.offset, self.totals) = (echo.clock, echo.offset, totals);

        let span = now - self.sample.0;
        self.sample.1 = self.sample.1.saturating_add(cost.into());
        if span >= least.max(PATIENCE / 10) {
            self.pipe =
                (2.0 * self.sample.1 as f64 * least.div_duration_f64(span)).min(PIPE) as u64;
            self.sample = (now, 0);
        }
    }
}

#[derive(Default)]
pub struct Receivers {
    pub all: BTreeMap<MemberId, Receiver>,
    /// For all that the stream sends, at the best receiver's limit.
    pacer: Pacer,
    /// Whose request was served last.
    served: Option<MemberId>,
    pub backoff: u8,
    /// The requests that were served, and those that another had made too, since it last changed.
    tally: [u32; 2],
}

impl Receivers {
    pub fn add(&mut self, now: Instant, id: MemberId, offset: u64) -> &mut Receiver {
        self.all.entry(id).or_insert_with(|| Receiver::new(now, offset))
    }

    /// Takes in all of a report but its `next`. Gives the receiver, unless that is outdated.
    pub fn report(
        &mut self,
        id: MemberId,
        report: &Report,
        offset: u64,
        out: &Output,
    ) -> Option<&mut Receiver> {
        let (now, count) = (out.now, self.all.len());
        let echo = report.echo.filter(|it| it.clock <= out.clock(now) && it.offset <= offset)?;
        let is_idle = report.next.is_none() && report.requests.is_empty();
        if !self.all.contains_key(&id) && (is_idle || count >= RECEIVERS) {
            return None;
        }
        let receiver = self.add(now, id, echo.offset);
        let is_newest = echo.clock >= receiver.clock;
        if receiver.rtt.is_none() {
            receiver.totals = report.totals;
        }
        if echo.clock > receiver.clock || receiver.rtt.is_none() {
            let sent = out.outlet.epoch + Duration::from_micros(echo.clock);
            receiver.measure(now, sent, echo, report.totals);
            (receiver.heard, receiver.share) = (now, (f64::from(report.share) + 1.0) / 256.0);
        }
        if echo.offset >= receiver.repaired.1 {
            receiver.repaired = (0, offset);
        }
        let (rtt, believed) = (receiver.rtt(), Duration::from_micros(report.rtt.into()));
        receiver.is_misinformed = rtt.abs_diff(believed) > (rtt / 5).max(PATIENCE / 50);

        let since = now.checked_sub(rtt + rtt / 8).unwrap_or(now);
        for &(need, start, length) in &report.requests {
            let (requests, end) =
                (&mut receiver.requests[need as usize], start.saturating_add(length));
            if start < end && requests.len() < RANGES / 4 / (count + 1) + 1 {
                requests.insert(start..end, since);
            }
        }
        is_newest.then_some(receiver)
    }

    /// Those for which messages are kept, each with the first segment that it needs.
    pub fn enrolled(&self) -> impl Iterator<Item = (MemberId, u64, &Receiver)> {
        self.all.iter().filter_map(|(&id, it)| Some((id, it.next?, it)))
    }

    /// The cost that may be on its way to a receiver, beside what its path holds. For a small group
    /// that is what the least receive buffer of Linux takes.
    pub fn window(&self) -> u64 {
        4 * control::report_stride(self.all.len() as u16)
    }

    pub fn longest_rtt(&self) -> Duration {
        self.all.values().map(Receiver::rtt).max().unwrap_or(INITIAL_RTT)
    }

    /// Whether their windows have room for a new message. `None` if none is enrolled.
    pub fn have_room(&mut self, offset: u64, out: &mut Output) -> Option<bool> {
        let (window, mut is_any_open, mut is_held) = (self.window(), None, false);
        for receiver in self.all.values_mut().filter(|it| it.next.is_some()) {
            let is_open =
                offset - receiver.offset < window + (receiver.pipe as f64 / receiver.share) as u64;
            is_any_open = Some(is_open || is_any_open == Some(true));
            receiver.closed_at = (!is_open).then(|| receiver.closed_at.unwrap_or(out.now));
            let is_quick = receiver.rtt.is_none_or(|[smoothed, least]| smoothed < least + PATIENCE);
            is_held |= is_quick && receiver.closed_at.is_some_and(|it| !out.is_due(it + PATIENCE));
        }
        is_any_open.map(|is_open| is_open && !is_held)
    }

    /// Whether congestion control lets anything be sent.
    pub fn is_ready(&self, out: &mut Output) -> bool {
        out.is_ready(self.pacer)
    }

    /// Accounts for a datagram, which may be a repair.
    pub fn charge(&mut self, now: Instant, cost: u64, requester: Option<MemberId>) {
        let (window, is_repair) = (self.window(), requester.is_some());
        let heard = self.all.values().filter(|it| now < it.heard + PROBE[0] || self.all.len() == 1);
        let rates = heard.map(|it| it.rate(window) / if is_repair { 1.0 } else { it.share });
        rates.reduce(f64::max).inspect(|best| self.pacer.charge(now, cost, *best));
        if let Some(receiver) = requester.and_then(|id| self.all.get_mut(&id)) {
            receiver.repaired.0 += cost;
            receiver.pacer.charge(now, cost, receiver.rate(window));
        }
    }

    pub fn have_requests(&self) -> bool {
        self.all.values().any(Receiver::has_requests)
    }

    /// The first request of the next receiver in turn that can take a repair.
    pub fn next_request(&mut self, out: &mut Output) -> Option<Request> {
        let window = self.window();
        let turn = self.served.map_or(MemberId(0), |id| MemberId(id.0.wrapping_add(1)));
        let (&requester, receiver) =
            self.all.range(turn..).chain(self.all.range(..turn)).find(|(_, it)| {
                it.has_requests() && it.repaired.0 < window / 2 + it.pipe && out.is_ready(it.pacer)
            })?;
        self.served = Some(requester);
        let needs = [Need::Entries, Need::Segments, Need::Listing, Need::Objects];
        needs.into_iter().zip(&receiver.requests).find_map(|(need, requests)| {
            let (numbers, &since) = requests.first_range_value()?;
            Some(Request { requester, need, numbers: numbers.clone(), since })
        })
    }

    /// Says that a request has been dealt with up to a number.
    pub fn serve(&mut self, request: &Request, end: u64) {
        let Range { start, end: last } = request.numbers;
        if let Some(receiver) = self.all.get_mut(&request.requester) {
            receiver.requests[request.need as usize].remove(start..end.clamp(start + 1, last));
        }
    }

    /// Whether a request calls for a repair, given the last one. If so, that is replaced.
    pub fn must_repair(
        &mut self,
        now: Instant,
        request: &Request,
        last: &mut Option<Repair>,
    ) -> bool {
        let Request { requester, since, .. } = *request;
        let is_due = last.is_none_or(|last| last.time < since);
        let is_own = last.is_some_and(|last| last.requester == requester);
        if is_due && is_own {
            self.all.get_mut(&requester).into_iter().for_each(|it| it.congestion.lost(1));
        }
        if is_due {
            *last = Some(Repair { time: now, requester });
        }
        // As in SRM, requests are spread further while many are for the same thing.
        self.tally[usize::from(!is_due)] += u32::from(is_due || !is_own);
        let [served, doubles] = self.tally;
        if served.max(doubles) >= 32 {
            self.tally = [0; 2];
            if doubles > served {
                self.backoff = BACKOFF.min(2 * self.backoff + 1);
            } else if 2 * doubles < served {
                self.backoff = self.backoff.saturating_sub(1);
            }
        }
        is_due
    }

    /// When a receiver is next to be polled: it is silent, or has yet to learn its round-trip time.
    pub fn poll_due(&self) -> Option<Instant> {
        self.all.values().filter_map(poll_due).min()
    }

    pub fn take_polls(&mut self, now: Instant) -> Vec<(u32, u32)> {
        let due = self.all.iter_mut().filter(|(_, it)| poll_due(it).is_some_and(|due| due <= now));
        let poll = |(id, it): (&MemberId, &mut Receiver)| {
            (it.polled, it.is_misinformed) = (now + PROBE[1], false);
            (id.0, it.rtt().as_micros() as u32)
        };
        due.take(POLLS).map(poll).collect()
    }
}

fn poll_due(receiver: &Receiver) -> Option<Instant> {
    let silent = receiver.next.map(|_| receiver.heard + PROBE[0]);
    let due = if receiver.is_misinformed { Some(receiver.heard) } else { silent };
    due.map(|due| due.max(receiver.polled))
}
