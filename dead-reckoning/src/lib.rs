//! The dead reckoning of IEEE 1278.1, Annex E: where an entity is some time after its last report.
//!
//! ```
//! use dead_reckoning::{Algorithm, State};
//!
//! let state = State { velocity: [10.0, 0.0, 0.0], ..State::default() };
//! assert_eq!(state.after(Algorithm::Fpw, 2.0).position, [20.0, 0.0, 0.0]);
//! ```

pub mod batch;
mod rotation;

use std::array::from_fn;

use crate::rotation::{Attitude, Turn};

/// Three components, along the axes of the world or of the body.
pub type Vector = [f64; 3];

/// The letters say: **f**ixed or **r**otating; a constant rate of **p**osition or of **v**elocity;
/// and whether velocity and acceleration are along the axes of the **w**orld or of the **b**ody.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[allow(missing_docs, reason = "the letters are explained above")]
pub enum Algorithm {
    Static = 1,
    Fpw,
    Rpw,
    Rvw,
    Fvw,
    Fpb,
    Rpb,
    Rvb,
    Fvb,
}

impl Algorithm {
    /// The one that has this number in a PDU.
    pub fn from_number(number: u8) -> Option<Self> {
        use Algorithm::*;
        [Static, Fpw, Rpw, Rvw, Fvw, Fpb, Rpb, Rvb, Fvb].into_iter().find(|it| *it as u8 == number)
    }

    /// Whether it uses the angular velocity.
    pub fn rotates(self) -> bool {
        matches!(self, Self::Rpw | Self::Rvw | Self::Rpb | Self::Rvb)
    }

    /// Whether it uses the acceleration.
    pub fn accelerates(self) -> bool {
        matches!(self, Self::Rvw | Self::Fvw | Self::Rvb | Self::Fvb)
    }

    fn is_along_body(self) -> bool {
        matches!(self, Self::Fpb | Self::Rpb | Self::Rvb | Self::Fvb)
    }
}

/// An entity's motion at one time, in metres, radians and seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct State {
    /// In the world.
    pub position: Vector,
    /// Along the algorithm's axes.
    pub velocity: Vector,
    /// The rate at which the components of `velocity` change. So along the body's axes it has no
    /// centripetal part.
    pub acceleration: Vector,
    /// The Euler angles psi, theta and phi: about the world's z, then y, then x.
    pub orientation: Vector,
    /// About the body's x, y and z.
    pub angular_velocity: Vector,
}

impl State {
    /// The state some seconds later, or earlier.
    ///
    /// A rate that is not finite counts as zero, and a vector whose result would not be finite keeps
    /// its value. So what was finite stays so.
    #[must_use]
    pub fn after(&self, algorithm: Algorithm, seconds: f64) -> Self {
        if algorithm == Algorithm::Static || seconds == 0.0 {
            return *self;
        }
        let rate = |rate, is_used| if is_used { finite_or(rate, [0.0; 3]) } else { [0.0; 3] };
        let velocity = rate(self.velocity, true);
        let acceleration = rate(self.acceleration, algorithm.accelerates());
        let spin = rate(self.angular_velocity, algorithm.rotates());
        let turn = Turn::new(spin.map(|it| it * seconds));

        let position = if algorithm.is_along_body() {
            self.along_body([velocity, acceleration], &turn, seconds)
        } else {
            linear(self.position, linear(velocity, acceleration, seconds / 2.0), seconds)
        };
        let orientation = match spin == [0.0; 3] {
            true => self.orientation,
            false => Attitude::new(self.orientation).turned(&turn).angles(),
        };
        Self {
            position: finite_or(position, self.position),
            velocity: finite_or(linear(velocity, acceleration, seconds), velocity),
            orientation: finite_or(orientation, self.orientation),
            ..*self
        }
    }

    /// The position after moving along the body's axes, while they turn.
    fn along_body(
        &self,
        [velocity, acceleration]: [Vector; 2],
        turn: &Turn,
        seconds: f64,
    ) -> Vector {
        let mean = linear(turn.mean(velocity), turn.weighted_mean(acceleration), seconds);
        linear(self.position, Attitude::new(self.orientation).to_world(mean), seconds)
    }
}

/// The position of [`Algorithm::Fpw`], on any number of axes and with no checks.
#[inline]
pub fn linear<const N: usize>(position: [f64; N], velocity: [f64; N], seconds: f64) -> [f64; N] {
    from_fn(|n| position[n] + velocity[n] * seconds)
}

fn finite_or(vector: Vector, other: Vector) -> Vector {
    if vector.iter().all(|it| it.is_finite()) { vector } else { other }
}
