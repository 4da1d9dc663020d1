//! A sample of a channel's records.

use std::fmt;
use std::sync::Arc;

use router_common::MAX_DIMENSIONS;

use super::shape::Span;
use crate::{Space, SpaceExt};

/// Records drawn evenly from some traffic. Clones share their memory.
#[derive(Clone)]
pub struct Sample(Arc<[Point]>);

/// The value on each dimension, or NaN for none.
type Point = [f64; MAX_DIMENSIONS];

impl Sample {
    /// The most records that a sample keeps.
    pub const MAX_RECORDS: usize = 16_384;

    /// Samples the records of `payloads`, each with the same chance. The same payloads give the
    /// same sample.
    pub fn new(space: &Space, payloads: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let values = |keys: [Option<u64>; MAX_DIMENSIONS]| {
            let mut record = [f64::NAN; MAX_DIMENSIONS];
            for ((value, key), dimension) in record.iter_mut().zip(keys).zip(space.dimensions()) {
                *value = key.map_or(f64::NAN, |key| dimension.scalar.value(key));
            }
            record
        };
        // A datagram of too many records passes whatever the boxes are, so it is left out.
        let records = payloads.into_iter().filter_map(|payload| space.records(payload.as_ref()));
        let mut reservoir = Vec::new();
        for (keys, count) in records.flatten().zip(1..) {
            if reservoir.len() < Self::MAX_RECORDS {
                reservoir.push(values(keys));
            } else if let Ok(slot) = usize::try_from(splitmix64(count) % count)
                && let Some(record) = reservoir.get_mut(slot)
            {
                *record = values(keys);
            }
        }
        Self(reservoir.into())
    }

    /// Each record as the least box that it passes, on `dimensions`.
    pub(super) fn shapes(&self, dimensions: &[u8]) -> Vec<Vec<Span>> {
        let span = |value: f64| if value.is_nan() { Span::EMPTY } else { Span::point(value) };
        let shape = |record: &Point| {
            dimensions.iter().map(|&number| span(record[usize::from(number)])).collect()
        };
        self.0.iter().map(shape).collect()
    }
}

impl fmt::Debug for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sample").field("records", &self.0.len()).finish()
    }
}

/// The `n`th number of the SplitMix64 generator.
fn splitmix64(n: u64) -> u64 {
    let n = n.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let n = (n ^ n >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let n = (n ^ n >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    n ^ n >> 31
}
