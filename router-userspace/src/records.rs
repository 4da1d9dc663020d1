//! Reading a payload as the kernel does, and noting what its sender got wrong.

use interest::{Space, SpaceExt};
use router_common::field::{Extent, Field};
use router_common::format::Format;
use router_common::inherit::table::Bucket;
use router_common::inherit::{Pass, Role};
use router_common::walk::{Walk, WalkStep};
use router_common::{MAX_DIMENSIONS, set_bits};
use serde::{Deserialize, Serialize};

/// A `z` below this, in metres, can be a height. Real earth-centred positions are much farther out.
const MAX_HEIGHT: f64 = 100_000.0;

/// Something about a record that its sender is unlikely to have meant.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Anomaly {
    LengthZero,
    LengthPastEnd,
    CutOff,
    NotANumber,
    Degrees,
}

impl Anomaly {
    /// Follows "a record".
    pub fn description(self) -> &'static str {
        match self {
            Self::LengthZero => {
                "has a length of 0, or too short for its header, taken to mean the rest of the datagram"
            }
            Self::LengthPastEnd => {
                "has a length that runs past the datagram, taken to mean the rest of it"
            }
            Self::CutOff => "ends before one of its fields, and so passes any test of that",
            Self::NotANumber => "has a NaN, which passes any test",
            Self::Degrees => {
                "has a position near the earth's centre, as if degrees were written for metres"
            }
        }
    }
}

pub struct DecodedRecord {
    /// Where it lies in the payload, if there is one.
    pub extent: Option<Extent>,
    /// One for each dimension.
    pub keys: Vec<Option<u64>>,
    /// Whether it is a companion after the first record, and so ignored in matching.
    pub is_companion: bool,
    pub anomalies: Vec<Anomaly>,
}

impl DecodedRecord {
    /// A record made from keys alone, with no payload.
    pub fn new(space: &Space, keys: Vec<Option<u64>>) -> Self {
        let anomalies = Vec::from_iter(is_in_degrees(space, &keys).then_some(Anomaly::Degrees));
        Self { extent: None, keys, is_companion: false, anomalies }
    }
}

fn is_in_degrees(space: &Space, keys: &[Option<u64>]) -> bool {
    let size = |axis: u8| {
        let axis = usize::from(axis);
        keys[axis].map(|key| space.dimensions()[axis].scalar.value(key).abs())
    };
    // All zeros is how senders say that there is no position.
    matches!(space.geocentric().map(|axes| axes.map(size)), Some([Some(x), Some(y), Some(z)])
        if x.max(y) > 0.0 && x.max(y) <= 360.0 && x.min(y) <= 90.0 && z < MAX_HEIGHT)
}

/// The layout of a record that has a type.
pub fn layout(space: &Space, keys: &[Option<u64>]) -> Option<usize> {
    let key = keys[usize::from(space.discriminator()?)]?;
    Some(space.record_types().iter().position(|layout| layout.keys.contains(&key)).unwrap_or(0))
}

/// That layout, if the space inherits and its [`Role`] has `flag`.
pub fn layout_with(space: &Space, keys: &[Option<u64>], flag: u16) -> Option<usize> {
    layout(space, keys).filter(|&it| space.inherits() && space.format().roles[it].flags & flag != 0)
}

pub struct Decoder {
    space: Space,
    /// With no layout marked as a companion, so that the walk tells where those are too.
    format: Format,
}

impl Decoder {
    pub fn new(space: &Space) -> Self {
        Self { space: space.clone(), format: Format { companions: 0, ..*space.format() } }
    }

    /// The records that the kernel reads, and how its walk ends.
    pub fn read(&self, payload: &[u8]) -> (Vec<DecodedRecord>, WalkStep) {
        let (mut walk, mut records) = (Walk::default(), Vec::new());
        loop {
            let (extent, layout) = match walk.step(&self.format, payload) {
                WalkStep::Record(record) => (record.extent, record.layout),
                WalkStep::Skipped => continue,
                end => return (records, end),
            };
            let fields = &self.format.layouts[layout][..self.space.dimensions().len()];
            let mut keys = Vec::from_iter(fields.iter().map(|field| field.key(payload, extent)));
            self.space.derive(&mut keys);
            let mut record = DecodedRecord::new(&self.space, keys);
            record.extent = Some(extent);
            record.is_companion =
                !records.is_empty() && self.space.format().companions >> layout & 1 != 0;
            record.anomalies.extend(self.length_anomaly(payload, extent));
            for (field, _) in fields.iter().zip(&record.keys).filter(|(_, key)| key.is_none()) {
                let bits = Field { flags: field.flags & !Field::FLOAT, ..*field };
                let is_there = bits.key(payload, extent).is_some();
                let anomaly = if is_there { Anomaly::NotANumber } else { Anomaly::CutOff };
                record.anomalies.extend(field.exists().then_some(anomaly));
            }
            if self.space.inherits() && self.format.roles[layout].flags & Role::HAS_SHAPE != 0 {
                self.add_position(payload, walk.index(), &mut record.keys);
            }
            record.anomalies.sort_unstable();
            record.anomalies.dedup();
            records.push(record);
        }
    }

    /// Gives the record `index` the position of its shape, if that has one.
    fn add_position(&self, payload: &[u8], index: usize, keys: &mut [Option<u64>]) {
        let (mut pass, no_providers): (Box<Pass>, &[Bucket]) = (bytemuck::zeroed_box(), &[]);
        let (mut position, mut present) = ([0; MAX_DIMENSIONS], 0);
        pass.run(&self.format, payload, &no_providers);
        pass.supply(&self.format, index, &mut position, &mut present);
        set_bits(present).for_each(|dimension| keys[dimension] = Some(position[dimension]));
        self.space.derive(keys);
    }

    fn length_anomaly(&self, payload: &[u8], extent: Extent) -> Option<Anomaly> {
        let (length, rest) = (self.format.length, Extent { end: payload.len() as u32, ..extent });
        length.field.key(payload, rest)?;
        match length.read(payload, rest) {
            stated if stated < self.format.shortest().into() => Some(Anomaly::LengthZero),
            stated => (stated > extent.end.saturating_sub(extent.start).into())
                .then_some(Anomaly::LengthPastEnd),
        }
    }
}
