//! One worker of a pool.

use std::collections::BTreeMap;
use std::time::Duration;

use super::copying::Copier;
use super::feed::Feed;
use super::peers::{DEAD_INTERVAL, HELLO_INTERVAL};
use super::sharing::Sharing;
use super::wire::{Claims, Hello};
use super::{EVERYONE, Id, Load, Message, Outbox, Peers, Reception, Shards, shard_of};
use crate::WorkerStatus;
use crate::frame::pdu::Report;
use crate::frame::{Scene, Store, Timing, View};

#[derive(Clone, Copy, Debug)]
pub struct WorkerSettings {
    pub timing: Timing,
    /// The most entities to show.
    pub limit: usize,
    /// A hash of the filter.
    pub filter: u64,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        Self { timing: Timing::default(), limit: usize::MAX, filter: 0 }
    }
}

struct Client {
    id: Id,
    /// When it is given up.
    expiry: Duration,
    frame: u32,
    /// What it has asked for, until that is answered.
    view: Option<View>,
}

pub struct WorkerCore {
    id: Id,
    pub store: Store,
    /// Until then it only listens, to learn who else is there.
    start: Duration,
    peers: Peers,
    sharing: Sharing,
    copiers: BTreeMap<Id, Copier>,
    batches: u64,
    load: Load,
    host: Option<Client>,
    scene: Scene,
    feed: Feed,
    hello: Hello,
    next_hello: Duration,
    is_leaving: bool,
    pub outbox: Outbox,
}

impl WorkerCore {
    pub fn new(now: Duration, id: Id, settings: WorkerSettings) -> Self {
        Self {
            id,
            store: Store::new(settings.timing),
            start: now + DEAD_INTERVAL,
            peers: Peers::default(),
            sharing: Sharing::new(now, id),
            copiers: BTreeMap::new(),
            batches: 0,
            load: Load::new(now, settings.limit),
            host: None,
            scene: Scene::default(),
            feed: Feed::default(),
            hello: Hello { filter: settings.filter, ..Hello::default() },
            next_hello: now,
            is_leaving: false,
            outbox: Outbox::new(),
        }
    }

    /// The shards to subscribe to.
    pub fn wanted(&self) -> Shards {
        self.sharing.wanted()
    }

    /// Says for which shards the subscription is in force.
    pub fn subscribed(&mut self, shards: Shards, reception: Reception) {
        // If all are cut off, they may share a LAN with an exercise that has yet to start.
        let is_worse_off = reception == Reception::CutOff
            && self.peers.iter().any(|(_, it)| it.has(Reception::Good));
        self.sharing.claims.heard =
            if is_worse_off { Shards::NONE } else { shards & self.wanted() };
        self.hello.reception = reception as u32;
    }

    /// Takes a datagram from the pool's channel.
    pub fn receive(&mut self, now: Duration, from: Id, datagram: &[u8]) {
        self.store.counters.pool_datagrams += 1;
        match Message::read(datagram) {
            Some(Message::Hello(hello)) => self.peers.hear(now, from, &hello),
            Some(Message::Copy(head, reports)) => {
                let kept = self.sharing.claims.kept;
                for report in reports.into_iter().filter(|it| kept.contains(shard_of(it.id))) {
                    self.store.merge(Report { heard: now.as_secs_f64() - report.heard, ..report });
                }
                if self.copiers.get_mut(&from).is_some_and(|it| it.receive(&head)) {
                    self.sharing.complete(&head);
                    self.outbox.push((from, Message::Acknowledgement(head.batch).write()));
                }
            }
            Some(Message::Acknowledgement(batch)) => {
                self.copiers.entry(from).and_modify(|it| it.acknowledged(batch));
            }
            Some(Message::Sync(frame, view)) => {
                let is_next = |it: &Client| frame.wrapping_sub(it.frame).cast_signed() > 0;
                if self.host.as_ref().is_none_or(|it| it.id == from && is_next(it)) {
                    let expiry = now + DEAD_INTERVAL + view.period();
                    self.host = Some(Client { id: from, expiry, frame, view: Some(view) });
                }
            }
            Some(Message::Changes(..)) => {}
            None => self.store.counters.pool_unreadable += 1,
        }
    }

    /// Does what is due. `busy` is the time that the worker has spent working since the last call.
    pub fn advance(&mut self, now: Duration, busy: Duration) {
        let loads = self.peers.iter().map(|(_, it)| it.load);
        let (sum, count) = loads.fold((0.0, 0.0), |(sum, count), it| (sum + it, count + 1.0));
        self.load.record(now, busy, self.scene.entities.len(), (count > 0.0).then(|| sum / count));
        self.store.expire(now);
        self.share(now);
        self.serve(now);
        let claims = self.sharing.claims;
        if now >= self.next_hello || claims != self.hello.claims {
            self.announce(claims);
            self.next_hello = now + HELLO_INTERVAL;
        }
    }

    fn share(&mut self, now: Duration) {
        let owned_by_dead = self.peers.expire(now) - self.sharing.claims.owned;
        self.copiers.retain(|id, _| self.peers.get(*id).is_some());
        self.sharing.claims.weight = if self.is_leaving { 0 } else { self.load.weight };
        if now < self.start {
            return;
        }
        let given = |id| self.copiers.get(&id).map_or(Shards::NONE, |it| it.given);
        self.store.forget(self.sharing.update(now, &self.peers, owned_by_dead, given));
        let owned = self.sharing.claims.owned;
        self.store.counters.takeovers += u64::from((owned_by_dead & owned).count());
        for (id, Hello { claims, .. }) in self.peers.iter() {
            let copier = self.copiers.entry(id).or_default();
            copier.send(now, (id, claims), owned, &self.store, &mut self.batches, &mut self.outbox);
        }
    }

    /// Answers the host's latest frame. A worker that is behind skips the others.
    fn serve(&mut self, now: Duration) {
        if self.host.take_if(|it| now >= it.expiry).is_some() {
            self.feed.restart();
            self.scene = Scene::default();
        }
        let Some(Client { id, frame, view, .. }) = &mut self.host else { return };
        let (Some(view), owned) = (view.take(), self.sharing.claims.owned) else { return };
        self.store.step(now, &view, owned, self.load.budget, &mut self.scene);
        self.feed.send(now, (*id, *frame), &self.scene, owned, &mut self.outbox);
    }

    fn announce(&mut self, claims: Claims) {
        self.hello = Hello {
            claims,
            number: self.hello.number + 1,
            host: self.host.as_ref().map_or(EVERYONE, |it| it.id),
            load: self.load.load,
            entities: self.store.count(claims.owned) as u32,
            shown: self.scene.entities.len() as u32,
            shed: self.scene.shed as u32,
            counters: self.store.counters,
            ..self.hello
        };
        self.outbox.push((EVERYONE, Message::Hello(self.hello.into()).write()));
    }

    /// Starts to hand every shard over.
    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// Whether it is leaving, and has no shard left or nobody to give one to.
    pub fn has_left(&self) -> bool {
        let is_last = || self.peers.iter().all(|(_, it)| it.claims.weight == 0);
        self.is_leaving && (self.sharing.claims.owned == Shards::NONE || is_last())
    }

    pub fn status(&self) -> WorkerStatus {
        self.peers.status(self.id, &self.hello)
    }
}
