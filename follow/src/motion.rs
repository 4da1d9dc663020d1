//! Dead reckoning: where an entity may be before its next record comes.

use std::array::from_fn;
use std::time::Duration;

use router_common::follow::MAX_AXES;

/// Axes that the space lacks are 0.
pub type Vector = [f64; MAX_AXES];

/// Seconds of its path that are covered from each record: a heartbeat of DIS, and more.
const HORIZON: f64 = 8.0;
/// Seconds that stay covered ahead of an entity that is silent for longer.
const LOOKAHEAD: f64 = 3.0;
/// Seconds of travel that are covered in every direction, for turns.
const TURN_SECONDS: f64 = 1.0;
/// The most seconds of travel covered in every direction while a stated velocity is unconfirmed.
const MAX_UNCERTAIN_SECONDS: f64 = 12.0;
/// Seconds of its path that a new box covers beyond the need, so that it lasts.
const LEAD: f64 = 4.0;
/// Over fewer seconds than this, a speed would mostly measure the network's jitter.
const SHORTEST_LEG: f64 = 0.1;
/// An entity that was silent for more seconds than this was probably parked.
const LONGEST_LEG: f64 = 30.0;
/// The multiple of the plausible speed that is accepted once two legs in a row show it.
const CONFIRMED_SPEED_FACTOR: f64 = 6.0;
/// Keeps sums and products finite.
const MAX_SPEED: f64 = 1e30;

/// A box, by its least and greatest corner.
#[derive(Clone, Copy, Debug)]
pub struct Cuboid {
    pub low: Vector,
    pub high: Vector,
}

impl Cuboid {
    pub fn contains(&self, other: &Self) -> bool {
        (0..MAX_AXES).all(|n| self.low[n] <= other.low[n] && other.high[n] <= self.high[n])
    }

    pub fn grown(self, by: f64) -> Self {
        Self { low: self.low.map(|side| side - by), high: self.high.map(|side| side + by) }
    }

    fn reaching(self, point: Vector) -> Self {
        Self {
            low: from_fn(|n| self.low[n].min(point[n])),
            high: from_fn(|n| self.high[n].max(point[n])),
        }
    }
}

/// What is known of an entity's movement.
#[derive(Clone)]
pub struct Motion {
    pub position: Vector,
    time: Duration,
    stated: Vector,
    /// The velocity of the last leg that was no jump, and that leg's seconds.
    observed: (Vector, f64),
    /// Where and when the current leg began.
    anchor: (Vector, Duration),
    /// The velocity of the last leg, jump or not.
    last_leg: Vector,
}

fn length(vector: Vector) -> f64 {
    dot(vector, vector).sqrt()
}

fn dot(a: Vector, b: Vector) -> f64 {
    (0..MAX_AXES).map(|n| a[n] * b[n]).sum()
}

impl Motion {
    pub fn new(time: Duration, position: Vector) -> Self {
        let still = Vector::default();
        let (observed, anchor) = ((still, 0.0), (position, time));
        Self { position, time, stated: still, observed, anchor, last_leg: still }
    }

    /// Takes in a record. A move at more than the `plausible` speed is at first taken for a jump.
    pub fn update(&mut self, time: Duration, position: Vector, stated: Vector, plausible: f64) {
        (self.time, self.position) = (time, position);
        self.stated = stated.map(|part| part.clamp(-MAX_SPEED, MAX_SPEED));

        let seconds = time.saturating_sub(self.anchor.1).as_secs_f64();
        let displacement: Vector = from_fn(|n| position[n] - self.anchor.0[n]);
        if seconds < SHORTEST_LEG && length(displacement) <= plausible * SHORTEST_LEG {
            return;
        }
        let leg = displacement.map(|part| part / seconds.max(1e-3));
        let speed = length(leg);
        let is_repeated = length(from_fn(|n| leg[n] - self.last_leg[n])) <= speed / 4.0;
        if is_repeated && speed <= CONFIRMED_SPEED_FACTOR * plausible
            || seconds <= LONGEST_LEG && speed <= plausible
        {
            self.observed = (leg, seconds);
        } else if seconds > LONGEST_LEG {
            self.observed = Default::default();
        }
        (self.anchor, self.last_leg) = ((position, time), leg);
    }

    pub fn speed(&self) -> f64 {
        length(self.stated).max(length(self.observed.0))
    }

    /// Whether its path grows while it is silent.
    pub fn is_dead_reckoned(&self) -> bool {
        self.stated != Vector::default()
    }

    /// Where it may be from its last record until a little after `now`.
    pub fn path(&self, now: Duration) -> Cuboid {
        self.path_with(now, 0.0)
    }

    /// [`Self::path`] with a lead, and how much larger than that a box may be before it is
    /// replaced.
    pub fn padded_path(&self, now: Duration) -> (Cuboid, f64) {
        (self.path_with(now, LEAD), 2.0 * LEAD * self.speed())
    }

    fn path_with(&self, now: Duration, lead: f64) -> Cuboid {
        let Self { position, stated, observed: (observed, leg), .. } = *self;
        let after = |velocity, time| dead_reckoning::linear(position, velocity, time + lead);
        let horizon = HORIZON.max(now.saturating_sub(self.time).as_secs_f64() + LOOKAHEAD);

        // Some of DIS's algorithms state it along the body's axes, so only the speed is certain.
        let is_confirmed = dot(stated, observed) > 0.9 * length(stated) * length(observed);
        let uncertainty =
            if is_confirmed { 0.0 } else { length(stated) * horizon.min(MAX_UNCERTAIN_SECONDS) };
        Cuboid { low: position, high: position }
            .grown(uncertainty)
            .reaching(after(stated, horizon))
            .reaching(after(observed, HORIZON.max(1.5 * leg)))
            .grown(TURN_SECONDS * self.speed())
    }
}
