//! Counters, and their page for Prometheus.

use std::sync::atomic::{AtomicU64, Ordering};

use afsp::Counters;
use cli::metrics::metric;

use crate::server::Server;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Gives the new count.
    pub fn add(&self, more: u64) -> u64 {
        self.0.fetch_add(more, Ordering::Relaxed) + more
    }
}

#[derive(Default)]
pub struct Metrics {
    pub started: Counter,
    pub expired: Counter,
    pub resumes: Counter,
    pub calls: Counter,
    pub callbacks: Counter,
    pub protocol_errors: Counter,
    pub refused: Counter,
}

/// Sums of the members' counters of [`Self::NAMES`].
#[derive(Clone, Copy, Default)]
pub struct Losses([u64; 7]);

impl Losses {
    const NAMES: [&str; 7] =
        ["lost", "missed", "overrun", "unsent", "unreadable", "cut_off", "senders_lost"];

    pub fn plus(self, counters: Counters) -> Self {
        let Counters { lost, missed, overrun, unsent, unreadable, cut_off, senders_lost, .. } =
            counters;
        let more = [lost, missed, overrun, unsent, unreadable, cut_off, senders_lost];
        Self(std::array::from_fn(|index| self.0[index] + more[index]))
    }
}

pub fn page(server: &Server) -> String {
    let Metrics { started, expired, resumes, calls, callbacks, protocol_errors, refused } =
        &server.metrics;
    let mut page = metric("afsp_rti_sessions", server.sessions());
    let own = [
        ("sessions_started", started),
        ("sessions_expired", expired),
        ("resumes", resumes),
        ("calls", calls),
        ("callbacks", callbacks),
        ("protocol_errors", protocol_errors),
        ("connections_refused", refused),
    ];
    let own = own.map(|(name, counter)| (name.to_owned(), counter.0.load(Ordering::Relaxed)));
    let losses =
        Losses::NAMES.map(|name| format!("member_{name}")).into_iter().zip(server.losses().0);
    for (name, count) in own.into_iter().chain(losses) {
        page += &metric(&format!("afsp_rti_{name}_total"), count);
    }
    page
}
