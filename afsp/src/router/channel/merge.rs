//! Giving changes to the aggregator, and passing what comes out to the data plane and the peers.

use std::collections::BTreeMap;
use std::time::Instant;

use super::Channel;
use crate::Port;
use crate::delta::Delta;
use crate::link::Sessions;
use crate::router::admission::Verdict;
use crate::router::aggregator::{Input, Merged, OUTPUT, Plan, RequestPlan, Source};
use crate::router::budgets::Budgets;
use crate::router::cover::hull_on;
use crate::router::output::{Output, Update};

impl Channel {
    /// Changes a source. Its additions are covered if they are late and `to_be_covered`.
    pub(super) fn submit(&mut self, source: Source, delta: Delta, to_be_covered: bool) {
        if let Some(hull) = delta.hull() {
            self.covers.add(source, hull, to_be_covered);
        }
        if !delta.is_empty() {
            self.aggregation.submit(source, Input::Change(delta));
            self.changed = true;
        }
    }

    /// Starts a job if one is due, and the data plane has room for what comes out.
    pub(super) fn start_merge(&mut self, budgets: &Budgets, output: &mut Output) {
        if !self.aggregation.may_start() || self.uninstalled.values().sum::<usize>() > OUTPUT {
            return;
        }
        let requests = self.peers.iter().map(|(&id, peer)| {
            let (port, serial) = (peer.port, peer.serial);
            (id, RequestPlan { port, budget: budgets.request(port), serial })
        });
        let plan = Plan {
            active: self.tree.active,
            filter_budget: budgets.filter(),
            spare: budgets.spare(),
            requests: requests.collect(),
        };
        self.covers.start_job();
        output.jobs.push(self.aggregation.start(self.number, plan));
    }

    /// Takes in the end of that job. Gives the verdicts of its admissions.
    pub fn finish_merge(
        &mut self,
        mut merged: Merged,
        sessions: &mut Sessions,
        output: &mut Output,
    ) -> Vec<(Source, Verdict)> {
        let job = self.aggregation.finish(&mut merged);
        let Merged { verdicts, filters, requests, unfinished, .. } = merged;
        let (epoch, is_whole) = (self.epoch, unfinished.is_some());
        self.update(filters, output);
        for (id, serial, delta) in requests {
            if let Some(peer) = self.peers.get_mut(&id)
                && peer.serial == serial
                && peer.has_news(&delta, is_whole)
            {
                let address = self.config.address;
                sessions.tell(id, |outbox| peer.send(address, delta, is_whole, epoch, outbox));
            }
        }
        if let Some(unfinished) = unfinished {
            let ports =
                unfinished.keys().fold(self.aggregation.ports(), |all, it| all | it.port.bit());
            self.covers.finish_job(|source| unfinished.get(source) == Some(&true), ports);
            self.pass_marks(job, epoch, &unfinished);
            if self.tree.job.take_if(|first| *first <= job).is_some() {
                self.tree.since = epoch;
            }
            let has_own = unfinished.keys().any(|source| source.neighbour.is_none());
            self.merged = if has_own { self.merged } else { (job, epoch) };
        }
        let mut current = Vec::new();
        for (source, verdict, hull) in verdicts {
            hull.into_iter().for_each(|hull| self.covers.add(source, hull, false));
            let demand = source.neighbour.and_then(|id| self.demands.get(&id));
            current.extend(demand.filter(|it| it.first_job <= job).map(|_| (source, verdict)));
        }
        current
    }

    /// Changes the data plane, and ends the epoch.
    fn update(&mut self, filters: Vec<(Port, Delta)>, output: &mut Output) {
        let (channel, epoch) = (self.number, self.epoch);
        let mut update = Update { channel, epoch, added: Vec::new(), removed: Vec::new() };
        for (port, Delta { added, removed }) in filters {
            update.added.extend(added.into_iter().map(|member| (port, member)));
            update.removed.extend(removed.into_iter().map(|member| (port, member)));
        }
        let size = update.added.len() + update.removed.len();
        if size > 0 {
            self.data_plane.given = epoch;
            self.uninstalled.insert(epoch, size);
            output.updates.push(update);
        }
        self.epoch += 1;
    }

    pub fn installed(&mut self, epoch: u64) {
        self.data_plane.done = epoch;
        self.uninstalled.retain(|later, _| *later > epoch);
    }

    /// Whether the data plane has exactly what is asked for.
    pub(super) fn is_exact(&self) -> bool {
        self.aggregation.is_idle() && self.data_plane.has_reached(self.epoch)
    }

    /// Installs and states covers for what is late, and takes back those that have served.
    pub(super) fn review_covers(
        &mut self,
        now: Instant,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        let (active, (mut covers, mut next)) = (self.tree.active, self.covers.review(now));
        covers.retain(|port, _| active & port.bit() != 0);
        for (&id, peer) in &mut self.peers {
            let others = active & !peer.port.bit();
            let late = match peer.due(now) {
                Some(due) if due <= now => self.covers.extent(others),
                due => {
                    next = next.into_iter().chain(due).min();
                    hull_on(&covers, others)
                }
            };
            if let Some(cover) = peer.cover(late) {
                sessions.tell(id, |outbox| outbox.state(&self.config.address, cover.as_ref()));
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
}
