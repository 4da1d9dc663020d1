//! Regions of latitude and longitude, in the dimensions of `AFSP-Geography.xml`.

use std::ops::Range;

use afsp_rti::{DimensionHandle, Module, RegionHandle, Result, Rti};
use dead_reckoning::Vector;
use map_3d::{Ellipsoid, ecef2geodetic};

const PER_DEGREE: f64 = 10_000.0;
const WORLD: Area = Area([0..1_800_000, 0..3_600_000]);
/// Less than the earth's least radius of curvature, so that areas err toward too large.
const METRES_PER_RADIAN: f64 = 6_300_000.0;
/// A position that is nearer than this to the earth's centre is none: radios often send zeros.
const LEAST_RADIUS: f64 = 6_000_000.0;
/// Metres that an object's region has to spare, so that it seldom moves.
const SPARE: f64 = 500.0;

pub fn module() -> Result<Module> {
    Module::parse("AFSP-Geography.xml", include_bytes!("../AFSP-Geography.xml"))
}

/// A range of latitude and one of longitude.
#[derive(Clone, Debug, PartialEq)]
pub struct Area([Range<u32>; 2]);

impl Area {
    /// One that holds all within some metres of a position.
    pub fn around([x, y, z]: Vector, metres: f64) -> Self {
        let (latitude, longitude, _) = ecef2geodetic(x, y, z, Ellipsoid::WGS84);
        let angle = metres / METRES_PER_RADIAN;
        if x.hypot(y).hypot(z) < LEAST_RADIUS || !(latitude + longitude + angle).is_finite() {
            return WORLD;
        }
        let units = |radians: f64, offset: f64| (radians.to_degrees() + offset) * PER_DEGREE;
        let range = |low: f64, high: f64, all: &Range<u32>| {
            (low as u32).min(all.end - 1)..(high as u32).min(all.end - 1) + 1
        };
        let [latitudes, longitudes] = WORLD.0;
        let narrowest = (latitude.abs() + angle).min(std::f64::consts::FRAC_PI_2).cos();
        let [west, east] = [-angle, angle].map(|it| units(longitude + it / narrowest, 180.0));
        // A range cannot wrap, so over a pole or the antimeridian it has all longitudes.
        let wraps = west < 0.0 || east >= longitudes.end.into();
        Self([
            range(units(latitude - angle, 90.0), units(latitude + angle, 90.0), &latitudes),
            if wraps { longitudes } else { range(west, east, &longitudes) },
        ])
    }

    /// A new area for an object that may go `reach` metres, unless the `old` one still suits.
    pub fn renewed(old: Option<&Self>, position: Vector, reach: f64) -> Option<Self> {
        let around = |metres| Self::around(position, metres);
        let size = 2.0 * reach + SPARE;
        let suits = |old: &Self| old.contains(&around(reach)) && around(4.0 * size).contains(old);
        (!old.is_some_and(suits)).then(|| around(size))
    }

    fn contains(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(a, b)| a.start <= b.start && b.end <= a.end)
    }
}

/// The two dimensions.
pub struct Geography {
    dimensions: [DimensionHandle; 2],
    /// The region that each interaction is sent with in turn.
    pub events: RegionHandle,
}

impl Geography {
    pub fn new(rti: &Rti) -> Result<Self> {
        let dimensions =
            [rti.dimension_handle("AFSPlatitude")?, rti.dimension_handle("AFSPlongitude")?];
        Ok(Self { dimensions, events: rti.create_region(&dimensions)? })
    }

    pub fn create_region(&self, rti: &Rti) -> Result<RegionHandle> {
        rti.create_region(&self.dimensions)
    }

    pub fn place(&self, rti: &Rti, region: RegionHandle, area: &Area) -> Result<()> {
        for (dimension, range) in self.dimensions.iter().zip(&area.0) {
            rti.set_range(region, *dimension, range.clone())?;
        }
        rti.commit_regions(&[region])
    }
}
