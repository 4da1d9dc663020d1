//! The providers' values: a set-associative cache, by a 64-bit hash of the key.
//!
//! Nothing is locked. An entry has a checksum instead, so one that is torn reads as unknown.

use bytemuck::Zeroable;

use super::MAX_VALUES;
use crate::{Word, compiler_barrier, mix, opaque};

/// Buckets in the table.
pub const BUCKETS: u32 = 1 << 15;
const WAYS: usize = 8;
/// A port gets providers for at least so many nanoseconds after a record that needs them, and for
/// at most twice that. It is more than 2.4 heartbeats of a DIS Emission.
const HOLD: u64 = 25_000_000_000;

/// The buckets of the table.
pub trait Table {
    /// One that is below [`BUCKETS`].
    fn bucket(&self, number: u32) -> Option<&Bucket>;
}

impl Table for &[Bucket] {
    fn bucket(&self, number: u32) -> Option<&Bucket> {
        self.get(number as usize)
    }
}

/// The bucket of a key's hash.
#[inline(always)]
pub(super) fn home(tag: u64) -> u32 {
    (mix(tag, 0) as u32 >> 14) % BUCKETS
}

/// The entries that a key may have.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Bucket {
    tags: [Word; WAYS],
    entries: [Entry; WAYS],
}

impl Bucket {
    #[inline(always)]
    pub(super) fn find(&self, tag: u64) -> Option<u32> {
        // Most keys have the way that they prefer. BPF has no prefetch instruction, but these loads
        // overlap that entry's cache misses with the tags'.
        let preferred = tag as u32 % WAYS as u32;
        self.entry(preferred).time.get();
        self.entry(preferred).values[MAX_VALUES - 1].get();
        if self.holds(preferred, tag) {
            return Some(preferred);
        }
        let way = (0..WAYS).position(|way| self.tags[way].get() == tag)?;
        Some(way as u32)
    }

    #[inline(always)]
    pub(super) fn holds(&self, way: u32, tag: u64) -> bool {
        self.tags[opaque(way.into()) as usize % WAYS].get() == tag
    }

    #[inline(always)]
    pub(super) fn entry(&self, way: u32) -> &Entry {
        &self.entries[opaque(way.into()) as usize % WAYS]
    }

    /// Gives a key the entry that has been idle for longest, or among equals the one that it prefers.
    #[inline(always)]
    pub(super) fn claim(&self, tag: u64) -> u32 {
        // With the way in its low bits, the least time is found with no branch for the verifier.
        let lesser = |a: u64, b: u64| {
            let difference = opaque(a.wrapping_sub(b));
            b.wrapping_add(difference & opaque((difference.cast_signed() >> 63).cast_unsigned()))
        };
        let idle = |way: usize| {
            let Entry { time, rotated, .. } = &self.entries[way];
            let (time, rotated) = (time.get(), rotated.get());
            (time ^ rotated ^ lesser(time, rotated)) & !(WAYS as u64 - 1)
                | ((way as u64 ^ tag) % WAYS as u64)
        };
        let way = opaque((1..WAYS).map(idle).fold(idle(0), lesser) ^ tag) as usize % WAYS;
        let entry = &self.entries[way];
        self.tags[way].set(tag);
        entry.time.set(0);
        entry.rotated.set(0);
        entry.wanted.set(0);
        way as u32
    }
}

/// What is known of one key.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub(super) struct Entry {
    /// When the last provider came, or 0.
    time: Word,
    /// The ports that wanted it.
    pub wanted: Word,
    /// When the present period of [`HOLD`] began, or 0.
    rotated: Word,
    /// The ports that have got an inheriting record in that period, and in the one before.
    inheritors: [Word; 2],
    /// Those that got the last such record, if that did not find its provider.
    provisional: Word,
    checksum: Word,
    /// A bit for each of `values` that is known.
    present: Word,
    values: [Word; MAX_VALUES],
}

impl Entry {
    #[inline(always)]
    pub fn is_within(&self, timeout: u64, now: u64) -> bool {
        let time = self.time.get();
        time != 0 && now <= time + timeout
    }

    /// Copies the values that `wanted` has bits for. Gives a bit for each of them that is known.
    #[inline(always)]
    pub fn load(&self, seed: u64, wanted: u32, values: &mut [u64; MAX_VALUES]) -> u32 {
        let present = self.present.get();
        let mut checksum = mix(seed, present);
        for (n, value) in values.iter_mut().enumerate() {
            let (stored, mask) = (self.values[n].get(), u64::from(wanted >> n & 1).wrapping_neg());
            *value ^= (*value ^ stored) & opaque(mask);
            checksum = mix(checksum, stored);
            compiler_barrier();
        }
        if checksum == self.checksum.get() { present as u32 & wanted } else { 0 }
    }

    #[inline(always)]
    pub fn store(&self, seed: u64, present: u32, values: &[u64; MAX_VALUES], now: u64) {
        let mut checksum = mix(seed, present.into());
        for (word, &value) in self.values.iter().zip(values) {
            word.set(value);
            checksum = mix(checksum, value);
        }
        self.present.set(present.into());
        self.checksum.set(checksum);
        self.time.set(now);
    }

    #[inline(always)]
    pub fn void(&self) {
        self.present.set(0);
    }

    /// The ports that have lately got a record which needs this key's provider.
    #[inline(always)]
    pub fn needing(&self, now: u64) -> u64 {
        let latest = self.inheritors[0].get() | self.provisional.get();
        match self.periods(now) {
            0 => latest | self.inheritors[1].get(),
            1 => latest,
            _ => 0,
        }
    }

    /// Notes the ports that have got such a record. One that was not `known` went to too many, so
    /// those count only until the next.
    #[inline(always)]
    pub fn note_inheritor(&self, ports: u64, is_known: bool, now: u64) {
        let ([latest, earlier], periods) = (&self.inheritors, self.periods(now));
        if periods != 0 {
            earlier.set(if periods == 1 { latest.get() } else { 0 });
            latest.set(0);
            self.rotated.set(now);
        }
        self.provisional.set(if is_known { 0 } else { ports });
        if is_known {
            latest.set(latest.get() | ports);
        }
    }

    #[inline(always)]
    fn periods(&self, now: u64) -> u64 {
        match self.rotated.get() {
            0 => u64::MAX,
            rotated => now.saturating_sub(rotated) / HOLD,
        }
    }
}
