//! The frame step as one would first write it: a loop over structs, with the standard library's
//! trigonometry. Like the real one, it turns and converts only the entities in range.

use std::array::from_fn;

use afsp_pool::internals::Report;
use afsp_pool::{Entity, Own};
use dead_reckoning::{Algorithm, State, Vector};

const A: f64 = 6_378_137.0;
const B: f64 = A * (1.0 - 1.0 / 298.257_223_563);
const E2: f64 = 1.0 - B * B / (A * A);

pub struct Plain {
    description: Entity,
    state: State,
    algorithm: Algorithm,
    correction: Vector,
    heard: f64,
}

impl Plain {
    pub fn new(report: &Report) -> Self {
        let (state, algorithm) = (report.state(), report.algorithm());
        let description = Entity { id: report.id, ..Entity::default() };
        Self { description, state, algorithm, correction: [0.0; 3], heard: report.heard }
    }
}

pub fn step(entities: &[Plain], now: f64, own: &Own, range: f64, out: &mut Vec<Entity>) {
    out.clear();
    for Plain { description, state, algorithm, correction, heard } in entities {
        let seconds = now - heard;
        let position = state.position_after(*algorithm, seconds);
        let left = (1.0 - 2.0 * seconds).max(0.0);
        let position: Vector = from_fn(|n| position[n] + correction[n] * left);
        let square: f64 = (0..3).map(|n| (position[n] - own.position[n]).powi(2)).sum();
        if square < range * range {
            let euler = match algorithm.rotates() {
                true => state.after(*algorithm, seconds).orientation,
                false => state.orientation,
            };
            let [latitude, longitude, height] = geodetic(position);
            out.push(Entity {
                position: [latitude.to_degrees(), longitude.to_degrees(), height],
                orientation: local(euler, latitude, longitude).map(|it| it as f32),
                near: (square < own.proximity * own.proximity).into(),
                touching: (square < own.radius * own.radius).into(),
                ..*description
            });
        }
    }
}

/// By one round of Bowring's formula, which is enough near the ground.
fn geodetic([x, y, z]: Vector) -> Vector {
    let parallel = (x * x + y * y).sqrt();
    let (sin, cos) = (z * A).atan2(parallel * B).sin_cos();
    let latitude = (z + E2 * A * A / B * sin.powi(3)).atan2(parallel - E2 * A * cos.powi(3));
    let (sin, cos) = latitude.sin_cos();
    [latitude, y.atan2(x), parallel * cos + z * sin - A * (1.0 - E2 * sin * sin).sqrt()]
}

/// Heading, pitch and roll.
fn local([psi, theta, phi]: Vector, latitude: f64, longitude: f64) -> Vector {
    let [(sin_psi, cos_psi), (sin_theta, cos_theta), (sin_phi, cos_phi), (sin, cos)] =
        [psi - longitude, theta, phi, latitude].map(f64::sin_cos);
    let x = [cos_psi * cos_theta, sin_psi * cos_theta, -sin_theta];
    let level = [[-sin_psi, cos_psi, 0.0], [cos_psi * sin_theta, sin_psi * sin_theta, cos_theta]];
    let down = |it: Vector| -cos * it[0] - sin * it[2];
    let (y, z) = (down(level[0]), down(level[1]));
    let roll = (cos_phi * y + sin_phi * z).atan2(cos_phi * z - sin_phi * y);
    [x[1].atan2(cos * x[2] - sin * x[0]), (-down(x)).asin(), roll]
}
