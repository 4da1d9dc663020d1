//! afspd: one loop that joins the AFSP router to its sockets, the clock and the data plane.

mod answers;
mod indexer;
mod interfaces;
mod rejections;
mod server;
mod signalling;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use afsp::router::{Notice, Router};
use afsp::{Auth, Keys, NodeId, Transmit, limits};
use anyhow::{Context, Result};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{self, MissedTickBehavior};
use tracing::{Level, info, warn};

use self::indexer::Indexer;
use self::interfaces::Interfaces;
use self::rejections::Rejections;
use self::server::RunDir;
use crate::config::Config;
use crate::dataplane::{self, Dataplane};
use crate::netlink::Watcher;

/// How often the lease is renewed and the data plane is asked about unknown senders.
const TICK: Duration = Duration::from_millis(100);
/// How often the interfaces are listed unprompted: the kernel does not announce every change.
const RESCAN: Duration = Duration::from_millis(500);

/// A router that filters multicast by its content.
#[derive(Parser)]
#[command(name = "afspd", version)]
pub struct Arguments {
    /// The config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Log more, and a line from the kernel for every packet, which is slow
    #[arg(long)]
    debug: bool,
}

struct Daemon {
    router: Router,
    dataplane: Dataplane,
    indexer: Indexer,
    interfaces: Interfaces,
    rejections: Rejections,
    key_file: Option<PathBuf>,
    started: Instant,
}

/// Runs the daemon until it is told to stop.
pub async fn run(Arguments { config, debug }: Arguments) -> Result<()> {
    let level = if debug { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal());
    log.with_target(false).with_max_level(level).init();

    let Config { run_dir, key_file, paths, groups, router } = Config::load(&config)?;
    let interfaces = Interfaces::new(router.ports.iter().map(|port| port.name.clone()).zip(paths));
    let router = Router::new(NodeId::random()?, router)?;
    let (mut dataplane, filters) = Dataplane::load(&groups, debug)?;
    let run_dir = RunDir::claim(&run_dir)?;
    if debug {
        pass_on_kernel_log(&mut dataplane)?;
    }
    let (indexer, rejections, started) =
        (Indexer::start(filters)?, Rejections::default(), Instant::now());
    let mut daemon =
        Daemon { router, dataplane, indexer, interfaces, rejections, key_file, started };

    let result = daemon.serve(&run_dir).await;
    // Neighbours route around a router as soon as it says goodbye.
    daemon.dataplane.lease(Duration::ZERO);
    send(&daemon.interfaces, daemon.router.leave());
    result
}

fn pass_on_kernel_log(dataplane: &mut Dataplane) -> Result<()> {
    let mut flush = dataplane.logger()?;
    tokio::spawn(async move {
        loop {
            time::sleep(TICK).await;
            flush();
        }
    });
    Ok(())
}

fn send(interfaces: &Interfaces, transmits: Vec<Transmit>) {
    for Transmit { port, to, bytes } in transmits {
        interfaces.sockets_of(port).inspect(|sockets| sockets.send(to, &bytes));
    }
}

impl Daemon {
    async fn serve(&mut self, run_dir: &RunDir) -> Result<()> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        let watcher = Watcher::new()?;
        self.interfaces.refresh(&mut self.dataplane, &mut self.router)?;
        let mut questions = run_dir.listen()?;
        let [mut tick, mut rescan] = [TICK, RESCAN].map(time::interval);
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        rescan.set_missed_tick_behavior(MissedTickBehavior::Skip);
        info!("afspd {} is running", env!("CARGO_PKG_VERSION"));

        let mut leased = Duration::ZERO;
        loop {
            let now = dataplane::now();
            self.advance();
            // Every packet reads the lease, so it is written seldom.
            if now >= leased + TICK / 2 {
                self.dataplane.lease(now + limits::LEASE);
                leased = now;
            }
            let deadline = self.router.deadline().unwrap_or(Instant::now() + TICK);
            tokio::select! {
                () = self.interfaces.readable(), if !self.indexer.is_swamped() => self.receive(),
                // What has arrived is read first, lest a neighbour be taken for silent.
                () = time::sleep_until(deadline.into()) => self.receive(),
                installed = self.indexer.installed() => {
                    let (channel, epoch) = installed.context("the thread that builds the index has failed")?;
                    self.router.installed(channel, epoch);
                }
                _ = tick.tick() => {
                    for (channel, port) in self.dataplane.take_strangers() {
                        self.router.stranger(Instant::now(), channel, port);
                    }
                }
                () = watcher.changed() => self.rescan(),
                _ = rescan.tick() => self.rescan(),
                Some((request, reply)) = questions.recv() => {
                    // The client may have gone.
                    let _ = reply.send(self.answer(request).map_err(|error| format!("{error:#}")));
                }
                _ = hangup.recv() => self.reload_keys(),
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
            }
        }
    }

    fn advance(&mut self) {
        let output = self.router.advance(Instant::now());
        output
            .forwarding
            .iter()
            .for_each(|(channel, forwarding)| self.dataplane.set_forwarding(*channel, forwarding));
        output.updates.into_iter().for_each(|update| self.indexer.submit(update));
        send(&self.interfaces, output.transmits);
        for notice in output.notices {
            match notice {
                Notice::Info(text) => info!("{text}"),
                Notice::Warning(text) => warn!("{text}"),
            }
        }
    }

    fn receive(&mut self) {
        let now = Instant::now();
        for (port, sockets) in self.interfaces.sockets() {
            sockets.receive(|from, bytes| {
                if let Err(rejection) = self.router.receive(now, port, from, bytes) {
                    self.rejections.note(now, rejection, from);
                }
            });
        }
    }

    fn rescan(&mut self) {
        if let Err(error) = self.interfaces.refresh(&mut self.dataplane, &mut self.router) {
            warn!("{error:#}");
        }
    }

    fn reload_keys(&mut self) {
        let Some(path) = &self.key_file else { return info!("there is no key file to read again") };
        match Keys::load(path).and_then(|keys| self.router.set_auth(Auth::Keys(keys))) {
            Ok(()) => info!("read the keys again"),
            Err(error) => warn!("the old keys stay in force: {error}"),
        }
    }
}
