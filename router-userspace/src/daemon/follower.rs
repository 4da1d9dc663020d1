//! Carrying the kernel's reports to the trackers of `[[follow]]`, and their boxes to the router.

use std::time::Duration;

use afsp_proto::router::Router;
use afsp_proto::{ChannelId, Port};
use anyhow::{Result, ensure};
use interest::{Space, SpaceExt};
use router_common::follow::{EntityKey, EntityReport};
use router_common::maps::mac_word;
use tracing::{info, warn};

use crate::dataplane::{self, EntityReports, PinnedMaps};
use crate::follow::report::Followed;
use crate::follow::{Amendment, Following, MAX_ENTITIES, Rule, Tracker};
use crate::links::Links;

/// How long changes are batched, since each batch costs a round of signalling on the tree.
const BATCH: Duration = Duration::from_millis(50);
/// The most entities that one answer lists.
const MAX_LISTED: usize = MAX_ENTITIES;

#[derive(Clone)]
pub struct Follower {
    /// By the number of their sampler slot in the kernel.
    slots: Vec<Slot>,
    due: Duration,
}

#[derive(Clone)]
struct Slot {
    following: Following,
    /// For `[[follow]]`, and for `within`. It has at least one of the two.
    tracker: Option<Tracker>,
    nearby: Option<Tracker>,
    /// The names of the channel and the interface.
    names: [String; 2],
    /// A line with the channel's address and the interface, and then the text of the space.
    identity: String,
    last_miss: Option<Duration>,
    is_open: bool,
}

impl Follower {
    pub fn new(follows: &[Following], config: &afsp_proto::router::Config) -> Self {
        let tracker = |following: &Following, rules: Vec<Rule>| {
            let has_rules = !rules.is_empty();
            has_rules.then(|| Tracker::new(Following { rules, ..following.clone() }, MAX_ENTITIES))
        };
        let slot = |following: &Following| Slot {
            following: following.clone(),
            tracker: tracker(following, following.rules.clone()),
            nearby: tracker(following, Vec::from_iter(following.within.clone())),
            names: [
                config.channels[following.channel.0].name.clone(),
                config.ports[following.port.index()].name.clone(),
            ],
            identity: format!(
                "{} {}\n{}",
                config.channels[following.channel.0].address,
                config.ports[following.port.index()].name,
                following.space.text()
            ),
            last_miss: None,
            is_open: false,
        };
        Self { slots: follows.iter().map(slot).collect(), due: Duration::ZERO }
    }

    /// What each slot follows, for a successor to match with its own slots.
    pub fn slot_identities(&self) -> Vec<String> {
        self.slots.iter().map(|slot| slot.identity.clone()).collect()
    }

    /// Returns a task for any thread. It copies the entities that another data plane, whose slots
    /// are `slot_identities`, has seen after `since`.
    pub fn read_entities(
        &self,
        [from, mut own]: [PinnedMaps; 2],
        slot_identities: &[String],
        since: Duration,
    ) -> impl FnOnce() -> Vec<EntityReport> + use<> {
        let new_slot = |old: &String| self.slots.iter().position(|slot| slot.succeeds(old));
        let new_slots: Vec<_> = slot_identities.iter().map(new_slot).collect();
        let samplers: Vec<_> = self.slots.iter().map(|slot| slot.following.sampler()).collect();
        move || {
            let mut reports = Vec::new();
            for (entity_key, reported) in from.reported_states() {
                let Some(&Some(slot)) = new_slots.get(entity_key.slot as usize) else { continue };
                let entity_key = EntityKey { slot: slot as u32, ..entity_key };
                let report = reported.to_report(entity_key, &samplers[slot]);
                if Duration::from_nanos(report.time) >= since {
                    reports.push(report);
                    own.insert(entity_key, reported);
                }
            }
            reports
        }
    }

    /// Takes in the result of [`Self::read_entities`].
    pub fn inherit(&mut self, reports: &[EntityReport]) {
        reports.iter().for_each(|report| self.receive(report));
        self.due = Duration::ZERO;
    }

    fn receive(&mut self, report: &EntityReport) {
        self.slots[report.entity_key.slot as usize].trackers().for_each(|it| it.receive(report));
    }

    /// How long the daemon may sleep before the next [`Self::run`].
    pub fn time_to_next_batch(&self) -> Duration {
        if self.slots.is_empty() {
            Duration::MAX
        } else {
            self.due.saturating_sub(dataplane::now())
        }
    }

    /// Does a batch, if one is due.
    pub fn run(
        &mut self,
        now: Duration,
        entity_reports: &mut EntityReports,
        router: &mut Router,
        links: &Links,
    ) {
        if self.slots.is_empty() || now < self.due {
            return;
        }
        self.due = now + BATCH;
        for tracker in self.slots.iter_mut().flat_map(Slot::trackers) {
            let routers = router.routers_on(tracker.following().port);
            tracker.set_routers(routers.map(mac_word).collect());
        }
        entity_reports.take().for_each(|report| self.receive(&report));
        for (number, slot) in self.slots.iter_mut().enumerate() {
            if let Some((time, cause)) = entity_reports.last_miss(number)
                && slot.last_miss.replace(time) != Some(time)
            {
                slot.trackers().for_each(|tracker| tracker.miss(time, cause));
            }
            let Following { channel, port, .. } = slot.following;
            let advance = |tracker: &mut Option<Tracker>| {
                let amendment = tracker.as_mut()?.advance(now);
                (!amendment.added.is_empty() || !amendment.removed.is_empty()).then_some(amendment)
            };
            if let Some(Amendment { added, removed }) = advance(&mut slot.tracker) {
                router.amend_interest(channel, port, &added, &removed);
            }
            advance(&mut slot.nearby).into_iter().for_each(|it| links.amend_nearby(channel, it));
            slot.log_overflow();
        }
    }

    /// The tracker of a channel on a port.
    pub fn tracker(&self, channel: ChannelId, port: Port) -> Option<&Tracker> {
        let mut trackers = self.slots.iter().flat_map(|slot| &slot.tracker);
        trackers.find(|it| (it.following().channel, it.following().port) == (channel, port))
    }

    pub fn report(&self, limit: usize) -> Result<Vec<Followed>> {
        let (now, mut listed) = (dataplane::now(), 0);
        let describe = |(slot, tracker): (&Slot, &Tracker)| {
            let followed = tracker.report(now, slot.names.clone(), limit);
            listed += followed.entities.len();
            ensure!(
                listed <= MAX_LISTED,
                "that would list over {MAX_LISTED} entities; lower --limit"
            );
            Ok(followed)
        };
        self.slots
            .iter()
            .flat_map(|slot| Some((slot, slot.tracker.as_ref()?)))
            .map(describe)
            .collect()
    }
}

impl Slot {
    fn trackers(&mut self) -> impl Iterator<Item = &mut Tracker> {
        self.tracker.iter_mut().chain(&mut self.nearby)
    }

    /// Whether it numbers entities as the slot with that `identity` did. The texts of their spaces
    /// may differ, as that of a built-in one does between releases.
    fn succeeds(&self, identity: &str) -> bool {
        let numbering = |space: &Space| {
            let it = space.entities()?.clone();
            Some((space.fingerprint(), it.identity, it.position, it.velocity, it.series))
        };
        let own = numbering(&self.following.space);
        identity.split_once('\n').is_some_and(|(first_line, text)| {
            self.identity.lines().next() == Some(first_line)
                && Space::parse(text).is_ok_and(|space| numbering(&space) == own)
        })
    }

    fn log_overflow(&mut self) {
        let ([channel, interface], overflow) =
            (&self.names, self.tracker.as_ref().and_then(Tracker::overflow));
        match (overflow, self.is_open) {
            (Some(cause), false) => warn!(
                event = "follow",
                interface, channel, "{interface} gets all of {channel} for now: {cause}"
            ),
            (None, true) => {
                info!(
                    event = "follow",
                    interface,
                    channel,
                    "{interface} again gets only what is near its entities on {channel}"
                )
            }
            _ => {}
        }
        self.is_open = overflow.is_some();
    }
}
