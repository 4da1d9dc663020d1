//! The workloads: boxes and entities in the `dis` space.

use interest::{Bound, Hyperbox, Scalar};
use rand::RngExt;

use crate::Rng;

/// The world's side in metres.
pub const SIDE: f64 = 100_000.0;
pub const FORCE: u8 = 5;
/// The dimension `x`, which `y` and `z` follow.
pub const X: u8 = 8;

type Point = [f64; 2];

fn interval(dimension: u8, centre: f64, radius: f64) -> Bound {
    Bound::new(dimension, Scalar::F64.key(centre - radius), Scalar::F64.key(centre + radius))
}

/// A box anywhere, with sides of up to `longest` times the world's, for one of `forces` if any.
pub fn random_box(rng: &mut Rng, axes: u8, longest: f64, forces: u64) -> Hyperbox {
    let force = (forces > 0).then(|| rng.random_range(1..=forces));
    let sides = (X..X + axes).map(|dimension| {
        let side = SIDE * longest * rng.random_range(0.1..1.0);
        interval(dimension, rng.random_range(0.0..SIDE), side / 2.0)
    });
    Hyperbox::new(sides.chain(force.map(|force| Bound::new(FORCE, force, force))))
}

pub fn around([x, y]: Point, radius: f64) -> Hyperbox {
    Hyperbox::new([interval(X, x, radius), interval(X + 1, y, radius)])
}

pub fn anywhere(rng: &mut Rng) -> Point {
    [(); 2].map(|()| rng.random_range(0.0..SIDE))
}

/// Moves `point` by up to 100 m along each axis.
pub fn step(rng: &mut Rng, point: &mut Point) -> Point {
    *point = point.map(|value| value + rng.random_range(-100.0..100.0));
    *point
}

/// Twenty centres, around which things are normally distributed, with a deviation of 0.5 to 3 km.
pub struct Towns([(Point, f64); 20]);

impl Towns {
    pub fn new(rng: &mut Rng) -> Self {
        Self(std::array::from_fn(|_| (anywhere(rng), rng.random_range(500.0..3000.0))))
    }

    pub fn place(&self, rng: &mut Rng) -> Point {
        let ([x, y], deviation) = self.0[rng.random_range(0..self.0.len())];
        let distance = deviation * (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt();
        let (sin, cos) = rng.random_range(0.0..std::f64::consts::TAU).sin_cos();
        [x + distance * cos, y + distance * sin]
    }
}

/// An Entity State PDU that has little but a position, half way up the world.
pub fn entity_state([x, y]: Point) -> Vec<u8> {
    let mut pdu = vec![0; 144];
    pdu[..3].copy_from_slice(&[7, 1, 1]);
    pdu[9] = 144;
    pdu[48..72].copy_from_slice([x, y, SIDE / 2.0].map(f64::to_be_bytes).as_flattened());
    pdu
}
