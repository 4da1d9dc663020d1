//! Which packets have arrived, and when to say so.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::wire::{Ack, MAX_RANGES};

/// The longest that an acknowledgement waits for others to join it.
const MAX_DELAY: Duration = Duration::from_millis(20);
/// How many acknowledgements repeat a range, against the loss of some.
const REPEATS: u8 = 6;

pub struct Acks {
    /// Time 0 of [`Ack::arrival`].
    epoch: Instant,
    /// Newest first, each with how often it has been reported.
    ranges: Vec<(RangeInclusive<u64>, u8)>,
    newest_arrival: Instant,
    pub due: Option<Instant>,
}

impl Acks {
    pub fn new(now: Instant) -> Self {
        Self { epoch: now, ranges: Vec::new(), newest_arrival: now, due: None }
    }

    /// Notes a packet. One that has only an acknowledgement draws none.
    pub fn note(&mut self, now: Instant, number: u64, draws_ack: bool) {
        let expected = self.ranges.first().map_or(0, |(range, _)| range.end() + 1);
        if number >= expected {
            self.newest_arrival = now;
        }
        let at = self.ranges.partition_point(|(range, _)| *range.start() > number + 1);
        let mut new = number..=number;
        while let Some((old, _)) = self.ranges.get(at).filter(|(old, _)| old.end() + 1 >= number) {
            new = *old.start().min(new.start())..=*old.end().max(new.end());
            self.ranges.remove(at);
        }
        self.ranges.insert(at, (new, 0));
        self.ranges.truncate(MAX_RANGES);
        if draws_ack {
            // A gap is reported soon, so that its repair is not late.
            let due = now + if number == expected { MAX_DELAY } else { MAX_DELAY / 10 };
            self.due = Some(self.due.map_or(due, |old| old.min(due)));
        }
    }

    /// The acknowledgement for a packet that leaves now, if one is due or nearly so.
    pub fn take(&mut self, now: Instant) -> Option<Ack> {
        self.due.take_if(|due| *due <= now + MAX_DELAY / 2)?;
        let ranges = self.ranges.iter().map(|(range, _)| range.clone()).collect();
        self.ranges.iter_mut().skip(1).for_each(|(_, reports)| *reports += 1);
        self.ranges.retain(|(_, reports)| *reports < REPEATS);
        let arrival = (self.newest_arrival - self.epoch).as_micros() as u64;
        Some(Ack { arrival, delay: (now - self.newest_arrival).as_micros() as u64, ranges })
    }
}
