//! Giving changes to the aggregator, and passing what comes out to the data plane and the peers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use interest::Hyperbox;

use super::grants::Grants;
use super::peers::{Peers, Progress};
use crate::delta::Delta;
use crate::router::admission::Verdict;
use crate::router::aggregator::{Input, Merged, OUTPUT, Plan, RequestPlan, Sizes, Source};
use crate::router::budgets::Budgets;
use crate::router::config::ChannelConfig;
use crate::router::cover::{Covers, hull_on};
use crate::router::job_queue::{JobQueue, Shared};
use crate::router::output::{Output, Update};
use crate::router::wait::Wait;
use crate::session::Sessions;
use crate::{ChannelId, Port, PortSet};

pub struct Dispatcher {
    id: ChannelId,
    address: SocketAddr,
    queue: JobQueue,
    /// It rises with every change that may bear on the filters.
    version: u64,
    /// Numbers the next change that goes out. The generations sent to peers are epochs.
    epoch: u64,
    /// How far the additions that had been made at some time have got.
    checkpoint: Option<Wait>,
    covers: Covers,
    /// The covers that the data plane has, and when the next one is due.
    covered: BTreeMap<Port, Hyperbox>,
    next_cover: Option<Instant>,
    /// How far the data plane has got.
    pub installed: Progress,
    /// The size of each update that it has yet to install, by epoch.
    uninstalled: BTreeMap<u64, usize>,
    /// If the channel has `remember`.
    pub grants: Option<Grants>,
}

/// What a job means for the subscriptions.
pub struct JobResult {
    pub job: u64,
    /// The epoch in which its changes went out.
    pub epoch: u64,
    /// As in [`Merged`].
    pub unfinished: Option<BTreeMap<Source, bool>>,
    pub verdicts: Vec<(Source, Verdict)>,
}

impl Dispatcher {
    pub fn new(id: ChannelId, config: Arc<ChannelConfig>) -> Self {
        Self {
            id,
            address: config.address,
            queue: JobQueue::new(config),
            version: 0,
            epoch: 1,
            checkpoint: None,
            covers: Covers::default(),
            covered: BTreeMap::new(),
            next_cover: None,
            installed: Progress::default(),
            uninstalled: BTreeMap::new(),
            grants: None,
        }
    }

    /// Neighbours still hold confirmations of the generations of earlier runs.
    pub fn begin_run(&mut self, run: u32) {
        self.epoch += u64::from(run) << 40;
    }

    /// Notes a change, and gives the number of the job that will take in all changes so far.
    pub fn schedule(&mut self) -> u64 {
        self.version += 1;
        self.queue.schedule()
    }

    pub fn submit(&mut self, source: Source, input: Input) {
        self.queue.submit(source, input);
        self.schedule();
    }

    /// Changes a source. Its additions are covered if they are late and `to_be_covered`.
    pub fn change(&mut self, source: Source, delta: Delta, to_be_covered: bool) {
        if let Some(hull) = delta.hull() {
            self.covers.add(source, hull, to_be_covered);
        }
        if !delta.is_empty() {
            self.submit(source, Input::Change(delta));
        }
    }

    /// Notes that a port has joined the tree.
    pub fn activate(&mut self, port: Port) {
        self.covers.activate(port);
    }

    /// Starts the job that is due, and covers what is late.
    pub fn advance(
        &mut self,
        now: Instant,
        active: PortSet,
        peers: &mut Peers,
        budgets: &Budgets,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        // The data plane must have room for what comes out.
        if self.queue.may_start() && self.uninstalled.values().sum::<usize>() <= OUTPUT {
            let requests = peers.iter().map(|(id, peer)| {
                let (port, serial) = (peer.port, peer.serial);
                (id, RequestPlan { port, budget: budgets.request(port), serial })
            });
            let (filter_budget, spare) = (budgets.filter(), budgets.spare());
            let (requests, lists_grants) = (requests.collect(), self.grants.is_some());
            let plan = Plan { active, filter_budget, spare, requests, lists_grants };
            self.covers.start_job();
            output.jobs.push(self.queue.start(self.id, plan));
        }
        self.update_covers(now, active, peers, sessions, output);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_cover
    }

    pub fn finish_job(
        &mut self,
        mut merged: Merged,
        peers: &mut Peers,
        sessions: &mut Sessions,
        output: &mut Output,
    ) -> JobResult {
        let job = self.queue.finish(&mut merged);
        let Merged { verdicts, filters, requests, unfinished, granted, .. } = merged;
        let (epoch, is_whole) = (self.epoch, unfinished.is_some());
        self.update(filters, output);
        if let Some(grants) = &mut self.grants {
            grants.finish_job(granted, is_whole.then_some(epoch), sessions);
        }
        for (id, serial, delta) in requests {
            if let Some(peer) = peers.get_mut(id)
                && peer.serial == serial
                && peer.has_change(&delta, is_whole)
            {
                sessions.with_outbox(id, |outbox| {
                    peer.send(self.address, delta, is_whole, epoch, outbox)
                });
            }
        }
        if let Some(unfinished) = &unfinished {
            let ports =
                self.queue.ports() | PortSet::from_iter(unfinished.keys().map(|it| it.port));
            self.covers.finish_job(|source| unfinished.get(source) == Some(&true), ports);
            if let Some(checkpoint) = &mut self.checkpoint {
                let adding = unfinished.iter().filter(|(_, adds)| **adds);
                checkpoint.pass(job, epoch, adding.map(|(source, _)| *source));
            }
        }
        let verdicts = verdicts.into_iter().map(|(source, verdict, hull)| {
            hull.into_iter().for_each(|hull| self.covers.add(source, hull, false));
            (source, verdict)
        });
        JobResult { job, epoch, unfinished, verdicts: verdicts.collect() }
    }

    /// Changes the data plane, and ends the epoch.
    fn update(&mut self, filters: Vec<(Port, Delta)>, output: &mut Output) {
        let (channel, epoch) = (self.id, self.epoch);
        let room = |len: fn(&Delta) -> usize| {
            Vec::with_capacity(filters.iter().map(|(_, delta)| len(delta)).sum())
        };
        let (added, removed) = (room(|it| it.added.len()), room(|it| it.removed.len()));
        let mut update = Update { channel, epoch, added, removed };
        for (port, Delta { added, removed }) in filters {
            update.added.extend(added.into_iter().map(|member| (port, member)));
            update.removed.extend(removed.into_iter().map(|member| (port, member)));
        }
        let size = update.added.len() + update.removed.len();
        if size > 0 {
            self.installed.given = epoch;
            self.uninstalled.insert(epoch, size);
            output.updates.push(update);
        }
        self.epoch += 1;
    }

    pub fn set_installed(&mut self, epoch: u64) {
        self.installed.done = epoch;
        self.uninstalled.retain(|later, _| *later > epoch);
    }

    /// Installs and states covers for what is late, and takes back those that have served.
    fn update_covers(
        &mut self,
        now: Instant,
        active: PortSet,
        peers: &mut Peers,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        let (mut covers, mut next) = self.covers.review(now);
        covers.retain(|port, _| active.contains(*port));
        for (id, peer) in peers.iter_mut() {
            let others = active - peer.port;
            let late = match peer.due(now) {
                Some(due) if due <= now => self.covers.extent(others),
                due => {
                    next = next.into_iter().chain(due).min();
                    hull_on(&covers, others)
                }
            };
            if let Some(cover) = peer.cover(late) {
                sessions.with_outbox(id, |outbox| outbox.state(&self.address, cover.as_ref()));
            }
        }
        self.next_cover = next;
        if covers != self.covered {
            let mut deltas = BTreeMap::<Port, Delta>::new();
            let old = std::mem::replace(&mut self.covered, covers.clone());
            covers.into_iter().for_each(|(port, it)| deltas.entry(port).or_default().add(it));
            old.into_iter().for_each(|(port, it)| deltas.entry(port).or_default().remove(it));
            self.update(deltas.into_iter().collect(), output);
        }
    }

    /// Whether the data plane has exactly what is asked for.
    pub fn is_exact(&self) -> bool {
        self.queue.is_idle() && self.installed.has_reached(self.epoch)
    }

    /// Starts to track the additions so far.
    pub fn set_checkpoint(&mut self) {
        self.checkpoint = Some(Wait::Job(self.schedule()));
    }

    /// Whether those are all installed.
    pub fn has_reached_checkpoint(&self) -> bool {
        matches!(self.checkpoint, Some(Wait::Epoch(epoch)) if self.installed.has_reached(epoch))
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// As of the last job that has ended.
    pub fn sizes(&self) -> &Sizes {
        &self.queue.sizes
    }

    /// The ports whose filter has a cover.
    pub fn covered_ports(&self) -> PortSet {
        self.covered.keys().copied().collect()
    }

    /// The ports that want anything, on the tree or off it.
    pub fn interested_ports(&self) -> PortSet {
        self.sizes().ports | self.covered_ports()
    }

    /// The aggregator, for a job or a query to read.
    pub fn share(&self) -> Shared {
        self.queue.share()
    }

    /// Whether a job that compares so many boxes with the aggregator's would be quick.
    pub fn is_quick(&self, boxes: usize) -> bool {
        self.queue.is_quick(boxes)
    }
}
