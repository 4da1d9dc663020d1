//! From the time that a worker is busy to its weight, and to how many entities it can show.

use std::time::Duration;

/// The load is measured over this time, so that one slow frame changes nothing.
const WINDOW: Duration = Duration::from_millis(500);
/// Above this load it sheds, and below the next it takes entities back.
const OVERLOADED: f32 = 0.9;
const RELIEVED: f32 = 0.75;
/// Showing fewer would save next to nothing.
const LEAST_BUDGET: usize = 1000;
const FULL_WEIGHT: u32 = 32;
/// A change of weight takes about so many windows to show in the load.
const SETTLING: u32 = 6;

pub struct Load {
    /// The part of the last window for which it was busy.
    pub load: f32,
    pub weight: u32,
    /// The most entities to show.
    pub budget: usize,
    limit: usize,
    start: Duration,
    busy: Duration,
    windows: u32,
}

impl Load {
    pub fn new(now: Duration, limit: usize) -> Self {
        let (load, busy, windows) = Default::default();
        Self { load, weight: FULL_WEIGHT, budget: limit, limit, start: now, busy, windows }
    }

    /// `shown` is the size of its last frame, and `others` the mean load of the other workers.
    pub fn record(&mut self, now: Duration, busy: Duration, shown: usize, others: Option<f32>) {
        self.busy += busy;
        if now < self.start + WINDOW {
            return;
        }
        let window = now - std::mem::replace(&mut self.start, now);
        self.load = std::mem::take(&mut self.busy).div_duration_f32(window).min(1.0);
        if self.load > OVERLOADED {
            self.budget = (shown - shown / 4).max(LEAST_BUDGET).min(self.limit);
        } else if self.load < RELIEVED {
            self.budget = self.budget.saturating_add(self.budget / 8).min(self.limit);
        }

        self.windows = (self.windows + 1) % SETTLING;
        let Some(others) = others.filter(|_| self.windows == 0) else { return };
        // While all have time to spare, the shares are equal, and so stay where they are.
        if self.load > 0.5 && self.load > others + 0.15 {
            self.weight -= self.weight.div_ceil(5).min(self.weight - 1);
        } else if self.load < 0.35 || self.load < others - 0.15 {
            self.weight = (self.weight + self.weight.div_ceil(8)).min(FULL_WEIGHT);
        }
    }
}
