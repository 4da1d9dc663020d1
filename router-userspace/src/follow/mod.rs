//! `[[follow]]`: subscriptions that move with the entities of an interface's hosts.
//!
//! The kernel samples their records, and a [`Tracker`] turns its reports into boxes.
//! `docs/guide/follow.md` describes it.

mod motion;
pub mod report;
#[cfg(test)]
mod tests;
mod tracker;

use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use interest::{Entities, Filter, Hyperbox, HyperboxExt, Scalar, Space, SpaceExt};
use router_common::follow::{MAX_AXES, Quantizer, Sampler};

pub use self::tracker::{Amendment, Overflow, Tracker};

/// The most entities that are followed on one channel and port.
pub const MAX_ENTITIES: usize = 65_536;
/// How often the kernel reports an unchanged entity, unless time-outs are short.
const REFRESH: Duration = Duration::from_secs(2);
/// A change of velocity goes unreported only if it takes 2^this seconds to amount to a step.
const DRIFT: i32 = 4;

/// One `[[follow]]` table. Lengths are in the units of the position.
#[derive(Clone, Debug)]
pub struct Rule {
    /// The entities that it applies to.
    pub filter: Filter,
    /// The radius to subscribe to around each.
    pub radius: f64,
    /// How much farther a new box reaches, so that small moves need no other.
    pub margin: f64,
    /// How long one may be silent.
    pub timeout: Duration,
}

/// All that is followed on one channel and port.
#[derive(Clone, Debug)]
pub struct Following {
    /// The channel's number.
    pub channel: ChannelId,
    /// The port that the hosts are on.
    pub port: Port,
    /// The channel's space.
    pub space: Space,
    /// The space's `[entity]` table.
    pub entities: Entities,
    /// Those of `[[follow]]`. A [`Tracker`] needs at least one.
    pub rules: Vec<Rule>,
    /// That of `within` in `[[reliable]]`, which subscribes to nothing but shares the sampler.
    pub within: Option<Rule>,
}

impl Following {
    /// The kernel's sampler for these rules.
    pub fn sampler(&self) -> Sampler {
        let Entities { identity, position, velocity, locators, .. } = &self.entities;
        let bits = |dimensions: &[u8]| dimensions.iter().fold(0, |bits, number| bits | 1 << number);
        let tested = self.sampled().flat_map(|rule| rule.filter.boxes());
        let mut tested = tested.map(Hyperbox::mask).fold(0, |bits, more| bits | more);
        let geodetic = &self.space.format().geodetic;
        if u64::from(tested) & geodetic.mask != 0 {
            tested |= bits(&geodetic.axes);
        }
        let mut locators = *locators;
        for (locator, layout) in locators.iter_mut().zip(self.space.record_types()) {
            locator.dimensions = (bits(identity) | bits(position) | tested) & layout.fields;
        }
        let axes = std::array::from_fn(|n| position[n % position.len()]);
        let quantizer = |n: usize| match n < MAX_AXES {
            true => Quantizer::new(self.scalar(axes[n]).mantissa(), self.step_power()),
            false => {
                Quantizer::new(velocity.map_or(0, Scalar::mantissa), self.step_power() - DRIFT)
            }
        };
        Sampler {
            refresh: self.refresh().as_nanos() as u64,
            channel: self.channel.0 as u32,
            class: tested & !bits(identity),
            identity: std::array::from_fn(|n| identity[n % identity.len()]),
            quantizers: std::array::from_fn(quantizer),
            position: axes,
            locators,
        }
    }

    fn sampled(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(&self.within)
    }

    fn scalar(&self, dimension: u8) -> Scalar {
        self.space.dimensions()[usize::from(dimension)].scalar
    }

    /// A move goes unreported only if it is less than a step: 2 to this power.
    fn step_power(&self) -> i32 {
        let margin = self.sampled().map(|rule| rule.margin).fold(f64::MAX, f64::min);
        (margin / 4.0).log2().floor() as i32
    }

    fn refresh(&self) -> Duration {
        self.sampled().map(|rule| rule.timeout / 4).fold(REFRESH, Duration::min)
    }
}
