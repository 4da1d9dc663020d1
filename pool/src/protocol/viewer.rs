//! The host's side of a pool: it starts each frame, and puts the workers' changes together.

use std::collections::BTreeMap;
use std::time::Duration;

use bytemuck::{bytes_of_mut, pod_read_unaligned};
use foldhash::HashMap;

use super::wire::{Changes, POSE, Records};
use super::{EVERYONE, Id, Message, Peers, SHARDS, Shards};
use crate::frame::{Contacts, View};
use crate::{Counters, Entity, EntityId};

/// An entity that no worker has sent for so long leaves the picture. It is 3.5 refreshes.
const HOLD_TIME: Duration = Duration::from_millis(3500);
const PICTURE: usize = 1 << 23;

#[derive(Default)]
pub struct Viewer {
    pub entities: Vec<Entity>,
    /// For each of those, when it was last sent, and for which frame.
    updated: Vec<(Duration, u32)>,
    slots: HashMap<EntityId, usize>,
    frame: u32,
    completed: Shards,
    /// Each worker's latest changes.
    latest: BTreeMap<Id, Changes>,
    /// Datagrams that later ones have overtaken, since the frame began and before. The second are lost
    /// unless they come in this frame.
    overdue: [u64; 2],
    /// When changes were last lost, unless that is longer ago than the hold time.
    loss: Option<Duration>,
    /// Those that have been sent since they were last taken. A late worker's next frame may have
    /// ended one before the host has seen it.
    pub contacts: Contacts,
    pub workers: Peers,
    pub counters: Counters,
}

impl Viewer {
    /// Gives the datagram that starts the next frame, which is for [`EVERYONE`].
    pub fn begin(&mut self, now: Duration, view: &View) -> Vec<u8> {
        self.workers.expire(now);
        let [new, lost] = self.overdue;
        self.overdue = [0, new];
        self.counters.pool_lost += lost;
        self.loss = (lost > 0).then_some(now).or(self.loss.filter(|it| now <= *it + HOLD_TIME));
        self.latest.retain(|id, _| self.workers.get(*id).is_some());
        for slot in (0..self.entities.len()).rev() {
            if now > self.updated[slot].0 + HOLD_TIME {
                self.counters.timed_out += 1;
                self.remove(slot);
            }
        }
        (self.frame, self.completed) = (self.frame.wrapping_add(1), Shards::NONE);
        Message::Sync(self.frame, view.clone()).write()
    }

    /// Whether the changes of every shard have come for this frame.
    pub fn is_complete(&self) -> bool {
        self.completed == Shards::ALL
    }

    pub fn shed(&self) -> usize {
        self.latest.values().map(|it| it.shed as usize).sum()
    }

    pub fn receive(&mut self, now: Duration, from: Id, datagram: &[u8]) {
        self.counters.pool_datagrams += 1;
        match Message::read(datagram) {
            Some(Message::Hello(hello)) => self.workers.hear(now, from, &hello),
            Some(Message::Changes(head, records)) => {
                let last = self.latest.get(&from).map(|it| it.sequence);
                let step = last.map_or(1, |last| head.sequence.wrapping_sub(last).cast_signed());
                if step > 0 {
                    self.overdue[0] += step as u64 - 1;
                    self.latest.insert(from, head);
                } else if let Some(count) = self.overdue.iter_mut().find(|it| **it > 0) {
                    *count -= 1;
                }
                if head.frame == self.frame {
                    self.completed = self.completed | head.completed;
                }
                self.apply(now, head.frame, records);
            }
            Some(_) => {}
            None => self.counters.pool_unreadable += 1,
        }
    }

    fn apply(&mut self, now: Duration, frame: u32, Records { whole, poses, gone }: Records) {
        let whole = whole.iter().map(|it| &it[..]);
        let others = poses.iter().map(|it| &it[..]).chain(gone.iter().map(|it| &it[..]));
        for record in whole.chain(others) {
            let id = pod_read_unaligned(&record[..size_of::<EntityId>()]);
            match self.slots.get(&id).copied() {
                // A slow worker, or a slow datagram, must not set an entity back.
                Some(slot) if frame.wrapping_sub(self.updated[slot].1).cast_signed() < 0 => {}
                Some(slot) if record.len() < POSE => self.remove(slot),
                Some(slot) => {
                    bytes_of_mut(&mut self.entities[slot])[..record.len()].copy_from_slice(record);
                    self.updated[slot] = (now, frame);
                    self.contacts.add(&self.entities[slot]);
                }
                None if record.len() <= POSE => {}
                None if self.entities.len() == PICTURE => self.counters.refused += 1,
                None => {
                    self.slots.insert(id, self.entities.len());
                    self.contacts.add(self.entities.push_mut(pod_read_unaligned(record)));
                    self.updated.push((now, frame));
                }
            }
        }
    }

    fn remove(&mut self, slot: usize) {
        self.updated.swap_remove(slot);
        self.slots.remove(&self.entities.swap_remove(slot).id);
        self.entities.get(slot).map(|moved| self.slots.insert(moved.id, slot));
    }

    /// What is wrong with the pool, for the host that has this id.
    pub fn troubles(&self, id: Id) -> Vec<String> {
        let mut troubles = Vec::new();
        match (!self.workers.union(|_, it| it.owned)).count() {
            _ if self.workers.iter().next().is_none() => troubles.push(
                "no worker is heard. Do they have this pool's name and channel, and do the routers \
                 between carry that channel?"
                    .into(),
            ),
            0 => {}
            count => troubles.push(format!("{count} of the {SHARDS} shards have no worker")),
        }
        if self.loss.is_some() {
            troubles
                .push("workers' changes are being lost. Is net.core.rmem_max too low here?".into());
        }
        for (worker, hello) in self.workers.iter() {
            let mut own = self.workers.status(worker, hello).troubles;
            match hello.host {
                EVERYONE => own.push("it does not hear this host".into()),
                host if host != id => own.push("it serves another host, and a pool has one".into()),
                _ => {}
            }
            troubles.extend(own.iter().map(|it| format!("worker {worker:08x}: {it}")));
        }
        troubles
    }
}
