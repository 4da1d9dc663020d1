//! Packets that were sent, and then dropped by the interface's queueing discipline. The programs
//! have counted them as sent by then.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_common::counters::Counter;
use tracing::warn;

use super::Facts;
use crate::control::{Counters, Queue};
use crate::netlink;

const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A channel's part in a queue's counts. The kernel does not tell whose packets it has dropped, so
/// each channel is taken to lose the same share as all traffic.
#[derive(Clone, Copy, Default)]
pub struct QueueLoss {
    /// Its packets that were counted as sent.
    pub given: u64,
    pub dropped: f64,
    /// Its counters `sent` and `drop_send_failed` at the last check.
    last: [u64; 2],
}

/// By channel and interface.
pub type QueueLosses = BTreeMap<(String, String), QueueLoss>;

#[derive(Default)]
pub struct Queues {
    /// The kernel's last counts, by interface index. What it dropped before afspd ran is left out.
    last: Option<BTreeMap<u32, [u32; 2]>>,
    dropped: BTreeMap<String, u64>,
    pub losses: QueueLosses,
}

impl Queues {
    /// The drops are set against the programs' counters, so they start from 0 with those.
    pub fn restart(&mut self) {
        self.dropped.clear();
    }

    pub(super) fn read(&mut self, facts: &Facts) -> Result<Vec<Queue>> {
        let now = netlink::queue_counts()?;
        let last = self.last.replace(now.clone()).unwrap_or_else(|| now.clone());
        let queue = |name: &String| {
            let link = facts.links.iter().find(|link| link.is_named(name))?;
            let [last, now] = [&last, &now].map(|it| *it.get(&link.index).unwrap_or(&[0; 2]));
            let counts = [0, 1].map(|n| rise(last[n].into(), now[n].into()));
            let used = |row: &&Counters| row.interface == *name && row.get(Counter::Sent) > 0;
            for row in facts.counters.iter().filter(used) {
                self.losses
                    .entry((row.channel.clone(), name.clone()))
                    .or_default()
                    .add(row, counts);
            }
            let dropped = self.dropped.entry(name.clone()).or_default();
            *dropped += counts[1];
            Some(Queue { interface: name.clone(), qdisc: link.qdisc.clone(), dropped: *dropped })
        };
        Ok(facts.settings.ports.iter().map(|port| &port.name).filter_map(queue).collect())
    }
}

/// A new discipline counts from 0, and so do the programs after a reload.
fn rise(last: u64, now: u64) -> u64 {
    now.checked_sub(last).unwrap_or(now)
}

impl QueueLoss {
    fn add(&mut self, row: &Counters, [passed, dropped]: [u64; 2]) {
        let now = [Counter::Sent, Counter::SendFailed].map(|counter| row.get(counter));
        let [sent, failed] = [0, 1].map(|n| rise(self.last[n], now[n]));
        let share = ((sent + failed) as f64 / (passed + dropped).max(1) as f64).min(1.0);
        // The programs learn of some drops, and have counted those.
        self.dropped += (dropped as f64 * share - failed as f64).max(0.0);
        (self.given, self.last) = (self.given + sent, now);
    }
}

/// For each interface, the count in its last line, and when the next may come.
#[derive(Default)]
pub struct Log(BTreeMap<String, (u64, Instant)>);

impl Log {
    pub fn write(&mut self, queues: &[Queue], now: Instant) {
        for Queue { interface, qdisc, dropped } in queues {
            let (logged, next) = self.0.entry(interface.clone()).or_insert((0, now));
            *logged = (*logged).min(*dropped);
            if dropped > logged && *next <= now {
                let (count, remedy) = (dropped - *logged, Queue::REMEDY);
                warn!(
                    event = "queue-drops",
                    interface,
                    "{interface}: its `{qdisc}` queue has dropped {count} packets. Remedy: {remedy}"
                );
                (*logged, *next) = (*dropped, now + LOG_INTERVAL);
            }
        }
    }
}
