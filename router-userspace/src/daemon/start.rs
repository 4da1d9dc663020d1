//! A daemon's start and end.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp_proto::router::{Mode, Router};
use afsp_proto::{ChannelId, NodeId, limits};
use anyhow::Result;
use clap::Parser;
use tracing::{info, warn};

use super::events::{self, Door};
use super::follower::Follower;
use super::http::Servers;
use super::indexer::Indexer;
use super::interfaces::Interfaces;
use super::succession::Predecessor;
use super::{Daemon, Ending, allocator, log, server};
use crate::config::{self, Config};
use crate::dataplane::{
    self, Dataplane, Estate, Filters, Path, Pins, Ports, Programs, Unverified, choose_path,
};
use crate::joins::Joins;
use crate::netlink::{self, Link};
use crate::run_dir::{Memory, RunDir};

/// A router that filters multicast by its content.
#[derive(Parser)]
#[command(name = "afspd", version)]
pub struct Arguments {
    /// The config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Serve the live page, on loopback unless an address is given
    #[arg(long, value_name = "ADDR:PORT", value_parser = config::parse_page)]
    #[arg(num_args = 0..=1, default_missing_value = config::PAGE)]
    page: Option<SocketAddr>,
    /// How to write the log
    #[arg(long, value_enum, default_value = "text")]
    log_format: log::Format,
    /// Log more, and a line from the kernel for every packet, which is slow
    #[arg(long)]
    debug: bool,
}

impl Arguments {
    /// Reads the config, and checks all that can be checked without the kernel.
    pub(super) fn read_config(&self) -> Result<Config> {
        let mut config = Config::load(&self.config)?;
        Router::new(NodeId(0), config.router.clone())?;
        config.page = self.page.or(config.page);
        config.plan.has_page = config.page.is_some();
        Ok(config)
    }
}

/// What lasts as long as the process.
pub(super) struct Home {
    pub arguments: Arguments,
    pub run_dir: RunDir,
    pub pins: Option<Pins>,
    pub door: Door,
    pub started: Instant,
    /// Reloads take turns.
    pub reloading: tokio::sync::Mutex<()>,
}

/// A config, with a data plane that is attached to nothing.
pub(super) struct Draft {
    pub config: Config,
    /// Whether any of the interfaces that are there would take an XDP path.
    pub needs_xdp: bool,
    dataplane: Dataplane,
    filters: Filters,
    ports: Ports,
}

impl Draft {
    pub fn new(config: Config, arguments: &Arguments) -> Result<(Self, Unverified)> {
        let (dataplane, filters, ports, programs) =
            Dataplane::prepare(&config.plan, arguments.debug)?;
        // The XDP program that is attached may be the predecessor's.
        let links =
            netlink::links()?.into_iter().map(|link| Link { has_xdp_program: false, ..link });
        let takes_xdp = |link: Link| {
            let mut wishes = config.router.ports.iter().zip(&config.paths);
            wishes.any(|(port, &wish)| {
                link.is_named(&port.name) && choose_path(wish, &link).0 != Path::Tc
            })
        };
        let needs_xdp = config.plan.mode == Mode::Router && links.into_iter().any(takes_xdp);
        Ok((Self { config, needs_xdp, dataplane, filters, ports }, programs))
    }
}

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
    pub(super) fn new(
        home: Arc<Home>,
        Draft { config, dataplane, filters, ports, .. }: Draft,
        memory: Memory,
        predecessor: Option<Predecessor>,
        last: Option<&Interfaces>,
    ) -> Result<Self> {
        let Config { key_file, sources, paths, plan, joins, router, .. } = config;
        let interfaces = Interfaces::new(&router, paths, ports, last);
        let follower = Follower::new(&plan.follows, &router);
        let interests = router.channels.iter().map(|channel| channel.interests.clone()).collect();
        let mut router = Router::new(NodeId(memory.node), router)?;
        if predecessor.is_some() {
            router.succeed(Instant::now(), memory.run);
        }
        for (number, channel) in ChannelId::all().zip(plan.channels.iter()) {
            memory
                .marking
                .get(&channel.address)
                .inspect(|&&is_on| router.set_marking(number, is_on));
        }
        // No session may be opened under a number that a successor could use again.
        home.run_dir.remember(&memory)?;
        Ok(Self {
            router,
            background: Default::default(),
            scans: Default::default(),
            steps: Default::default(),
            dataplane,
            dots: Default::default(),
            follower,
            indexer: Indexer::start(filters)?,
            interfaces,
            joins: Joins::new(joins),
            rejections: Default::default(),
            servers: Servers::default(),
            looped: (plan.mode == Mode::FilterOnly).then_some(false),
            plan,
            interests,
            key_file,
            sources,
            home,
            memory,
            predecessor,
        })
    }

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
