//! Congestion control for traffic that has its own rate and cannot wait for a slow start.
//!
//! There is no limit until the path shows a standing queue or heavy loss. The rate then drops below
//! what the path delivered. If that changes nothing, this link was not the cause: the delay or loss
//! is taken as the path's own, and the limit is lifted. So random loss throttles nothing.

use std::time::{Duration, Instant};

/// A sample's acknowledgements span at least these many microseconds, and packets.
const SAMPLE: (i64, u64) = (35_000, 4);
/// A sample with any loss has at least so many packets, unless it shows a queue.
const LOSS_SAMPLE: u64 = 32;
/// Microseconds of queueing that mean congestion, if every packet of a sample has them.
const QUEUE: i64 = 25_000;
/// The share of packets, beyond the path's own loss, that means congestion in two samples in a row.
const HEAVY_LOSS: f64 = 0.1;
/// The loss that any path may have without proof that it is the path's own.
const USUAL_LOSS: f64 = 0.05;
/// How long a lower rate has to show an effect, and the microseconds of delay that count as one.
const EFFECT: (Duration, i64) = (Duration::from_millis(200), 8_000);
/// The least one-way delay is forgotten after one or two of these, since clocks drift.
const BASE_WINDOW: Duration = Duration::from_secs(30);
/// Bytes a second: enough for signalling.
const MIN_RATE: f64 = 4000.0;

/// What a sender has learnt of the path to one receiver.
#[derive(Default)]
pub struct Congestion {
    /// Bytes a second.
    pub limit: Option<f64>,
    /// What the path delivered when it was last congested.
    capacity: f64,
    /// The least one-way delay in the last window and in this one, and when this one began. Delays
    /// are in microseconds, and include the unknown offset of the two clocks.
    base: Option<([i64; 2], Instant)>,
    /// The share of packets that the path loses at any rate.
    base_loss: f64,
    /// The most of it that a lower rate has failed to cure.
    proven_loss: f64,
    was_lossy: bool,
    sample: Option<Sample>,
    reduction: Option<Reduction>,
}

struct Sample {
    /// When the packet before its first was sent, and when that arrived.
    start: (Instant, i64),
    /// The arrival that its first acknowledgement told of. A pause of the receiver comes before.
    first_arrival: Option<i64>,
    least_delay: i64,
    bytes: usize,
    delivered: u64,
    lost: u64,
}

struct Reduction {
    time: Instant,
    limit_before: Option<f64>,
    /// The first sample that was sent at the lower rate: when it began, and its queueing delay.
    first_effect: Option<(Instant, i64)>,
}

impl Congestion {
    /// Notes packets that have arrived, and the bytes of them all.
    pub fn delivered(&mut self, packets: u16, bytes: usize) {
        if let Some(sample) = &mut self.sample {
            sample.bytes = sample.bytes.saturating_add(bytes);
            sample.delivered += u64::from(packets);
        }
    }

    /// Notes packets that have not.
    pub fn lost(&mut self, packets: u16) {
        self.sample.iter_mut().for_each(|sample| sample.lost += u64::from(packets));
    }

    /// Takes in the times of the newest packet of an acknowledgement: its `arrival` in microseconds
    /// of the receiver's clock, and that less its departure by the sender's. Both are below 2⁵⁶.
    pub fn measure(&mut self, now: Instant, sent: Instant, arrival: i64, delay: i64) {
        let ([last, least], began) = self.base.get_or_insert(([delay; 2], sent));
        if sent > *began + BASE_WINDOW {
            (*last, *least, *began) = (*least, delay, sent);
        }
        *least = delay.min(*least);
        let base = *least.min(last);
        if let Some(sample) = &mut self.sample {
            sample.least_delay = delay.min(sample.least_delay);
            let queue = sample.least_delay - base;
            let packets = sample.delivered + sample.lost;
            let is_loss_uncertain =
                sample.lost > 0 && packets < LOSS_SAMPLE && delay - base <= QUEUE;
            let watched = arrival - *sample.first_arrival.get_or_insert(arrival);
            if watched < SAMPLE.0 || packets < SAMPLE.1 || is_loss_uncertain {
                return;
            }
            // The other end's times need not be in order.
            let span = watched.max(arrival - sample.start.1);
            let (start, seconds) = (sample.start.0, span as f64 / 1e6);
            let (rate, loss) = (sample.bytes as f64 / seconds, sample.lost as f64 / packets as f64);
            let usual = self.base_loss.max(USUAL_LOSS);
            let deviation = (usual * (1.0 - usual) / packets as f64).sqrt();
            // One lucky sample must not pass for the effect of a lower rate.
            let margin = if self.reduction.is_some() { 0.0 } else { 2.0 * deviation };
            let is_lossy = packets >= LOSS_SAMPLE && loss > usual + HEAVY_LOSS + margin;
            if queue > QUEUE || is_lossy && self.was_lossy {
                self.reduce(now, start, rate, queue, loss);
            } else if !is_lossy {
                self.increase(start, seconds, loss);
            }
            self.was_lossy = is_lossy;
        }
        let start = (sent, arrival);
        self.sample = Some(Sample {
            start,
            first_arrival: None,
            least_delay: i64::MAX,
            bytes: 0,
            delivered: 0,
            lost: 0,
        });
    }

    /// Acts on a congested sample that was sent from `start` on.
    fn reduce(&mut self, now: Instant, start: Instant, rate: f64, queue: i64, loss: f64) {
        let new = Reduction { time: now, limit_before: self.limit, first_effect: None };
        let reduction = self.reduction.get_or_insert(new);
        if start >= reduction.time {
            let (since, before) = *reduction.first_effect.get_or_insert((start, queue));
            if start < since + EFFECT.0 {
                return;
            }
            if queue <= QUEUE || (queue - before).abs() < EFFECT.1 {
                (self.limit, self.reduction) = (reduction.limit_before, None);
                (self.base_loss, self.proven_loss) = (loss, loss.max(self.proven_loss));
                let delays = self.base.iter_mut().flat_map(|(delays, _)| delays);
                return delays.for_each(|delay| *delay += queue);
            }
            reduction.first_effect = Some((start, queue));
        }
        // The longer the queue, the faster it is drained.
        let share = 0.9 * (1.0 - (queue as f64 / 600e3).min(0.5));
        (self.capacity, self.limit) = (rate, Some(MIN_RATE.max(rate * share)));
    }

    /// Acts on a sample of so many seconds that shows no congestion.
    fn increase(&mut self, start: Instant, seconds: f64, loss: f64) {
        self.base_loss = (self.base_loss + (loss - self.base_loss) / 16.0).min(self.proven_loss);
        match self.reduction.take() {
            // It has passed before the lower rate could have had any effect.
            Some(reduction) if start < reduction.time => self.limit = reduction.limit_before,
            Some(_) => self.limit = self.limit.map(|limit| limit.max(0.9 * self.capacity)),
            None => {}
        }
        let Some(mut limit) = self.limit else { return };
        // Slowly near the rate that was too much, and quickly once the path has taken more.
        let growth_in_a_second: f64 = if limit < 1.3 * self.capacity { 1.3 } else { 8.0 };
        limit *= growth_in_a_second.powf(seconds.min(1.0));
        self.limit = Some(limit).filter(|limit| *limit < 16.0 * self.capacity.max(MIN_RATE));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_times_from_the_other_end_take_the_limit_below_the_least() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut congestion, mut now, mut limited) = (Congestion::default(), Instant::now(), 0);
        for _ in 0..100_000 {
            now += Duration::from_millis(5);
            congestion.delivered(1, 1000);
            let bits = random.random_range(16..56);
            let arrival = random.random_range(0..1 << bits);
            congestion.measure(now, now, arrival, arrival);
            assert!(congestion.limit.is_none_or(|limit| limit >= MIN_RATE));
            limited += u32::from(congestion.limit.is_some());
        }
        assert!(limited > 0);
    }
}
