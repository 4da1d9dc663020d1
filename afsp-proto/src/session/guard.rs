//! Two checks on the messages of a session: none twice, and not too many.

use std::time::{Duration, Instant};

use crate::{Rejection, limits};

/// The counters that have been seen, in a sliding window (as in RFC 4303, 3.4.3).
#[derive(Debug, Default)]
pub struct ReplayWindow {
    highest: u64,
    /// Bit n stands for `highest - n`.
    seen: u128,
}

impl ReplayWindow {
    pub fn highest(&self) -> u64 {
        self.highest
    }

    pub fn admit(&mut self, counter: u64) -> Result<(), Rejection> {
        let shift = |by: u64| u32::try_from(by).unwrap_or(u32::MAX);
        if counter > self.highest {
            self.seen = self.seen.unbounded_shl(shift(counter - self.highest));
            self.highest = counter;
        }
        let bit = 1u128.unbounded_shl(shift(self.highest - counter));
        if bit & !self.seen == 0 {
            return Err(Rejection::Replayed);
        }
        self.seen |= bit;
        Ok(())
    }
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Debug)]
pub struct RateLimit(Instant);

impl RateLimit {
    const BURST: Duration = Duration::from_millis(100);

    pub fn new(now: Instant) -> Self {
        Self(now)
    }

    pub fn admit(&mut self, now: Instant) -> Result<(), Rejection> {
        if self.0 > now + Self::BURST {
            return Err(Rejection::TooFast);
        }
        self.0 = self.0.max(now) + Duration::from_secs(1) / limits::MESSAGE_RATE;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_counter_is_admitted_once_and_none_behind_the_window() {
        let mut window = ReplayWindow::default();
        let verdicts = [1, 3, 2, 2, 3, 200, 73, 72, 73, u64::MAX, 201]
            .map(|counter| window.admit(counter).is_ok());
        assert_eq!(
            verdicts,
            [true, true, true, false, false, true, true, false, false, true, false]
        );
    }

    #[test]
    fn a_flood_is_cut_to_the_stated_rate() {
        let start = Instant::now();
        let mut limit = RateLimit::new(start);
        let admitted = (0..1_000_000)
            .filter(|&n| limit.admit(start + Duration::from_micros(n)).is_ok())
            .count();
        assert_eq!(admitted, 55_000, "a second's worth and the burst");
    }
}
