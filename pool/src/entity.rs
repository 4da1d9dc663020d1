//! What a host gives and gets. C and NumPy read these structs as they are.

use std::fmt;
use std::str::FromStr;

use afsp::Error;
use bytemuck::{Pod, Zeroable};

/// An entity's id, with its exercise.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd, Pod, Zeroable)]
#[repr(C)]
#[allow(missing_docs, reason = "they are the standard's")]
pub struct EntityId {
    pub exercise: u16,
    pub site: u16,
    pub application: u16,
    pub entity: u16,
}

impl fmt::Display for EntityId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.site, self.application, self.entity)
    }
}

/// Another simulator's entity, at the time of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Entity {
    /// No two in a frame have the same.
    pub id: EntityId,
    /// In the host's [`Coordinates`].
    pub position: [f64; 3],
    /// Heading from true north, pitch and roll, in radians. In a local frame they are from its
    /// axes, and in geocentric coordinates they are psi, theta and phi.
    pub orientation: [f32; 3],
    /// The UTM zone, or 61 for UPS; negative in the south. In other coordinates it is 0.
    pub zone: i32,
    /// Bit `n` is set while it is within the proximity of own entity `n`.
    pub near: u32,
    /// The same for its radius.
    pub touching: u32,
    /// As in the PDU.
    pub appearance: u32,
    /// Kind, domain, country (two bytes, the high one first), category, subcategory, specific, extra.
    pub entity_type: [u8; 8],
    /// Padded with zeros.
    pub marking: [u8; 11],
    /// As in the PDU.
    pub force: u8,
}

/// One of the host's own entities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Own {
    /// The entity that has this id is left out of the picture.
    pub id: EntityId,
    /// Geocentric, in metres. See [`geocentric`](crate::geocentric).
    pub position: [f64; 3],
    /// Geocentric, in metres a second. It serves to find collisions between two frames.
    pub velocity: [f64; 3],
    /// Another entity collides with it when their positions come closer than so many metres.
    pub radius: f64,
    /// The same for proximity.
    pub proximity: f64,
}

/// How a picture gives positions. All are on WGS 84, with heights above the ellipsoid.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Coordinates {
    /// Earth-centred x, y and z, as in DIS.
    Geocentric,
    /// Latitude and longitude in degrees, and height.
    #[default]
    Geodetic,
    /// Easting, northing and height, in each entity's standard zone: UPS from 84° N and below 80° S.
    Utm,
    /// East, north and up from this latitude, longitude and height.
    Local([f64; 3]),
}

/// Reads `geocentric`, `geodetic`, `utm` or `local:LATITUDE,LONGITUDE,HEIGHT`.
impl FromStr for Coordinates {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let local = || {
            let numbers = text.strip_prefix("local:")?.split(',').map(|it| it.trim().parse().ok());
            Some(Self::Local(numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?))
        };
        match text {
            "geocentric" => Ok(Self::Geocentric),
            "geodetic" => Ok(Self::Geodetic),
            "utm" => Ok(Self::Utm),
            _ => local().ok_or_else(|| {
                Error::Invalid(format!(
                    "coordinates are geocentric, geodetic, utm or local:LATITUDE,LONGITUDE,HEIGHT, \
                     not {text:?}"
                ))
            }),
        }
    }
}
