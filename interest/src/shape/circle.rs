//! The places within some ground distance of a centre.

use std::f64::consts::PI;

use super::cover::Shape;
use super::spans::{Fit, Slice, Spans};
use super::{Band, radians, ticks};

/// The least and greatest radius of curvature of WGS 84, rounded outward. Along any path on the
/// ground, the vertical turns by between 1/GREATEST and 1/LEAST radians a metre.
const LEAST_RADIUS: f64 = 6_335_439.0;
const GREATEST_RADIUS: f64 = 6_399_594.0;

/// All in radians.
#[derive(Clone, Copy)]
pub struct Circle {
    latitude: f64,
    longitude: f64,
    /// The angles from the centre's vertical that hold the circle, and that it holds.
    outer: f64,
    inner: f64,
}

impl Circle {
    /// The two radii of curvature alone make 2% of excess area.
    pub const LEAST_EXCESS: f64 = 0.03;

    /// From degrees and metres.
    pub fn new(latitude: f64, longitude: f64, radius: f64) -> Self {
        Self {
            latitude: latitude.to_radians(),
            longitude: longitude.to_radians(),
            outer: radius / LEAST_RADIUS,
            inner: radius / GREATEST_RADIUS,
        }
    }

    /// How far east the places within `angle` reach at `latitude`, if there are any.
    fn reach(self, angle: f64, latitude: f64) -> Option<f64> {
        if angle >= PI {
            return Some(PI);
        }
        // Haversines keep their precision at small angles, as cosines do not.
        let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
        let spare = haversine(angle) - haversine(latitude - self.latitude);
        let ratio = spare / (latitude.cos() * self.latitude.cos()).abs();
        (spare >= 0.0).then(|| 2.0 * ratio.min(1.0).sqrt().asin())
    }

    /// The reach at each latitude of `band` where it may be least or greatest.
    fn extremes(self, angle: f64, band: Band) -> [Option<f64>; 4] {
        let (south, north) = (radians(band.south), radians(band.north));
        let turning = (self.latitude.sin() / angle.cos()).clamp(-1.0, 1.0).asin();
        [south, north, turning, self.latitude].map(|at| self.reach(angle, at.clamp(south, north)))
    }

    fn spans(self, reach: Option<f64>) -> Spans {
        match reach {
            Some(reach) if reach >= PI => Spans::everywhere(),
            _ => {
                Spans::new(reach.map(|by| (ticks(self.longitude - by), ticks(self.longitude + by))))
            }
        }
    }
}

impl Shape for Circle {
    fn band(&self) -> Band {
        Band::around(ticks(self.latitude - self.outer), ticks(self.latitude + self.outer))
    }

    fn slice(&self, band: Band) -> Slice {
        let most = self.extremes(self.outer, band).into_iter().flatten().reduce(f64::max);
        let least =
            self.extremes(self.inner, band).into_iter().try_fold(PI, |a, b| Some(a.min(b?)));
        let fit = Fit { outer: self.spans(most), inner: self.spans(least) };
        Slice { most: fit.clone(), least: fit }
    }

    fn within(&self, _: Band) -> Self {
        *self
    }

    fn size(&self) -> usize {
        1
    }

    fn cut(&self, band: Band) -> f64 {
        band.middle()
    }
}
