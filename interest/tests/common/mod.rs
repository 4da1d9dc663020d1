//! Spaces and oracles that several tests share.

#![allow(dead_code, reason = "each test binary uses a part")]

pub mod pdus;

use interest::{Hyperbox, Space, SpaceExt};
use rand::SeedableRng;
pub use rand_chacha::ChaCha8Rng as Rng;

pub const TYPES: [&str; 10] = ["u8", "u16", "u32", "u64", "i8", "i16", "i32", "i64", "f32", "f64"];

pub fn rng(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

pub fn dis() -> Space {
    Space::load("dis").unwrap()
}

/// One record with a big-endian dimension of each type, named after it, packed in that order.
pub fn every_type() -> Space {
    let dimensions = TYPES.map(|name| format!("{name} = '{name}'\n")).concat();
    let fields = "u8 = 0, u16 = 1, u32 = 3, u64 = 7, i8 = 15, i16 = 16, i32 = 18, i64 = 22, \
                  f32 = 30, f64 = 34";
    let head = "name = 'types'\nbyte-order = 'big'";
    Space::parse(&format!("{head}\n[dimensions]\n{dimensions}[record]\nfields = {{ {fields} }}"))
        .unwrap()
}

/// Containment, worked out one dimension at a time.
pub fn contains(outer: &Hyperbox, inner: &Hyperbox) -> bool {
    outer.bounds().iter().all(|outer| {
        let inner = inner.bounds().iter().find(|inner| inner.dimension == outer.dimension);
        let (low, high) = inner.map_or((0, u64::MAX), |inner| (inner.low, inner.high));
        low > high || outer.low <= low && high <= outer.high
    })
}

/// Each record that has a say, as `NAME=VALUE` for each dimension that it has.
pub fn read(space: &Space, payload: &[u8]) -> Vec<String> {
    let describe = |keys: interest::Keys| {
        let first_edition = &space.dimensions()[..space.editions()[0].dimensions.into()];
        let fields = first_edition.iter().zip(keys).filter_map(|(dimension, key)| {
            Some(format!("{}={}", dimension.name, dimension.scalar.literal(key?)))
        });
        Vec::from_iter(fields).join(" ")
    };
    space.records(payload).unwrap().into_iter().map(describe).collect()
}
