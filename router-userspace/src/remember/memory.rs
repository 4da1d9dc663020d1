//! One channel's memory: which entities a change of interest calls for, and for whom.

use std::net::IpAddr;
use std::time::Duration;

use afsp_proto::Port;
use afsp_proto::router::MemoryEvent;
use interest::Hyperbox;
use router_common::counters::Counter;

use super::Renumbering;
use super::demand::{Audience, Demand, Requester};
use super::entity::{EntityId, Reader};
use super::queues::{Queues, Recipient};
use super::store::{Entity, Store};
use crate::dataplane::Envelope;

/// A host that has joined a group, and so missed what its link was already sent.
pub struct Newcomer {
    pub port: Port,
    pub recipient: Recipient,
    /// What the group stands for.
    pub boxes: Vec<Hyperbox>,
    pub since: Duration,
}

/// The datagrams of one entity, in order.
pub struct Replay {
    pub datagrams: Vec<(Envelope, Vec<u8>)>,
    /// Where the entity is.
    pub point: Hyperbox,
    /// When its last record came.
    pub time: Duration,
}

pub struct Memory {
    pub store: Store,
    pub queues: Queues,
    pub newcomers: Vec<Newcomer>,
    demand: Demand,
}

impl Memory {
    pub fn new(reader: Reader) -> Self {
        let (queues, newcomers, demand) = Default::default();
        Self { store: Store::new(reader), queues, newcomers, demand }
    }

    pub fn handle(&mut self, event: MemoryEvent) {
        match event {
            MemoryEvent::Routers(routers) => self.store.set_routers(routers),
            MemoryEvent::Outdated { port, node, number, entities } => {
                self.store.outdate(port, node, number, &entities)
            }
            MemoryEvent::Granted { is_first, active, changes } => {
                if is_first {
                    self.demand.withdraw_all();
                }
                if active != self.demand.active {
                    self.store.retain(|entity| active.contains(entity.port));
                    self.demand.set_active(active);
                }
                changes.into_iter().for_each(|change| self.demand.change(change));
            }
        }
    }

    pub fn is_scan_due(&self) -> bool {
        self.demand.has_changed() || !self.newcomers.is_empty()
    }

    /// How many entities a scan must visit.
    pub fn scan_size(&self) -> usize {
        let may_find_any = self.demand.may_have_grown() || !self.newcomers.is_empty();
        if may_find_any { self.store.entities.len() } else { 0 }
    }

    /// Queues the entity at `index` for those who have come to want it. `find` gives the recipient
    /// that a host's address is.
    pub fn visit(
        &mut self,
        index: usize,
        now: Duration,
        mut find: impl FnMut(Port, IpAddr) -> Recipient,
        mut count: impl FnMut(Port, Counter),
    ) {
        let Some((&id, entity)) = self.store.entities.get_index(index) else { return };
        let points = entity.state.points(&self.store.reader);
        if self.newcomers.is_empty() && !self.demand.may_be_new(points) {
            return;
        }
        let Audience { carried, new } = self.demand.audience(points);
        let mut recipients = Vec::new();
        for (Requester { port, neighbour }, since) in new {
            let remembers = neighbour.and_then(|(node, _)| self.store.remembers(port, node));
            let recipient = match (remembers, neighbour) {
                (Some(true), _) if entity.held.contains(port) => continue,
                (Some(_), _) => Recipient::Link,
                _ if !carried.contains(port) => Recipient::Link,
                (None, Some((_, address))) => find(port, address),
                (None, None) => continue,
            };
            recipients.push((port, recipient, since));
        }
        for Newcomer { port, recipient, boxes, since } in &self.newcomers {
            let is_wanted = boxes.iter().any(|it| points.iter().any(|point| it.contains(point)));
            recipients.extend(
                (is_wanted && carried.contains(*port)).then_some((*port, *recipient, *since)),
            );
        }
        // What waits for a whole link is not queued for its hosts too.
        recipients.sort_by_key(|(_, recipient, _)| *recipient != Recipient::Link);
        for (port, recipient, since) in recipients {
            if !entity.is_news_on(port, since) {
                continue;
            } else if entity.state.current_until <= now {
                count(port, Counter::ReplayOutdated);
            } else if !self.queues.push(port, recipient, id, since) {
                count(port, Counter::ReplayFailed);
            }
        }
    }

    pub fn end_scan(&mut self) {
        self.demand.settle();
        self.newcomers.clear();
    }

    /// What to send of an entity that has had its turn, if that is still wanted and missing.
    pub fn replay(&self, id: EntityId, port: Port, since: Duration) -> Option<(Replay, &Entity)> {
        let (reader, entity) = (&self.store.reader, self.store.entities.get(&id)?);
        let (state, wants) = (&entity.state, |point: &Hyperbox| self.demand.wants(port, point));
        let point = state.points(reader).iter().find(|point| wants(point))?.clone();
        entity.is_news_on(port, since).then_some(())?;
        // The filters on the way would drop a full record from where the entity no longer is.
        let is_split = || state.records().all(|record| wants(&reader.point_of(record)));
        let datagrams = match reader.bundle(state).filter(|_| !is_split()) {
            Some(bundle) => vec![(state.last().envelope, bundle)],
            None => state.records().map(|it| (it.envelope, it.payload.to_vec())).collect(),
        };
        Some((Replay { datagrams, point, time: state.last().time }, entity))
    }

    pub fn renumber(&mut self, ports: &Renumbering) {
        self.store.renumber(ports);
        self.demand.renumber(ports);
        self.queues.renumber(ports);
        self.newcomers.retain_mut(|it| ports.port(it.port).map(|new| it.port = new).is_some());
    }
}

impl Entity {
    /// Whether someone on a port who has listened `since` then lacks some of its records.
    fn is_news_on(&self, port: Port, since: Duration) -> bool {
        let is_recent = self.state.records().all(|record| record.time >= since);
        port != self.port && !(is_recent && self.forwarded.contains(port))
    }
}
