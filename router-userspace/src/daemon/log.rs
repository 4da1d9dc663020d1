//! The log: its format, and a limit on how fast any one kind of line may come.

use std::collections::HashMap;
use std::io::{IsTerminal, stderr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

/// Each place in the code may log so many lines at once, and then one every [`GAP`].
const BURST: u32 = 200;
const GAP: Duration = Duration::from_millis(100);

static LEFT_OUT: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// A line for people
    Text,
    /// An object on each line
    Json,
}

pub fn start(format: Format, debug: bool) {
    let lines = fmt::layer().with_writer(stderr).with_target(false);
    let lines = match format {
        Format::Text => lines.with_ansi(stderr().is_terminal()).boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    let level = if debug { LevelFilter::DEBUG } else { LevelFilter::INFO };
    tracing_subscriber::registry().with(lines).with(level).with(Limit::default()).init();
}

/// Says how many lines have been left out since the last call.
pub fn own_up() {
    let lines = LEFT_OUT.swap(0, Ordering::Relaxed);
    if lines > 0 {
        tracing::warn!(event = "log-limit", lines, "some lines came too fast, and were left out");
    }
}

/// When each place in the code will have paid for the lines that it has logged.
#[derive(Default)]
struct Limit(Mutex<HashMap<Identifier, Instant>>);

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (now, mut debts) =
            (Instant::now(), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let paid = debts.entry(event.metadata().callsite()).or_insert(now);
        let is_allowed = *paid < now + GAP * BURST || *event.metadata().level() > Level::INFO;
        match is_allowed {
            true => *paid = now.max(*paid) + GAP,
            false => _ = LEFT_OUT.fetch_add(1, Ordering::Relaxed),
        }
        is_allowed
    }
}
