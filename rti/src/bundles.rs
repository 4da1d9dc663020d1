//! Bundling: a burst of updates and interactions leaves as one message for each class and position.
//!
//! Routers filter whole messages, so a bundle cannot mix regions. A receiver that gets several of a
//! batch merges them, and so reliable records stay in their sender's order.

use std::time::{Duration, Instant};

use afsp::{Class, MemberId, Message};
use foldhash::HashMap;
use serde::Serialize;
use serde_bytes::Bytes;

use crate::fom::SLOTS;
use crate::wire::{self, Batching};

/// Records leave at once while they are so far apart on average, in bursts of up to [`BURST`].
const SPACING: Duration = Duration::from_micros(100);
const BURST: u32 = 16;
/// The longest that a record waits for others.
const HOLD: Duration = Duration::from_millis(1);
/// The bytes at which a batch leaves.
const BATCH: usize = 64 << 10;
/// The most bytes in a best-effort bundle, and in a record that waits. Routers cannot filter
/// fragments, and with the longest header this has none.
const DATAGRAM: usize = 1100;
/// How long a receiver waits for the end of a batch, which only a federate with no repairs can lose.
const END_TIMEOUT: Duration = Duration::from_secs(5);

/// What the records of a bundle share.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub struct BundleKey {
    pub class: Class,
    pub is_reliable: bool,
    /// The bits of the coordinates, and how many there are.
    position: ([u64; 2 * SLOTS], usize),
}

impl BundleKey {
    pub fn new(class: Class, position: &[f64], is_reliable: bool) -> Self {
        let bits = std::array::from_fn(|n| position.get(n).map_or(0, |it| it.to_bits()));
        Self { class, is_reliable, position: (bits, position.len()) }
    }

    pub fn position(&self) -> Vec<f64> {
        self.position.0[..self.position.1].iter().map(|bits| f64::from_bits(*bits)).collect()
    }
}

/// The records that wait to be sent.
pub struct Bundler {
    /// Each payload has room for its head.
    bundles: Vec<(BundleKey, Vec<u8>)>,
    /// The bundle that takes the next record of a key.
    open: HashMap<BundleKey, usize>,
    records: u32,
    bytes: usize,
    /// The last reliable bundle, and whether one before it has since had a record.
    newest: (usize, bool),
    batch: u8,
    /// When the records must leave.
    due: Option<Instant>,
    /// When those that have left would have, one each [`SPACING`].
    paced: Instant,
    encoded: Vec<u8>,
}

impl Bundler {
    pub fn new(now: Instant) -> Self {
        let (bundles, open, records, bytes, newest, batch, due, encoded) = Default::default();
        Self { bundles, open, records, bytes, newest, batch, due, paced: now, encoded }
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Takes in a record. Returns whether it is time to [`Self::take`] the batch.
    pub fn push(
        &mut self,
        now: impl Fn() -> Instant,
        key: BundleKey,
        record: &impl Serialize,
    ) -> bool {
        self.encoded.clear();
        wire::append(&mut self.encoded, record);
        // Its number and its length take up to three bytes each.
        let length = self.encoded.len() + 6;
        let has_room = |index: &usize| {
            // One that is too long to send must not take others with it.
            length + if key.is_reliable { 0 } else { self.bundles[*index].1.len() } <= DATAGRAM
        };
        let index = self.open.get(&key).copied().filter(has_room).unwrap_or_else(|| {
            self.bundles.push((key, vec![0; Batching::SIZE]));
            self.open.insert(key, self.bundles.len() - 1);
            self.bundles.len() - 1
        });
        wire::append(&mut self.bundles[index].1, &(self.records, Bytes::new(&self.encoded)));
        if key.is_reliable {
            self.newest = (index.max(self.newest.0), self.newest.1 || index < self.newest.0);
        }
        (self.records, self.bytes) = (self.records + 1, self.bytes + length);
        if self.due.is_none() {
            let now = now();
            self.due = (self.paced > now + BURST * SPACING).then_some(now + HOLD);
        }
        self.due.is_none() || length > DATAGRAM || self.bytes >= BATCH
    }

    /// Gives the batch: its bundles, and with the key `to_all` an end if they must be merged.
    pub fn take(&mut self, now: Instant, to_all: BundleKey) -> Vec<(BundleKey, Vec<u8>)> {
        let (mut bundles, is_interleaved) = (std::mem::take(&mut self.bundles), self.newest.1);
        for (key, payload) in &mut bundles {
            let is_part = is_interleaved && key.is_reliable;
            let head = if is_part { Batching::Part(self.batch) } else { Batching::Whole };
            payload[..Batching::SIZE].copy_from_slice(&head.bytes());
        }
        if is_interleaved {
            bundles.push((to_all, Batching::End.bytes().into()));
            self.batch = self.batch.wrapping_add(1);
        }
        // A sender that slows down sends at once again within two holds.
        let limit = now + BURST * SPACING + HOLD;
        self.paced = limit.min(self.paced.max(now) + self.records * SPACING);
        self.open.clear();
        self.encoded.clear();
        self.encoded.shrink_to(DATAGRAM);
        (self.records, self.bytes, self.newest, self.due) = Default::default();
        bundles
    }
}

/// The parts of a batch that have arrived.
struct Parts {
    batch: u8,
    since: Instant,
    bytes: usize,
    messages: Vec<Message>,
}

/// The bundles that wait for the ends of their batches.
#[derive(Default)]
pub struct Merger(HashMap<MemberId, Parts>);

impl Merger {
    /// Takes in a bundle. Gives those whose [`records`] are now due, in that order.
    pub fn push(&mut self, now: Instant, message: Message) -> Vec<Message> {
        let sender = message.sender;
        let batch = match Batching::read(&message.payload) {
            Some(Batching::Whole) => return vec![message],
            Some(Batching::End) => return self.release(sender),
            Some(Batching::Part(batch)) => batch,
            None => return Vec::new(),
        };
        let has_ended = |it: &Parts| it.batch != batch || it.bytes > 2 * BATCH;
        let ended = self.0.get(&sender).is_some_and(has_ended).then(|| self.release(sender));
        let new = || Parts { batch, since: now, bytes: 0, messages: Vec::new() };
        let parts = self.0.entry(sender).or_insert_with(new);
        parts.bytes += message.payload.len();
        parts.messages.push(message);
        ended.unwrap_or_default()
    }

    /// Gives up waiting for a sender's end.
    pub fn release(&mut self, sender: MemberId) -> Vec<Message> {
        self.0.remove(&sender).map(|parts| parts.messages).unwrap_or_default()
    }

    /// The senders that it should give up waiting for.
    pub fn overdue(&self, now: Instant) -> Vec<MemberId> {
        self.0.iter().filter(|(_, it)| now > it.since + END_TIMEOUT).map(|it| *it.0).collect()
    }
}

/// The records of one batch's bundles, each with its bundle, in the order in which they were sent.
pub fn records(bundles: &[Message]) -> impl Iterator<Item = (&Message, &[u8])> {
    let mut all = Vec::new();
    for bundle in bundles {
        let mut rest = bundle.payload.get(Batching::SIZE..).unwrap_or_default();
        while let Some((number, record)) = wire::take::<(u32, &Bytes)>(&mut rest) {
            all.push((number, bundle, &**record));
        }
    }
    all.sort_by_key(|(number, ..)| *number);
    all.into_iter().map(|(_, bundle, record)| (bundle, record))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn key(region: u32, is_reliable: bool) -> BundleKey {
        BundleKey::new(Class(1), &[region.into()], is_reliable)
    }

    #[test]
    fn records_wait_only_in_a_burst_and_for_a_millisecond() {
        let mut now = Instant::now();
        let mut bundler = Bundler::new(now);
        let at_once = |now, bundler: &mut Bundler| {
            bundler.push(|| now, key(0, true), &0) && bundler.take(now, key(9, true)).len() == 1
        };
        for _ in 0..1000 {
            now += SPACING;
            assert!(at_once(now, &mut bundler));
        }
        now += SPACING;
        assert_eq!((0..1000).filter(|_| at_once(now, &mut bundler)).count(), 17);
        assert_eq!(bundler.due(), Some(now + HOLD));
        assert_eq!(bundler.take(now + HOLD, key(9, true)).len(), 1);
        assert!(at_once(now + 2 * HOLD, &mut bundler));
    }

    #[test]
    fn a_best_effort_bundle_fits_a_datagram_and_waits_for_no_end() {
        let (now, mut rng) = (Instant::now(), ChaCha8Rng::seed_from_u64(1));
        let mut bundler = Bundler::new(now);
        for _ in 0..500 {
            let record = vec![0_u8; rng.random_range(0..400)];
            bundler.push(|| now, key(rng.random_range(0..3), false), &record);
        }
        let bundles = bundler.take(now, key(9, true));
        assert!((90..130).contains(&bundles.len()), "{}", bundles.len());
        assert!(bundles.iter().all(|(_, it)| it.len() <= DATAGRAM && it[0] == 0));
    }
}
