//! Shapes on the map, and the rectangles of latitude and longitude that stand for them.
//!
//! Angles here are in ticks of 1e-7 degrees, as the dimensions `lat` and `lon` are.

mod circle;
mod cover;
mod file;
mod geojson;
mod kml;
mod polygon;
mod readings;
mod spans;
mod sweep;

pub use self::circle::Circle;
pub use self::cover::{Cover, TooIntricate};
pub use self::file::Drawing;
pub use self::sweep::{Rectangle, outside};

/// The ticks in a degree.
pub const DEGREE: f64 = 1e7;
/// The latitude of the north pole.
pub const POLE: f64 = 90.0 * DEGREE;
/// The longitude of the date line.
pub const HALF_TURN: f64 = 180.0 * DEGREE;
/// Once round the earth.
pub const TURN: f64 = 360.0 * DEGREE;

fn radians(ticks: f64) -> f64 {
    (ticks / DEGREE).to_radians()
}

fn ticks(radians: f64) -> f64 {
    radians.to_degrees() * DEGREE
}

/// The latitudes from `south` to `north`, which are whole numbers.
#[derive(Clone, Copy, Debug)]
struct Band {
    south: f64,
    north: f64,
}

impl Band {
    /// The least band that holds these latitudes and has some height.
    fn around(south: f64, north: f64) -> Self {
        let south = south.floor().clamp(-POLE, POLE - 1.0);
        Self { south, north: north.ceil().clamp(south + 1.0, POLE) }
    }

    fn middle(self) -> f64 {
        self.south.midpoint(self.north)
    }

    fn height(self) -> f64 {
        self.north - self.south
    }

    /// In proportion to the ground area of one tick of longitude.
    fn weight(self) -> f64 {
        radians(self.middle()).cos() * radians(self.height() / 2.0).sin()
    }
}
