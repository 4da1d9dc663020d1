//! One channel's entities, and which neighbouring routers have copies of them.

use std::collections::BTreeMap;
use std::time::Duration;

use afsp_proto::router::NeighbourRouter;
use afsp_proto::{NodeId, Port, PortSet, limits};
use foldhash::fast::RandomState;
use indexmap::{IndexMap, IndexSet};
use router_common::maps::mac_word;

use super::entity::{EntityId, Reader, Record, State};
use super::{MAX_BYTES, MAX_ENTITIES, Renumbering};
use crate::dataplane::Arrival;

/// A record that holds for less than this is outdated before a neighbour could be told so.
const BRIEF: Duration = Duration::from_millis(50);

pub struct Entity {
    pub state: State,
    /// Where its last record came in, and from which MAC address, as in [`Arrival`].
    pub port: Port,
    mac: Option<u64>,
    /// The ports to which the kernel has forwarded all of `state`.
    pub forwarded: PortSet,
    /// The ports whose routers have all of `state`.
    pub held: PortSet,
    /// The ports whose routers may have some of it.
    copied: PortSet,
    /// Whether they may take it for newer than it is.
    is_replayed: bool,
}

/// The entities that the routers on each port have yet to be told are outdated.
#[derive(Default)]
struct Invalidations {
    /// The ports that have a router which remembers.
    ports: PortSet,
    waiting: BTreeMap<Port, IndexSet<EntityId, RandomState>>,
}

impl Invalidations {
    fn add(&mut self, ports: PortSet, id: EntityId) {
        for port in (ports & self.ports).iter() {
            self.waiting.entry(port).or_default().insert(id);
        }
    }

    fn cancel(&mut self, ports: PortSet, id: EntityId) {
        let waiting = self.waiting.iter_mut().filter(|(port, _)| ports.contains(**port));
        waiting.for_each(|(_, ids)| _ = ids.swap_remove(&id));
    }
}

pub struct Store {
    pub reader: Reader,
    pub entities: IndexMap<EntityId, Entity, RandomState>,
    bytes: usize,
    /// Each with the number of the last list of outdated entities that it has stated.
    routers: Vec<(NeighbourRouter, u64)>,
    invalidations: Invalidations,
}

/// The port and the MAC address that a router's packets arrive with.
fn origin(router: &NeighbourRouter) -> (Port, Option<u64>) {
    (router.port, Some(mac_word(router.mac)))
}

fn is_trusted(router: &NeighbourRouter) -> bool {
    router.is_peer && router.epoch.is_some()
}

impl Store {
    pub fn new(reader: Reader) -> Self {
        let (entities, routers, invalidations) = Default::default();
        Self { reader, entities, bytes: 0, routers, invalidations }
    }

    /// Takes in a datagram, and returns whether there was room for all its entities.
    pub fn receive(&mut self, arrival: Arrival) -> bool {
        let Self { reader, entities, bytes, routers, invalidations } = self;
        let Arrival { port, time, sent, mac, .. } = arrival;
        let mut routers = routers.iter().map(|(router, _)| router);
        let is_kept = routers.find(|it| origin(it) == (port, mac)).is_none_or(is_trusted);
        let mut has_room = true;
        for (id, record) in reader.records(arrival) {
            let is_full = entities.len() >= MAX_ENTITIES;
            let old = entities.get_mut(&id);
            if old.as_ref().is_some_and(|old| old.state.last().time > time) {
                continue;
            }
            let freed = old.as_ref().map_or(0, |old| old.state.last().payload.len());
            let fits =
                *bytes - freed + record.payload.len() <= MAX_BYTES && (old.is_some() || !is_full);
            has_room &= fits || !is_kept;
            if !(is_kept && fits) {
                if reader.lifetime(&record) > BRIEF {
                    invalidations.add(sent, id);
                }
                if let Some(old) = entities.swap_remove(&id) {
                    *bytes -= old.state.bytes();
                    invalidations.add(old.copied, id);
                }
                continue;
            }
            if !reader.is_update(&record) {
                invalidations.cancel(sent, id);
            }
            *bytes += match old {
                Some(entity) => {
                    *bytes -= entity.state.bytes();
                    invalidations.add(entity.update(reader, record, sent), id);
                    (entity.port, entity.mac) = (port, mac);
                    entity.state.bytes()
                }
                None => {
                    let (state, [forwarded, held, copied]) =
                        (State::new(reader, record), [sent; 3]);
                    let entity =
                        Entity { state, port, mac, forwarded, held, copied, is_replayed: false };
                    entities.entry(id).or_insert(entity).state.bytes()
                }
            };
        }
        has_room
    }

    /// Notes that an entity has been replayed to all on a port.
    pub fn note_replay(&mut self, id: EntityId, port: Port) {
        if let Some(entity) = self.entities.get_mut(&id) {
            (entity.held, entity.copied) = (entity.held | port, entity.copied | port);
            entity.is_replayed = true;
            self.invalidations.cancel(port.into(), id);
        }
    }

    /// Whether a neighbour is a router, and if so whether it keeps what it is sent.
    pub fn remembers(&self, port: Port, node: NodeId) -> Option<bool> {
        let mut routers = self.routers.iter().map(|(router, _)| router);
        routers.find(|it| (it.port, it.node) == (port, node)).map(is_trusted)
    }

    /// Whether some peer would lose a replay that it is not ready to forward.
    pub fn has_peer_without_memory(&self) -> bool {
        self.routers.iter().any(|(it, _)| it.is_peer && it.epoch.is_none())
    }

    pub fn set_routers(&mut self, new: Vec<NeighbourRouter>) {
        let old = std::mem::take(&mut self.routers);
        let known = |router: &NeighbourRouter| old.iter().find(|(it, _)| it == router).copied();
        let come = new.iter().filter(|it| known(it).is_none());
        let gone = old.iter().map(|(it, _)| it).filter(|it| !new.contains(it));
        let lacking = PortSet::from_iter(come.clone().map(|it| it.port));
        let changed = Vec::from_iter(come.chain(gone).map(origin));
        self.routers = new.iter().map(|it| known(it).unwrap_or((*it, 0))).collect();
        let ports = new.iter().filter(|it| it.epoch.is_some()).map(|it| it.port);
        self.invalidations.ports = ports.collect();
        self.retain(|entity| {
            entity.held &= !lacking;
            !changed.contains(&(entity.port, entity.mac))
        });
    }

    /// Takes in a neighbour's list of outdated entities.
    pub fn outdate(&mut self, port: Port, node: NodeId, number: u64, ids: &[EntityId]) {
        let mut routers = self.routers.iter_mut();
        let found = routers.find(|(it, last)| (it.port, it.node) == (port, node) && *last < number);
        let Some((router, last)) = found else { return };
        *last = number;
        let from = origin(router);
        for &id in ids {
            if self.entities.get(&id).is_some_and(|it| (it.port, it.mac) == from)
                && let Some(entity) = self.entities.swap_remove(&id)
            {
                self.bytes -= entity.state.bytes();
                self.invalidations.add(entity.copied, id);
            }
        }
    }

    /// Drops the entities that `stays` does not keep, and has the neighbours drop them.
    pub fn retain(&mut self, mut stays: impl FnMut(&mut Entity) -> bool) {
        self.entities.retain(|&id, entity| {
            let stays = stays(entity);
            if !stays {
                self.bytes -= entity.state.bytes();
                self.invalidations.add(entity.copied, id);
            }
            stays
        });
    }

    pub fn expire(&mut self, now: Duration) {
        let timeout = self.reader.timeout;
        self.retain(|entity| now < entity.state.last().time + timeout);
        for (&id, entity) in &mut self.entities {
            if entity.is_replayed && entity.state.current_until <= now {
                self.invalidations.add(std::mem::take(&mut entity.copied), id);
                (entity.held, entity.is_replayed) = (PortSet::EMPTY, false);
            }
        }
    }

    /// Whether more is outdated than the neighbours can be told in good time.
    pub fn is_behind(&self) -> bool {
        self.invalidations.waiting.values().any(|ids| ids.len() > MAX_ENTITIES)
    }

    /// Forgets everything. A new epoch must tell the neighbours so.
    pub fn clear(&mut self) {
        (self.entities, self.bytes, self.invalidations.waiting) = Default::default();
    }

    /// Offers each port's next list of outdated entities to `send`, which says whether it took it.
    pub fn send_invalidations(&mut self, mut send: impl FnMut(Port, Vec<u64>) -> bool) {
        self.invalidations.waiting.retain(|&port, ids| {
            let rest = ids.len().saturating_sub(limits::OUTDATED_ENTITIES);
            if !ids.is_empty() && send(port, ids[rest..].iter().copied().collect()) {
                ids.truncate(rest);
            }
            !ids.is_empty()
        });
    }

    pub fn renumber(&mut self, ports: &Renumbering) {
        self.retain(|entity| ports.port(entity.port).is_some());
        for entity in self.entities.values_mut() {
            let Entity { port, forwarded, held, copied, .. } = entity;
            *port = ports.port(*port).unwrap_or(*port);
            [forwarded, held, copied].into_iter().for_each(|set| *set = ports.set(*set));
        }
        self.routers.retain_mut(|(it, _)| ports.port(it.port).map(|new| it.port = new).is_some());
        let Invalidations { ports: set, waiting } = std::mem::take(&mut self.invalidations);
        let waiting = waiting.into_iter().filter_map(|(port, it)| Some((ports.port(port)?, it)));
        self.invalidations = Invalidations { ports: ports.set(set), waiting: waiting.collect() };
    }
}

impl Entity {
    /// Takes in its next record, and returns the ports whose copies that outdates.
    fn update(&mut self, reader: &Reader, record: Record, sent: PortSet) -> PortSet {
        // Dead reckoning outdates most records of a moving entity downstream too.
        let may_be_current = self.is_replayed || record.time + BRIEF < self.state.current_until;
        let left_behind = std::mem::replace(&mut self.copied, sent) & !sent;
        (self.forwarded, self.held) = match reader.is_update(&record) {
            true => (self.forwarded & sent, self.held & sent),
            false => (sent, sent),
        };
        self.is_replayed = false;
        self.state.update(reader, record);
        if may_be_current { left_behind } else { PortSet::EMPTY }
    }
}
