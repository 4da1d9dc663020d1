//! Counting the messages that were dropped, and logging them without flooding the log.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use afsp_proto::Rejection;

use crate::control::{Rejected, RejectedOn};

const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// For this long after a message over IPv4, one over IPv6 is taken to be from the same sender.
const SAME_SENDER: Duration = Duration::from_secs(5);

/// By reason and interface, so that unauthenticated senders cannot make it grow.
#[derive(Default)]
pub struct Rejections(BTreeMap<Rejection, BTreeMap<String, Tally>>);

struct Tally {
    count: u64,
    last_from: SocketAddr,
    /// When `last_from` was heard.
    last_at: Instant,
    next_log: Instant,
}

impl Rejections {
    pub fn note(&mut self, now: Instant, rejection: Rejection, interface: &str, from: SocketAddr) {
        let first = Tally { count: 0, last_from: from, last_at: now, next_log: now };
        let tally = self.0.entry(rejection).or_default().entry(interface.into()).or_insert(first);
        tally.count += 1;
        // Operators know their hosts by IPv4 address, and seldom by the link-local one.
        if from.is_ipv4() || tally.last_from.is_ipv6() || now > tally.last_at + SAME_SENDER {
            (tally.last_from, tally.last_at) = (from, now);
        }
        // Duplicates are routine: a goodbye is sent three times.
        if tally.next_log <= now && rejection != Rejection::Replayed {
            let (from, count) = (tally.last_from, tally.count);
            tracing::warn!(event = "rejected", %from, interface, "dropped a message from {from}: {rejection} ({count} so far on {interface})");
            tally.next_log = now + LOG_INTERVAL;
        }
    }

    pub fn report(&self) -> Vec<Rejected> {
        let on = |(interface, tally): (&String, &Tally)| RejectedOn {
            interface: interface.clone(),
            count: tally.count,
            last_from: tally.last_from,
        };
        let describe = |(rejection, tallies): (&Rejection, &BTreeMap<String, Tally>)| {
            Some(Rejected {
                reason: serde_json::json!(rejection).as_str().unwrap_or_default().into(),
                meaning: rejection.to_string(),
                count: tallies.values().map(|it| it.count).sum(),
                last_from: tallies.values().max_by_key(|it| it.last_at)?.last_from,
                interfaces: tallies.iter().map(on).collect(),
            })
        };
        self.0.iter().filter_map(describe).collect()
    }
}
