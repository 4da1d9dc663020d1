//! What a receiver lacks, and when it asks.

use std::ops::Range;
use std::time::{Duration, Instant};

use rangemap::RangeMap;
use xxhash_rust::xxh64::xxh64;

use crate::member::control::{INITIAL_RTT, Need};
use crate::member::message::MemberId;
use crate::member::output::Output;

/// The most requests in one report.
pub const REQUESTS: usize = 48;
/// What is allowed for the two ends' timers and threads.
const SLACK: Duration = Duration::from_millis(2);
/// The longest wait for a datagram that may only be out of order.
const REORDERING: Duration = Duration::from_millis(100);
/// The longest time between requests that draw nothing, on a short path.
const RETRY: Duration = Duration::from_millis(200);

/// A receiver that has lost what others have must leave the asking to one of them.
pub struct Timing {
    pub rtt: Duration,
    /// As in the sender's summaries.
    pub backoff: u8,
    pub receivers: u16,
    /// Whether the last repair that it needed was one that it had asked for.
    pub is_first: bool,
    /// The reports in a row whose requests have drawn nothing.
    pub unanswered: u32,
    reordering: Duration,
    random: u64,
}

impl Timing {
    pub fn new(own: MemberId, sender: MemberId) -> Self {
        let (backoff, receivers, unanswered, reordering) = Default::default();
        let random = u64::from(own.0) << 32 | u64::from(sender.0);
        Self {
            rtt: INITIAL_RTT,
            backoff,
            receivers,
            is_first: false,
            unanswered,
            reordering,
            random,
        }
    }

    /// Notes that something arrived so long after it was missed, and was no repair.
    pub fn note_reordering(&mut self, delay: Duration) {
        self.reordering = self.reordering.max(delay).min(REORDERING);
    }

    /// Notes a repair that was needed.
    pub fn note_repair(&mut self, is_own: bool) {
        (self.is_first, self.unanswered) = (is_own, 0);
        self.reordering -= self.reordering / 64;
    }

    /// Most receivers draw a time near the end of the range, so few ask early (RFC 5401, 3.2.2).
    fn random_backoff(&mut self) -> Duration {
        if self.is_first || self.backoff == 0 {
            return Duration::ZERO;
        }
        self.random = xxh64(&self.random.to_be_bytes(), 0);
        let (uniform, lambda) =
            (self.random as f64 / u64::MAX as f64, f64::from(self.receivers.max(1)).ln() + 1.0);
        let share = (uniform * lambda.exp_m1()).ln_1p() / lambda;
        self.rtt.max(SLACK).mul_f64(f64::from(self.backoff) * share)
    }

    /// When to ask for what has just been missed.
    pub fn first_request(&mut self, now: Instant) -> Instant {
        now + self.reordering + self.random_backoff()
    }

    /// When to ask again.
    pub fn next_request(&mut self, now: Instant) -> Instant {
        let time_out = self.rtt + self.rtt / 4 + SLACK;
        let longer = time_out * (1 + self.unanswered / 4);
        now + longer.min(RETRY).max(time_out) + self.random_backoff()
    }
}

#[derive(Clone, Copy, Eq, PartialEq)]
struct Times {
    missed: Instant,
    due: Instant,
}

/// Numbers to ask for.
#[derive(Default)]
pub struct Missing {
    ranges: RangeMap<u64, Times>,
    /// No later than the first that is due.
    due: Option<Instant>,
}

impl Missing {
    pub fn len(&self) -> usize {
        self.ranges.len()
    }

    pub fn insert(&mut self, numbers: Range<u64>, missed: Instant, due: Instant) {
        if !numbers.is_empty() {
            self.ranges.insert(numbers, Times { missed, due });
            self.due = Some(self.due.map_or(due, |other| other.min(due)));
        }
    }

    /// Gives when the first of them was missed, if any was.
    pub fn remove(&mut self, numbers: Range<u64>) -> Option<Instant> {
        let (_, times) =
            self.ranges.overlapping(&numbers).next().filter(|_| !numbers.is_empty())?;
        let missed = times.missed;
        self.ranges.remove(numbers);
        Some(missed)
    }

    /// Adds those that are due and below `end` to `requests`, while that has room.
    pub fn take_due(
        &mut self,
        (need, end): (Need, u64),
        requests: &mut Vec<(Need, u64, u64)>,
        timing: &mut Timing,
        out: &mut Output,
    ) {
        if self.ranges.is_empty() || !self.due.is_some_and(|due| out.is_due(due)) {
            return;
        }
        let due = self.ranges.iter().filter(|(_, times)| times.due <= out.now);
        let due = Vec::from_iter(
            due.take(REQUESTS - requests.len()).map(|(it, times)| (it.clone(), *times)),
        );
        let again = timing.next_request(out.now);
        for (numbers, times) in due {
            let length = numbers.end.min(end).saturating_sub(numbers.start);
            requests.extend((length > 0).then_some((need, numbers.start, length)));
            self.ranges.insert(numbers, Times { due: again, ..times });
        }
        self.due = self.ranges.iter().map(|(_, times)| times.due).min();
        self.due.inspect(|due| _ = out.is_due(*due));
    }
}
