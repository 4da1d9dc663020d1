//! `within`: the boxes around each site's own entities, which links tell each other.
//!
//! Each site is told this router's own boxes, and those that its other sites on the channel's tree
//! have told it. What a site's boxes contain is sent to it reliably.

use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use interest::Hyperbox;

use super::nearby::Region;
use super::site::Site;

/// After a reload, the old boxes stay until the new ones have been learnt.
const RELOAD_OVERLAP: Duration = Duration::from_secs(3);

/// The boxes around this router's own entities.
#[derive(Default)]
pub struct Regions {
    /// Each with how many entities have it.
    own: HashMap<Region, usize>,
    /// Those of the last config, and when they go.
    old: HashMap<Region, usize>,
    old_until: Option<Instant>,
    /// Whether any site may be due other boxes than it has been told.
    pub must_review: bool,
}

impl Regions {
    pub fn amend(
        &mut self,
        channel: SocketAddr,
        [added, removed]: [Vec<Hyperbox>; 2],
        changed: &mut Vec<Region>,
    ) {
        for (boxes, step) in [(added, 1), (removed, -1)] {
            for region in boxes.into_iter().map(|hyperbox| (channel, hyperbox)) {
                let count = self.own.remove(&region).unwrap_or(0).saturating_add_signed(step);
                self.own.extend((count > 0).then(|| (region.clone(), count)));
                changed.push(region);
            }
        }
    }

    /// Says that all boxes will be added again.
    pub fn retire(&mut self, now: Instant) {
        self.old.extend(self.own.drain());
        self.old_until = Some(now + RELOAD_OVERLAP);
    }

    /// Tells each site what follows from the boxes that have `changed`, here or at any site.
    pub fn tell(&mut self, now: Instant, sites: &mut [&mut Site], mut changed: Vec<Region>) {
        if self.old_until.take_if(|until| now >= *until).is_some() {
            changed.extend(mem::take(&mut self.old).into_keys());
        }
        if mem::take(&mut self.must_review) {
            let heard = sites.iter().flat_map(|site| &site.nearby.heard);
            changed.extend(self.own.keys().chain(self.old.keys()).chain(heard).cloned());
            sites.iter_mut().for_each(|site| site.nearby.review());
        }
        for index in 0..sites.len() {
            sites[index].nearby.stale.extend(changed.iter().cloned());
            let is_due = |region: &Region| {
                let has = |other: usize| {
                    other != index
                        && sites[other].nearby.heard.contains(region)
                        && sites[other].trees.contains(&region.0)
                };
                let is_own = self.own.contains_key(region) || self.old.contains_key(region);
                sites[index].trees.contains(&region.0) && (is_own || (0..sites.len()).any(has))
            };
            let changes = sites[index].nearby.changes(is_due);
            let Site { nearby, session, .. } = &mut *sites[index];
            nearby.tell(&changes, |message| session.send_control(message));
        }
    }
}
