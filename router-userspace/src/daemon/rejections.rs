//! Counting the messages that were dropped, and logging them without flooding the log.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use afsp_proto::Rejection;

use crate::control::Rejected;

const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Keyed by reason alone, so that unauthenticated senders cannot make it grow.
#[derive(Default)]
pub struct Rejections(BTreeMap<Rejection, Tally>);

struct Tally {
    count: u64,
    last_from: SocketAddr,
    next_log: Instant,
}

impl Rejections {
    pub fn note(&mut self, now: Instant, rejection: Rejection, from: SocketAddr) {
        let tally =
            self.0.entry(rejection).or_insert(Tally { count: 0, last_from: from, next_log: now });
        (tally.count, tally.last_from) = (tally.count + 1, from);
        // Duplicates are routine: a goodbye is sent three times.
        if tally.next_log <= now && rejection != Rejection::Replayed {
            tracing::warn!(event = "rejected", %from, "dropped a message from {from}: {rejection} ({} so far)", tally.count);
            tally.next_log = now + LOG_INTERVAL;
        }
    }

    pub fn report(&self) -> Vec<Rejected> {
        let describe = |(rejection, tally): (&Rejection, &Tally)| Rejected {
            reason: serde_json::json!(rejection).as_str().unwrap_or_default().into(),
            meaning: rejection.to_string(),
            count: tally.count,
            last_from: tally.last_from,
        };
        self.0.iter().map(describe).collect()
    }
}
