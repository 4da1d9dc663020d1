//! The entities of one channel and port, and the box around each. It has no I/O and no clock.

use std::time::Duration;
use std::{fmt, mem};

use foldhash::HashMap;
use interest::{Bound, Hyperbox, Keys, Scalar, SpaceExt};
use router_common::MAX_DIMENSIONS;
use router_common::follow::{EntityKey, EntityReport};

use super::motion::{Cuboid, Motion, Vector};
use super::{Following, Rule, report};

/// How often silent entities are looked at.
pub const SWEEP: Duration = Duration::from_millis(500);
/// Metres a second, about Mach 6.
const PLAUSIBLE_ON_EARTH: f64 = 2000.0;

/// A change to a port's interest. The additions come first.
#[derive(Clone, Debug, Default)]
pub struct Amendment {
    /// Boxes to add.
    pub added: Vec<Hyperbox>,
    /// Boxes to remove, each once.
    pub removed: Vec<Hyperbox>,
}

/// Why some entity may be unknown, so that the whole channel is asked for.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Overflow {
    /// The kernel had no room for a report.
    Reports,
    /// Some records of a datagram were in a later fragment.
    Fragments,
    /// There are more than so many.
    Entities(usize),
    /// More than so many entities of other sites are in an engagement with its own.
    Engagements(usize),
    /// There are more than so many.
    Radios(usize),
}

impl fmt::Display for Overflow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reports => f.write_str("reports of entities came faster than afspd read them"),
            Self::Fragments => {
                f.write_str("its hosts send bundles in fragments, which hide entities")
            }
            Self::Entities(limit) => write!(f, "there are more than {limit} entities"),
            Self::Engagements(limit) => {
                write!(f, "its entities are in engagements with more than {limit} others")
            }
            Self::Radios(limit) => write!(f, "there are more than {limit} radios"),
        }
    }
}

/// Turns the kernel's reports into boxes. Times are those of the reports' clock.
#[derive(Clone)]
pub struct Tracker {
    policy: Policy,
    limit: usize,
    entities: HashMap<EntityKey, Entity>,
    /// The MAC addresses of the other routers on the link.
    routers: Vec<u64>,
    /// With the time by which any entity that was missed will have sent again.
    overflow: Option<(Overflow, Duration)>,
    swept: Duration,
    amendment: Amendment,
    reports: u64,
    boxes_made: u64,
}

#[derive(Clone)]
struct Entity {
    /// The last known key of each dimension, since not every record has all.
    keys: Keys,
    source: u64,
    last_seen: Duration,
    motion: Option<Motion>,
    held: Option<(Cuboid, Hyperbox)>,
}

/// The rules, and what follows from them.
#[derive(Clone)]
struct Policy {
    /// With the largest radius first.
    following: Following,
    /// An entity may have sent unreported records for this long after its last report.
    refresh: Duration,
    /// How far an entity may be from its dead-reckoned path: one step unreported, and one of drift.
    max_error: f64,
    plausible_speed: f64,
    /// The least and the greatest silence that a rule allows.
    lifetimes: [Duration; 2],
}

impl Tracker {
    /// One that follows at most `limit` entities.
    pub fn new(following: Following, limit: usize) -> Self {
        let no_position = following.entities.position.iter().map(|&axis| Bound::empty(axis));
        Self {
            amendment: Amendment { added: vec![Hyperbox::new(no_position)], removed: Vec::new() },
            policy: Policy::new(following),
            limit,
            entities: HashMap::default(),
            routers: Vec::new(),
            overflow: None,
            swept: Duration::ZERO,
            reports: 0,
            boxes_made: 0,
        }
    }

    /// What it follows.
    pub fn following(&self) -> &Following {
        &self.policy.following
    }

    /// Why it asks for the whole channel, if it does.
    pub fn overflow(&self) -> Option<Overflow> {
        self.overflow.map(|(cause, _)| cause)
    }

    /// Sets the MAC addresses of the other routers on the link. Entities that they forward are not
    /// followed.
    pub fn set_routers(&mut self, routers: Vec<u64>) {
        if routers != self.routers {
            let forwarded =
                self.entities.extract_if(|_, entity| is_from_router(entity.source, &routers));
            self.amendment.removed.extend(forwarded.filter_map(|(_, entity)| Some(entity.held?.1)));
            self.routers = routers;
        }
    }

    /// Takes in a report.
    pub fn receive(&mut self, report: &EntityReport) {
        let time = Duration::from_nanos(report.time);
        self.reports += 1;
        if is_from_router(report.source, &self.routers) {
            return;
        }
        if self.entities.len() >= self.limit && !self.entities.contains_key(&report.entity_key) {
            return self.miss(time, Overflow::Entities(self.limit));
        }
        let entity = self.entities.entry(report.entity_key).or_insert_with(|| Entity {
            keys: [None; MAX_DIMENSIONS],
            source: 0,
            last_seen: time,
            motion: None,
            held: None,
        });
        (entity.source, entity.last_seen) = (report.source, time);
        for (key, dimension) in entity.keys.iter_mut().zip(0..) {
            *key = report.key(dimension).or(*key);
        }
        self.policy.following.space.derive(&mut entity.keys);
        if let Some(position) = self.policy.position(|axis| report.key(axis)) {
            let motion = entity.motion.get_or_insert_with(|| Motion::new(time, position));
            motion.update(
                time,
                position,
                self.policy.velocity(report),
                self.policy.plausible_speed,
            );
        }
        self.boxes_made += u64::from(self.policy.refit(entity, time, &mut self.amendment));
    }

    /// Says that a record was missed at `time`.
    pub fn miss(&mut self, time: Duration, cause: Overflow) {
        let until = time + self.policy.lifetimes[1];
        match self.overflow {
            None => self.amendment.added.push(Hyperbox::all()),
            Some((_, later)) if later > until => return,
            Some(_) => {}
        }
        self.overflow = Some((cause, until));
    }

    /// Acts on the time, and gives all changes since the last call. Call it at least twice a second.
    pub fn advance(&mut self, now: Duration) -> Amendment {
        if now >= self.swept + SWEEP {
            self.swept = now;
            let Self { policy, entities, amendment, boxes_made, .. } = self;
            entities.retain(|_, entity| {
                let silence = now.saturating_sub(entity.last_seen);
                if silence > policy.lifetimes[0]
                    || entity.motion.as_ref().is_some_and(Motion::is_dead_reckoned)
                {
                    *boxes_made += u64::from(policy.refit(entity, now, amendment));
                }
                silence <= policy.lifetimes[1]
            });
        }
        if self.overflow.take_if(|(_, until)| now > *until).is_some() {
            self.amendment.removed.push(Hyperbox::all());
        }
        mem::take(&mut self.amendment)
    }

    /// The series and id of an entity whose box `is_sought`.
    pub fn entity_with_box(
        &self,
        is_sought: impl Fn(&Hyperbox) -> bool,
    ) -> Option<(String, String)> {
        let holds = |entity: &Entity| entity.held.as_ref().is_some_and(|(_, it)| is_sought(it));
        self.entities
            .iter()
            .find(|(_, entity)| holds(entity))
            .map(|(entity_key, _)| self.name(entity_key))
    }

    /// As [`super::Site::keys_of`].
    pub fn keys_of(&self, named: &[Option<u64>]) -> Option<Keys> {
        let identity = self.following().entities.identity.iter().map(|&it| usize::from(it));
        let is_named =
            |keys: &Keys| identity.clone().all(|n| named[n].is_none() || named[n] == keys[n]);
        let all = self.entities.values().filter(|entity| is_named(&entity.keys));
        Some(all.max_by_key(|entity| entity.last_seen)?.keys)
    }

    /// As [`super::Site::nearest`].
    pub fn nearest(&self, keys: &[Option<u64>]) -> Option<(String, f64, f64)> {
        let place = self.policy.position(|axis| keys[usize::from(axis)])?;
        let measure = |(entity_key, entity): (&EntityKey, &Entity)| {
            let (own, rule) =
                (entity.motion.as_ref()?.position, self.policy.rule(entity, self.swept)?);
            let distance = own.iter().zip(place).map(|(a, b)| a - b).fold(0.0, f64::hypot);
            Some((*entity_key, distance, rule.radius))
        };
        let all = self.entities.iter().filter_map(measure);
        let (entity_key, distance, radius) =
            all.min_by(|a, b| (a.1 - a.2).total_cmp(&(b.1 - b.2)))?;
        Some((self.name(&entity_key).1, distance, radius))
    }

    fn name(&self, entity_key: &EntityKey) -> (String, String) {
        let following = self.following();
        let id = following.entities.identity.iter().zip(entity_key.identity);
        let id: Vec<_> = id.map(|(&number, key)| following.scalar(number).literal(key)).collect();
        (following.entities.series[entity_key.series as usize - 1].clone(), id.join(":"))
    }

    /// Its state, with at most `limit` entities listed.
    pub fn report(&self, now: Duration, names: [String; 2], limit: usize) -> report::Followed {
        let following = self.following();
        let mut listed: Vec<_> = self.entities.iter().collect();
        // Those of other sites are known only so as to find the ones that `around` names.
        listed.retain(|(_, entity)| !following.rules[0].is_around || entity.held.is_some());
        if limit > 0 {
            listed.sort_unstable_by_key(|(entity_key, _)| *entity_key);
        }
        let describe = |(entity_key, entity): (&EntityKey, &Entity)| {
            let (series, id) = self.name(entity_key);
            let (motion, axes) = (entity.motion.as_ref(), following.entities.position.len());
            let held = entity.held.as_ref();
            report::Entity {
                series,
                id,
                position: motion.map(|motion| motion.position[..axes].to_vec()),
                speed: motion.map_or(0.0, Motion::speed),
                radius: self.policy.rule(entity, now).map(|rule| rule.radius),
                silent_seconds: now.saturating_sub(entity.last_seen).as_secs(),
                subscription: held
                    .map(|(_, hyperbox)| hyperbox.display(&following.space).to_string()),
            }
        };
        let [channel, interface] = names;
        report::Followed {
            channel,
            interface,
            count: listed.len(),
            reports: self.reports,
            boxes_made: self.boxes_made,
            overflow: self.overflow().map(|cause| cause.to_string()),
            engaged: 0,
            radios: 0,
            entities: listed.into_iter().take(limit).map(describe).collect(),
        }
    }
}

/// A link without MAC addresses that has a router has no hosts.
pub fn is_from_router(source: u64, routers: &[u64]) -> bool {
    routers.iter().any(|&router| source == router || source == 0)
}

impl Policy {
    fn new(mut following: Following) -> Self {
        following.rules.sort_by(|a, b| b.radius.total_cmp(&a.radius));
        let refresh = following.refresh();
        let lifetimes = following.rules.iter().map(|rule| rule.timeout + refresh);
        Self {
            refresh,
            max_error: 2.0 * f64::from(following.step_power()).exp2(),
            // In unknown units, the radius is the only scale that there is.
            plausible_speed: match following.entities.is_geocentric {
                true => PLAUSIBLE_ON_EARTH,
                false => following.rules[0].radius,
            },
            lifetimes: [lifetimes.clone().min(), lifetimes.max()].map(Option::unwrap_or_default),
            following,
        }
    }

    fn position(&self, key: impl Fn(u8) -> Option<u64>) -> Option<Vector> {
        let mut position = Vector::default();
        for (part, &axis) in position.iter_mut().zip(&self.following.entities.position) {
            *part = self.following.scalar(axis).value(key(axis)?);
        }
        position.iter().all(|part| part.is_finite()).then_some(position)
    }

    fn velocity(&self, report: &EntityReport) -> Vector {
        let part = |axis| Some(self.following.entities.velocity?.value(report.velocity(axis)?));
        std::array::from_fn(|axis| part(axis).filter(|part| part.is_finite()).unwrap_or(0.0))
    }

    fn rule(&self, entity: &Entity, now: Duration) -> Option<&Rule> {
        let key = |dimension: u8| entity.keys[usize::from(dimension)];
        self.following.rules.iter().find(|rule| {
            // Else an observer would follow every entity of which it has seen only an update.
            let is_certain =
                |it: &Hyperbox| it.bounds().iter().all(|it| key(it.dimension).is_some());
            let passes = |it: &Hyperbox| it.matches(key) && (!rule.is_around || is_certain(it));
            now <= entity.last_seen + rule.timeout + self.refresh
                && rule.filter.boxes().iter().any(passes)
        })
    }

    /// Replaces an entity's box if that is too small or much too large. Says whether it made one.
    fn refit(&self, entity: &mut Entity, now: Duration, amendment: &mut Amendment) -> bool {
        let mut new = None;
        if let Some((rule, motion)) = self.rule(entity, now).zip(entity.motion.as_ref()) {
            let needed = motion.path(now).grown(rule.radius + self.max_error);
            let (path, tolerance) = motion.padded_path(now);
            let fresh = path.grown(rule.radius + rule.margin);
            let largest = fresh.grown(rule.margin + tolerance);
            if let Some((held, _)) = &entity.held
                && held.contains(&needed)
                && largest.contains(held)
            {
                return false;
            }
            let hyperbox = self.hyperbox(&fresh);
            amendment.added.push(hyperbox.clone());
            new = Some((fresh, hyperbox));
        }
        amendment.removed.extend(mem::replace(&mut entity.held, new).map(|(_, hyperbox)| hyperbox));
        entity.held.is_some()
    }

    fn hyperbox(&self, cuboid: &Cuboid) -> Hyperbox {
        let axes = self.following.entities.position.iter().enumerate();
        Hyperbox::new(axes.map(|(n, &axis)| {
            bound(axis, self.following.scalar(axis), cuboid.low[n], cuboid.high[n])
        }))
    }
}

/// Holds every value of the type from `low` to `high`, however those were rounded.
fn bound(dimension: u8, scalar: Scalar, low: f64, high: f64) -> Bound {
    // An `f64` does not hold every 64-bit integer. Taking the nearest key skips none inside.
    let low = scalar.key(low.next_down().next_down());
    let high = scalar.key(high.next_up().next_up());
    let keys = scalar.keys();
    Bound::new(
        dimension,
        if low <= *keys.start() { 0 } else { low },
        if high >= *keys.end() { u64::MAX } else { high },
    )
}
