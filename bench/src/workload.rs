//! Boxes for eight ports, and DIS payloads tagged with the ports that want them.
//!
//! Coordinates are whole metres below 2^20. The top 32 bits of a double hold those exactly, which
//! is what lets nftables use its fastest form.

use std::fmt;

use interest::{Bound, Hyperbox, Scalar};
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use router_common::Port;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};

/// Outgoing ports.
pub const PORTS: u8 = 8;
/// Where a payload has its tag.
pub const TAG: usize = 4;
const WORLD: u32 = 1 << 20;
const ENTITY_STATE: usize = 144;

/// x, y, z, site, entity, force, kind and domain: the number of each in `dis`, its offset in an
/// Entity State PDU, its width, and how many values it takes here.
const FIELDS: [(u8, usize, usize, u32); 8] = [
    (8, 48, 8, WORLD),
    (9, 56, 8, WORLD),
    (10, 64, 8, WORLD),
    (2, 12, 2, 50),
    (4, 16, 2, 2000),
    (5, 18, 1, 4),
    (6, 20, 1, 10),
    (7, 21, 1, 6),
];

/// A value for each of [`FIELDS`].
pub type Point = [u32; 8];

/// A box over the first few of [`FIELDS`].
#[derive(Clone)]
pub struct Region {
    /// The port that wants it.
    pub port: u8,
    /// The least and greatest value of each.
    pub sides: Vec<[u32; 2]>,
}

impl Region {
    /// The box that reaches so far from `centre` in each of its dimensions.
    pub fn around(port: u8, centre: Point, reaches: &[u32]) -> Self {
        Self {
            port,
            sides: centre
                .iter()
                .zip(reaches)
                .map(|(at, &reach)| [at.saturating_sub(reach), at + reach])
                .collect(),
        }
    }

    fn holds(&self, point: &Point) -> bool {
        self.sides.iter().zip(point).all(|([low, high], at)| (low..=high).contains(&at))
    }

    /// The same as the product has it.
    pub fn hyperbox(&self) -> Hyperbox {
        Hyperbox::new(self.sides.iter().zip(FIELDS).map(|(sides, (dimension, _, width, _))| {
            let [low, high] = sides
                .map(|side| if width == 8 { Scalar::F64.key(side.into()) } else { side.into() });
            Bound::new(dimension, low, high)
        }))
    }
}

/// An Entity State PDU.
pub fn entity_state(point: &Point) -> [u8; ENTITY_STATE] {
    let mut pdu = [0; ENTITY_STATE];
    pdu[..4].copy_from_slice(&[7, 1, 1, 1]);
    pdu[9] = ENTITY_STATE as u8;
    for (&value, (_, at, width, _)) in point.iter().zip(FIELDS) {
        let bytes = if width == 8 {
            f64::from(value).to_be_bytes()
        } else {
            u64::from(value).to_be_bytes()
        };
        pdu[at..at + width].copy_from_slice(&bytes[8 - width..]);
    }
    pdu
}

/// How the boxes lie.
#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Shape {
    /// Squares in a grid, covering half the plane.
    Disjoint,
    /// Cubes in 32 dense clusters.
    Clustered,
    /// Each port covers half the plane 20 deep.
    Overlapping,
    /// Tiny squares, with one in a thousand huge: 100,000 times the area.
    Mixed,
    /// Cubes that also limit five other fields.
    Eight,
    /// The disjoint squares, with ten PDUs in a datagram.
    Bundles,
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Disjoint => "Disjoint, 2-D",
            Self::Clustered => "Clustered, 3-D",
            Self::Overlapping => "Overlapping, 2-D",
            Self::Mixed => "Tiny and huge, 2-D",
            Self::Eight => "Scattered, 8-D",
            Self::Bundles => "Bundles of ten, 2-D",
        })
    }
}

/// What is asked for, and what is sent.
pub struct Workload {
    /// The boxes, for contestants that cannot take `boxes`. A capture has none.
    pub regions: Vec<Region>,
    /// The boxes.
    pub boxes: Vec<(Port, Hyperbox)>,
    /// The payloads, each with its tag.
    pub payloads: Vec<Vec<u8>>,
}

fn anywhere(rng: &mut impl Rng) -> Point {
    FIELDS.map(|(.., values)| rng.random_range(0..values))
}

impl Workload {
    /// The same arguments always give the same workload.
    pub fn new(shape: Shape, count: usize, records: usize) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(count as u64);
        let regions = regions(shape, count, rng);
        let oracle = Oracle::new(&regions);
        let per_datagram = if shape == Shape::Bundles { 10 } else { 1 };
        let payload = |_| {
            let points: Vec<_> = (0..per_datagram).map(|_| point(shape, &regions, rng)).collect();
            let mut payload = points.iter().map(entity_state).collect::<Vec<_>>().concat();
            payload[TAG] = points.iter().fold(0, |ports, point| ports | oracle.ports(point)) as u8;
            payload
        };
        let payloads = (0..records / per_datagram).map(payload).collect();
        Self {
            boxes: regions.iter().map(|region| (Port(region.port), region.hyperbox())).collect(),
            regions,
            payloads,
        }
    }

    /// The copies that a packet needs, on average.
    pub fn copies(&self) -> f64 {
        self.payloads.iter().map(|payload| f64::from(payload[TAG].count_ones())).sum::<f64>()
            / self.payloads.len() as f64
    }
}

fn regions(shape: Shape, count: usize, rng: &mut impl Rng) -> Vec<Region> {
    let (world, root) = (f64::from(WORLD), (count as f64).sqrt());
    // The reach of `count` boxes that cover `share` of a space of so many dimensions.
    let reach = |side: f64, share: f64, dimensions: f64| {
        (side * (share / count as f64).powf(1.0 / dimensions) / 2.0) as u32
    };
    let clusters: Vec<_> = (0..32).map(|_| anywhere(rng)).collect();
    let region = |n: usize| {
        let (port, mut centre) = (rng.random_range(0..PORTS), anywhere(rng));
        let reaches = match shape {
            Shape::Disjoint | Shape::Bundles => {
                let (columns, cell) = (root.ceil() as usize, world / root.ceil());
                centre[..2].copy_from_slice(
                    &[n % columns, n / columns].map(|at| ((at as f64 + 0.5) * cell) as u32),
                );
                vec![reach(world, 0.5, 2.0); 2]
            }
            Shape::Clustered => {
                for (at, middle) in centre.iter_mut().zip(clusters[n % 32]).take(3) {
                    *at = middle / 2 + (0..4).map(|_| rng.random_range(0..10_000)).sum::<u32>();
                }
                vec![reach(20_000.0, 32.0, 3.0); 3]
            }
            Shape::Overlapping => {
                centre[0] = (centre[0] / 2 + u32::from(port) * WORLD / 8) % WORLD;
                vec![reach(world, 80.0, 2.0); 2]
            }
            Shape::Mixed => {
                vec![reach(world, if n.is_multiple_of(1000) { 500.0 } else { 0.005 }, 2.0); 2]
            }
            Shape::Eight => [vec![reach(world, 8.0, 3.0); 3], vec![15, 600, 0, 3, 1]].concat(),
        };
        Region::around(port, centre, &reaches)
    };
    (0..count).map(region).collect()
}

/// Where packets anywhere would nearly all miss, they come from in and around the boxes, which
/// takes a search to the bottom of its tree.
fn point(shape: Shape, regions: &[Region], rng: &mut impl Rng) -> Point {
    let mut point = anywhere(rng);
    if matches!(shape, Shape::Clustered | Shape::Mixed | Shape::Eight) {
        for (at, &[low, high]) in
            point.iter_mut().zip(&regions[rng.random_range(0..regions.len())].sides)
        {
            let margin = (high - low) / 8;
            *at = rng.random_range(low.saturating_sub(margin)..=high + margin);
        }
    }
    point
}

/// Finds the ports that want a point, with an R-tree that owes nothing to the product.
pub struct Oracle<'a>(RTree<GeomWithData<Rectangle<[f64; 3]>, &'a Region>>);

impl<'a> Oracle<'a> {
    /// An oracle for `regions`.
    pub fn new(regions: &'a [Region]) -> Self {
        let corner = |region: &Region, side: usize| {
            [0, 1, 2].map(|n| region.sides.get(n).unwrap_or(&[0, 2 * WORLD])[side].into())
        };
        let entry = |region| {
            GeomWithData::new(Rectangle::from_corners(corner(region, 0), corner(region, 1)), region)
        };
        Self(RTree::bulk_load(regions.iter().map(entry).collect()))
    }

    /// A bit for each port.
    pub fn ports(&self, point: &Point) -> u64 {
        let near = self.0.locate_all_at_point([0, 1, 2].map(|n| point[n].into()));
        near.filter(|entry| entry.data.holds(point))
            .fold(0, |ports, entry| ports | 1 << entry.data.port)
    }
}
