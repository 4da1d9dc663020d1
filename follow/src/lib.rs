//! `[[follow]]`: subscriptions that move with the entities of an interface's hosts.
//!
//! The kernel samples their records, and a [`Site`] turns its reports into boxes.
//! `docs/guide/follow.md` describes it.

mod ids;
mod motion;
mod observer;
mod relevance;
pub mod report;
mod site;
#[cfg(test)]
mod tests;
mod tracker;

use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use interest::{Bound, Entities, Filter, Hyperbox, HyperboxExt, Scalar, Space, SpaceExt, mask_of};
use router_common::follow::{Locator, MAX_AXES, Quantizer, Sampler};

pub use self::observer::Observer;
pub use self::site::Site;
pub use self::tracker::{Amendment, Overflow, Tracker};

/// The most entities that are followed on one channel and port.
pub const MAX_ENTITIES: usize = 65_536;
/// How often the kernel reports an unchanged entity, unless time-outs are short.
const REFRESH: Duration = Duration::from_secs(2);
/// A change of velocity goes unreported only if it takes 2^this seconds to amount to a step.
const DRIFT: i32 = 4;
/// DIS gives a parked entity 2.4 heartbeats of 60 s.
const TIMEOUT: Duration = Duration::from_secs(150);
/// The default margin's share of the radius.
pub const MARGIN: f64 = 0.1;
/// Metres: beyond the radar horizon of an aircraft at 12 km.
const EMISSION_RADIUS: f64 = 500_000.0;
/// How long the two sides of an engagement see each other, unless the config says.
pub const ENGAGEMENT: Duration = Duration::from_secs(60);

/// The radii and margins that are accepted.
pub const LENGTHS: RangeInclusive<f64> = 1e-9..=1e18;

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
    /// What it delivers is cut to this.
    pub only: Filter,
    /// The radius for records that need their provider, on a channel that inherits.
    pub emission_radius: f64,
    /// Whether it applies to entities on any port, and subscribes to those itself.
    pub is_around: bool,
}

impl Rule {
    /// One with every default.
    pub fn new(radius: f64, entities: &Entities) -> Self {
        let everything = Filter::from_iter([Hyperbox::all()]);
        Self {
            filter: everything.clone(),
            radius,
            margin: radius * MARGIN,
            timeout: TIMEOUT,
            only: everything,
            emission_radius: radius.max(if entities.is_geocentric { EMISSION_RADIUS } else { 0.0 }),
            is_around: false,
        }
    }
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
    /// The rules with `around` of other ports, which share it too.
    pub observed: Vec<Rule>,
    /// Whether records with a target are sampled, for this port or another.
    pub samples_targets: bool,
    /// How long the two sides of an engagement see each other, if they do.
    pub engagement: Option<Duration>,
    /// Whether it gets only the voice that its own radios are tuned to.
    pub radios: bool,
    /// Whether it gets the update after the last that it wanted.
    pub departures: bool,
}

impl Following {
    /// One that follows nothing yet.
    pub fn new(channel: ChannelId, port: Port, space: &Space, entities: &Entities) -> Self {
        Self {
            channel,
            port,
            space: space.clone(),
            entities: entities.clone(),
            rules: Vec::new(),
            within: None,
            observed: Vec::new(),
            samples_targets: false,
            engagement: None,
            radios: false,
            departures: false,
        }
    }

    /// The kernel's sampler for these rules.
    pub fn sampler(&self) -> Sampler {
        let Entities { identity, position, velocity, .. } = &self.entities;
        let tested = self.sampled().flat_map(|rule| rule.filter.boxes());
        let mut tested = tested.map(Hyperbox::mask).fold(0, |bits, more| bits | more);
        let geodetic = &self.space.format().geodetic;
        if u64::from(tested) & geodetic.mask != 0 {
            tested |= mask_of(&geodetic.axes);
        }
        let mut locators = self.entities.locators;
        for (n, layout) in self.space.record_types().iter().enumerate() {
            let read = mask_of(identity) | mask_of(position) | tested;
            locators[n] =
                self.locator(n, Locator { dimensions: read & layout.fields, ..locators[n] });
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
            class: tested & !mask_of(identity),
            identity: std::array::from_fn(|n| identity[n % identity.len()]),
            quantizers: std::array::from_fn(quantizer),
            position: axes,
            locators,
        }
    }

    /// What is reported of a layout's records. `usual` is for one that locates an entity.
    fn locator(&self, layout: usize, usual: Locator) -> Locator {
        let Entities { identity, target, munitions, radios, .. } = &self.entities;
        let fields = self.space.record_types()[layout].fields;
        let has = |dimensions: &[u8]| !dimensions.is_empty() && mask_of(dimensions) & !fields == 0;
        let radio = radios.as_ref().filter(|_| self.radios).map(|it| it.fields[layout]);
        let (series, dimensions, velocity) = match radio.filter(|fields| fields[0].exists()) {
            _ if usual.series != 0 && self.sampled().next().is_some() => return usual,
            Some(fields) => (Locator::RADIO, 0, fields),
            _ if self.samples_targets && has(target) => {
                (Locator::ENGAGEMENT, mask_of(target), munitions[layout])
            }
            _ if self.owns_receivers() && has(identity) => (Locator::SENDER, 0, Default::default()),
            _ => (0, 0, Default::default()),
        };
        Locator { series, dimensions: (dimensions | mask_of(identity)) & fields, velocity }
    }

    /// Whether a record that is addressed to one entity comes here only if that is here.
    fn owns_receivers(&self) -> bool {
        self.space.inherits() && !self.entities.receiver.is_empty() && !self.rules.is_empty()
    }

    /// Boxes for the records of the layouts that `is_chosen` by number.
    fn types(&self, is_chosen: impl Fn(usize) -> bool) -> Vec<Hyperbox> {
        let Some(discriminator) = self.space.discriminator().filter(|_| !is_chosen(0)) else {
            return vec![Hyperbox::all()];
        };
        let layouts = self.space.record_types().iter().enumerate().filter(|(n, _)| is_chosen(*n));
        let keys = layouts.flat_map(|(_, layout)| layout.keys.iter().copied());
        let bound = |[low, high]: [u64; 2]| Hyperbox::new([Bound::new(discriminator, low, high)]);
        ids::runs(keys).into_iter().map(bound).collect()
    }

    /// The same for the layouts that state all of some dimensions.
    fn types_with(&self, dimensions: &[u8]) -> Vec<Hyperbox> {
        self.types(|n| mask_of(dimensions) & !self.space.record_types()[n].fields == 0)
    }

    fn sampled(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(&self.within).chain(&self.observed)
    }

    fn scalar(&self, dimension: u8) -> Scalar {
        self.space.dimensions()[usize::from(dimension)].scalar
    }

    /// A move goes unreported only if it is less than a step: 2 to this power.
    fn step_power(&self) -> i32 {
        let margin = self.sampled().map(|rule| rule.margin).fold(f64::MAX, f64::min);
        (margin.min(1e18) / 4.0).log2().floor() as i32
    }

    fn refresh(&self) -> Duration {
        self.sampled().map(|rule| rule.timeout / 4).fold(REFRESH, Duration::min)
    }
}

/// Each of `a` cut to each of `b`.
fn product(a: &[Hyperbox], b: &[Hyperbox]) -> Vec<Hyperbox> {
    a.iter().flat_map(|a| b.iter().map(|b| a.intersection(b))).collect()
}
