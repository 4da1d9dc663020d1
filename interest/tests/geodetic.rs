//! The derived dimensions, against a conversion in floating point.

use interest::{Space, SpaceExt};
use map_3d::{Ellipsoid, geodetic2ecef};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Latitude, longitude and altitude as an Entity State at that position has them.
fn derived(dis: &Space, position: [f64; 3]) -> [Option<f64>; 3] {
    let mut pdu = [0; 144];
    (pdu[0], pdu[2], pdu[9]) = (7, 1, 144);
    pdu[48..72].copy_from_slice(position.map(f64::to_be_bytes).as_flattened());
    let keys = dis.records(&pdu).unwrap()[0];
    dis.geodetic().unwrap().map(|number| {
        let value = dis.dimensions()[usize::from(number)].scalar.value(keys[usize::from(number)]?);
        Some(value * dis.notation(number).scale)
    })
}

#[test]
fn they_are_within_half_their_margins_everywhere() {
    let (dis, mut random) = (Space::load("dis").unwrap(), ChaCha8Rng::seed_from_u64(1));
    let margins =
        dis.geodetic().unwrap().map(|n| dis.notation(n)).map(|it| it.margin as f64 * it.scale);
    for _ in 0..300_000 {
        // Half of all are close to a multiple of 22.5 degrees, where the method changes.
        let mut angle = |most: f64| {
            let angle = random.random_range(-most..=most);
            let offset = 10_f64.powf(random.random_range(-4.0..0.0)).copysign(angle);
            if random.random() { angle } else { (angle / 22.5).round() * 22.5 - offset }
        };
        let (lat, lon) = (angle(89.9999), angle(180.0));
        let highest = [0.0, 2e4, 1e6, 6e7][random.random_range(0..4)];
        let altitude = random.random_range(-3e5..=highest);
        let position =
            geodetic2ecef(lat.to_radians(), lon.to_radians(), altitude, Ellipsoid::WGS84);
        let found = derived(&dis, position.into());
        for ((found, truth), margin) in found.iter().zip([lat, lon, altitude]).zip(margins) {
            let error = (found.unwrap() - truth).abs();
            assert!(error <= margin / 2.0, "{lat} {lon} {altitude}: {found:?}");
        }
    }
}

#[test]
fn what_cannot_be_derived_is_missing() {
    let dis = Space::load("dis").unwrap();
    let has = |position| derived(&dis, position).map(|value| value.is_some());
    for x in [0.0, 36.0, f64::NAN, f64::INFINITY, 6.8e7, -1e300, 1e-310] {
        assert_eq!(has([x, -122.0, 10.0]), [false; 3], "{x}");
    }
    // A pole has every longitude, and the date line has two.
    assert_eq!(has([0.0, 0.0, -6_356_752.0]), [true, false, true]);
    assert_eq!(has([-6_378_137.0, 0.0, 0.0]), [true, false, true]);
    assert_eq!(has([6_378_137.0, 0.0, 0.0]), [true; 3]);
    assert_eq!(has([6.7e7; 3]), [true; 3]);
}
