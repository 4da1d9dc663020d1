//! The log: its format, a rate limit for each call site, and a writer thread, so that a stalled
//! reader blocks nothing else.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

/// Each call site may log this many lines at once, and then one every [`INTERVAL`].
const BURST: u32 = 200;
const INTERVAL: Duration = Duration::from_millis(100);

/// Lines that may wait to be written.
const QUEUE: usize = 4096;
/// How long the end of the process waits for them.
const FLUSH: Duration = Duration::from_millis(200);

static SUPPRESSED: AtomicU64 = AtomicU64::new(0);
/// Whether the queue is full, in which case a report of suppressed lines would be lost too.
static IS_STALLED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// A line for people
    Text,
    /// An object on each line
    Json,
}

/// Each write is one line. An empty one ends the thread.
struct Queue(SyncSender<Vec<u8>>);

impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(line.into()).is_err() {
            SUPPRESSED.fetch_add(1, Ordering::Relaxed);
            IS_STALLED.store(true, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Dropping it gives the last lines a moment to be written.
pub struct Log(Arc<Queue>, Receiver<()>);

impl Drop for Log {
    fn drop(&mut self) {
        let _ = self.0.0.try_send(Vec::new());
        let _ = self.1.recv_timeout(FLUSH);
    }
}

pub fn start(format: Format, debug: bool) -> io::Result<Log> {
    let ((queue, waiting), (end, ended)) = (mpsc::sync_channel::<Vec<u8>>(QUEUE), mpsc::channel());
    thread::Builder::new().name("log".into()).spawn(move || {
        for line in waiting.iter().take_while(|line| !line.is_empty()) {
            let _ = stderr().write_all(&line);
            IS_STALLED.store(false, Ordering::Relaxed);
        }
        drop(end);
    })?;
    let queue = Arc::new(Queue(queue));
    let lines = fmt::layer().with_writer(queue.clone()).with_target(false);
    let lines = match format {
        Format::Text => lines.with_ansi(stderr().is_terminal()).boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    let level = if debug { LevelFilter::DEBUG } else { LevelFilter::INFO };
    tracing_subscriber::registry().with(lines).with(level).with(RateLimit::default()).init();
    Ok(Log(queue, ended))
}

/// Logs how many lines have been suppressed since the last call.
pub fn report_suppressed() {
    if !IS_STALLED.load(Ordering::Relaxed)
        && let lines @ 1.. = SUPPRESSED.swap(0, Ordering::Relaxed)
    {
        tracing::warn!(
            event = "log-limit",
            lines,
            "some log lines were suppressed by the rate limit or a full queue"
        );
    }
}

/// A token bucket for each call site, held as the time at which it is full again.
#[derive(Default)]
struct RateLimit(Mutex<HashMap<Identifier, Instant>>);

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (now, mut buckets) =
            (Instant::now(), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let full_at = buckets.entry(event.metadata().callsite()).or_insert(now);
        let is_allowed =
            *full_at < now + INTERVAL * BURST || *event.metadata().level() > Level::INFO;
        match is_allowed {
            true => *full_at = now.max(*full_at) + INTERVAL,
            false => _ = SUPPRESSED.fetch_add(1, Ordering::Relaxed),
        }
        is_allowed
    }
}
