//! afspd: one loop that joins the AFSP router to its sockets, the clock and the data plane.

mod answers;
mod bridge_port;
mod events;
mod explain;
mod follower;
mod indexer;
mod interfaces;
mod page;
mod rejections;
mod server;
mod signalling;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use afsp::router::{Mode, Notice, Router};
use afsp::{Auth, Keys, NodeId, Port, limits};
use anyhow::{Context, Result};
use clap::Parser;
use interest::Filter;
use tokio::time;
use tracing::{Level, info, warn};

use self::events::Event;
use self::follower::Follower;
use self::indexer::{Indexer, Installed};
use self::interfaces::Interfaces;
use self::page::{Dots, Page};
use self::rejections::Rejections;
use self::server::RunDir;
use crate::config::{self, Config};
use crate::dataplane::{self, Dataplane, Plan};
use crate::joins::Joins;

/// The longest sleep. On waking, the lease is renewed and the data plane is asked about unknown
/// senders.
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
    /// Serve the live page, on loopback unless an address is given
    #[arg(long, value_name = "ADDR:PORT", value_parser = config::parse_page)]
    #[arg(num_args = 0..=1, default_missing_value = config::PAGE)]
    page: Option<SocketAddr>,
    /// Log more, and a line from the kernel for every packet, which is slow
    #[arg(long)]
    debug: bool,
}

struct Daemon {
    router: Router,
    dataplane: Dataplane,
    dots: Dots,
    follower: Follower,
    indexer: Indexer,
    interfaces: Interfaces,
    joins: Joins,
    rejections: Rejections,
    plan: Plan,
    /// The `[[interest]]` tables of each channel.
    interests: Vec<Vec<(Port, Filter)>>,
    key_file: Option<PathBuf>,
    started: Instant,
    /// In filter-only mode, whether a loop in the network has opened the filters.
    looped: Option<bool>,
}

/// Runs the daemon until it is told to stop.
pub async fn run(Arguments { config, page: asked_page, debug }: Arguments) -> Result<()> {
    let level = if debug { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal());
    log.with_target(false).with_max_level(level).init();

    let Config { run_dir, key_file, page, paths, mut plan, joins, router } = Config::load(&config)?;
    let interfaces = Interfaces::new(&router, paths);
    let follower = Follower::new(&plan.follows, &router);
    let interests = router.channels.iter().map(|channel| channel.interests.clone()).collect();
    let router = Router::new(NodeId::random()?, router)?;
    let run_dir = RunDir::claim(&run_dir)?;
    let page = asked_page.or(page).map(Page::bind).transpose()?;
    plan.has_page = page.is_some();
    let (mut dataplane, filters) = Dataplane::load(&plan, debug)?;
    if debug {
        pass_on_kernel_log(&mut dataplane)?;
    }
    let (indexer, rejections, started) =
        (Indexer::start(filters)?, Rejections::default(), Instant::now());
    let looped = (plan.mode == Mode::FilterOnly).then_some(false);
    let joins = Joins::new(joins);
    let mut daemon = Daemon {
        router,
        dataplane,
        dots: Dots::default(),
        follower,
        indexer,
        interfaces,
        joins,
        rejections,
        plan,
        interests,
        key_file,
        started,
        looped,
    };

    let result = daemon.serve(&run_dir, page).await;
    // Neighbours route around a router as soon as it says goodbye.
    daemon.dataplane.lease(Duration::ZERO);
    daemon.interfaces.send(daemon.router.leave());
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

impl Daemon {
    async fn serve(&mut self, run_dir: &RunDir, page: Option<Page>) -> Result<()> {
        let (door, mut events) = events::watch()?;
        self.interfaces.refresh(&mut self.dataplane, &mut self.router)?;
        self.joins.rescan(&self.router, &self.dataplane);
        page.map(|page| page.serve(door.clone())).transpose()?;
        run_dir.listen(door)?;
        info!("afspd {} is running", env!("CARGO_PKG_VERSION"));

        // Chores have no timers of their own: waking costs more than most of them do.
        let (mut leased, mut scanned) = (Duration::ZERO, dataplane::now());
        loop {
            let now = dataplane::now();
            if now >= scanned + RESCAN {
                self.rescan();
                scanned = now;
            }
            for (channel, port) in self.dataplane.take_strangers() {
                self.router.stranger(Instant::now(), channel, port);
            }
            self.follower.run(now, &mut self.dataplane.samples, &mut self.router);
            while self.advance() {}
            // Every packet reads the lease, so it is written seldom.
            if now >= leased + TICK / 2 {
                self.renew_lease(now);
                self.dots.gather(now, &self.plan, &mut self.dataplane);
                leased = now;
            }
            let tick = Instant::now() + TICK.min(self.follower.patience());
            let deadline = self.router.deadline().map_or(tick, |due| due.min(tick));
            tokio::select! {
                () = self.interfaces.readable(), if !self.indexer.is_swamped() => self.receive(),
                // What has arrived is read first, lest a neighbour be taken for silent.
                () = time::sleep_until(deadline.into()) => self.receive(),
                () = self.joins.readable() => self.joins.receive(),
                installed = self.indexer.installed() => {
                    let Installed { channel, epoch } =
                        installed.context("the thread that builds the index has failed")?;
                    self.router.installed(channel, epoch);
                }
                event = events.recv() => match event {
                    Some(Event::Links) => self.rescan(),
                    Some(Event::Visit(errand)) => errand(self),
                    Some(Event::ReloadKeys) => self.reload_keys(),
                    Some(Event::Stop) | None => return Ok(()),
                },
            }
        }
    }

    /// Carries out what the router asks for, and says whether that gave it more to do.
    fn advance(&mut self) -> bool {
        let output = self.router.advance(Instant::now());
        output
            .forwarding
            .iter()
            .for_each(|(channel, forwarding)| self.dataplane.set_forwarding(*channel, forwarding));
        // A gateway must be open for a subscriber before that is told so.
        let mut again = self.joins.advance(&mut self.router, &self.dataplane);
        self.interfaces.send(output.transmits);
        for notice in output.notices {
            match notice {
                Notice::Info(text) => info!("{text}"),
                Notice::Warning(text) => warn!("{text}"),
            }
        }
        for update in output.updates {
            if let Some(Installed { channel, epoch }) = self.indexer.submit(update) {
                self.router.installed(channel, epoch);
                again = true;
            }
        }
        again
    }

    fn renew_lease(&mut self, now: Duration) {
        if let Some(looped) = self.looped.as_mut().filter(|was| **was != self.router.has_loop()) {
            *looped = !*looped;
            match looped {
                true => warn!("the routers' links make a loop, so the filters pass everything"),
                false => info!("the loop is gone, and the filters hold again"),
            }
        }
        self.dataplane.lease(now + limits::LEASE);
    }

    fn receive(&mut self) {
        let now = Instant::now();
        self.interfaces.receive(|port, from, bytes| {
            if let Err(rejection) = self.router.receive(now, port, from, bytes) {
                self.rejections.note(now, rejection, from);
            }
        });
    }

    fn rescan(&mut self) {
        if let Err(error) = self.interfaces.refresh(&mut self.dataplane, &mut self.router) {
            warn!("{error:#}");
        }
        self.joins.rescan(&self.router, &self.dataplane);
    }

    fn reload_keys(&mut self) {
        let Some(path) = &self.key_file else { return info!("there is no key file to read again") };
        match Keys::load(path).and_then(|keys| self.router.set_auth(Auth::Keys(keys))) {
            Ok(()) => info!("read the keys again"),
            Err(error) => warn!("the old keys stay in force: {error}"),
        }
    }
}
