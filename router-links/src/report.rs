//! The state of each link, for `status`, the metrics and `doctor`.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use link::Counter;
use serde::{Deserialize, Serialize};

/// One site of a link, or a link that has none yet.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Link {
    /// Its name as an interface.
    pub name: String,
    /// Whether datagrams cross it.
    pub up: bool,
    /// As in the config. A link to another machine has one of the two.
    pub connect: Option<String>,
    /// The same.
    pub listen: Option<SocketAddr>,
    /// The name of the router at the other end.
    pub site: Option<String>,
    /// Where that is, while there is a connection.
    pub address: Option<SocketAddr>,
    /// `quic`, `tls` or `in-process`.
    pub transport: Option<String>,
    /// Why it is down.
    pub problem: Option<String>,
    /// The smoothed round-trip time.
    pub rtt_ms: Option<f64>,
    /// What `rate` and congestion control now allow.
    pub limit_bits_per_second: Option<u64>,
    /// The best-effort datagrams that wait.
    pub queued: usize,
    /// On the first site of a link that listens.
    pub refused: Option<Refused>,
    /// By [`Counter::name`].
    pub counters: BTreeMap<String, u64>,
}

/// The connections that a listener has not taken.
#[derive(Clone, Deserialize, Serialize)]
pub struct Refused {
    /// How many.
    pub count: u64,
    /// Where the last came from.
    pub last_from: SocketAddr,
    /// Why it was refused.
    pub last_reason: String,
}

impl Refused {
    /// One more after `last`, and whether its source or its reason is new.
    pub fn after(last: Option<Self>, from: SocketAddr, reason: String) -> (Self, bool) {
        let is_same = |it: &Self| (it.last_from.ip(), &it.last_reason) == (from.ip(), &reason);
        let is_new = !last.as_ref().is_some_and(is_same);
        let count = last.map_or(0, |last| last.count) + 1;
        (Self { count, last_from: from, last_reason: reason }, is_new)
    }

    /// Those that have come after `before`, if any have.
    pub fn since(self, before: Option<&Self>) -> Option<Self> {
        let count = self.count.saturating_sub(before.map_or(0, |before| before.count));
        (count > 0).then_some(Self { count, ..self })
    }
}

impl Link {
    /// The value of a counter.
    pub fn count(&self, counter: Counter) -> u64 {
        self.counters.get(counter.name()).copied().unwrap_or(0)
    }

    /// Subtracts the counts of `before`.
    pub fn subtract(&mut self, before: &Self) {
        for (count, old) in self.counters.values_mut().zip(before.counters.values()) {
            *count = count.saturating_sub(*old);
        }
        self.refused = self.refused.take().and_then(|it| it.since(before.refused.as_ref()));
    }

    /// Where it leads, or why it is down.
    pub fn summary(&self) -> String {
        match (&self.site, &self.problem) {
            (Some(site), None) => format!("a link to {site}"),
            (Some(site), Some(problem)) => format!("a link to {site}, but {problem}"),
            (None, problem) => format!("a link, but {}", problem.as_deref().unwrap_or_default()),
        }
    }
}
