//! When the next packet may leave: no faster than the rate, and no emptier than it need be.

use std::time::{Duration, Instant};

/// How far ahead of the rate a burst may get.
const BURST: Duration = Duration::from_millis(2);
/// Under load, the queue is emptied this often. Full packets need not wait for that.
const PACKING: Duration = Duration::from_millis(1);
/// The load is that high once the packets are this far ahead of one in each [`PACKING`].
const PACKING_BURST: Duration = Duration::from_millis(4);
/// If waiting has brought no second message so many times in a row, the sender is waiting for an
/// answer to each. So many packets then leave at once.
const LOCKSTEP: (u32, u32) = (4, 1024);

/// Two token buckets, each kept as the time at which it is next ready.
pub struct Pacer {
    bytes: Instant,
    packets: Instant,
    vain_waits: u32,
    exempt: u32,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { bytes: now, packets: now, vain_waits: 0, exempt: 0 }
    }

    /// When a packet may leave. One that is full, or urgent, waits only for the rate.
    pub fn ready(&self, waits_for_more: bool) -> Instant {
        if waits_for_more { self.bytes.max(self.packets) } else { self.bytes }
    }

    /// `rate` is in bytes a second.
    pub fn charge(&mut self, now: Instant, size: usize, rate: f64) {
        let time = Duration::from_secs_f64(size as f64 / rate);
        self.bytes = self.bytes.max(now.checked_sub(BURST).unwrap_or(now)) + time;
    }

    /// Notes a packet that has emptied the queue, and whether it has just one piece.
    pub fn flushed(&mut self, now: Instant, is_lone: bool) {
        if self.exempt > 0 {
            return self.exempt -= 1;
        }
        let has_waited = now < self.packets + PACKING / 2;
        self.vain_waits = if has_waited && is_lone { self.vain_waits + 1 } else { 0 };
        if self.vain_waits == LOCKSTEP.0 {
            return (self.vain_waits, self.exempt) = (0, LOCKSTEP.1);
        }
        let earliest = now.checked_sub(PACKING_BURST).unwrap_or(now);
        self.packets = self.packets.clamp(earliest, now) + PACKING;
    }
}
