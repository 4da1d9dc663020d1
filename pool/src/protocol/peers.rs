//! The workers that have been heard lately, and what their hellos say of the pool.

use std::collections::BTreeMap;
use std::time::Duration;

use super::wire::{Claims, Hello};
use super::{EVERYONE, Id, Reception, SHARDS, Shards};
use crate::WorkerStatus;

pub const HELLO_INTERVAL: Duration = Duration::from_millis(100);
/// A worker that has been silent for so long is taken for dead.
pub const DEAD_INTERVAL: Duration = Duration::from_millis(500);
/// Further ones would have no shard, and are not listened to.
const WORKERS: usize = SHARDS;

#[derive(Default)]
pub struct Peers(BTreeMap<Id, (Duration, Hello)>);

impl Peers {
    pub fn hear(&mut self, now: Duration, id: Id, hello: &Hello) {
        let has_room = self.0.len() < WORKERS;
        if self.0.get(&id).map_or(has_room, |(_, last)| last.number < hello.number) {
            self.0.insert(id, (now, *hello));
        }
    }

    /// Gives the shards that the dead had owned.
    pub fn expire(&mut self, now: Duration) -> Shards {
        let dead = self.0.extract_if(.., |_, (heard, _)| now >= *heard + DEAD_INTERVAL);
        dead.fold(Shards::NONE, |all, (_, (_, hello))| all | hello.claims.owned)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &Hello)> {
        self.0.iter().map(|(id, (_, hello))| (*id, hello))
    }

    pub fn get(&self, id: Id) -> Option<&Claims> {
        self.0.get(&id).map(|(_, hello)| &hello.claims)
    }

    pub fn union(&self, shards: impl Fn(Id, &Claims) -> Shards) -> Shards {
        self.iter().fold(Shards::NONE, |all, (id, hello)| all | shards(id, &hello.claims))
    }

    /// The status of a worker, which may be one of these.
    pub fn status(&self, id: Id, hello: &Hello) -> WorkerStatus {
        let &Hello { claims, entities, shown, shed, load, counters, .. } = hello;
        let mut troubles = Vec::new();
        if shed > 0 {
            troubles.push("overloaded: it sheds its furthest entities. Start more workers".into());
        }
        if hello.has(Reception::Refused) {
            troubles.push("a router has refused its subscription; its log says why".into());
        }
        if hello.has(Reception::CutOff) {
            let text = "it hears neither the exercise nor a router that carries it. Are its channel \
                        and keys right?";
            troubles.push(text.into());
        }
        if self.iter().any(|(_, other)| other.filter != hello.filter) {
            troubles.push("another worker of the pool has a different filter".into());
        }
        if counters.refused > 0 {
            troubles.push("it has dropped new entities, since a shard was full".into());
        }
        troubles.extend(counters.overrun_trouble());
        WorkerStatus {
            id,
            shards: claims.owned.count(),
            uncopied: (claims.owned - claims.copied).count(),
            entities,
            shown,
            shed,
            load,
            weight: claims.weight,
            has_host: hello.host != EVERYONE,
            counters,
            troubles,
        }
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        self.iter().map(|(id, hello)| self.status(id, hello)).collect()
    }
}
