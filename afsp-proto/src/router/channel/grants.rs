//! Keeping each source's changes until the data plane has installed them, for `remember` and
//! for a distributor.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use super::peers::Progress;
use crate::router::aggregator::{Granted, Part};
use crate::router::{GrantChange, MemoryEvent};
use crate::session::{PeerId, Sessions};
use crate::{NodeId, PortSet};

#[derive(Default)]
pub struct Grants {
    /// What has been merged since the last [`Self::stamp`], with its requester.
    unstamped: Vec<(Option<(NodeId, SocketAddr)>, Granted)>,
    /// The epoch and the active ports of the last job since then that gave out all it had merged.
    finished: Option<(u64, PortSet)>,
    /// Changes of which some has yet to come out of the aggregator.
    unfinished: Vec<GrantChange>,
    uninstalled: VecDeque<(u64, PortSet, Vec<GrantChange>)>,
    /// Each requester with the number of its boxes, which outlast its session.
    requesters: BTreeMap<PeerId, ((NodeId, SocketAddr), usize)>,
    /// The active ports, as last reported.
    active: Option<PortSet>,
}

impl Grants {
    /// Takes in the end of a job. `finished` is its epoch, if all that was merged has come out.
    pub fn finish_job(
        &mut self,
        (active, all): (PortSet, Vec<Granted>),
        finished: Option<u64>,
        sessions: &Sessions,
    ) {
        for granted in all {
            let Some(id) =
                granted.source.neighbour.filter(|_| granted.source.part == Part::Request)
            else {
                self.unstamped.push((None, granted));
                continue;
            };
            let new = || sessions.get(id).map(|it| ((it.hop.node, it.hop.address), 0));
            if let Some((requester, before)) = self.requesters.remove(&id).or_else(new) {
                let boxes = (before + granted.added.len()).saturating_sub(granted.removed.len());
                self.requesters.extend((boxes > 0).then_some((id, (requester, boxes))));
                self.unstamped.push((Some(requester), granted));
            }
        }
        self.finished = finished.map(|epoch| (epoch, active));
    }

    /// Dates the changes of the jobs that have just ended.
    pub fn stamp(&mut self, since: Instant) {
        let date = |(neighbour, Granted { source, added, removed })| GrantChange {
            port: source.port,
            neighbour,
            since,
            added,
            removed,
        };
        self.unfinished.extend(self.unstamped.drain(..).map(date));
        if let Some((epoch, active)) = self.finished.take() {
            self.uninstalled.push_back((epoch, active, std::mem::take(&mut self.unfinished)));
        }
    }

    /// The changes that the data plane has, if there is any news.
    pub fn take(&mut self, installed: Progress) -> Option<MemoryEvent> {
        let due = self.uninstalled.iter().take_while(|(epoch, ..)| installed.has_reached(*epoch));
        let (count, active) = (due.clone().count(), due.last()?.1);
        let changes = Vec::from_iter(self.uninstalled.drain(..count).flat_map(|(.., all)| all));
        let before = self.active.replace(active);
        let is_news = !changes.is_empty() || before != Some(active);
        is_news.then_some(MemoryEvent::Granted { is_first: before.is_none(), active, changes })
    }
}
