//! What a box is to each layout of a space.

use interest::{Bound, Hyperbox, HyperboxExt, RecordType, Space, SpaceExt};
use router_common::{MAX_FIELDS, set_bits};

/// What a box is to some layouts.
pub struct View {
    /// Those of its dimensions that must be tested in their records.
    pub dimensions: u32,
    pub layouts: u64,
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
        let types = self.discriminator.map(|it| hyperbox.bound(it));
        for (n, layout) in self.space.record_types().iter().enumerate() {
            let Some(decided) = types.map_or(Some(0), |types| decide(layout, types)) else {
                continue;
            };
            let dimensions = testable(hyperbox.mask() & self.has(layout) & !decided);
            match views.iter_mut().find(|view| view.dimensions == dimensions) {
                _ if dimensions == 0 => always |= 1 << n,
                Some(view) => view.layouts |= 1 << n,
                None => views.push(View { dimensions, layouts: 1 << n }),
            }
        }
        (always, views)
    }

    /// `LayoutRoots::dimensions` for a layout whose boxes test `tested`.
    pub fn to_read(&self, layout: usize, tested: u32) -> u64 {
        let (layout, geodetic) = (&self.space.record_types()[layout], self.space.format().geodetic);
        let unstated = tested & self.has(layout) & !layout.fields;
        let axes = geodetic.axes.iter().fold(0, |bits, axis| bits | 1 << axis);
        let needed = if u64::from(unstated) & geodetic.mask == 0 { tested } else { tested | axes };
        u64::from(needed & layout.fields) | u64::from(unstated) << 32
    }

    fn has(&self, layout: &RecordType) -> u32 {
        layout.dimensions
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
