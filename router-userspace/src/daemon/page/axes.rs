//! A space's dimensions as the axes of a plot.

use afsp_proto::PortSet;
use interest::{Space, SpaceExt};
use serde::Serialize;

use crate::daemon::sampling::Dot;

/// A key as a number in its dimension's unit.
pub fn value(space: &Space, dimension: u8, key: u64) -> f64 {
    space.dimensions()[usize::from(dimension)].scalar.value(key) * space.notation(dimension).scale
}

#[derive(Serialize)]
pub struct Axis {
    unit: Option<String>,
    /// The least difference between two values, or 0 for a float.
    step: f64,
    /// The least and the greatest. That of a float is null.
    limits: [f64; 2],
    names: Vec<(f64, String)>,
    is_text: bool,
}

pub fn axes(space: &Space) -> Vec<Axis> {
    let axis = |(number, dimension): (u8, &interest::Dimension)| {
        let (notation, keys) = (space.notation(number), dimension.scalar.keys());
        let named = |(name, key): &(String, u64)| (value(space, number, *key), name.clone());
        Axis {
            unit: notation.unit.clone(),
            step: if dimension.scalar.mantissa() == 0 { notation.scale } else { 0.0 },
            limits: match space.geodetic() {
                Some([latitude, ..]) if latitude == number => [-90.0, 90.0],
                Some([_, longitude, _]) if longitude == number => [-180.0, 180.0],
                _ => [*keys.start(), *keys.end()].map(|key| value(space, number, key)),
            },
            names: notation.names.iter().map(named).collect(),
            is_text: notation.is_text,
        }
    };
    (0..).zip(space.dimensions()).map(axis).collect()
}

#[derive(Serialize)]
pub struct Point {
    number: u64,
    /// One for each dimension.
    values: Vec<Option<f64>>,
    /// The ingress port, if the packet was tested against the filters of all the others.
    from: Option<u8>,
    /// Or else the one egress port whose filter it was tested against.
    toward: Option<u8>,
    /// The ports that want it.
    passed: Vec<u8>,
}

impl Point {
    pub fn new(space: &Space, dot: &Dot) -> Self {
        Self {
            number: dot.number,
            values: (0..).zip(&dot.keys).map(|(n, key)| Some(value(space, n, (*key)?))).collect(),
            from: dot.from(),
            toward: dot.from().is_none().then_some(dot.port as u8),
            passed: PortSet(dot.passed).iter().map(|port| port.0).collect(),
        }
    }
}
