//! Which shards a worker owns and keeps. In doubt it owns: the host takes an entity from two
//! workers as one, and can do nothing about one from neither.

use std::collections::BTreeMap;
use std::time::Duration;

use xxhash_rust::xxh64::xxh64;

use super::assignment::{Duty, assign};
use super::peers::DEAD_INTERVAL;
use super::wire::{Claims, Copy};
use super::{Id, Peers, Shards};

pub struct Sharing {
    id: Id,
    pub claims: Claims,
    weights: BTreeMap<Id, u32>,
    duties: BTreeMap<Id, Duty>,
    /// The shards that have had no owner since the last review, and the time of the next.
    orphans: Shards,
    review: Duration,
}

impl Sharing {
    pub fn new(now: Duration, id: Id) -> Self {
        let (claims, weights, duties, orphans) = Default::default();
        Self { id, claims, weights, duties, orphans, review: now + DEAD_INTERVAL }
    }

    /// The shards to subscribe to.
    pub fn wanted(&self) -> Shards {
        self.claims.owned | self.claims.assigned
    }

    /// A pass of another worker's copies has ended.
    pub fn complete(&mut self, copy: &Copy) {
        let Claims { assigned, owned, heard, kept, held, epoch, .. } = &mut self.claims;
        if copy.epoch == *epoch {
            *held = *held | (copy.completed & *kept);
            *owned = *owned | (copy.handed & *assigned & *heard);
        }
    }

    /// `bereft` are the shards of workers that have just died, and `given` those that a peer has had
    /// a whole copy of from here. Gives the shards to forget.
    pub fn update(
        &mut self,
        now: Duration,
        peers: &Peers,
        bereft: Shards,
        given: impl Fn(Id) -> Shards,
    ) -> Shards {
        let all = peers.iter().map(|(id, it)| (id, it.claims.weight));
        let all = all.chain([(self.id, self.claims.weight)]);
        let weights = BTreeMap::from_iter(all.filter(|(_, weight)| *weight > 0));
        if weights != self.weights {
            let list = Vec::from_iter(weights.iter().map(|(id, weight)| [*id, *weight]));
            self.claims.workers = xxh64(bytemuck::cast_slice(&list), 0);
            (self.duties, self.weights) = (assign(&weights), weights);
        }
        let Duty { assigned, standby } = self.duty(self.id);
        self.claims.assigned = assigned;

        // Also if another owns them: it may have been cut off, and have none of their entities.
        let adopted = self.adopt(now, peers) | (bereft & self.claims.held);
        let released =
            peers.union(|id, it| it.assigned & it.owned & it.heard & given(id)) - assigned;
        let owned = (self.claims.owned | adopted) - released;

        // A copy stays until those who should have one do.
        let agreed =
            |it: &Claims| if it.workers == self.claims.workers { it.copied } else { Shards::NONE };
        let settled = peers.union(|_, it| it.assigned & agreed(it));
        let kept = owned | assigned | standby | (self.claims.held - settled);
        let dropped = self.claims.kept - kept;
        self.claims = Claims {
            owned,
            kept,
            copied: owned & peers.union(|id, it| self.duty(id).standby & it.held & given(id)),
            held: (self.claims.held | owned) & kept,
            epoch: self.claims.epoch.wrapping_add(u32::from(dropped != Shards::NONE)),
            ..self.claims
        };
        dropped
    }

    /// A shard with no owner goes to those who hold a copy, or with none, to its assignee. If that has
    /// not happened by the second review, their lists of workers differ, and all take it.
    fn adopt(&mut self, now: Duration, peers: &Peers) -> Shards {
        let Claims { assigned, owned, held, .. } = self.claims;
        let orphans = !(owned | peers.union(|_, it| it.owned));
        let mut adopted = orphans & (held | (assigned - peers.union(|_, it| it.held)));
        self.orphans = self.orphans & orphans;
        if now >= self.review {
            adopted = adopted | self.orphans;
            (self.orphans, self.review) = (orphans, now + DEAD_INTERVAL);
        }
        adopted
    }

    fn duty(&self, id: Id) -> Duty {
        self.duties.get(&id).copied().unwrap_or_default()
    }
}
