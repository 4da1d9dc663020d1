//! Carrying the kernel's reports to the trackers of `[[follow]]`, and their boxes to the router.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::router::Router;
use afsp_proto::{ChannelId, Port};
use anyhow::{Result, ensure};
use interest::{Space, SpaceExt};
use router_common::follow::{EntityKey, EntityReport, Locator};
use router_common::maps::mac_word;
use router_links::Links;
use tokio::io::unix::AsyncFd;
use tracing::{info, warn};

use crate::dataplane::{self, EntityReports, PinnedMaps};
use crate::follow::report::Followed;
use crate::follow::{Amendment, Following, MAX_ENTITIES, Site, Tracker};

/// How long changes are batched, since each batch costs a round of signalling on the tree.
const BATCH: Duration = Duration::from_millis(50);
/// The same for a retuning, an engagement or a new sender, which an answer may follow at once.
const URGENT_BATCH: Duration = Duration::from_millis(2);
/// The most entities that one answer lists.
const MAX_LISTED: usize = MAX_ENTITIES;

#[derive(Clone)]
pub struct Follower {
    /// By the number of their sampler slot in the kernel.
    slots: Vec<Slot>,
    /// The numbers of those that have a site.
    sites: Vec<usize>,
    /// When the last batch was done, and when the next is due.
    done: Duration,
    due: Duration,
    ring: Option<Arc<AsyncFd<OwnedFd>>>,
}

#[derive(Clone)]
struct Slot {
    following: Following,
    /// For `[[follow]]`, and for `within`. With neither, it samples for other slots.
    site: Option<Site>,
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
        let nearby = |following: &Following| {
            let rules = vec![following.within.clone()?];
            Some(Tracker::new(Following { rules, ..following.clone() }, MAX_ENTITIES))
        };
        let slot = |following: &Following| Slot {
            following: following.clone(),
            site: (!following.rules.is_empty()).then(|| Site::new(following)),
            nearby: nearby(following),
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
        let sites = (0..follows.len()).filter(|&n| !follows[n].rules.is_empty()).collect();
        let (done, due, ring) = Default::default();
        Self { slots: follows.iter().map(slot).collect(), sites, done, due, ring }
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
        reports.iter().for_each(|report| _ = self.receive(report));
        self.due = Duration::ZERO;
    }

    /// Gives whether the report should not wait for the next batch.
    fn receive(&mut self, report: &EntityReport) -> bool {
        let (from, mut is_urgent) = (report.entity_key.slot as usize, false);
        if report.entity_key.series < Locator::SENDER {
            self.slots[from].nearby.iter_mut().for_each(|tracker| tracker.receive(report));
        }
        self.for_sites_beside(from, |site, is_here| is_urgent |= site.receive(report, is_here));
        is_urgent
    }

    /// Calls `action` with each site of a slot's channel, and whether it is that slot's own.
    fn for_sites_beside(&mut self, from: usize, mut action: impl FnMut(&mut Site, bool)) {
        let channel = self.slots[from].following.channel;
        for &number in &self.sites {
            let Slot { following, site, .. } = &mut self.slots[number];
            if let Some(site) = site.as_mut().filter(|_| following.channel == channel) {
                action(site, number == from);
            }
        }
    }

    /// Resolves on a report that may be urgent. Then call [`Self::hurry`].
    pub async fn readable(&mut self, reports: &EntityReports) -> Result<()> {
        if self.sites.is_empty() || self.due <= self.done + URGENT_BATCH {
            return std::future::pending().await;
        }
        let ring = match &self.ring {
            Some(ring) => ring,
            None => self.ring.insert(Arc::new(reports.watch()?)),
        };
        ring.readable().await?.clear_ready();
        Ok(())
    }

    /// Takes in the reports so far, and brings the next batch forward if one of them is urgent.
    pub fn hurry(&mut self, reports: &mut EntityReports) {
        if reports.take().filter(|report| self.receive(report)).count() > 0 {
            self.due = self.due.min(self.done + URGENT_BATCH);
        }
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
        (self.done, self.due) = (now, now + BATCH);
        for Slot { following, site, nearby, .. } in &mut self.slots {
            let routers = || router.routers_on(following.port).map(mac_word).collect();
            site.iter_mut().for_each(|site| site.set_routers(routers()));
            nearby.iter_mut().for_each(|tracker| tracker.set_routers(routers()));
        }
        entity_reports.take().for_each(|report| _ = self.receive(&report));
        for number in 0..self.slots.len() {
            if let Some((time, cause)) = entity_reports.last_miss(number)
                && self.slots[number].last_miss.replace(time) != Some(time)
            {
                self.slots[number].nearby.iter_mut().for_each(|it| it.miss(time, cause));
                self.for_sites_beside(number, |site, is_here| site.miss(time, cause, is_here));
            }
        }
        let is_change = |it: &Amendment| !it.added.is_empty() || !it.removed.is_empty();
        for slot in &mut self.slots {
            let Following { channel, port, .. } = slot.following;
            if let Some(it) = slot.site.as_mut().map(|site| site.advance(now)).filter(is_change) {
                router.amend_interest(channel, port, &it.added, &it.removed);
            }
            if let Some(it) = slot.nearby.as_mut().map(|it| it.advance(now)).filter(is_change) {
                links.amend_nearby(channel, it.added, it.removed);
            }
            slot.log_overflow();
        }
    }

    /// What a channel's `[[follow]]` tables do on a port.
    pub fn site(&self, channel: ChannelId, port: Port) -> Option<&Site> {
        let is_it = |slot: &&Slot| (slot.following.channel, slot.following.port) == (channel, port);
        self.slots.iter().find(is_it)?.site.as_ref()
    }

    pub fn report(&self, limit: usize) -> Result<Vec<Followed>> {
        let (now, mut listed) = (dataplane::now(), 0);
        let describe = |(slot, site): (&Slot, &Site)| {
            let followed = site.report(now, slot.names.clone(), limit);
            listed += followed.entities.len();
            ensure!(
                listed <= MAX_LISTED,
                "that would list over {MAX_LISTED} entities; lower --limit"
            );
            Ok(followed)
        };
        self.slots.iter().flat_map(|slot| Some((slot, slot.site.as_ref()?))).map(describe).collect()
    }
}

impl Slot {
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
            (&self.names, self.site.as_ref().and_then(Site::overflow));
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
