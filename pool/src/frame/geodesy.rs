//! From geocentric coordinates to geodetic ones, UTM and UPS, on WGS 84.
//!
//! What runs for each entity has no branch and calls no library, so that loops over it are vectorised.

use dead_reckoning::Vector;
use dead_reckoning::batch::sin_cos;

use super::series::{atan2, odd_series};

/// The semi-major axis, the flattening, the eccentricity squared, and the third flattening.
const A: f64 = 6_378_137.0;
const F: f64 = 1.0 / 298.257_223_563;
const E2: f64 = F * (2.0 - F);
const N: f64 = F / (2.0 - F);
/// UTM's scale factor times the rectifying radius.
const UTM_RADIUS: f64 = 0.9996 * A / (1.0 + N) * (1.0 + N * N / 4.0 + N * N * N * N / 64.0);
/// Krüger's series, from the last term to the first (Karney 2011, equation 35).
const ALPHA: [f64; 4] = [
    N * N * N * N * 49_561.0 / 161_280.0,
    N * N * N * (61.0 / 240.0 - N * 103.0 / 140.0),
    N * N * (13.0 / 48.0 - N * (3.0 / 5.0 - N * 557.0 / 1440.0)),
    N * (0.5 - N * (2.0 / 3.0 - N * (5.0 / 16.0 + N * 41.0 / 180.0))),
];
/// Twice UPS's scale factor times `A`, over the root of (1 + e)^(1 + e) (1 - e)^(1 - e).
const UPS_RADIUS: f64 = 2.0 * 0.994 * A / 1.003_356_555_249_315;
/// It keeps a point on the earth's axis from dividing by zero.
const TINY: f64 = 1e-100;

/// Earth-centred x, y and z, from degrees and metres above the WGS 84 ellipsoid.
pub fn geocentric(latitude: f64, longitude: f64, height: f64) -> [f64; 3] {
    let [(sin, cos), (sin_lon, cos_lon)] =
        [latitude, longitude].map(|it| it.to_radians().sin_cos());
    let normal = A / (1.0 - E2 * sin * sin).sqrt();
    let parallel = (normal + height) * cos;
    [parallel * cos_lon, parallel * sin_lon, (normal * (1.0 - E2) + height) * sin]
}

/// A geodetic position, with the sine and the cosine of each angle.
#[derive(Clone, Copy)]
pub struct Geodetic {
    pub latitude: (f64, f64),
    pub longitude: (f64, f64),
    pub height: f64,
}

impl Geodetic {
    /// By two rounds of Bowring's formula.
    #[inline(always)]
    pub fn new([x, y, z]: Vector) -> Self {
        let x = x + TINY;
        let parallel = (x * x + y * y).sqrt();
        let mut latitude = (z, parallel * (1.0 - E2));
        for _ in 0..2 {
            let (sin, cos) = unit(latitude.0 * (1.0 - F), latitude.1);
            latitude =
                (z + E2 * A / (1.0 - F) * (sin * sin * sin), parallel - E2 * A * (cos * cos * cos));
        }
        let (sin, cos) = unit(latitude.0, latitude.1);
        let height = parallel * cos + z * sin - A * (1.0 - E2 * sin * sin).sqrt();
        Self { latitude: (sin, cos), longitude: unit(y, x), height }
    }

    /// North, east and down.
    #[inline(always)]
    pub fn axes(&self) -> [Vector; 3] {
        let ((sin, cos), (sin_lon, cos_lon)) = (self.latitude, self.longitude);
        [
            [-sin * cos_lon, -sin * sin_lon, cos],
            [-sin_lon, cos_lon, 0.0],
            [-cos * cos_lon, -cos * sin_lon, -sin],
        ]
    }

    /// Easting, northing and height, and the zone as [`crate::Entity`] has it. It is given its own
    /// angles, in degrees.
    #[inline(always)]
    pub fn utm(&self, latitude: f64, longitude: f64) -> (Vector, f64) {
        let (height, (sin, cos)) = (self.height, self.latitude);
        // The conformal latitude has the sine `north / radius`, and the cosine `cos / radius`.
        let shift = E2 * sin * odd_series(E2 * sin * sin, 3);
        let sinh = shift * (1.0 + shift * shift * (1.0 / 6.0));
        let cosh = 1.0 + shift * shift * (0.5 + shift * shift * (1.0 / 24.0));
        let (north, radius) = (sin * cosh - sinh, cosh - sin * sinh);
        let hemisphere = if latitude < 0.0 { -1.0 } else { 1.0 };

        let zone = zone(latitude, longitude);
        let (sin_lon, cos_lon) = sin_cos((longitude - (6.0 * zone - 183.0)).to_radians());
        let (xi, eta) = transverse_mercator(north, cos * cos_lon, cos * sin_lon / radius);
        let utm = (5e5 + UTM_RADIUS * eta, 5e6 * (1.0 - hemisphere) + UTM_RADIUS * xi);

        let rho = UPS_RADIUS * cos / (radius + north.abs());
        let ups = (2e6 + rho * self.longitude.0, 2e6 - hemisphere * rho * self.longitude.1);
        let is_utm = within(latitude, -80.0, 84.0);
        let pick = |utm, ups| if is_utm { utm } else { ups };
        ([pick(utm.0, ups.0), pick(utm.1, ups.1), height], hemisphere * pick(zone, 61.0))
    }
}

#[inline(always)]
fn within(value: f64, low: f64, high: f64) -> bool {
    (value >= low) & (value < high)
}

/// With the exceptions for Norway and Svalbard.
#[inline(always)]
fn zone(latitude: f64, longitude: f64) -> f64 {
    let is_norway = within(latitude, 56.0, 64.0) & within(longitude, 3.0, 6.0);
    let is_svalbard = (latitude >= 72.0) & within(longitude, 0.0, 42.0);
    let usual = ((longitude / 6.0).floor() + 31.0).min(60.0);
    let usual = if is_norway { 32.0 } else { usual };
    if is_svalbard { 2.0 * ((longitude + 3.0) / 12.0).floor() + 31.0 } else { usual }
}

/// From the sphere, where tan ξ′ is `north / forward` and tanh η′ is `tanh`, to ξ and η. The series
/// is summed by Clenshaw's recurrence, in complex numbers.
#[inline(always)]
fn transverse_mercator(north: f64, forward: f64, tanh: f64) -> (f64, f64) {
    let circular = 1.0 / (north * north + forward * forward);
    let hyperbolic = 1.0 / (1.0 - tanh * tanh);
    let sin = 2.0 * north * forward * circular;
    let cos = (forward * forward - north * north) * circular;
    let (sinh, cosh) = (2.0 * tanh * hyperbolic, (1.0 + tanh * tanh) * hyperbolic);
    let times = |a: (f64, f64), b: (f64, f64)| (a.0 * b.0 - a.1 * b.1, a.0 * b.1 + a.1 * b.0);
    let (mut last, mut before) = ((0.0, 0.0), (0.0, 0.0));
    for alpha in ALPHA {
        let (real, imaginary) = times((2.0 * cos * cosh, -2.0 * sin * sinh), last);
        (last, before) = ((real - before.0 + alpha, imaginary - before.1), last);
    }
    let (xi, eta) = times((sin * cosh, cos * sinh), last);
    (atan2(north, forward) + xi, tanh * odd_series(tanh * tanh, 3) + eta)
}

#[inline(always)]
fn unit(a: f64, b: f64) -> (f64, f64) {
    let scale = 1.0 / (a * a + b * b).sqrt();
    (a * scale, b * scale)
}

#[inline(always)]
pub fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[inline(always)]
pub fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}
