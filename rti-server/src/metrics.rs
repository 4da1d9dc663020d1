//! Counters, and their page for Prometheus.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use afsp::Counters;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::serve::accept;
use crate::server::Server;

/// Requests are answered one at a time, so this is what a silent client costs the others.
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_REQUEST: u64 = 8192;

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

fn page(server: &Server) -> String {
    let Metrics { started, expired, resumes, calls, callbacks, protocol_errors, refused } =
        &server.metrics;
    let mut page =
        format!("# TYPE afsp_rti_sessions gauge\nafsp_rti_sessions {}\n", server.sessions());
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
        page += &format!("# TYPE afsp_rti_{name}_total counter\nafsp_rti_{name}_total {count}\n");
    }
    page
}

/// Answers every request with the page.
pub async fn serve(listener: TcpListener, server: Arc<Server>) {
    loop {
        let (stream, _) = accept(&listener).await;
        // A failure is the client's to report.
        let _ = timeout(PATIENCE, answer(stream, &server)).await;
    }
}

async fn answer(mut stream: TcpStream, server: &Server) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    while lines.next_line().await?.is_some_and(|line| !line.is_empty()) {}
    let page = page(server);
    let response = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{page}",
        page.len()
    );
    stream.write_all(response.as_bytes()).await
}
