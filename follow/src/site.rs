//! All that the `[[follow]]` tables of one channel and port subscribe to.

use std::time::Duration;

use interest::{Hyperbox, Keys, SpaceExt, mask_of};
use router_common::follow::{EntityReport, Locator};
use router_common::inherit::Role;

use super::relevance::Relevance;
use super::tracker::{Amendment, Overflow, Tracker, is_from_router};
use super::{Following, MARGIN, MAX_ENTITIES, Rule, product, report};

/// Turns the kernel's reports into boxes. It has no I/O and no clock.
#[derive(Clone)]
pub struct Site {
    groups: Vec<Group>,
    relevance: Relevance,
    /// The MAC addresses of the other routers on the link.
    routers: Vec<u64>,
    /// Boxes that never change, until they are handed out.
    standing: Vec<Hyperbox>,
}

/// Rules that deliver the same records, so that the largest radius among them is enough.
#[derive(Clone)]
struct Group {
    tracker: Tracker,
    /// Each of its boxes is cut to each of these.
    scope: Vec<Hyperbox>,
    is_around: bool,
    is_for_emissions: bool,
}

impl Site {
    /// `following` has at least one rule.
    pub fn new(following: &Following) -> Self {
        let (space, relevance) = (&following.space, Relevance::new(following));
        let is_emission = |layout: usize| {
            space.format().roles[layout].flags & Role::NEEDS_PROVIDER != 0
                && space.record_types()[layout].dimensions & mask_of(&following.entities.position)
                    != 0
        };
        let (mut groups, mut rules) = (Vec::new(), following.rules.clone());
        rules.sort_by_key(|rule| rule.is_around);
        while let Some(Rule { only, is_around, .. }) = rules.first().cloned() {
            let is_alike = |rule: &mut Rule| rule.only == only && rule.is_around == is_around;
            let rules = Vec::from_iter(rules.extract_if(.., is_alike));
            let mut add = |rules, scope, is_for_emissions| {
                let tracker = Tracker::new(Following { rules, ..following.clone() }, MAX_ENTITIES);
                groups.push(Group { tracker, scope, is_around, is_for_emissions });
            };
            let scope = product(only.boxes(), &[relevance.left_to_regions()]);
            add(rules.clone(), scope.clone(), false);
            if (0..space.record_types().len()).any(is_emission) {
                let farther = rules.into_iter().map(|rule| Rule {
                    radius: rule.emission_radius,
                    margin: rule.margin.max(rule.emission_radius * MARGIN),
                    ..rule
                });
                add(farther.collect(), product(&scope, &following.types(is_emission)), true);
            }
        }
        let located = following.types(|layout| following.entities.locators[layout].series != 0);
        let observed = following.rules.iter().filter(|rule| rule.is_around);
        let standing = observed.flat_map(|rule| product(rule.filter.boxes(), &located)).collect();
        Self { groups, relevance, routers: Vec::new(), standing }
    }

    /// Sets the MAC addresses of the other routers on the link. What they forward is not the site's.
    pub fn set_routers(&mut self, routers: Vec<u64>) {
        let own = self.groups.iter_mut().filter(|group| !group.is_around);
        own.for_each(|group| group.tracker.set_routers(routers.clone()));
        self.routers = routers;
    }

    /// Takes in a report, from its own port if `is_here`. Gives whether that should not wait for
    /// the next batch.
    pub fn receive(&mut self, report: &EntityReport, is_here: bool) -> bool {
        let is_entity = report.entity_key.series < Locator::SENDER;
        let groups = self.groups.iter_mut().filter(|it| is_entity && (is_here || it.is_around));
        groups.for_each(|group| group.tracker.receive(report));
        let is_own = is_here && !is_from_router(report.source, &self.routers);
        let wants_more = (is_own || !is_entity) && self.relevance.receive(report, is_own);
        wants_more && !is_entity
    }

    /// Says that a record was missed at `time`, on its own port if `is_here`.
    pub fn miss(&mut self, time: Duration, cause: Overflow, is_here: bool) {
        let groups = self.groups.iter_mut().filter(|group| is_here || group.is_around);
        groups.for_each(|group| group.tracker.miss(time, cause));
        if is_here {
            self.relevance.miss(time, cause);
        }
    }

    /// Acts on the time, and gives all changes since the last call. Call it at least twice a second.
    pub fn advance(&mut self, now: Duration) -> Amendment {
        let mut all = Amendment { added: std::mem::take(&mut self.standing), removed: Vec::new() };
        for Group { tracker, scope, .. } in &mut self.groups {
            let Amendment { added, removed } = tracker.advance(now);
            all.added.extend(product(&added, scope));
            all.removed.extend(product(&removed, scope));
        }
        self.relevance.advance(now, &mut all);
        all
    }

    /// Why it asks for the whole channel, if it does.
    pub fn overflow(&self) -> Option<Overflow> {
        self.groups.iter().find_map(|group| group.tracker.overflow()).or(self.relevance.overflow())
    }

    /// What a box is held for, in words.
    pub fn purpose_of(&self, hyperbox: &Hyperbox) -> Option<String> {
        let entity = |Group { tracker, scope, .. }: &Group| {
            tracker
                .entity_with_box(|held| scope.iter().any(|it| held.intersection(it) == *hyperbox))
        };
        let entity =
            self.groups.iter().find_map(entity).map(|(series, id)| format!("{series} {id}"));
        entity.or_else(|| self.relevance.holds(hyperbox).then(|| "its own entities".into()))
    }

    /// The last known keys of one of its entities, which has each key of the identity in `named`.
    pub fn keys_of(&self, named: &[Option<u64>]) -> Option<Keys> {
        self.groups.iter().find_map(|group| group.tracker.keys_of(named))
    }

    /// The id of the followed entity that is nearest to a record, how far that is, and the radius.
    pub fn nearest(&self, keys: &[Option<u64>]) -> Option<(String, f64, f64)> {
        let passes = |it: &Hyperbox| it.matches(|n| *keys.get(usize::from(n))?);
        let groups = self.groups.iter().filter(|group| group.scope.iter().any(passes));
        let all = groups.filter_map(|group| group.tracker.nearest(keys));
        all.min_by(|a, b| (a.1 - a.2).total_cmp(&(b.1 - b.2)))
    }

    /// Its state, with at most `limit` entities listed.
    pub fn report(&self, now: Duration, names: [String; 2], limit: usize) -> report::Followed {
        let mut all = self.groups[0].tracker.report(now, names, limit);
        for group in self.groups[1..].iter().filter(|it| it.is_around && !it.is_for_emissions) {
            let more = group.tracker.report(now, Default::default(), limit - all.entities.len());
            (all.count, all.boxes_made) =
                (all.count + more.count, all.boxes_made + more.boxes_made);
            all.entities.extend(more.entities);
        }
        (all.engaged, all.radios) = self.relevance.counts();
        all.overflow = self.overflow().map(|cause| cause.to_string());
        all
    }
}
