//! Packets that were sent, and then dropped by the interface's queueing discipline. The programs
//! have counted them as sent by then.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use tracing::warn;

use super::Facts;
use crate::control::Queue;
use crate::netlink;

const LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Queues {
    /// The kernel's last counts, by interface index. What it dropped before afspd ran is left out.
    last: Option<BTreeMap<u32, u32>>,
    dropped: BTreeMap<String, u64>,
}

impl Queues {
    pub(super) fn read(&mut self, facts: &Facts) -> Result<Vec<Queue>> {
        let now = netlink::queue_drops()?;
        let last = self.last.replace(now.clone()).unwrap_or_else(|| now.clone());
        let queue = |name: &String| {
            let link = facts.links.iter().find(|link| link.is_named(name))?;
            let [last, now] = [&last, &now].map(|it| it.get(&link.index).copied().unwrap_or(0));
            let dropped = self.dropped.entry(name.clone()).or_default();
            // A new discipline counts from 0.
            *dropped += u64::from(now.checked_sub(last).unwrap_or(now));
            Some(Queue { interface: name.clone(), qdisc: link.qdisc.clone(), dropped: *dropped })
        };
        Ok(facts.settings.ports.iter().map(|port| &port.name).filter_map(queue).collect())
    }
}

/// For each interface, the count in its last line, and when the next may come.
#[derive(Default)]
pub struct Log(BTreeMap<String, (u64, Instant)>);

impl Log {
    pub fn write(&mut self, queues: &[Queue], now: Instant) {
        for Queue { interface, qdisc, dropped } in queues {
            let (logged, next) = self.0.entry(interface.clone()).or_insert((0, now));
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
