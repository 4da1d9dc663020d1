//! Merging what is granted on a channel into each port's filter and each peer's request.
//!
//! All of this runs in jobs. A large change is merged in slices, beside the changes of others, and
//! comes out in slices.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use interest::Hyperbox;

use super::admission::{Admission, Verdict};
use super::config::ChannelConfig;
use super::table::{Coverage, Table};
use super::union::{Size, Union};
use crate::delta::{BoxSet, Delta};
use crate::session::PeerId;
use crate::{Port, PortSet};

/// The most boxes of one source that a job merges.
const SLICE: usize = 4096;
/// The most boxes that come out of a job.
pub const OUTPUT: usize = 16_384;

/// One set of boxes that is wanted on a port.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Source {
    /// With none, it is the router's own.
    pub neighbour: Option<PeerId>,
    pub port: Port,
    pub part: Part,
}

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Part {
    Request,
    Standing,
    Cover,
}

/// A change to a source.
pub enum Input {
    Change(Delta),
    Admit(Box<Admission>),
    /// Its end. `stated` has changed by `unchecked` since it was last admitted.
    Withdraw {
        stated: BoxSet,
        unchecked: Delta,
    },
}

/// The filters and requests that there are to be.
pub struct Plan {
    pub active: PortSet,
    pub filter_budget: Option<NonZeroUsize>,
    /// The boxes by which the filters may grow before the budgets must be reviewed.
    pub spare: usize,
    pub requests: BTreeMap<PeerId, RequestPlan>,
    /// Whether to fill [`Merged::granted`].
    pub lists_grants: bool,
}

#[derive(Clone, Copy)]
pub struct RequestPlan {
    pub port: Port,
    pub budget: Option<NonZeroUsize>,
    /// It changes when the peer needs the whole request again.
    pub serial: u64,
}

#[derive(Default)]
pub struct Sizes {
    pub table: usize,
    /// The ports that want anything, on the tree or off it.
    pub ports: PortSet,
    pub filters: BTreeMap<Port, Size>,
    pub largest_request: usize,
    /// Whether the next job has long work to do, whatever its inputs.
    pub is_busy: bool,
}

/// What a job has done.
#[derive(Default)]
pub struct Merged {
    /// Each with a box around what it has added.
    pub verdicts: Vec<(Source, Verdict, Option<Hyperbox>)>,
    pub filters: Vec<(Port, Delta)>,
    /// For every peer, with the serial of its plan.
    pub requests: Vec<(PeerId, u64, Delta)>,
    pub sizes: Sizes,
    /// Once all that has been merged has come out: the sources that have more to merge, each with
    /// whether that includes additions.
    pub unfinished: Option<BTreeMap<Source, bool>>,
    /// The active ports, and the changes that have been merged, apart from covers.
    pub granted: (PortSet, Vec<Granted>),
}

/// A change to one source.
pub struct Granted {
    pub source: Source,
    pub added: Vec<Hyperbox>,
    pub removed: Vec<Hyperbox>,
}

pub struct Aggregator {
    pub config: Arc<ChannelConfig>,
    /// What every port wants, so that a change of the tree changes only the unions.
    pub table: Table,
    pub filters: BTreeMap<Port, Union>,
    pub requests: BTreeMap<PeerId, (u64, Union)>,
    backlog: BTreeMap<Source, Delta>,
    /// The grants that are not just what was stated.
    altered: BTreeMap<Source, Arc<BoxSet>>,
    /// Whether something that has been merged has yet to come out.
    is_draining: bool,
}

impl Aggregator {
    pub fn new(config: Arc<ChannelConfig>) -> Self {
        let (table, filters, requests, backlog, altered) = Default::default();
        Self { config, table, filters, requests, backlog, altered, is_draining: false }
    }

    pub fn run(&mut self, inputs: Vec<(Source, Input)>, plan: &Plan) -> Merged {
        let mut merged = Merged { granted: (plan.active, Vec::new()), ..Merged::default() };
        for (source, input) in inputs {
            self.accept(source, input, &mut merged);
        }
        let before = self.filter_boxes(plan);
        self.follow(plan);
        let was_draining = std::mem::replace(&mut self.is_draining, true);
        if !was_draining {
            self.merge(plan, &mut merged);
        }
        if was_draining || self.filter_boxes(plan) <= before.saturating_add(plan.spare) {
            self.drain(plan, &mut merged);
        }
        let adding = self.backlog.iter().map(|(&source, delta)| (source, !delta.added.is_empty()));
        let unfinished = (!self.is_draining).then(|| adding.collect());
        Merged { sizes: self.sizes(), unfinished, ..merged }
    }

    fn accept(&mut self, source: Source, input: Input, merged: &mut Merged) {
        let backlog = self.backlog.entry(source).or_default();
        match input {
            Input::Change(delta) => backlog.extend(delta),
            Input::Withdraw { stated, unchecked } => {
                merged.verdicts.retain(|(other, ..)| *other != source);
                let altered = self.altered.remove(&source).map(Arc::unwrap_or_clone);
                backlog.extend(Delta::removing(altered.unwrap_or_else(|| unchecked.undo(stated))));
            }
            Input::Admit(admission) => {
                let (verdict, delta) = admission.decide(self.altered.remove(&source));
                self.altered.extend(verdict.altered.clone().map(|altered| (source, altered)));
                merged.verdicts.push((source, verdict, delta.hull()));
                backlog.extend(delta);
            }
        }
    }

    fn filter_boxes(&self, plan: &Plan) -> usize {
        let budget = plan.filter_budget.map_or(usize::MAX, NonZeroUsize::get);
        self.filters.values().map(|filter| filter.asked().min(budget)).sum()
    }

    fn unions(&self) -> impl Iterator<Item = &Union> {
        self.filters.values().chain(self.requests.values().map(|(_, request)| request))
    }

    fn follow(&mut self, plan: &Plan) {
        plan.active.iter().for_each(|port| _ = self.filters.entry(port).or_default());
        for (port, filter) in &mut self.filters {
            filter.set_ports(plan.active & *port, &self.table);
        }
        self.requests.retain(|id, _| plan.requests.contains_key(id));
        for (&id, &RequestPlan { port, serial, .. }) in &plan.requests {
            let (known, request) = self.requests.entry(id).or_default();
            if std::mem::replace(known, serial) != serial {
                request.restart(&self.table);
            }
            request.set_ports(plan.active - port, &self.table);
        }
    }

    fn merge(&mut self, plan: &Plan, merged: &mut Merged) {
        // A simplifier is far quicker with one large change than with its slices.
        let limit = if self.unions().any(Union::has_simplifier) { usize::MAX } else { SLICE };
        for (&source, backlog) in &mut self.backlog {
            let port = source.port;
            let requests = self.requests.values_mut().map(|(_, request)| request);
            let unions = self.filters.get_mut(&port).into_iter().chain(requests);
            let mut unions = Vec::from_iter(unions.filter(|union| union.has_port(port)));
            let delta = backlog.take(limit);
            unions.iter_mut().for_each(|union| union.make_room(&delta));
            self.table.change(port, &delta, |member, before: Coverage, after| {
                unions.iter_mut().for_each(|union| union.observe(member, before, after));
            });
            if plan.lists_grants && source.part != Part::Cover && !delta.is_empty() {
                let [added, removed] = [delta.added, delta.removed].map(Vec::from_iter);
                merged.granted.1.push(Granted { source, added, removed });
            }
        }
        self.backlog.retain(|_, backlog| !backlog.is_empty());
    }

    fn drain(&mut self, plan: &Plan, merged: &mut Merged) {
        let Self { config, table, filters, requests, .. } = self;
        filters.values_mut().for_each(|filter| filter.fit(plan.filter_budget, table, config));
        for (id, (_, request)) in &mut *requests {
            request.fit(plan.requests[id].budget, table, config);
        }
        let limit = OUTPUT / self.unions().filter(|union| union.backlog() > 0).count().max(1);
        self.filters.retain(|&port, filter| {
            merged.filters.push((port, filter.take(limit)));
            plan.active.contains(port) || filter.backlog() > 0
        });
        let requests = self.requests.iter_mut();
        merged.requests.extend(requests.map(|(&id, (serial, it))| (id, *serial, it.take(limit))));
        let is_draining = self.unions().any(|union| union.backlog() > 0);
        self.is_draining = is_draining;
    }

    fn sizes(&self) -> Sizes {
        Sizes {
            table: self.table.len(),
            ports: self.table.ports(),
            filters: self.filters.iter().map(|(&port, filter)| (port, filter.size())).collect(),
            largest_request: self.requests.values().map(|(_, it)| it.asked()).max().unwrap_or(0),
            is_busy: self.is_draining
                || !self.backlog.is_empty()
                || self.unions().any(Union::has_simplifier),
        }
    }
}
