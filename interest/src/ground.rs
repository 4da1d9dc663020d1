//! How far a record is from a box on the map.

use std::f64::consts::PI;

use crate::{Hyperbox, Space, SpaceExt};

/// Metres, on average.
const EARTH_RADIUS: f64 = 6_371_009.0;

/// The metres along the ground from a record to the latitudes and longitudes of a box, if it has a
/// place. It is for people to read: the earth is taken for a sphere.
pub fn ground_distance(
    space: &Space,
    hyperbox: &Hyperbox,
    key: impl Fn(u8) -> Option<u64>,
) -> Option<f64> {
    let [lat, lon, _] = space.geodetic()?;
    let radians = |dimension: u8| {
        let (scalar, bound) =
            (space.dimensions()[usize::from(dimension)].scalar, hyperbox.bound(dimension));
        let keys = [key(dimension).filter(|_| !bound.is_empty())?, bound.low, bound.high];
        let keys = keys.map(|key| key.clamp(*scalar.keys().start(), *scalar.keys().end()));
        Some(keys.map(|key| (scalar.value(key) * space.notation(dimension).scale).to_radians()))
    };
    let ([from, south, north], [meridian, west, east]) = (radians(lat)?, radians(lon)?);
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let across = match (west..=east).contains(&meridian) {
        true => 0.0,
        false => [west, east]
            .map(|it| haversine(it.clamp(-PI, PI) - meridian))
            .into_iter()
            .fold(1.0, f64::min),
    };
    let to = from.clamp(south, north);
    let angle =
        (haversine(to - from) + from.cos() * to.cos() * across).clamp(0.0, 1.0).sqrt().asin();
    Some(2.0 * angle * EARTH_RADIUS)
}
