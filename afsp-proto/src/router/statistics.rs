//! Adding up members' delivery statistics, into counters that never go down.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::{Router, report};
use crate::NodeId;
use crate::host::Statistics;
use crate::session::PeerId;
use crate::wire::facts::Totals;

/// The totals of members that have gone are kept until so many have been added since last time.
const KEPT: usize = 16_384;

/// A channel, and the name of an interface. Unlike their numbers, these outlast a reload.
type Place = (SocketAddr, String);

#[derive(Default)]
pub struct MemberCounters {
    sums: BTreeMap<Place, Statistics>,
    /// What the sums have of each member. A new session states its totals again.
    counted: BTreeMap<(NodeId, Place), Totals>,
    /// How many of those were left when the members that had gone were last forgotten.
    survivors: usize,
}

impl Router {
    /// Goes on with the members' counters of the `last` run.
    pub fn take_statistics(&mut self, last: &mut Self) {
        self.members = std::mem::take(&mut last.members);
    }

    /// Adds what is new in the totals that a host has stated for a channel.
    pub(super) fn process_totals(&mut self, id: PeerId, address: SocketAddr) -> Option<()> {
        let session = self.endpoint.sessions.get(id)?;
        let policies = &self.channels[self.numbers.get(&address)?.0].subscriptions.policies;
        policies.get(&session.key).filter(|policy| policy.allowed)?;
        let Totals { series, statistics } = session.inbox.get(&address)?;

        let MemberCounters { sums, counted, survivors } = &mut self.members;
        let place = (address, self.ports[usize::from(session.port.0)].name.clone());
        let member = (session.hop.node, place.clone());
        let old = counted.get(&member).filter(|old| old.series == series);
        let old = old.map(|old| old.statistics).unwrap_or_default();
        let sum = sums.entry(place).or_default();
        *sum = sum.combine(statistics.combine(old, u64::saturating_sub), u64::saturating_add);
        counted.insert(member, Totals { series, statistics: statistics.combine(old, u64::max) });

        if counted.len() > *survivors + KEPT {
            let present = BTreeSet::from_iter(self.endpoint.sessions.up().map(|it| it.hop.node));
            counted.retain(|(node, _), _| present.contains(node));
            *survivors = counted.len();
        }
        Some(())
    }

    /// The counters of the present channels and interfaces, unless all are 0.
    pub(super) fn member_reports(&self) -> Vec<report::Members> {
        let sums = self.members.sums.iter().filter(|(_, sum)| **sum != Statistics::default());
        let describe = |((address, interface), &statistics): (&Place, _)| {
            self.ports.iter().find(|port| port.name == *interface)?;
            let channel = self.channels[self.numbers.get(address)?.0].config.name.clone();
            Some(report::Members { channel, interface: interface.clone(), statistics })
        };
        sums.filter_map(describe).collect()
    }
}
