//! afspd: one loop that joins the AFSP router to its sockets, the clock and the data plane.

mod allocator;
mod answers;
mod bridge_port;
mod events;
mod explain;
mod follower;
mod http;
mod indexer;
mod interfaces;
mod log;
mod metrics;
mod page;
mod rejections;
mod reload;
mod server;
mod signalling;
mod start;
mod succession;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp::router::{Notice, Router};
use afsp::{Port, limits};
use anyhow::{Context, Result};
use interest::Filter;
use tokio::sync::mpsc;
use tokio::time;
use tracing::{info, warn};

use self::events::Event;
use self::follower::Follower;
use self::http::Servers;
use self::indexer::{Indexer, Installed};
use self::interfaces::Interfaces;
use self::page::Dots;
use self::rejections::Rejections;
use self::start::Home;
pub use self::start::{Arguments, run};
use self::succession::Predecessor;
use crate::dataplane::{self, Dataplane, Plan};
use crate::joins::Joins;
use crate::run_dir::Memory;

/// The longest sleep. On waking, the lease is renewed and the data plane is asked about unknown
/// senders.
const TICK: Duration = Duration::from_millis(100);
/// How often the interfaces are listed unprompted: the kernel does not announce every change.
const RESCAN: Duration = Duration::from_millis(500);

/// A reload makes a new one.
struct Daemon {
    router: Router,
    dataplane: Dataplane,
    dots: Dots,
    follower: Follower,
    indexer: Indexer,
    interfaces: Interfaces,
    joins: Joins,
    rejections: Rejections,
    servers: Servers,
    plan: Plan,
    /// The `[[interest]]` tables of each channel.
    interests: Vec<Vec<(Port, Filter)>>,
    key_file: Option<PathBuf>,
    /// The text of the config and of its spaces.
    sources: Vec<String>,
    /// In filter-only mode, whether a loop in the network has opened the filters.
    looped: Option<bool>,
    home: Arc<Home>,
    memory: Memory,
    predecessor: Option<Predecessor>,
}

enum Ending {
    /// Nothing is to stay.
    Stop,
    /// The programs are to go on forwarding.
    Leave,
}

impl Daemon {
    async fn serve(&mut self, events: &mut mpsc::Receiver<Event>) -> Result<Ending> {
        // Chores have no timers of their own: waking costs more than most of them do.
        let (mut leased, mut scanned) = (Duration::ZERO, dataplane::now());
        loop {
            let now = dataplane::now();
            if now >= scanned + RESCAN {
                self.rescan();
                log::own_up();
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
                self.dataplane.flush_log();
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
                    Some(Event::Reload) => drop(tokio::spawn(reload::reload(self.home.door.clone()))),
                    Some(Event::Verified(programs)) => self.verified(programs?),
                    Some(Event::Leave) if self.home.pins.is_some() => return Ok(Ending::Leave),
                    Some(Event::Leave | Event::Stop) | None => return Ok(Ending::Stop),
                },
            }
        }
    }

    /// Carries out what the router asks for, and says whether that gave it more to do.
    fn advance(&mut self) -> bool {
        let output = self.router.advance(Instant::now());
        for (channel, forwarding) in &output.forwarding {
            self.dataplane.set_forwarding(*channel, forwarding);
            self.remember_marking(*channel);
        }
        // A gateway must be open for a subscriber before that is told so.
        let mut again = self.joins.advance(&mut self.router, &self.dataplane);
        if output.take_over {
            self.take_over();
        }
        self.interfaces.send(output.transmits);
        for notice in output.notices {
            match notice {
                Notice::Info(event, text) => info!(event, "{text}"),
                Notice::Warning(event, text) => warn!(event, "{text}"),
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
                true => warn!(
                    event = "loop",
                    "the routers' links make a loop, so the filters pass everything"
                ),
                false => info!(event = "loop", "the loop is gone, and the filters hold again"),
            }
        }
        self.lease(now + limits::LEASE);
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
            warn!(event = "interfaces", "{error:#}");
        }
        self.joins.rescan(&self.router, &self.dataplane);
    }
}
