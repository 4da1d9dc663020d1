//! Workers, a host and an exercise, on a simulated network in virtual time.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::WorkerStatus;
use crate::protocol::{EVERYONE, Id, Reception, Viewer, WorkerCore, WorkerSettings, shard_of};

pub const HOST: Id = 1;
const TICK: Duration = Duration::from_millis(5);
const FRAME_TICKS: u32 = 7;

pub struct Node {
    pub core: WorkerCore,
    /// What the routers deliver to it, and when they catch up with what it wants.
    delivered: Shards,
    due: Option<Duration>,
    /// The time that it takes to show an entity.
    pub cost: Duration,
    pub reception: Reception,
}

pub struct World {
    pub random: ChaCha8Rng,
    pub now: Duration,
    ticks: u32,
    pub workers: BTreeMap<Id, Node>,
    pub viewer: Viewer,
    pub view: View,
    /// The last report of each. Those with odd numbers move, and report each second.
    pub entities: Vec<Report>,
    pub loss: f64,
    /// The pairs of sender and receiver between which the pool's channel carries nothing.
    pub cuts: BTreeSet<(Id, Id)>,
    /// By the tick at which they arrive: the sender, the receiver and the datagram.
    flying: BTreeMap<u32, Vec<(Id, Id, Vec<u8>)>>,
}

impl World {
    /// The workers have shared out the shards, and heard each entity once.
    pub fn new(seed: u64, workers: usize, entities: u16) -> Self {
        let (now, ticks, viewer, cuts, flying) = Default::default();
        let (random, view) = (ChaCha8Rng::seed_from_u64(seed), geocentric_view());
        let mut world = Self {
            workers: BTreeMap::new(),
            entities: Vec::new(),
            loss: 0.0,
            random,
            now,
            ticks,
            viewer,
            view,
            cuts,
            flying,
        };
        (0..workers).for_each(|_| _ = world.join());
        world.run(1.5, |_| {});
        for number in 0..entities {
            let velocity = [0.0, f32::from(number % 2) * 10.0, 0.0];
            let heard = world.now.as_secs_f64();
            world.entities.push(Report { velocity, heard, ..parked(number, number.into()) });
            world.report(number.into());
        }
        world.run(1.0, |_| {});
        world
    }

    pub fn join(&mut self) -> Id {
        let id = self.random.random_range(2..Id::MAX);
        let core = WorkerCore::new(self.now, id, WorkerSettings::default());
        self.workers.insert(
            id,
            Node {
                core,
                delivered: Shards::NONE,
                due: None,
                cost: Duration::ZERO,
                reception: Reception::Good,
            },
        );
        id
    }

    pub fn any_worker(&mut self) -> Id {
        *self.workers.keys().nth(self.random.random_range(0..self.workers.len())).unwrap()
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        self.workers.values().map(|it| it.core.status()).collect()
    }

    /// Where an entity truly is.
    pub fn position(&self, number: usize) -> [f64; 3] {
        let report = &self.entities[number];
        report.state().after(report.algorithm(), self.now.as_secs_f64() - report.heard).position
    }

    /// Has an entity send a PDU.
    pub fn report(&mut self, number: usize) {
        let (position, heard) = (self.position(number), self.now.as_secs_f64());
        let report = Report { position, heard, stamp: self.ticks * 6000, ..self.entities[number] };
        self.entities[number] = report;
        for node in
            self.workers.values_mut().filter(|it| it.delivered.contains(shard_of(report.id)))
        {
            let wanted = node.core.wanted();
            node.core.store.receive(self.now, &report.write(), wanted, |_| true, |_| {});
        }
    }

    /// Calls `look` at the end of each frame.
    pub fn run(&mut self, seconds: f64, mut look: impl FnMut(&mut Self)) {
        for _ in 0..(seconds / TICK.as_secs_f64()) as u32 {
            (self.now, self.ticks) = (self.now + TICK, self.ticks + 1);
            let moving = (self.ticks as usize % 200 * 2 + 1..self.entities.len()).step_by(400);
            moving.for_each(|number| self.report(number));
            self.deliver();
            if self.ticks.is_multiple_of(FRAME_TICKS) {
                look(self);
                let sync = self.viewer.begin(self.now, &self.view);
                self.send(HOST, EVERYONE, &sync);
            }
            Vec::from_iter(self.workers.keys().copied()).into_iter().for_each(|id| self.work(id));
            self.workers.retain(|_, it| !it.core.has_left());
        }
    }

    fn deliver(&mut self) {
        for (from, to, datagram) in self.flying.remove(&self.ticks).unwrap_or_default() {
            match self.workers.get_mut(&to) {
                Some(node) => node.core.receive(self.now, from, &datagram),
                None if to == HOST => self.viewer.receive(self.now, from, &datagram),
                None => {}
            }
        }
    }

    fn work(&mut self, id: Id) {
        let Node { core, delivered, due, cost, reception } = self.workers.get_mut(&id).unwrap();
        let shown = if cost.is_zero() { 0 } else { core.status().shown };
        core.advance(self.now, *cost * shown / FRAME_TICKS);
        *delivered = *delivered & core.wanted();
        if *delivered != core.wanted() {
            due.get_or_insert(self.now + TICK * self.random.random_range(0..60));
        }
        if due.take_if(|due| self.now >= *due).is_some() {
            *delivered = core.wanted();
        }
        core.subscribed(*delivered, *reception);
        for (to, datagram) in std::mem::take(&mut core.outbox) {
            self.send(id, to, &datagram);
        }
    }

    fn send(&mut self, from: Id, to: Id, datagram: &[u8]) {
        assert!(datagram.len() <= 1384);
        let all = self.workers.keys().copied().chain([HOST]);
        for to in all.filter(|id| *id != from && [*id, EVERYONE].contains(&to)) {
            if !self.cuts.contains(&(from, to)) && !self.random.random_bool(self.loss) {
                let arrival = self.ticks + self.random.random_range(1..=2);
                self.flying.entry(arrival).or_default().push((from, to, datagram.into()));
            }
        }
    }

    /// Panics unless the picture has each entity once.
    pub fn assert_whole(&self) {
        let mut ids = Vec::from_iter(self.viewer.entities.iter().map(|it| it.id));
        ids.sort();
        let is_whole = ids.iter().eq(self.entities.iter().map(|it| &it.id));
        assert!(is_whole, "at {:?} the picture has {} entities", self.now, ids.len());
    }

    /// Whether each in the picture is where it was 0.1 s ago at most, and as it has looked since.
    pub fn is_current(&self) -> bool {
        self.viewer.entities.iter().all(|entity| {
            let number = usize::from(entity.id.entity);
            let Report { appearance, heard, .. } = self.entities[number];
            distance(entity.position, self.position(number)) < 1.0
                && (entity.appearance == appearance || self.now.as_secs_f64() < heard + 0.1)
        })
    }

    /// Panics unless each shard has one owner and a copy, and the shares are equal.
    pub fn assert_settled(&self) {
        let statuses = self.statuses();
        assert_eq!(statuses.iter().map(|it| it.shards).sum::<u32>(), 128, "{statuses:#?}");
        let most = 128_u32.div_ceil(statuses.len() as u32);
        assert!(statuses.iter().all(|it| it.shards <= most && it.uncopied == 0), "{statuses:#?}");
        let stored = self.workers.values().map(|it| it.core.store.count(Shards::ALL));
        assert_eq!(stored.sum::<usize>(), 2 * self.entities.len());
        assert_eq!(self.viewer.troubles(HOST), [""; 0]);
    }
}
