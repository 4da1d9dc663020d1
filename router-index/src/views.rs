//! What a box is to each layout of a space.

use interest::{Bound, Hyperbox, HyperboxExt, RecordType, Scalar, Space, SpaceExt, mask_of};
use router_common::format::Format;
use router_common::geodetic::metres;
use router_common::inherit::Role;
use router_common::{MAX_FIELDS, set_bits};

/// Metres. Nothing that has a latitude is closer to the earth's centre.
const LEAST_RADIUS: f64 = 5.9e6;

/// What a box is to some layouts.
pub struct View {
    /// Those of its dimensions that must be tested in their records.
    pub dimensions: u32,
    pub layouts: u64,
    /// Whether their records have a shape, for which the box must be [widened](Layouts::widen).
    pub is_widened: bool,
}

#[derive(Clone)]
pub struct Layouts {
    space: Space,
    discriminator: Option<u8>,
}

impl Layouts {
    pub fn new(space: &Space) -> Self {
        Self { space: space.clone(), discriminator: space.discriminator() }
    }

    /// Whether two boxes have the same views.
    pub fn are_alike(&self, a: &Hyperbox, b: &Hyperbox) -> bool {
        a.mask() == b.mask() && self.discriminator.is_none_or(|it| a.bound(it) == b.bound(it))
    }

    /// The layouts whose records all pass a box, and its views for those where only some do.
    pub fn views(&self, hyperbox: &Hyperbox) -> (u64, Vec<View>) {
        let (mut always, mut views) = (0, Vec::<View>::new());
        let roles = &self.space.format().roles;
        let types = self.discriminator.map(|it| hyperbox.bound(it));
        for (n, layout) in self.space.record_types().iter().enumerate() {
            let Some(decided) = types.map_or(Some(0), |types| decide(layout, types)) else {
                continue;
            };
            let dimensions = testable(hyperbox.mask() & layout.dimensions & !decided);
            let is_widened = self.space.inherits() && roles[n].flags & Role::HAS_SHAPE != 0;
            match views
                .iter_mut()
                .find(|it| (it.dimensions, it.is_widened) == (dimensions, is_widened))
            {
                _ if dimensions == 0 => always |= 1 << n,
                Some(view) => view.layouts |= 1 << n,
                None => views.push(View { dimensions, layouts: 1 << n, is_widened }),
            }
        }
        (always, views)
    }

    /// `LayoutRoots::dimensions` for a layout whose boxes test `tested`.
    pub fn to_read(&self, layout: usize, tested: u32) -> u64 {
        let (layout, geodetic) = (&self.space.record_types()[layout], self.space.format().geodetic);
        let unstated = tested & layout.dimensions & !layout.fields;
        let axes = mask_of(&geodetic.axes);
        let needed = if u64::from(unstated) & geodetic.mask == 0 { tested } else { tested | axes };
        u64::from(needed & layout.fields) | u64::from(unstated) << 32
    }

    /// A box that holds the position of every shape that touches `hyperbox`. It bounds the same
    /// dimensions, though perhaps fully.
    pub fn widen(&self, hyperbox: &Hyperbox) -> Hyperbox {
        let (Format { shape, geodetic, .. }, [lat, lon, altitude]) =
            (self.space.format(), self.space.format().geodetic.derived);
        // One more metre allows for rounding.
        let reach = shape.reach as f64 / metres(1) as f64 + 1.0;
        let diagonal = reach * 3_f64.sqrt();
        let range = |dimension: u8| {
            let (bound, scalar) = (hyperbox.bound(dimension), self.scalar(dimension));
            [bound.low, bound.high]
                .map(|key| scalar.value(key) * self.space.notation(dimension).scale)
        };
        let degrees = (diagonal / LEAST_RADIUS).to_degrees();
        let farthest = range(lat).iter().fold(0.0, |most, it| it.abs().max(most)) + degrees;
        let across = degrees / farthest.min(90.0).to_radians().cos();
        Hyperbox::keeping_full(hyperbox.bounds().iter().map(|&bound| {
            let dimension = bound.dimension;
            let by = match dimension {
                _ if bound.is_empty() => return bound,
                _ if geodetic.axes.contains(&dimension) => reach,
                _ if dimension == altitude => diagonal,
                _ if dimension == lat => degrees,
                _ if dimension != lon => return bound,
                _ if range(lon).iter().all(|it| it.abs() + across < 180.0) => across,
                _ => return Bound::full(dimension),
            };
            let [low, high] = range(dimension);
            let key = |value: f64| {
                self.scalar(dimension).key(value / self.space.notation(dimension).scale)
            };
            Bound::new(dimension, key(low - by).min(bound.low), key(high + by).max(bound.high))
        }))
    }

    /// Whether any view can be widened.
    pub fn has_shapes(&self) -> bool {
        self.space.inherits() && self.space.format().shape.count.exists()
    }

    fn scalar(&self, dimension: u8) -> Scalar {
        self.space.dimensions()[usize::from(dimension)].scalar
    }
}

/// The discriminator's bit if all records of a layout pass a bound on it, and `None` if none does.
fn decide(layout: &RecordType, bound: Bound) -> Option<u32> {
    let passing = layout.keys.iter().filter(|&&key| bound.low <= key && key <= bound.high).count();
    match passing {
        _ if layout.keys.is_empty() => Some(0),
        0 => None,
        _ => Some(u32::from(passing == layout.keys.len()) << bound.dimension),
    }
}

/// As many of some dimensions as an entry holds. To leave a test out only lets more through.
pub fn testable(dimensions: u32) -> u32 {
    set_bits(dimensions.into()).take(MAX_FIELDS).fold(0, |bits, dimension| bits | 1 << dimension)
}
