//! A daemon's start and end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp_proto::{NodeId, limits};
use anyhow::Result;
use router_links::Links;
use tracing::{info, warn};

use super::answers::answer;
use super::http::{Servers, Source};
use super::prepared::PreparedConfig;
use super::takeover::Predecessor;
use super::{Arguments, Daemon, Exit, Process, allocator, distributor, events, log, server};
use crate::dataplane::{self, PinnedMaps, Pins, Programs};
use crate::remember::Remember;
use crate::run_dir::RunDir;

/// Runs the daemon until it is told to stop.
pub async fn run(arguments: Arguments) -> Result<()> {
    allocator::tune();
    let _log = log::start(arguments.log_format, arguments.debug)?;
    let config = arguments.read_config()?;
    let run_dir = RunDir::lock(&config.run_dir)?;
    let (handle, mut events) = events::watch()?;
    let servers = Servers::default().bind(config.metrics, config.page)?;
    let mut links = Links::new(Arc::new(crate::tap::device));
    let prepared_links = distributor::prepare(&config, &mut links, None)?;
    let mut remember = Remember::default();
    remember.prepare(&config.plan)?;

    // The last daemon's lease is running out, so this comes before anything that takes time.
    let restart_state = run_dir.load();
    let pinned_maps = restart_state
        .as_ref()
        .and(Pins::find(&run_dir.path))
        .and_then(|it| PinnedMaps::find(&it).ok());
    let pinned_maps = pinned_maps.filter(PinnedMaps::is_leased);
    let (prepared, programs) = PreparedConfig::new(config, &arguments)?;
    let pinned_maps = pinned_maps.filter(PinnedMaps::is_leased);
    pinned_maps.iter().for_each(|pinned_maps| pinned_maps.lease(dataplane::now() + limits::LEASE));

    let pins = Pins::open(&run_dir.path).inspect_err(|error| {
        warn!(event = "no-pins", "packets will be lost when afspd restarts: {error:#}");
    });
    let (pins, started, reloading) = (pins.ok(), Instant::now(), Default::default());
    let mut hooks = run_dir.hooks(pins.clone());
    let history = Default::default();
    let process =
        Arc::new(Process { arguments, run_dir, pins, handle, started, history, reloading });
    let mut restart_state = restart_state.unwrap_or_default();
    let predecessor = pinned_maps
        .map(|pinned_maps| Predecessor::new(pinned_maps, restart_state.slot_identities.clone()));
    if predecessor.is_some() {
        info!(
            event = "adopt",
            "the last daemon's programs keep forwarding while this one learns the filters"
        );
        restart_state.run += 1;
    } else {
        if !hooks.is_empty() {
            info!(
                event = "replace",
                "replacing what the last daemon left: it has expired, or is of another layout"
            );
        }
        hooks.retain(|_, _| false);
        process.pins.iter().for_each(Pins::clear);
        (restart_state.node, restart_state.run) = (NodeId::random()?.0, 0);
    }

    let needs_xdp = prepared.needs_xdp;
    let mut daemon = Daemon::new(process.clone(), prepared, restart_state, predecessor, None)?;
    prepared_links.apply(&mut links, &mut daemon.distributor, true);
    daemon.links = links;
    daemon.start_remembering(remember);
    *daemon.interfaces.setup.lock().hooks() = hooks;
    let exit = match daemon.open(move || programs.verify(needs_xdp)) {
        Ok(()) => {
            daemon.servers.serve(servers, &Source::Daemon(process.handle.clone()));
            info!(event = "start", "afspd {} is running", env!("CARGO_PKG_VERSION"));
            tokio::spawn(super::health::watch(process.handle.clone()));
            // Without a service manager this does nothing.
            let _ = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]);
            daemon.serve(&mut events).await
        }
        Err(error) => Err(error),
    };
    if let Ok(Exit::GracefulRestart) = exit {
        daemon.lease(dataplane::now() + limits::LEASE);
        info!(event = "leave", "exiting; the programs keep forwarding for the next daemon");
    } else {
        // Neighbours route around a router as soon as it says goodbye.
        daemon.lease(Duration::ZERO);
        daemon.dataplane.expire_flows();
        daemon.interfaces.send(daemon.router.leave(), daemon.joins.macs(), &daemon.links);
        process.run_dir.clear(daemon.interfaces.setup.lock().hooks());
    }
    daemon.distributor = None;
    daemon.links.stop();
    exit.map(drop)
}

impl Daemon {
    fn open(&mut self, verify: impl FnOnce() -> Result<Programs> + Send + 'static) -> Result<()> {
        if self.predecessor.is_some() {
            // Verify in the background, or the neighbours' sessions would time out.
            self.background.run(verify, |daemon, programs| programs.map(|it| daemon.verified(it)));
        } else {
            self.interfaces.setup.lock().set_programs(verify()?);
            self.pin()?;
            allocator::trim();
        }
        self.scan_now()?;
        let handle = self.process.handle.clone();
        server::listen(&self.process.run_dir.path, move |request| answer(handle.clone(), request))
    }
}
