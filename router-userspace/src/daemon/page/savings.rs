//! What filtering has kept off each interface.
//!
//! The kernel does not count that. It follows from the other counters for as long as the tree stays
//! the same, so the sums are brought up to date before each change to it.

use std::collections::BTreeMap;
use std::time::Instant;

use afsp_proto::router::Mode;
use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::Result;
use router_common::counters::{Counter, Counters};
use serde::Serialize;

use crate::daemon::Daemon;

/// Arrivals that no filter has seen.
const REFUSED: [Counter; 5] = [
    Counter::TtlExpired,
    Counter::OffTree,
    Counter::OneWay,
    Counter::Malformed,
    Counter::LeaseExpired,
];
/// Copies that a filter passed, but that did not leave.
const UNSENT: [Counter; 2] = [Counter::TooBig, Counter::SendFailed];

pub struct Savings {
    since: Instant,
    ledgers: BTreeMap<(ChannelId, Port), Ledger>,
}

#[derive(Default)]
struct Ledger {
    last: Counters,
    sums: Sums,
    /// The mean size of what was last offered. A copy can fail after its arrival has been summed.
    size: f64,
}

/// IP bytes.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Sums {
    /// What would have left with no filter.
    pub offered: f64,
    /// What did not. Counters are not read at one instant, so it can be a little below 0.
    pub saved: f64,
    /// What left with a mark.
    pub marked: f64,
}

#[derive(Serialize)]
pub struct Saved {
    seconds: u64,
    pub(super) interfaces: BTreeMap<String, Sums>,
}

impl Savings {
    pub fn new() -> Self {
        Self { since: Instant::now(), ledgers: BTreeMap::new() }
    }
}

/// Losses are counted in packets, which are taken to be of the mean size.
fn refused_share(counters: &Counters, packets: f64) -> f64 {
    let lost: u64 = REFUSED.iter().map(|&loss| counters.get(loss)).sum();
    (lost as f64 / packets.max(1.0)).min(1.0)
}

/// The packets and bytes that have arrived on a port and could be forwarded.
fn forwardable(new: &Counters) -> [f64; 2] {
    let all = [Counter::Received, Counter::ReceivedBytes].map(|it| new.get(it) as f64);
    all.map(|amount| amount * (1.0 - refused_share(new, all[0])))
}

impl Daemon {
    /// Call it before a channel's ports change to `next`.
    pub(in crate::daemon) fn close_savings(&mut self, channel: ChannelId, next: PortSet) {
        if self.dataplane.channel(channel).active.ports() != next {
            // The page gets the same error, and forwarding must go on.
            let _ = self.settle(channel);
        }
    }

    fn settle(&mut self, channel: ChannelId) -> Result<()> {
        let Some(Savings { ledgers, .. }) = &mut self.savings else { return Ok(()) };
        let active = self.dataplane.channel(channel).active.ports();
        let mut changes = Vec::new();
        for (port, _) in self.interfaces.names() {
            let now = self.dataplane.counters.get(channel, port)?;
            let last =
                std::mem::replace(&mut ledgers.entry((channel, port)).or_default().last, now);
            let change = std::array::from_fn(|n| now.0[n].saturating_sub(last.0[n]));
            changes.push((port, Counters(change)));
        }
        let arrived = Vec::from_iter(changes.iter().map(|(port, new)| (*port, forwardable(new))));
        for (port, new) in &changes {
            let [sent, filtered, marked] =
                [Counter::SentBytes, Counter::FilteredBytes, Counter::MarkedBytes]
                    .map(|counter| new.get(counter) as f64);
            let others = || arrived.iter().filter(|(other, _)| other != port);
            let [packets, bytes] = [0, 1].map(|n| others().map(|(_, it)| it[n]).sum::<f64>());
            let Ledger { sums, size, .. } = ledgers.entry((channel, *port)).or_default();
            if packets > 0.0 {
                *size = bytes / packets;
            }
            let unsent: u64 = UNSENT.iter().map(|&loss| new.get(loss)).sum();
            let offered = match self.plan.mode {
                Mode::Router if active.contains(*port) => bytes - *size * unsent as f64,
                Mode::Router => sent,
                _ => sent + filtered,
            };
            sums.offered += offered;
            sums.saved += offered - sent;
            sums.marked += marked;
        }
        Ok(())
    }

    pub(super) fn saved(&mut self, channel: ChannelId) -> Result<Saved> {
        // A router that serves no page keeps them once another has asked for its figures.
        self.savings.get_or_insert_with(Savings::new);
        self.settle(channel)?;
        let Savings { since, ledgers } = self.savings.get_or_insert_with(Savings::new);
        let sums =
            |(port, name): (Port, &str)| Some((name.into(), ledgers.get(&(channel, port))?.sums));
        Ok(Saved {
            seconds: since.elapsed().as_secs(),
            interfaces: self.interfaces.names().filter_map(sums).collect(),
        })
    }
}
