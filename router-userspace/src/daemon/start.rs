//! A daemon's start and end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp_proto::{NodeId, limits};
use anyhow::Result;
use tracing::{info, warn};

use super::http::Servers;
use super::prepared::Draft;
use super::succession::Predecessor;
use super::{Arguments, Daemon, Ending, Home, allocator, events, log, server};
use crate::dataplane::{self, Estate, Pins, Programs};
use crate::run_dir::RunDir;

/// Runs the daemon until it is told to stop.
pub async fn run(arguments: Arguments) -> Result<()> {
    allocator::tune();
    let _log = log::start(arguments.log_format, arguments.debug)?;
    let config = arguments.read_config()?;
    let run_dir = RunDir::claim(&config.run_dir)?;
    let (door, mut events) = events::watch()?;
    let servers = Servers::default().bind(&config)?;

    // The last daemon's lease is running out, so this comes before anything that takes time.
    let memory = run_dir.recall();
    let estate =
        memory.as_ref().and(Pins::find(&run_dir.path)).and_then(|it| Estate::find(&it).ok());
    let estate = estate.filter(Estate::is_leased);
    let (draft, programs) = Draft::new(config, &arguments)?;
    let estate = estate.filter(Estate::is_leased);
    estate.iter().for_each(|estate| estate.lease(dataplane::now() + limits::LEASE));

    let pins = Pins::open(&run_dir.path).inspect_err(|error| {
        warn!(event = "no-pins", "packets will be lost when afspd restarts: {error:#}");
    });
    let (pins, started, reloading) = (pins.ok(), Instant::now(), Default::default());
    let mut hooks = run_dir.hooks(pins.clone());
    let home = Arc::new(Home { arguments, run_dir, pins, door, started, reloading });
    let mut memory = memory.unwrap_or_default();
    let predecessor = estate.map(|estate| Predecessor::new(estate, memory.posts.clone()));
    if predecessor.is_some() {
        info!(event = "adopt", "the last daemon's programs go on forwarding while this one learns");
        memory.run += 1;
    } else {
        if !hooks.is_empty() {
            info!(
                event = "replace",
                "replacing what the last daemon left: it has expired, or is of another layout"
            );
        }
        hooks.retain(|_, _| false);
        home.pins.iter().for_each(Pins::clear);
        (memory.node, memory.run) = (NodeId::random()?.0, 0);
    }

    let needs_xdp = draft.needs_xdp;
    let mut daemon = Daemon::new(home.clone(), draft, memory, predecessor, None)?;
    *daemon.interfaces.setup.lock().hooks() = hooks;
    let ending = match daemon.open(move || programs.verify(needs_xdp)) {
        Ok(()) => {
            daemon.servers.serve(servers, &home.door);
            info!(event = "start", "afspd {} is running", env!("CARGO_PKG_VERSION"));
            // Without a service manager this does nothing.
            let _ = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]);
            daemon.serve(&mut events).await
        }
        Err(error) => Err(error),
    };
    if let Ok(Ending::Leave) = ending {
        daemon.lease(dataplane::now() + limits::LEASE);
        info!(event = "leave", "leaving the programs to the next daemon");
    } else {
        // Neighbours route around a router as soon as it says goodbye.
        daemon.lease(Duration::ZERO);
        daemon.interfaces.send(daemon.router.leave(), daemon.joins.macs());
        home.run_dir.clear(daemon.interfaces.setup.lock().hooks());
    }
    ending.map(drop)
}

impl Daemon {
    fn open(&mut self, verify: impl FnOnce() -> Result<Programs> + Send + 'static) -> Result<()> {
        if self.predecessor.is_some() {
            // Neighbours would not wait for the verifier.
            self.background.run(verify, |daemon, programs| programs.map(|it| daemon.verified(it)));
        } else {
            self.interfaces.setup.lock().go_live(verify()?);
            self.pin()?;
            allocator::trim();
        }
        self.scan_now()?;
        server::listen(&self.home.run_dir.path, self.home.door.clone())
    }
}
