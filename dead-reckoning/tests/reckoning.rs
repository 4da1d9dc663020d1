//! The nine algorithms, against results that are reached in other ways.

use std::array::from_fn;
use std::f64::consts::FRAC_PI_2;

use dead_reckoning::{Algorithm, State, Vector};

const START: State = State {
    position: [1000.0, -2000.0, 3000.0],
    velocity: [120.0, -8.0, 4.0],
    acceleration: [3.0, 1.5, -2.0],
    orientation: [2.0, -0.5, 0.75],
    angular_velocity: [0.25, -0.125, 0.5],
};

fn all() -> impl Iterator<Item = (u8, Algorithm)> {
    (1..=9).map(|number| (number, Algorithm::from_number(number).unwrap()))
}

#[track_caller]
fn assert_near(a: Vector, b: Vector, most: f64, number: u8) {
    assert!((0..3).all(|n| (a[n] - b[n]).abs() < most), "algorithm {number}: {a:?} is not {b:?}");
}

fn to_world(mut vector: Vector, [psi, theta, phi]: Vector) -> Vector {
    for (angle, a, b) in [(phi, 1, 2), (theta, 2, 0), (psi, 0, 1)] {
        let (sin, cos) = angle.sin_cos();
        (vector[a], vector[b]) =
            (cos * vector[a] - sin * vector[b], sin * vector[a] + cos * vector[b]);
    }
    vector
}

/// Integrates the rates of the position and of the Euler angles by the midpoint rule.
fn integrate(start: State, number: u8, seconds: f64) -> [Vector; 2] {
    const STEPS: u32 = 4000;
    let add = |a: Vector, b: Vector, times: f64| from_fn(|n| a[n] + b[n] * times);
    let only = |numbers: &[u8], vector| if numbers.contains(&number) { vector } else { [0.0; 3] };
    let [p, q, r] = only(&[3, 4, 7, 8], start.angular_velocity);
    let rates = |[_, theta, phi]: Vector| {
        let yaw = (q * phi.sin() + r * phi.cos()) / theta.cos();
        [yaw, q * phi.cos() - r * phi.sin(), p + yaw * theta.sin()]
    };
    let (mut position, mut angles, step) =
        (start.position, start.orientation, seconds / f64::from(STEPS));
    for n in (0..STEPS).filter(|_| number != 1) {
        let midway = add(angles, rates(angles), step / 2.0);
        let time = (f64::from(n) + 0.5) * step;
        let velocity = add(start.velocity, only(&[4, 5, 8, 9], start.acceleration), time);
        position =
            add(position, if number >= 6 { to_world(velocity, midway) } else { velocity }, step);
        angles = add(angles, rates(midway), step);
    }
    [position, angles]
}

#[test]
fn each_agrees_with_a_numerical_integration_at_any_angular_velocity() {
    // The series give way to the closed forms between 0.021 and 0.022.
    for scale in [0.0, 1e-200, 1e-9, 1e-5, 1e-3, 0.021, 0.022, 0.3, 1.0] {
        let start =
            State { angular_velocity: START.angular_velocity.map(|it| it * scale), ..START };
        for ((number, algorithm), seconds) in all().flat_map(|it| [(it, 4.0), (it, -1.0)]) {
            let ([position, angles], state) =
                (integrate(start, number, seconds), start.after(algorithm, seconds));
            assert_near(state.position, position, 1e-7 + 1e-3 * scale, number);
            assert_near(state.orientation.map(f64::sin), angles.map(f64::sin), 1e-5, number);
            assert_near(state.orientation.map(f64::cos), angles.map(f64::cos), 1e-5, number);
        }
    }
}

/// The numbers are what `Dis7DeadReckoner` of open-dis/open-dis-java gives for [`START`] after 4 s.
#[test]
fn each_agrees_with_open_dis() {
    let positions = [
        [1000.0, -2000.0, 3000.0],
        [1480.0, -2032.0, 3016.0],
        [1480.0, -2032.0, 3016.0],
        [1504.0, -2020.0, 3000.0],
        [1504.0, -2020.0, 3000.0],
        [853.893642, -1598.280259, 3221.255920],
        [934.719508, -1966.503883, 3400.787925],
        [926.713270, -1988.496885, 3414.491766],
        [826.524145, -1585.783405, 3229.666586],
    ];
    for ((number, algorithm), position) in all().zip(positions) {
        let (state, has_turned) = (START.after(algorithm, 4.0), [3, 4, 7, 8].contains(&number));
        let angles = if has_turned { [-0.906018, -0.700228, -1.268618] } else { START.orientation };
        assert_near(state.position, position, 1e-6, number);
        assert_near(state.orientation, angles, 1e-6, number);
    }
}

#[test]
fn two_steps_make_one() {
    for (number, algorithm) in all() {
        let (one, two) =
            (START.after(algorithm, 4.0), START.after(algorithm, 1.5).after(algorithm, 2.5));
        assert_near(one.position, two.position, 1e-9, number);
        assert_near(one.velocity, two.velocity, 1e-9, number);
        assert_near(one.orientation, two.orientation, 1e-9, number);
    }
}

#[test]
fn a_body_that_points_along_the_earths_axis_keeps_its_roll() {
    for theta in [FRAC_PI_2, -FRAC_PI_2] {
        let start =
            State { orientation: [0.3, theta, 0.2], angular_velocity: [0.5, 0.0, 0.0], ..START };
        let side = |angles| to_world([0.0, 1.0, 0.0], angles);
        assert_near(
            side(start.after(Algorithm::Rpw, 1.0).orientation),
            side([0.3, theta, 0.7]),
            1e-7,
            3,
        );
    }
}

#[test]
fn absurd_input_leaves_finite_what_was() {
    for bad in [f64::NAN, f64::INFINITY, f64::MIN, 1e160, 5e-324] {
        let vector = [1.0, bad, bad];
        let cases = [
            (State { velocity: vector, ..START }, 4.0),
            (State { acceleration: vector, ..START }, 4.0),
            (State { angular_velocity: vector, ..START }, 4.0),
            (State { orientation: vector, ..START }, 4.0),
            (START, bad),
        ];
        for ((start, seconds), (_, algorithm)) in
            cases.into_iter().flat_map(|it| all().map(move |a| (it, a)))
        {
            let finite = |it: State| {
                [it.position, it.velocity, it.orientation]
                    .map(|it| it.iter().all(|it| it.is_finite()))
            };
            let (before, after) = (finite(start), finite(start.after(algorithm, seconds)));
            assert!(
                (0..3).all(|n| after[n] || !before[n]),
                "{algorithm:?} of {start:?} after {seconds}"
            );
        }
    }
    assert_eq!([0, 10, 255].map(Algorithm::from_number), [None; 3]);
}
