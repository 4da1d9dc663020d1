//! A reliable, ordered, paced stream of transactions over datagrams.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use crate::wire::message::{Ack, Chunk, MAX_CHUNK};
use crate::{Rejection, limits};

/// Chunks that may be sent past the first that is unacknowledged.
const WINDOW: usize = 64;
const MIN_FLIGHT: usize = 4;
const MIN_TIMEOUT: Duration = Duration::from_millis(20);
const FIRST_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_TIMEOUT: Duration = Duration::from_secs(2);
/// So many tries have the same time-out, since a loss more often means noise than congestion.
const TRIES_ALIKE: u32 = 4;
const MAX_BACKOFF: u32 = 100;

/// The sending half. Acknowledgements pace it: it has few chunks in flight at first, one more
/// for each that is acknowledged, and half as many after a loss.
#[derive(Debug, Default)]
pub struct Sender {
    /// From the first unacknowledged chunk on. The first `sent` have been sent.
    queue: VecDeque<Queued>,
    sent: usize,
    /// The number that the next new chunk gets.
    chunks: u64,
    flight: usize,
    /// The window was last halved when this chunk was next. Losses before it do not halve it again.
    recovered: u64,
    /// The smoothed round trip and its variation (RFC 6298).
    round_trip: Option<(Duration, Duration)>,
    /// Extra time-outs that every chunk waits until a round trip has been measured again. Without
    /// them, a link slower than the time-out would have each chunk sent twice, and never be measured.
    backoff: u32,
    /// Since when chunks have been in flight, with none acknowledged.
    stalled: Option<Instant>,
}

#[derive(Debug)]
struct Queued {
    chunk: Chunk,
    /// When it was last sent, unless it has been acknowledged or never sent.
    flying: Option<Instant>,
    tries: u32,
}

impl Sender {
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|(smoothed, _)| smoothed)
    }

    /// How many chunks have been made so far.
    pub fn chunks(&self) -> u64 {
        self.chunks
    }

    /// How many of them, from the first on, have been acknowledged.
    pub fn acknowledged(&self) -> u64 {
        self.chunks - self.queue.len() as u64
    }

    pub fn stalled_since(&self) -> Option<Instant> {
        self.stalled
    }

    /// Whether a new transaction would start to leave at once. Until then, changes had better
    /// wait where they can still cancel out.
    pub fn is_ready_for_more(&self) -> bool {
        self.sent == self.queue.len() && self.has_room()
    }

    fn has_room(&self) -> bool {
        self.sent < WINDOW && self.flying().count() < self.flight.max(MIN_FLIGHT)
    }

    fn flying(&self) -> impl Iterator<Item = &Queued> {
        self.queue.range(..self.sent).filter(|queued| queued.flying.is_some())
    }

    pub fn push(&mut self, transaction: &[u8]) {
        let mut pieces = transaction.chunks(MAX_CHUNK).peekable();
        while let Some(bytes) = pieces.next() {
            let chunk = Chunk {
                sequence: self.chunks,
                last: pieces.peek().is_none(),
                bytes: bytes.to_vec(),
            };
            self.queue.push_back(Queued { chunk, flying: None, tries: 0 });
            self.chunks += 1;
        }
    }

    /// The next chunk to send: one that is overdue, else a new one.
    pub fn poll(&mut self, now: Instant) -> Option<Chunk> {
        let overdue = self
            .queue
            .range(..self.sent)
            .position(|queued| self.due(queued).is_some_and(|due| due <= now));
        let at = match overdue {
            Some(at) if self.queue[at].chunk.sequence < self.recovered => at,
            Some(at) => {
                self.recovered = self.queue[self.sent - 1].chunk.sequence + 1;
                self.flight /= 2;
                at
            }
            None if self.sent < self.queue.len() && self.has_room() => {
                self.sent += 1;
                self.sent - 1
            }
            None => return None,
        };
        self.stalled.get_or_insert(now);
        let queued = &mut self.queue[at];
        (queued.flying, queued.tries) = (Some(now), queued.tries + 1);
        Some(queued.chunk.clone())
    }

    /// A chunk that the other end has had already. It ignores that, but must acknowledge it.
    pub fn probe(&self) -> Option<Chunk> {
        let sequence = self.acknowledged().checked_sub(1)?;
        Some(Chunk { sequence, last: false, bytes: Vec::new() })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.flying().filter_map(|queued| self.due(queued)).min()
    }

    fn due(&self, queued: &Queued) -> Option<Instant> {
        let timeout = self
            .round_trip
            .map_or(FIRST_TIMEOUT, |(mean, variation)| mean + (4 * variation).max(MIN_TIMEOUT));
        let factor = queued.tries.div_ceil(TRIES_ALIKE) + self.backoff;
        Some(queued.flying? + (timeout * factor).min(MAX_TIMEOUT))
    }

    pub fn acknowledge(&mut self, now: Instant, ack: Ack) {
        for queued in self.queue.range_mut(..self.sent) {
            let beyond = queued.chunk.sequence.checked_sub(ack.next);
            if beyond.is_none_or(|n| n < 64 && ack.later >> n & 1 != 0)
                && let Some(since) = queued.flying.take()
            {
                self.stalled = Some(now);
                self.flight = (self.flight.max(MIN_FLIGHT) + 1).min(WINDOW);
                // Karn's rule: there is no telling which try is being acknowledged.
                if queued.tries == 1 {
                    self.round_trip = Some(smooth(self.round_trip, now - since));
                    self.backoff = 0;
                } else if self.round_trip.is_none_or(|(mean, _)| {
                    now - since > 2 * mean + MIN_TIMEOUT || now - since < mean / 2
                }) {
                    // Unless the last try was answered in the usual time, the link may be slower.
                    self.backoff = (self.backoff + 1).min(MAX_BACKOFF);
                }
            }
        }
        while self.sent > 0 && self.queue[0].flying.is_none() {
            self.queue.pop_front();
            self.sent -= 1;
        }
        self.stalled.take_if(|_| self.sent == 0);
    }
}

fn smooth(estimate: Option<(Duration, Duration)>, sample: Duration) -> (Duration, Duration) {
    match estimate {
        None => (sample, sample / 2),
        Some((mean, variation)) => {
            ((mean * 7 + sample) / 8, (variation * 3 + mean.abs_diff(sample)) / 4)
        }
    }
}

/// The receiving half.
#[derive(Debug, Default)]
pub struct Receiver {
    next: u64,
    early: BTreeMap<u64, Chunk>,
    partial: Vec<u8>,
}

impl Receiver {
    pub fn accept(&mut self, chunk: Chunk) {
        if chunk.sequence.checked_sub(self.next).is_some_and(|ahead| ahead < WINDOW as u64) {
            self.early.insert(chunk.sequence, chunk);
        }
    }

    /// The next whole transaction.
    pub fn poll(&mut self) -> Result<Option<Vec<u8>>, Rejection> {
        while let Some(chunk) = self.early.remove(&self.next) {
            self.next += 1;
            self.partial.extend(chunk.bytes);
            if self.partial.len() > limits::TRANSACTION {
                return Err(Rejection::TooMuchState);
            }
            if chunk.last {
                return Ok(Some(mem::take(&mut self.partial)));
            }
        }
        Ok(None)
    }

    pub fn ack(&self) -> Ack {
        Ack {
            next: self.next,
            later: self.early.keys().fold(0, |bits, sequence| bits | 1 << (sequence - self.next)),
        }
    }
}
