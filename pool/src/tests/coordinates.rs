//! Positions against GeographicLib's own programs, which Debian has in `geographiclib-tools`.

use std::process::Command;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const MILLIMETRE: f64 = 1e-3;

/// The words of each line that a program prints for the lines of `input`.
fn ask(program: &str, arguments: &str, input: impl Iterator<Item = String>) -> Vec<Vec<String>> {
    let mut command = Command::new(program);
    command.args(arguments.split(' ')).arg("--input-string").arg(Vec::from_iter(input).join(";"));
    let output = command.output().expect("geographiclib-tools is installed by `cargo xtask test`");
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().map(|line| line.split_whitespace().map(String::from).collect()).collect()
}

fn numbers<const N: usize>(words: &[String]) -> [f64; N] {
    std::array::from_fn(|n| words[n].parse().unwrap())
}

fn line([latitude, longitude, height]: &[f64; 3]) -> String {
    format!("{latitude:.11} {longitude:.11} {height:.4}")
}

/// Anywhere; a millimetre to each side of the edges of zones; the poles; the deep sea to the moon.
fn places() -> Vec<[f64; 3]> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let sides = |edges: &'static [f64]| edges.iter().flat_map(|it| [it - 1e-8, it + 1e-8]);
    let latitudes = sides(&[-89.99999, -80.0, 0.0, 56.0, 64.0, 72.0, 84.0, 89.99999]);
    let longitudes = || sides(&[-180.0, -6.0, 0.0, 3.0, 6.0, 9.0, 12.0, 21.0, 33.0, 42.0, 174.0]);
    let edges = latitudes.flat_map(|latitude| longitudes().map(move |it| [latitude, it]));
    let mut places = Vec::from_iter(edges.chain([[90.0, 0.0], [-90.0, 0.0], [0.0, 0.0]]));
    places.extend((0..1000).map(|_| [90.0, 180.0].map(|it| random.random_range(-it..it))));
    let heights = [0.0, -11_000.0, 123.456, 30_000.0, 4e5, 3.6e7, 4e8].into_iter().cycle();
    places.into_iter().zip(heights).map(|([a, b], height)| [a, b, height]).collect()
}

/// The places as a frame gives them, when PDUs have GeographicLib's geocentric coordinates.
fn converted(coordinates: Coordinates) -> Vec<Entity> {
    let positions = ask("CartConvert", "-p 9", places().iter().map(line));
    let reports = positions.iter().zip(0..);
    let reports =
        reports.map(|(it, entity)| Report { position: numbers(it), ..parked(entity, 0.0) });
    let entities = Rig::with(reports).frame(0.0, &View { coordinates, ..View::default() });
    assert_eq!(entities.len(), places().len());
    entities
}

#[test]
fn geodetic_positions_are_within_a_millimetre() {
    for (entity, place) in converted(Coordinates::Geodetic).iter().zip(places()) {
        let [found, wanted] = [entity.position, place].map(|[a, b, _]| geocentric(a, b, 0.0));
        let error = distance(found, wanted).hypot(entity.position[2] - place[2]);
        assert!(error < MILLIMETRE / 10.0, "{place:?} is {:?}", entity.position);
    }
}

#[test]
fn utm_and_ups_positions_are_within_a_millimetre_and_in_the_standard_zone() {
    let input = places().into_iter().map(|[a, b, _]| format!("{a:.11} {b:.11}"));
    let answers = ask("GeoConvert", "-u -p 6", input);
    for ((entity, place), words) in converted(Coordinates::Utm).iter().zip(places()).zip(answers) {
        let (zone, hemisphere) = words[0].split_at(words[0].len() - 1);
        let zone = zone.parse().unwrap_or(61) * if hemisphere == "s" { -1 } else { 1 };
        let [easting, northing] = numbers(&words[1..]);
        let error = distance(entity.position, [easting, northing, place[2]]);
        assert!(
            entity.zone == zone && error < MILLIMETRE / 10.0,
            "{place:?}: {words:?} {entity:?}"
        );
    }
}

#[test]
fn local_positions_are_within_a_millimetre() {
    for origin in [[36.0, -122.99, 15.0], [-90.0, 45.0, 2800.0]] {
        let arguments = format!("-p 6 -l {}", line(&origin));
        let answers = ask("CartConvert", &arguments, places().iter().map(line));
        for (entity, words) in converted(Coordinates::Local(origin)).iter().zip(answers) {
            assert!(distance(entity.position, numbers(&words)) < MILLIMETRE / 10.0, "{entity:?}");
        }
    }
}

#[test]
fn orientations_are_from_the_local_north_and_level() {
    use std::f32::consts::FRAC_PI_2 as RIGHT;
    // At latitude and longitude 0, x is up, y is east and z is north.
    for (euler, local) in [
        ([0.0, -RIGHT, 0.0], [0.0, 0.0, 0.0]),
        ([RIGHT, 0.0, -RIGHT], [RIGHT, 0.0, 0.0]),
        ([RIGHT - 0.25, 0.0, 0.5 - RIGHT], [RIGHT, 0.25, 0.5]),
        ([0.0, 0.0, 0.0], [0.0, RIGHT, 0.0]),
    ] {
        for coordinates in [Coordinates::Geodetic, Coordinates::Utm, Coordinates::Local([0.0; 3])] {
            let mut rig = Rig::with([Report { orientation: euler, ..parked(1, 0.0) }]);
            let found = rig.frame(0.0, &View { coordinates, ..View::default() })[0].orientation;
            let error = distance(found.map(f64::from), local.map(f64::from));
            assert!(error < 1e-6, "{euler:?} is {found:?} in {coordinates:?}");
        }
    }
}
