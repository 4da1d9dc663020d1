//! What a link does to the frames that cross it.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

const LONGEST_DELAY: Duration = Duration::from_secs(60);

/// The faults of one direction of a link. The default has none.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Impairment {
    /// The percentage of frames that are lost.
    pub loss: f64,
    /// How long a frame takes once it has left the queue.
    #[serde(deserialize_with = "delay")]
    pub delay: Duration,
    /// The percentage of frames that skip the delay, as with netem, and so overtake others.
    pub reorder: f64,
    /// Bits a second, of whole Ethernet frames.
    #[serde(deserialize_with = "rate")]
    pub rate: Option<NonZeroU64>,
    /// How many frames may wait for the rate. Further ones are dropped.
    pub queue: usize,
    /// Decides which frames, by their order of arrival, are lost or reordered.
    pub seed: u64,
}

impl Default for Impairment {
    fn default() -> Self {
        Self { loss: 0.0, delay: Duration::ZERO, reorder: 0.0, rate: None, queue: 1000, seed: 0 }
    }
}

impl Impairment {
    pub(crate) fn check(&self) -> Result<()> {
        for (name, percent) in [("loss", self.loss), ("reorder", self.reorder)] {
            ensure!((0.0..=100.0).contains(&percent), "`{name}` is a percentage, not {percent}");
        }
        ensure!(self.delay <= LONGEST_DELAY, "`delay` is at most {LONGEST_DELAY:?}");
        ensure!(self.reorder == 0.0 || !self.delay.is_zero(), "`reorder` needs a `delay`");
        ensure!(self.queue > 0, "`queue` is at least 1");
        Ok(())
    }
}

fn delay<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    humantime::parse_duration(&String::deserialize(input)?).map_err(D::Error::custom)
}

fn rate<'de, D: Deserializer<'de>>(input: D) -> Result<Option<NonZeroU64>, D::Error> {
    let text = String::deserialize(input)?;
    let in_unit = |(unit, bits): (&str, f64)| {
        NonZeroU64::new((text.strip_suffix(unit)?.parse::<f64>().ok()? * bits) as u64)
    };
    let units = [("bit", 1.0), ("kbit", 1e3), ("Mbit", 1e6), ("Gbit", 1e9)];
    let rate = units.into_iter().find_map(in_unit);
    rate.map(Some).ok_or_else(|| D::Error::custom("write a rate such as \"64kbit\" or \"2Mbit\""))
}
