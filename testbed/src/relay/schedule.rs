//! Which frames are dropped, and when the others are due. It has no I/O and no clock.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Impairment;

/// Bounds the memory that a long delay takes.
const MOST_FRAMES: usize = 1 << 16;

/// What has become of the frames in one direction of a link, since the network was built.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct RelayCounters {
    /// Passed on to the far end.
    pub forwarded: usize,
    /// Dropped at random.
    pub lost: usize,
    /// Dropped for a full queue.
    pub overflowed: usize,
}

impl RelayCounters {
    /// Dropped for either reason.
    pub fn dropped(&self) -> usize {
        self.lost + self.overflowed
    }
}

/// The frames that are on their way in one direction.
pub struct Schedule {
    impairment: Impairment,
    random: ChaCha8Rng,
    /// When each frame that waits for the rate will have been sent.
    queue: VecDeque<Instant>,
    /// By when they are due, and then by arrival.
    frames: BTreeMap<(Instant, u64), Vec<u8>>,
    arrivals: u64,
    pub counters: RelayCounters,
}

impl Schedule {
    /// `direction` keeps two schedules with one seed from making the same choices.
    pub fn new(direction: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        random.set_stream(direction);
        Self {
            impairment: Impairment::default(),
            random,
            queue: VecDeque::new(),
            frames: BTreeMap::new(),
            arrivals: 0,
            counters: RelayCounters::default(),
        }
    }

    /// Applies to the frames that arrive from now on, and starts from the seed.
    pub fn impair(&mut self, impairment: Impairment) {
        let direction = self.random.get_stream();
        (self.impairment, self.random) = (impairment, ChaCha8Rng::seed_from_u64(impairment.seed));
        self.random.set_stream(direction);
    }

    pub fn push(&mut self, frame: &[u8], now: Instant) {
        let Impairment { loss, delay, reorder, rate, queue, .. } = self.impairment;
        // Both are drawn for every frame, so that timing has no effect on later choices.
        let [is_lost, skips_delay] =
            [loss, reorder].map(|percent| self.random.random_range(0.0..100.0) < percent);
        while self.queue.pop_front_if(|sent| *sent <= now).is_some() {}

        if is_lost {
            self.counters.lost += 1;
        } else if self.queue.len() >= queue || self.frames.len() >= MOST_FRAMES {
            self.counters.overflowed += 1;
        } else {
            let nanoseconds = rate.map_or(0, |rate| frame.len() as u64 * 8_000_000_000 / rate);
            let sent = *self.queue.back().unwrap_or(&now) + Duration::from_nanos(nanoseconds);
            self.queue.push_back(sent);
            self.arrivals += 1;
            let due = if skips_delay { sent } else { sent + delay };
            self.frames.insert((due, self.arrivals), frame.into());
        }
    }

    /// When the next frame is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.frames.keys().next().map(|&(due, _)| due)
    }

    /// The next frame, if it is due.
    pub fn pop(&mut self, now: Instant) -> Option<Vec<u8>> {
        let frame = self.frames.first_entry().filter(|entry| entry.key().0 <= now)?.remove();
        self.counters.forwarded += 1;
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pushes frames of 1,000 bits at these milliseconds, and gives the times when they leave.
    fn departures(impairment: &str, arrivals: &[u64]) -> (Vec<u128>, RelayCounters) {
        let (mut schedule, start) = (Schedule::new(0), Instant::now());
        schedule.impair(toml::from_str(impairment).unwrap());
        for &time in arrivals {
            schedule.push(&[0; 125], start + Duration::from_millis(time));
        }
        let mut times = Vec::new();
        while let Some(due) = schedule.deadline() {
            assert_eq!(schedule.pop(due - Duration::from_nanos(1)), None);
            times.extend(schedule.pop(due).map(|_| (due - start).as_millis()));
        }
        (times, schedule.counters)
    }

    #[test]
    fn the_delay_follows_the_queue_and_takes_no_room_in_it() {
        let impairment = "rate = '100kbit'\nqueue = 3\ndelay = '1s'";
        let (times, counters) = departures(impairment, &[0, 0, 0, 0, 9, 10, 500]);
        assert_eq!(times, [1010, 1020, 1030, 1040, 1510]);
        assert_eq!(counters, RelayCounters { forwarded: 5, lost: 0, overflowed: 2 });
    }

    #[test]
    fn a_long_delay_holds_a_bounded_number() {
        let (times, counters) = departures("delay = '1s'", &vec![0; MOST_FRAMES + 7]);
        assert_eq!((times.len(), counters.overflowed), (MOST_FRAMES, 7));
    }
}
