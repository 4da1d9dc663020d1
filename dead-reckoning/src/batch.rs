//! The same algorithms in parts, for many entities at once. [`displacement`] and the methods of a
//! [`Quaternion`] neither branch nor call, so that loops over them are vectorised.

use std::array::from_fn;
use std::f64::consts::PI;
use std::ops::{Add, Mul};

use crate::rotation::{Attitude, Turn};
use crate::{Algorithm, State, Vector, linear};

impl State {
    /// The position of [`Self::after`], for a state that is finite.
    #[inline(always)]
    pub fn position_after(&self, algorithm: Algorithm, seconds: f64) -> Vector {
        let rates @ [velocity, acceleration] = self.rates(algorithm);
        if algorithm.is_along_body() {
            let turning = if algorithm.rotates() { seconds } else { 0.0 };
            return self.along_body(
                rates,
                &Turn::new(self.angular_velocity.map(|it| it * turning)),
                seconds,
            );
        }
        from_fn(|n| self.position[n] + displacement(velocity[n], acceleration[n], seconds))
    }

    /// The velocity after some seconds, along the world's axes.
    pub fn world_velocity_after(&self, algorithm: Algorithm, seconds: f64) -> Vector {
        let [velocity, acceleration] = self.rates(algorithm);
        let velocity = linear(velocity, acceleration, seconds);
        match algorithm.is_along_body() {
            true => Attitude::new(self.after(algorithm, seconds).orientation).to_world(velocity),
            false => velocity,
        }
    }

    /// The velocity and the acceleration that `algorithm` uses. In any algorithm, the entity moves
    /// no further than the [`displacement`] at their magnitudes.
    #[inline(always)]
    pub fn rates(&self, algorithm: Algorithm) -> [Vector; 2] {
        [
            if algorithm == Algorithm::Static { [0.0; 3] } else { self.velocity },
            if algorithm.accelerates() { self.acceleration } else { [0.0; 3] },
        ]
    }
}

/// How far an entity moves along a line.
#[inline(always)]
pub fn displacement<T>(velocity: T, acceleration: T, seconds: T) -> T
where
    T: Copy + From<f32> + Add<Output = T> + Mul<Output = T>,
{
    (velocity + acceleration * (T::from(0.5) * seconds)) * seconds
}

/// An orientation, as a unit quaternion with the scalar first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quaternion(pub [f64; 4]);

impl Quaternion {
    /// From the Euler angles psi, theta and phi.
    pub fn new(angles: Vector) -> Self {
        let [psi, theta, phi] = angles.map(|it| (it / 2.0).sin_cos());
        let about_z = Self([psi.1, 0.0, 0.0, psi.0]);
        about_z.then([theta.1, 0.0, theta.0, 0.0]).then([phi.1, phi.0, 0.0, 0.0])
    }

    /// After some seconds at an angular velocity about the body's axes.
    #[inline(always)]
    #[must_use]
    pub fn turned(self, [x, y, z]: Vector, seconds: f64) -> Self {
        let rate = (x * x + y * y + z * z + f64::MIN_POSITIVE).sqrt();
        let half = 0.5 * rate * seconds;
        // A quaternion and its negative are one orientation.
        let (sin, cos) = sin_cos(half - PI * (half * (1.0 / PI)).round_ties_even());
        let scale = sin / rate;
        self.then([cos, x * scale, y * scale, z * scale])
    }

    /// The body's axes, in the world.
    #[inline(always)]
    pub fn axes(self) -> [Vector; 3] {
        let [w, x, y, z] = self.0;
        [
            [w * w + x * x - y * y - z * z, 2.0 * (x * y + w * z), 2.0 * (x * z - w * y)],
            [2.0 * (x * y - w * z), w * w - x * x + y * y - z * z, 2.0 * (y * z + w * x)],
            [2.0 * (x * z + w * y), 2.0 * (y * z - w * x), w * w - x * x - y * y + z * z],
        ]
    }

    #[inline(always)]
    fn then(self, [e, f, g, h]: [f64; 4]) -> Self {
        let [a, b, c, d] = self.0;
        Self([
            a * e - b * f - c * g - d * h,
            a * f + b * e + c * h - d * g,
            a * g - b * h + c * e + d * f,
            a * h + b * g - c * f + d * e,
        ])
    }
}

/// By Taylor's series. Within a quarter turn of zero, they are right to 10⁻⁹.
#[inline(always)]
pub fn sin_cos(angle: f64) -> (f64, f64) {
    let (mut sin, mut cos) = (1.0, 1.0);
    for n in [14.0, 12.0, 10.0, 8.0, 6.0, 4.0, 2.0] {
        sin = 1.0 - sin * (angle * angle * (1.0 / (n * (n + 1.0))));
        cos = 1.0 - cos * (angle * angle * (1.0 / (n * (n - 1.0))));
    }
    (angle * sin, cos)
}
