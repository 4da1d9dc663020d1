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
    pub up: bool,
    /// As in the config. It has one of the two.
    pub connect: Option<String>,
    pub listen: Option<SocketAddr>,
    /// The name of the router at the other end.
    pub site: Option<String>,
    /// Where that is, while there is a connection.
    pub address: Option<SocketAddr>,
    /// `quic` or `tls`.
    pub transport: Option<String>,
    /// Why it is down.
    pub problem: Option<String>,
    pub rtt_ms: Option<f64>,
    /// What `rate` and congestion control now allow.
    pub limit_bits_per_second: Option<u64>,
    /// The best-effort datagrams that wait.
    pub queued: usize,
    /// On the first site of a link that listens.
    pub refused: Option<Refused>,
    pub counters: BTreeMap<String, u64>,
}

/// The connections that a listener has not taken.
#[derive(Clone, Deserialize, Serialize)]
pub struct Refused {
    pub count: u64,
    pub last_from: SocketAddr,
    pub last_reason: String,
}

impl Link {
    pub fn count(&self, counter: Counter) -> u64 {
        self.counters.get(counter.name()).copied().unwrap_or(0)
    }

    /// Subtracts the counts of `before`.
    pub fn subtract(&mut self, before: &Self) {
        for (count, old) in self.counters.values_mut().zip(before.counters.values()) {
            *count = count.saturating_sub(*old);
        }
        let old = before.refused.as_ref().map_or(0, |it| it.count);
        self.refused = self.refused.take().filter(|it| it.count > old);
        self.refused.iter_mut().for_each(|refused| refused.count -= old);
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
