//! Receiver pools: the frame step by itself, and real workers behind a router.

mod live;
mod scalar;
mod step;

use std::array::from_fn;

use afsp_pool::internals::Report as EntityState;
use afsp_pool::{EntityId, Own, geocentric};
use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::report::Report;

const ENTITIES: usize = 100_000;
/// The exercise is a disc with this radius, in metres, and the host is at its centre.
const RADIUS: f64 = 200e3;
const CENTRE: [f64; 2] = [36.0, -120.0];

pub fn run(report: &Report) -> Result<()> {
    step::against_scalar(report)?;
    step::by_size(report)?;
    live::run(report)
}

fn own() -> Own {
    let position = geocentric(CENTRE[0], CENTRE[1], 0.0);
    Own { position, radius: 10.0, proximity: 1000.0, ..Own::default() }
}

/// The range that holds about this share of the entities.
fn range(share: f64) -> f64 {
    RADIUS * if share < 1.0 { share.sqrt() } else { 2.0 }
}

/// Of each 100, 20 are parked, 40 use FPW, 39 RVW and 1 RVB. A site has 2,000.
fn exercise(count: usize) -> Vec<EntityState> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let entity = |number: usize| {
        let (sin, cos) = random.random_range(0.0..360_f64).to_radians().sin_cos();
        let degrees = RADIUS * random.random::<f64>().sqrt() / 111e3;
        let longitude = CENTRE[1] + degrees * sin / CENTRE[0].to_radians().cos();
        let algorithm = match random.random_range(0..100) {
            0..20 => 1,
            20..60 => 2,
            60..99 => 4,
            _ => 8,
        };
        let mut vector = |most: f32| from_fn(|_| random.random_range(-most..most));
        let (site, entity) = ((number / 2000) as u16, (number % 2000 + 1) as u16);
        EntityState {
            id: EntityId { exercise: 1, site, application: 1, entity },
            position: geocentric(CENTRE[0] + degrees * cos, longitude, 100.0),
            velocity: vector(20.0).map(|it| if algorithm == 1 { 0.0 } else { it }),
            acceleration: vector(1.0),
            orientation: vector(1.5),
            angular_velocity: vector(0.2),
            algorithm,
            ..EntityState::default()
        }
    };
    (0..count).map(entity).collect()
}
