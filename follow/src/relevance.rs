//! What is relevant to a site from any distance: records aimed at or addressed to its entities, the
//! other side of their engagements, and the voice that its radios are tuned to.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use interest::{Bound, Entities, Filter, Hyperbox, Scalar, SpaceExt};
use router_common::follow::{EntityKey, EntityReport, Locator, MAX_AXES};
use router_common::inherit::Role;

use super::ids::{self, Id, Ids};
use super::tracker::{Amendment, Overflow, SWEEP};
use super::{Following, MAX_ENTITIES, product};

/// A radio's old frequency is kept this long, so that one which scans does not lose a word.
const LINGER: Duration = Duration::from_secs(2);
/// With more radios than this, the site gets the whole channel.
const MAX_RADIOS: usize = 4096;

#[derive(Clone)]
pub struct Relevance {
    following: Following,
    /// What the rules deliver at all.
    only: Vec<Hyperbox>,
    /// How long an id or a radio may be silent.
    lifetime: Duration,
    own: Ids,
    engaged: Ids,
    /// With the time until which each holds.
    radios: HashMap<EntityKey, (Bound, Duration)>,
    lingering: Vec<(Bound, Duration)>,
    /// With the time until which something may be unknown, so that nothing is left out.
    overflow: Option<(Overflow, Duration)>,
    is_stale: bool,
    swept: Duration,
    held: HashSet<Hyperbox>,
}

impl Relevance {
    pub fn new(following: &Following) -> Self {
        let only = following.rules.iter().flat_map(|rule| rule.only.boxes()).cloned();
        let timeout = following.rules.iter().map(|rule| rule.timeout).max().unwrap_or_default();
        Self {
            only: Vec::from_iter(Filter::from_iter(only)),
            lifetime: timeout + following.refresh(),
            following: following.clone(),
            own: Ids::default(),
            engaged: Ids::default(),
            radios: HashMap::default(),
            lingering: Vec::new(),
            overflow: None,
            is_stale: true,
            swept: Duration::ZERO,
            held: HashSet::default(),
        }
    }

    /// What every other box of the site must be cut to: the records that are not decided here.
    pub fn left_to_regions(&self) -> Hyperbox {
        let Following { entities: Entities { receiver, radios, .. }, .. } = &self.following;
        let receiver = receiver.last().filter(|_| self.following.owns_receivers());
        let frequency = radios.as_ref().filter(|_| self.following.radios).map(|it| &it.frequency);
        Hyperbox::new(receiver.into_iter().chain(frequency).map(|&it| Bound::empty(it)))
    }

    /// Takes in a report, which `is_own` if a host of the site has sent the record. Gives whether
    /// the site now wants more.
    pub fn receive(&mut self, report: &EntityReport, is_own: bool) -> bool {
        let (time, series) = (Duration::from_nanos(report.time), report.entity_key.series);
        let Some(id) = self.id(report, &self.following.entities.identity) else { return false };
        let mut wants_more = false;
        if is_own {
            wants_more = (self.own.insert(id, time + self.lifetime))
                .unwrap_or_else(|| self.miss(time, Overflow::Entities(MAX_ENTITIES)));
        }
        if series == Locator::ENGAGEMENT {
            wants_more |= self.engage(report, id, is_own) == Some(true);
        } else if is_own && series & 0xffff == Locator::RADIO {
            wants_more |= self.tune(report) == Some(true);
        }
        wants_more
    }

    fn id(&self, report: &EntityReport, parts: &[u8]) -> Option<Id> {
        ids::id(parts.iter().map(|&dimension| report.key(dimension)))
    }

    fn engage(&mut self, report: &EntityReport, shooter: Id, is_own: bool) -> Option<bool> {
        let time = Duration::from_nanos(report.time);
        let until = time + self.following.engagement?;
        let target = self.id(report, &self.following.entities.target)?;
        let mut munition = shooter;
        let parts = munition.iter_mut().rev().zip((0..MAX_AXES).rev());
        parts.for_each(|(part, n)| *part = report.velocity(n).unwrap_or(*part));
        let others: &[Id] = match is_own {
            true => &[target],
            false if self.own.contains(&target) => &[shooter, munition],
            false => &[],
        };
        let wildcards = &self.following.entities.wildcards;
        let is_one = |id: &&Id| !wildcards.iter().any(|&it| id.last() == Some(&it.into()));
        let others = others.iter().filter(is_one).filter(|id| !self.own.contains(id));
        let inserted = Vec::from_iter(others.map(|&id| self.engaged.insert(id, until)));
        let has_opened =
            inserted.contains(&None) && self.open(until, Overflow::Engagements(MAX_ENTITIES));
        Some(has_opened || inserted.contains(&Some(true)))
    }

    fn tune(&mut self, report: &EntityReport) -> Option<bool> {
        let time = Duration::from_nanos(report.time);
        let frequency = self.following.entities.radios.as_ref()?.frequency;
        let (scalar, key) = (self.following.scalar(frequency), report.velocity(0)?);
        let bandwidth = report.velocity(1).map_or(0.0, |key| Scalar::F32.value(key).abs());
        let half = bandwidth / 2.0 / self.following.space.notation(frequency).scale;
        let [low, high] = [-half, half].map(|offset| scalar.key(scalar.value(key) + offset));
        let band = Bound::new(frequency, low.min(key), high.max(key));
        let wants_more = self.radios.get(&report.entity_key).is_none_or(|(old, _)| *old != band);
        if wants_more && self.radios.len() + self.lingering.len() >= MAX_RADIOS {
            return Some(self.miss(time, Overflow::Radios(MAX_RADIOS)));
        }
        let old = self.radios.insert(report.entity_key, (band, time + self.lifetime));
        self.lingering.extend(old.filter(|_| wants_more).map(|(old, _)| (old, time + LINGER)));
        self.is_stale |= wants_more;
        Some(wants_more)
    }

    /// Says that a record was missed at `time`. Gives whether the site now wants more.
    pub fn miss(&mut self, time: Duration, cause: Overflow) -> bool {
        // It may have begun an engagement.
        self.open(time + self.lifetime.max(self.following.engagement.unwrap_or_default()), cause)
    }

    /// Asks for the whole channel. Gives whether that is new.
    fn open(&mut self, until: Duration, cause: Overflow) -> bool {
        let old = self.overflow;
        self.overflow = old.filter(|(_, later)| *later > until).or(Some((cause, until)));
        self.is_stale |= old.is_none();
        old.is_none()
    }

    /// Why it asks for the whole channel, if it does.
    pub fn overflow(&self) -> Option<Overflow> {
        self.overflow.map(|(cause, _)| cause)
    }

    /// Acts on the time, and adds all changes since the last call.
    pub fn advance(&mut self, now: Duration, amendment: &mut Amendment) {
        if now >= self.swept + SWEEP {
            self.swept = now;
            self.own.expire(now);
            self.engaged.expire(now);
            let bands = self.radios.len() + self.lingering.len();
            self.radios.retain(|_, (_, until)| now <= *until);
            self.lingering.retain(|(_, until)| now <= *until);
            self.is_stale |= self.radios.len() + self.lingering.len() != bands
                || self.overflow.take_if(|(_, until)| now > *until).is_some();
        }
        if self.own.take_changed()
            | self.engaged.take_changed()
            | std::mem::take(&mut self.is_stale)
        {
            let wanted = HashSet::from_iter(product(&self.wanted(), &self.only));
            amendment.added.extend(wanted.difference(&self.held).cloned());
            amendment.removed.extend(self.held.difference(&wanted).cloned());
            self.held = wanted;
        }
    }

    fn wanted(&self) -> Vec<Hyperbox> {
        let Following { space, entities, engagement, .. } = &self.following;
        let Entities { identity, target, receiver, wildcards, locators, radios, .. } = entities;
        if self.overflow.is_some() {
            return vec![Hyperbox::all()];
        }
        let mut wanted = Vec::new();
        if engagement.is_some() && !target.is_empty() {
            let aimed = self.following.types_with(target);
            let located = self.following.types(|layout| locators[layout].series != 0);
            wanted.extend(product(&aimed, &self.own.boxes(target)));
            wanted.extend(product(&[aimed, located].concat(), &self.engaged.boxes(identity)));
        }
        if self.following.owns_receivers() {
            let mut to_here = self.own.boxes(receiver);
            let runs = ids::runs(wildcards.iter().map(|&value| value.into()));
            for &part in receiver.iter().filter(|part| !identity.contains(part)) {
                to_here
                    .extend(runs.iter().map(|it| Hyperbox::new([Bound::new(part, it[0], it[1])])));
            }
            wanted.extend(product(&self.following.types_with(receiver), &to_here));
        }
        if let Some(radios) = radios.as_ref().filter(|_| self.following.radios) {
            // A radio must know of a transmitter before it can tune to one.
            wanted.extend(self.following.types_with(&[radios.frequency]));
            let is_voice = |layout: usize| {
                space.format().roles[layout].flags & Role::INHERITS != 0
                    && space.record_types()[layout].inherited >> radios.frequency & 1 != 0
            };
            let bands = self.radios.values().chain(&self.lingering);
            let bands = Vec::from_iter(bands.map(|(band, _)| Hyperbox::new([*band])));
            wanted.extend(product(&self.following.types(is_voice), &bands));
        }
        wanted
    }

    /// The other sides of its engagements, and its radios.
    pub fn counts(&self) -> (usize, usize) {
        (self.engaged.len(), self.radios.len())
    }

    /// Whether it has asked for this box.
    pub fn holds(&self, hyperbox: &Hyperbox) -> bool {
        self.held.contains(hyperbox)
    }
}
