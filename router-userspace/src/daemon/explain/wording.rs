//! Why a box passes a record or does not, in names and distances.

use interest::{Bound, Hyperbox, HyperboxExt, Space, SpaceExt, ground_distance, mask_of};

use crate::follow::Site;

/// A bit for each dimension that says where an entity is.
pub fn place(space: &Space) -> u32 {
    space.entities().map_or(0, |it| mask_of(&it.position))
        | space.geodetic().map_or(0, |it| mask_of(&it))
}

/// The tests of a box. Earth-centred metres mean nothing to people, so they are summed up.
pub fn wanted(space: &Space, hyperbox: &Hyperbox) -> String {
    let (region, others) = split(space, hyperbox);
    let width = |bound: &Bound| value(space, *bound, bound.high) - value(space, *bound, bound.low);
    let across = region.iter().map(width).fold(0.0, f64::max);
    match region.len() == 3 && across.is_finite() {
        true if others == Hyperbox::all() => format!("a region {} across", metres(across)),
        true => format!("{}, in a region {} across", others.describe(space), metres(across)),
        false => hyperbox.describe(space),
    }
}

/// Why a record with these keys is outside a box, of which it has `failed` these tests.
pub fn unwanted(
    space: &Space,
    failed: &Hyperbox,
    keys: &[Option<u64>],
    site: Option<&Site>,
) -> String {
    let (region, others) = split(space, failed);
    let (on_ground, others) = split_map(space, others, keys);
    let mut causes = Vec::new();
    let nearest = site.and_then(|site| site.nearest(keys)).filter(|_| space.geocentric().is_some());
    let is_elsewhere = failed.mask() & place(space) != 0;
    if let Some((id, distance, radius)) = nearest.filter(|_| is_elsewhere) {
        let [distance, radius] = [distance, radius].map(metres);
        causes.push(format!(
            "it is {distance} from the site's nearest entity, {id}; the radius is {radius}"
        ));
    } else if !region.is_empty() || on_ground > 0.0 {
        let outside = |bound: &Bound| {
            let key = keys[usize::from(bound.dimension)].unwrap_or_default();
            value(space, *bound, key) - value(space, *bound, key.clamp(bound.low, bound.high))
        };
        let distance = region.iter().map(outside).fold(on_ground, f64::hypot);
        causes.push(format!("it is {} outside the nearest region", metres(distance)));
    } else if site.is_some() && is_elsewhere {
        return "the site has no entity to be near".into();
    }
    if others != Hyperbox::all() && !(site.is_some() && others.mask() & !place(space) == 0) {
        causes.push(format!("it fails {}", others.describe(space)));
    }
    causes.join(", and ")
}

/// A box's intervals of earth-centred metres, and its other tests.
fn split(space: &Space, hyperbox: &Hyperbox) -> (Vec<Bound>, Hyperbox) {
    let is_axis = |it: &Bound| {
        !it.is_empty() && space.geocentric().is_some_and(|axes| axes.contains(&{ it.dimension }))
    };
    let (region, others): (Vec<_>, Vec<_>) = hyperbox.bounds().iter().copied().partition(is_axis);
    (region, Hyperbox::new(others))
}

/// How far a record is from a box's latitudes and longitudes, and the box's other tests.
fn split_map(space: &Space, hyperbox: Hyperbox, keys: &[Option<u64>]) -> (f64, Hyperbox) {
    let distance = ground_distance(space, &hyperbox, |n| keys[usize::from(n)]);
    let Some((distance, [lat, lon, _])) = distance.zip(space.geodetic()) else {
        return (0.0, hyperbox);
    };
    let others = hyperbox.bounds().iter().filter(|it| ![lat, lon].contains(&{ it.dimension }));
    (distance, Hyperbox::new(others.copied()))
}

fn value(space: &Space, bound: Bound, key: u64) -> f64 {
    space.dimensions()[usize::from(bound.dimension)].scalar.value(key)
}

fn metres(length: f64) -> String {
    match length {
        ..999.5 => format!("{length:.0} m"),
        ..9950.0 => format!("{} km", (length / 100.0).round() / 10.0),
        ..1e9 => format!("{:.0} km", length / 1e3),
        _ => "more than a million km".into(),
    }
}
