//! Places on the earth.

use map_3d::{Ellipsoid, enu2ecef, enu2uvw};

/// The surroundings of a point at sea level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    /// Degrees north.
    pub latitude: f64,
    /// Degrees east.
    pub longitude: f64,
    /// Metres.
    pub radius: f64,
}

impl Region {
    /// The earth-centred position that lies so many metres east, north and up from the centre.
    pub(super) fn position(&self, [east, north, up]: [f64; 3]) -> [f64; 3] {
        let (latitude, longitude) = (self.latitude.to_radians(), self.longitude.to_radians());
        enu2ecef(east, north, up, latitude, longitude, 0.0, Ellipsoid::WGS84).into()
    }

    /// An east, north and up vector, turned to the earth-centred axes.
    pub(super) fn direction(&self, [east, north, up]: [f64; 3]) -> [f64; 3] {
        enu2uvw(east, north, up, self.latitude.to_radians(), self.longitude.to_radians()).into()
    }
}
