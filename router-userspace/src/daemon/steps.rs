//! How long the steps of the main loop take. Sessions and the lease wait for each.

use std::time::Duration;

/// The upper bounds of the histogram's buckets, in milliseconds.
pub const BUCKETS: [u64; 6] = [1, 5, 10, 50, 250, 1000];

#[derive(Clone, Copy, Default)]
pub struct Steps {
    /// How many took no longer than each of [`BUCKETS`].
    pub within: [u64; BUCKETS.len()],
    pub count: u64,
    pub total: Duration,
    pub longest: Duration,
}

impl Steps {
    pub fn record(&mut self, step: Duration) {
        for (count, bound) in self.within.iter_mut().zip(BUCKETS) {
            *count += u64::from(step <= Duration::from_millis(bound));
        }
        (self.count, self.total) = (self.count + 1, self.total + step);
        self.longest = self.longest.max(step);
    }
}
