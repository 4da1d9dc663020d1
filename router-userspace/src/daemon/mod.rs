//! afspd: one loop that joins the AFSP router to its sockets, the clock and the data plane.
//!
//! That loop keeps the sessions and renews the lease, so each of its steps is short. What takes time
//! in proportion to the boxes, or may wait for the kernel or a reader, is done on other threads.

mod allocator;
mod answers;
mod arguments;
mod background;
mod bridge_port;
mod bypass;
mod counter_rows;
mod distributor;
mod events;
mod explain;
mod follower;
mod health;
mod http;
mod indexer;
mod interface_setup;
mod interfaces;
mod local_addresses;
mod log;
mod metrics;
mod page;
mod prepared;
mod rejections;
mod reload;
mod remembered;
mod sampling;
mod scans;
mod server;
mod signalling;
pub(crate) mod standalone;
mod start;
mod steps;
mod takeover;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp_proto::router::{Notice, Router};
use afsp_proto::{Port, limits};
use anyhow::{Context, Result};
use interest::Filter;
use router_links::Links;
use tokio::sync::mpsc;
use tokio::time;
use tracing::{info, warn};

pub use self::arguments::Arguments;
use self::background::{Background, Completion};
use self::events::{DaemonHandle, Event};
use self::follower::Follower;
use self::http::Servers;
use self::indexer::{Indexer, Installed};
use self::interfaces::Interfaces;
use self::page::{Readings, Savings};
use self::rejections::Rejections;
use self::sampling::Sampling;
use self::scans::Scans;
pub use self::start::run;
use self::steps::Steps;
use self::takeover::Predecessor;
use crate::dataplane::{self, Dataplane, Pins, Plan};
use crate::joins::{self, Joins};
use crate::remember::{self, Remember};
use crate::run_dir::{RestartState, RunDir};

/// The longest sleep. On waking, the lease is renewed and the data plane is asked about unknown
/// senders.
const TICK: Duration = Duration::from_millis(100);
/// How often the interfaces are listed unprompted: the kernel does not announce every change.
const RESCAN: Duration = Duration::from_millis(500);

/// Messages read from links before the other interfaces have their turn.
const LINK_BATCH: usize = 256;
/// Once a step has taken this long, even quick jobs go to another thread.
const STEP_BUDGET: Duration = Duration::from_millis(5);

/// The state of the main loop under one config. A reload replaces it.
struct Daemon {
    router: Router,
    background: Background,
    dataplane: Dataplane,
    distributor: Option<::distributor::Distributor>,
    follower: Follower,
    indexer: Indexer,
    interfaces: Interfaces,
    joins: Joins,
    links: Links,
    rejections: Rejections,
    remember: Remember,
    sampling: Sampling,
    /// Only if the page is served, or another router has asked for figures.
    savings: Option<Savings>,
    readings: Readings,
    scans: Scans,
    servers: Servers,
    steps: Steps,
    plan: Plan,
    /// The `[[interest]]` tables of each channel.
    interests: Vec<Vec<(Port, Filter)>>,
    key_file: Option<PathBuf>,
    /// The text of the config and of its spaces.
    sources: Vec<String>,
    /// In filter-only mode, whether a loop in the network has opened the filters.
    looped: Option<bool>,
    process: Arc<Process>,
    restart_state: RestartState,
    predecessor: Option<Predecessor>,
}

/// The state that survives reloads.
struct Process {
    arguments: Arguments,
    run_dir: RunDir,
    pins: Option<Pins>,
    handle: DaemonHandle,
    started: Instant,
    history: health::History,
    /// Serialises reloads.
    reloading: tokio::sync::Mutex<()>,
}

enum Exit {
    /// Detach the programs and clear `run-dir`.
    Stop,
    /// Leave the programs forwarding for the next daemon.
    GracefulRestart,
}

/// What has woken the main loop.
enum Wake {
    /// AFSP messages, or a timer.
    Signalling,
    Joins,
    EntityReports,
    Link(router_links::Event),
    Remember(remember::Report),
    Installed(Installed),
    Completed(Completion),
    Event(Event),
}

impl Daemon {
    async fn serve(&mut self, events: &mut mpsc::Receiver<Event>) -> Result<Exit> {
        // Periodic tasks share one timer: waking costs more than most of them do.
        let (mut leased, mut scanned) = (Duration::ZERO, dataplane::now());
        let (mut woken, mut is_exiting) = (Instant::now(), false);
        while !is_exiting || self.is_taking_over() {
            let now = dataplane::now();
            if now >= scanned + RESCAN {
                self.scans.is_due = true;
                log::report_suppressed();
                scanned = now;
            }
            // Every packet reads the lease, so it is written seldom.
            let is_tick = now >= leased + TICK / 2;
            if is_tick {
                self.poll_senders();
                self.answer_surveys();
            }
            self.follower.run(
                now,
                &mut self.dataplane.entity_reports,
                &mut self.router,
                &self.links,
            );
            while self.advance(woken) {}
            if is_tick {
                self.renew_lease(now);
                self.collect_samples(now);
                self.dataplane.flush_log();
                leased = now;
            }
            self.start_scan()?;
            self.steps.record(woken.elapsed());

            let wake = self.sleep(events).await?;
            woken = Instant::now();
            match wake {
                // Read before running the timers, so that no neighbour times out wrongly.
                Wake::Signalling => self.receive(),
                Wake::Joins => self.joins.receive(),
                Wake::EntityReports => self.follower.hurry(&mut self.dataplane.entity_reports),
                Wake::Link(event) => self.receive_from_links(event),
                Wake::Remember(report) => self.remember.relay(report, &mut self.router),
                Wake::Installed(Installed { channel, epoch }) => {
                    self.router.installed(channel, epoch)
                }
                Wake::Event(Event::Interfaces) => self.scans.is_due = true,
                Wake::Event(Event::Call(function)) => function(self),
                Wake::Completed(completion) => completion(self)?,
                Wake::Event(Event::Reload) => {
                    drop(tokio::spawn(reload::reload(self.process.handle.clone(), false)))
                }
                Wake::Event(Event::GracefulRestart) if self.process.pins.is_some() => {
                    is_exiting = true
                }
                Wake::Event(Event::GracefulRestart | Event::Stop) => return Ok(Exit::Stop),
            }
        }
        Ok(Exit::GracefulRestart)
    }

    async fn sleep(&mut self, events: &mut mpsc::Receiver<Event>) -> Result<Wake> {
        let tick = Instant::now() + TICK.min(self.follower.time_to_next_batch());
        let deadline = self.router.deadline().map_or(tick, |due| due.min(tick));
        Ok(tokio::select! {
            () = self.interfaces.readable() => Wake::Signalling,
            () = time::sleep_until(deadline.into()) => Wake::Signalling,
            () = self.joins.readable() => Wake::Joins,
            result = self.follower.readable(&self.dataplane.entity_reports) => {
                result.map(|()| Wake::EntityReports)?
            }
            event = self.links.next() => Wake::Link(event?),
            // Until it has taken over, some neighbours may have no session.
            report = self.remember.next(), if !self.router.is_recovering() => Wake::Remember(report?),
            installed = self.indexer.installed() => {
                Wake::Installed(installed.context("the thread that builds the index has failed")?)
            }
            completion = self.background.next() => Wake::Completed(completion?),
            event = events.recv() => Wake::Event(event.unwrap_or(Event::Stop)),
        })
    }

    /// Tells the router which senders the programs have noticed.
    fn poll_senders(&mut self) {
        for (channel, port) in self.dataplane.take_unknown_senders() {
            self.router.unknown_sender(Instant::now(), channel, port);
        }
        for (channel, port, mac) in self.dataplane.take_routers_seen() {
            self.router.data_seen(Instant::now(), channel, port, mac);
        }
    }

    /// Carries out what the router asks for, and says whether that gave it more to do.
    fn advance(&mut self, woken: Instant) -> bool {
        let output = self.router.advance(Instant::now());
        for (channel, forwarding) in &output.forwarding {
            self.close_savings(*channel, forwarding.active);
            self.dataplane.set_forwarding(*channel, forwarding);
            self.save_marking(*channel);
        }
        // Before `transmits`: a gateway must be open when its subscriber hears "in force".
        let changes = self.joins.advance(&self.router, &self.dataplane);
        let mut again = self.apply_joins(changes);
        for (channel, event) in output.memory {
            self.remember.handle(channel, event);
        }
        if output.take_over {
            self.take_over();
        }
        if self.predecessor.is_none() {
            self.links.set_trees(|channel| self.dataplane.channel(channel).active.ports());
        }
        self.interfaces.send(output.transmits, self.joins.macs(), &self.links);
        for notice in output.notices {
            match notice {
                Notice::Info(event, text) => info!(event, "{text}"),
                Notice::Warning(event, text) => warn!(event, "{text}"),
            }
        }
        for departure in output.departures {
            self.process.history.departures().note(Instant::now(), departure);
        }
        for update in output.updates {
            if let Some(Installed { channel, epoch }) = self.indexer.submit(update) {
                self.router.installed(channel, epoch);
                again = true;
            }
        }
        for job in output.jobs {
            if job.is_quick() && woken.elapsed() < STEP_BUDGET {
                self.router.finish(job.run());
                again = true;
            } else {
                self.background.submit(job);
            }
        }
        again
    }

    /// Returns whether the changes gave the router more to do.
    fn apply_joins(&mut self, changes: joins::Changes) -> bool {
        let joins::Changes { added, removed, plain_listeners, recipients, newcomers } = changes;
        for (channel, port, boxes) in &added {
            self.router.amend_interest(*channel, *port, boxes, &[]);
        }
        for (channel, port, boxes) in &removed {
            self.router.amend_interest(*channel, *port, &[], boxes);
        }
        for &(channel, port, listeners) in &plain_listeners {
            self.router.set_plain_listeners(channel, port, listeners);
        }
        for (channel, recipients) in recipients {
            self.dataplane.set_recipients(channel, recipients);
        }
        // To a router that has yet to take over, the old joins are new too.
        if !self.router.is_recovering() {
            newcomers.into_iter().for_each(|join| self.remember.join(join));
        }
        let must_tell_hosts = !plain_listeners.is_empty() && self.router.has_end_hosts();
        !added.is_empty() || !removed.is_empty() || must_tell_hosts
    }

    fn renew_lease(&mut self, now: Duration) {
        if let Some(looped) = self.looped.as_mut().filter(|was| **was != self.router.has_loop()) {
            *looped = !*looped;
            match looped {
                true => warn!(
                    event = "loop",
                    "the routers' links make a loop, so the filters pass everything"
                ),
                false => info!(event = "loop", "the loop is gone, and the filters apply again"),
            }
        }
        self.lease(now + limits::LEASE);
    }

    fn receive_from_links(&mut self, first: router_links::Event) {
        let (now, links) = (Instant::now(), &mut self.links);
        for event in
            [first].into_iter().chain(std::iter::from_fn(|| links.try_next())).take(LINK_BATCH)
        {
            let (name, bytes) = match event {
                router_links::Event::Signalling(name, bytes) => (name, bytes),
                router_links::Event::Member(socket) => {
                    if let Some(distributor) = &self.distributor {
                        distributor.admit(socket);
                    }
                    continue;
                }
                router_links::Event::Changed => {
                    self.scans.is_due = true;
                    continue;
                }
            };
            if let Some((port, from)) = self.interfaces.far_end(&name)
                && let Err(rejection) = self.router.receive(now, port, from, &bytes)
            {
                self.rejections.note(now, rejection, &name, from);
            }
        }
    }

    fn receive(&mut self) {
        let now = Instant::now();
        self.interfaces.receive(|name, port, from, bytes| {
            if let Err(rejection) = self.router.receive(now, port, from, bytes) {
                self.rejections.note(now, rejection, name, from);
            }
        });
    }
}
