//! The index and the kernel programs, against a naive scan. The latter need root.

mod index;
mod kernel;
mod model;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}
