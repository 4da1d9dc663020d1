//! Turning and converting 32 entities at once.
//!
//! Each formula is a long chain of dependent operations. So each has a loop of its own, short enough
//! for the processor to overlap its rounds.

use dead_reckoning::Vector;
use dead_reckoning::batch::Quaternion;

use super::geodesy::{Geodetic, dot, geocentric, minus};
use super::series::atan2;
use super::table::{LANES, Lanes, Record};
use crate::Coordinates;

/// Below this cosine of the pitch, heading and roll are about the same axis.
const VERTICAL: f64 = 1e-6;
/// Here north, east and down are the world's x, y and z.
const SOUTH_POLE: Geodetic = Geodetic { latitude: (-1.0, 0.0), longitude: (0.0, 1.0), height: 0.0 };

type Columns<const N: usize, T = f64> = [Lanes<T>; N];

#[derive(Default)]
#[repr(align(64))]
pub struct Batch {
    position: Columns<3>,
    attitude: Columns<4, f32>,
    angular_velocity: Columns<3, f32>,
    seconds: Lanes<f64>,
    /// The place from whose north and level the orientation is given.
    place: Columns<5>,
    /// The orientation's angles, and before that their sines; and their cosines.
    angles: Columns<3, f32>,
    cosines: Columns<3, f32>,
    zone: Lanes<f64>,
}

impl Batch {
    #[inline(always)]
    pub fn put(&mut self, lane: usize, record: &Record, position: Vector, now: f64) {
        set(&mut self.position, lane, position);
        set(&mut self.attitude, lane, record.attitude);
        set(&mut self.angular_velocity, lane, record.report.angular_velocity);
        let rotates = f64::from(u8::from(record.algorithm.rotates()));
        self.seconds[lane] = (now - record.report.heard) * rotates;
    }

    /// The position, the orientation and the zone.
    #[inline(always)]
    pub fn pose(&self, lane: usize) -> (Vector, [f32; 3], i32) {
        (get(&self.position, lane), get(&self.angles, lane), self.zone[lane] as i32)
    }

    #[inline(always)]
    pub fn convert(&mut self, coordinates: Coordinates) {
        match coordinates {
            Coordinates::Geocentric => (0..LANES).for_each(|lane| self.set_place(lane, SOUTH_POLE)),
            Coordinates::Geodetic => self.make_geodetic(),
            Coordinates::Utm => {
                self.make_geodetic();
                for lane in 0..LANES {
                    let [latitude, longitude, _] = get(&self.position, lane);
                    let (position, zone) = self.place(lane).utm(latitude, longitude);
                    set(&mut self.position, lane, position);
                    self.zone[lane] = zone;
                }
            }
            Coordinates::Local([latitude, longitude, height]) => {
                let origin = geocentric(latitude, longitude, height);
                let [latitude, longitude] =
                    [latitude, longitude].map(|it| it.to_radians().sin_cos());
                let place = Geodetic { latitude, longitude, height };
                let [north, east, down] = place.axes();
                for lane in 0..LANES {
                    let it = minus(get(&self.position, lane), origin);
                    set(&mut self.position, lane, [dot(it, east), dot(it, north), -dot(it, down)]);
                    self.set_place(lane, place);
                }
            }
        }
    }

    #[inline(always)]
    fn make_geodetic(&mut self) {
        for lane in 0..LANES {
            self.set_place(lane, Geodetic::new(get(&self.position, lane)));
        }
        for n in 0..2 {
            for lane in 0..LANES {
                let angle = atan2(self.place[2 * n][lane], self.place[2 * n + 1][lane]);
                self.position[n][lane] = angle.to_degrees();
            }
        }
        self.position[2] = self.place[4];
    }

    #[inline(always)]
    pub fn orient(&mut self) {
        for lane in 0..LANES {
            let (attitude, spin) = (get(&self.attitude, lane), get(&self.angular_velocity, lane));
            let turned =
                Quaternion(attitude.map(f64::from)).turned(spin.map(f64::from), self.seconds[lane]);
            set(&mut self.attitude, lane, turned.0.map(|it| it as f32));
        }
        for lane in 0..LANES {
            let [x, y, z] = Quaternion(get(&self.attitude, lane).map(f64::from)).axes();
            let [north, east, down] = self.place(lane).axes();
            let ahead = (dot(x, east), dot(x, north));
            let level = (ahead.0 * ahead.0 + ahead.1 * ahead.1).sqrt();
            let heading = if level < VERTICAL { (-dot(y, north), dot(y, east)) } else { ahead };
            let roll = if level < VERTICAL { (0.0, 1.0) } else { (dot(y, down), dot(z, down)) };
            set(&mut self.angles, lane, [heading.0 as f32, -dot(x, down) as f32, roll.0 as f32]);
            set(&mut self.cosines, lane, [heading.1 as f32, level as f32, roll.1 as f32]);
        }
        let cosines = self.cosines.as_flattened();
        for (angle, cosine) in self.angles.as_flattened_mut().iter_mut().zip(cosines) {
            *angle = atan2(*angle, *cosine);
        }
    }

    #[inline(always)]
    fn place(&self, lane: usize) -> Geodetic {
        let [a, b, c, d, height] = get(&self.place, lane);
        Geodetic { latitude: (a, b), longitude: (c, d), height }
    }

    #[inline(always)]
    fn set_place(&mut self, lane: usize, Geodetic { latitude, longitude, height }: Geodetic) {
        set(&mut self.place, lane, [latitude.0, latitude.1, longitude.0, longitude.1, height]);
    }
}

#[inline(always)]
fn get<const N: usize, T: Copy>(columns: &Columns<N, T>, lane: usize) -> [T; N] {
    let mut values = [columns[0][lane]; N];
    for n in 0..N {
        values[n] = columns[n][lane];
    }
    values
}

#[inline(always)]
fn set<const N: usize, T: Copy>(columns: &mut Columns<N, T>, lane: usize, values: [T; N]) {
    for n in 0..N {
        columns[n][lane] = values[n];
    }
}
