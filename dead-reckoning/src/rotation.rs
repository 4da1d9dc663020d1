//! Orientations, and turns at a constant rate.

use std::array::from_fn;

use crate::Vector;

/// Below this angle the closed forms lose more digits by cancellation than their series leave out.
const SMALL: f64 = 0.05;
/// Below this cosine of theta, psi and phi are about the same axis.
const VERTICAL: f64 = 1e-8;

/// The body's axes, in the world.
pub struct Attitude([Vector; 3]);

impl Attitude {
    pub fn new(angles: Vector) -> Self {
        let [(sin_psi, cos_psi), (sin_theta, cos_theta), (sin_phi, cos_phi)] =
            angles.map(f64::sin_cos);
        let x = [cos_psi * cos_theta, sin_psi * cos_theta, -sin_theta];
        let y = [-sin_psi, cos_psi, 0.0];
        let z = cross(x, y);
        let rolled = |of_y: f64, of_z: f64| from_fn(|n| of_y * y[n] + of_z * z[n]);
        Self([x, rolled(cos_phi, sin_phi), rolled(-sin_phi, cos_phi)])
    }

    pub fn to_world(&self, body: Vector) -> Vector {
        from_fn(|n| (0..3).map(|axis| body[axis] * self.0[axis][n]).sum())
    }

    pub fn turned(&self, turn: &Turn) -> Self {
        Self(from_fn(|axis| self.to_world(turn.whole(from_fn(|n| f64::from(n == axis))))))
    }

    pub fn angles(&self) -> Vector {
        let [x, y, z] = self.0;
        let cos_theta = x[0].hypot(x[1]);
        let theta = (-x[2]).atan2(cos_theta);
        match cos_theta < VERTICAL {
            true => [(-y[0]).atan2(y[1]), theta, 0.0],
            false => [x[1].atan2(x[0]), theta, y[2].atan2(z[2])],
        }
    }
}

/// A turn of the body. Its methods take a vector that turns with the body, and give one along the
/// axes that the body had at first.
pub struct Turn {
    /// Its axis times its angle.
    vector: Vector,
    factors: [f64; 5],
}

impl Turn {
    pub fn new(vector: Vector) -> Self {
        let square: f64 = vector.iter().map(|it| it * it).sum();
        let angle = square.sqrt();
        let factors = if angle < SMALL {
            let divisors = [
                [1.0, 6.0, 120.0],
                [2.0, 24.0, 720.0],
                [6.0, 120.0, 5040.0],
                [3.0, 30.0, 840.0],
                [8.0, 144.0, 5760.0],
            ];
            divisors.map(|[a, b, c]| 1.0 / a - square / b + square * square / c)
        } else {
            let (sin, cos) = angle.sin_cos();
            [
                sin / angle,
                (1.0 - cos) / square,
                (angle - sin) / (square * angle),
                (sin - angle * cos) / (square * angle),
                (square / 2.0 + 1.0 - cos - angle * sin) / (square * square),
            ]
        };
        Self { vector, factors }
    }

    /// At the end of the turn: the transpose of the standard's DR matrix.
    fn whole(&self, body: Vector) -> Vector {
        self.combine(body, [1.0, self.factors[0], self.factors[1]])
    }

    /// Its mean during the turn: the standard's R1, over the time.
    pub fn mean(&self, body: Vector) -> Vector {
        self.combine(body, [1.0, self.factors[1], self.factors[2]])
    }

    /// The same for one that grows from nothing: the standard's R2, over the time squared.
    pub fn weighted_mean(&self, body: Vector) -> Vector {
        self.combine(body, [0.5, self.factors[3], self.factors[4]])
    }

    fn combine(&self, body: Vector, [a, b, c]: [f64; 3]) -> Vector {
        let once = cross(self.vector, body);
        let twice = cross(self.vector, once);
        from_fn(|n| a * body[n] + b * once[n] + c * twice[n])
    }
}

fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}
