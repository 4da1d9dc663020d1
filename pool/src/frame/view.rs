//! What a host asks of each frame.

use std::time::Duration;

use afsp::Error;

use crate::{Coordinates, Own};

/// [`crate::Entity::near`] has a bit for each.
const OWN_ENTITIES: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    /// With none, every entity is in range.
    pub own: Vec<Own>,
    pub range: f64,
    pub coordinates: Coordinates,
    /// Frames a second.
    pub rate: f64,
}

impl Default for View {
    fn default() -> Self {
        let (own, coordinates) = Default::default();
        Self { own, range: f64::INFINITY, coordinates, rate: 30.0 }
    }
}

impl View {
    pub fn period(&self) -> Duration {
        Duration::from_secs_f64(self.rate.recip())
    }

    pub fn check(&self) -> Result<(), Error> {
        let Self { own, range, coordinates, rate } = self;
        require((1.0..=240.0).contains(rate), || {
            format!("the frame rate is from 1 to 240 a second, not {rate}")
        })?;
        require(*range > 0.0, || format!("the range must be above 0, not {range}"))?;
        if let Coordinates::Local([latitude, longitude, height]) = *coordinates {
            require(
                latitude.abs() <= 90.0 && longitude.abs() <= 360.0 && height.abs() < 1e6,
                || {
                    format!(
                        "{latitude}, {longitude}, {height} is no latitude, longitude and height"
                    )
                },
            )?;
        }
        require(own.len() <= OWN_ENTITIES, || {
            format!("a host has at most {OWN_ENTITIES} own entities, not {}", own.len())
        })?;
        own.iter().enumerate().try_for_each(|(number, own)| {
            let mut motion = own.position.iter().chain(&own.velocity);
            require(motion.all(|it| it.abs() < 1e9), || {
                format!("own entity {number} has an absurd position or velocity")
            })?;
            require([own.radius, own.proximity].iter().all(|it| (0.0..=*range).contains(it)), || {
                format!("the radius and proximity of own entity {number} must be from 0 to the range")
            })
        })
    }
}

pub fn require(condition: bool, message: impl FnOnce() -> String) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Invalid(message())) }
}
