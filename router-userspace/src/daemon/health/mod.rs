//! Troubles that no packet counter shows. `doctor`, the log and the metrics all get them from here.

mod departures;
mod interfaces;
mod queues;
mod routers;
mod sources;
mod strays;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use afsp_proto::Port;
use afsp_proto::router::Mode;
use afsp_proto::router::report::Neighbour;
use anyhow::Result;
use router_common::counters::Counter;
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use self::departures::Departures;
pub use self::queues::QueueLoss;
use self::queues::{QueueLosses, Queues};
use self::sources::Sources;
use self::strays::Strays;
use super::Daemon;
use super::events::DaemonHandle;
use crate::control::{Alert, Counters, Health, Status};
use crate::dataplane::Flow;
use crate::follow::report::Followed;
use crate::joins::Settings;
use crate::netlink::{self, Link};

/// How often the log and the metrics are brought up to date.
const INTERVAL: Duration = Duration::from_secs(2);
/// A sender is forgotten after this long: a little over DIS's slowest usual heartbeat.
const SILENCE: Duration = Duration::from_secs(65);
/// The most alerts of a kind that senders can cause.
const MAX_ALERTS: usize = 8;

/// What lasts from one check to the next, and through reloads.
#[derive(Default)]
pub struct History {
    departures: Mutex<Departures>,
    /// The main loop never locks these two, which are held while the kernel answers.
    queues: Mutex<Queues>,
    senders: Mutex<Senders>,
    queue_losses: Mutex<QueueLosses>,
    latest: Mutex<Health>,
}

/// What the flow cache has shown. Each run of the router has its own.
#[derive(Default)]
struct Senders {
    run: u32,
    stamps: Vec<u64>,
    sources: Sources,
    strays: Strays,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl History {
    pub fn departures(&self) -> MutexGuard<'_, Departures> {
        lock(&self.departures)
    }

    /// As of the last check.
    pub fn queue_loss(&self, channel: &str, interface: &str) -> QueueLoss {
        lock(&self.queue_losses)
            .get(&(channel.into(), interface.into()))
            .copied()
            .unwrap_or_default()
    }

    /// The result of the last check.
    pub fn latest(&self) -> Health {
        lock(&self.latest).clone()
    }
}

/// The router at one moment.
struct Facts {
    status: Status,
    neighbours: Vec<Neighbour>,
    counters: Vec<Counters>,
    followed: Vec<Followed>,
    joined: afsp_proto::PortSet,
    settings: Settings,
    links: Vec<Link>,
    /// The name of each port that has the programs, links' too, and its device's index and address.
    attached: BTreeMap<Port, (String, u32, [u8; 6])>,
    /// Those that have had a packet since the last check.
    flows: Vec<Flow>,
}

impl Facts {
    /// Of one channel, or of all.
    fn count(&self, channel: Option<&str>, interface: &str, counter: Counter) -> u64 {
        let rows = self.counters.iter().filter(|it| it.interface == interface);
        rows.filter(|it| channel.is_none_or(|name| it.channel == name))
            .map(|it| it.get(counter))
            .sum()
    }

    /// The flows from other machines, where it is afspd that forwards.
    fn arrivals(&self) -> impl Iterator<Item = (Port, &Flow)> {
        self.flows.iter().filter(|_| self.settings.mode == Mode::Router).filter_map(|flow| {
            let (port, (.., mac)) = self.attached.iter().find(|(_, it)| it.1 == flow.ifindex)?;
            (*mac != flow.source_mac || *mac == [0; 6]).then_some((*port, flow))
        })
    }
}

impl Alert {
    fn new(check: &str, interface: &str, is_fault: bool, text: String, remedy: &str) -> Self {
        let (check, interface, remedy) = (check.into(), interface.into(), remedy.into());
        Self { check, subject: String::clone(&interface), interface, is_fault, text, remedy }
    }

    /// For a channel or a neighbour on its interface.
    fn about(self, what: &str) -> Self {
        Self { subject: format!("{what} on {}", self.interface), ..self }
    }
}

/// Looks now. The main loop only copies its state.
pub async fn check(handle: &DaemonHandle) -> Result<Health> {
    let copy = |daemon: &mut Daemon| {
        let (status, neighbours) = (daemon.status(), daemon.router.neighbours(Instant::now()));
        let (counters, followed) = (daemon.counters(), daemon.follower.report(0)?);
        let (settings, process) = (daemon.joins.settings().clone(), daemon.process.clone());
        let attached = daemon.interfaces.names().filter_map(|(port, name)| {
            let info = &daemon.dataplane.port(port)?.info;
            Some((port, (name.into(), info.ifindex, info.mac)))
        });
        let attached = attached.collect();
        let (cache, joined) = (daemon.dataplane.flows.clone(), daemon.joins.joined_ports());
        // Until a new run has taken over, it knows only some of its neighbours.
        let is_known = !daemon.router.is_recovering();
        Ok(move || {
            // Held from here, so that two checks at once take their readings in order.
            let mut queues = lock(&process.history.queues);
            let (links, counters) = (netlink::links()?, counters.report_nonzero()?);
            let mut senders = lock(&process.history.senders);
            if senders.run != status.router.run {
                *senders = Senders { run: status.router.run, ..Senders::default() };
                queues.restart();
            }
            let flows = cache.read(&mut senders.stamps)?;
            let facts = Facts {
                status,
                neighbours,
                counters,
                followed,
                joined,
                settings,
                links,
                attached,
                flows,
            };
            let mut health = Health { queues: queues.read(&facts)?, alerts: Vec::new() };
            *lock(&process.history.queue_losses) = queues.losses.clone();
            let alerts = &mut health.alerts;
            alerts.extend(senders.sources.check(&facts));
            alerts.extend(senders.strays.check(&facts, Instant::now()));
            if is_known {
                alerts.extend(routers::check(&facts));
                alerts.extend(interfaces::check(&facts));
                alerts.extend(process.history.departures().check(&facts, Instant::now()));
            }
            lock(&process.history.latest).clone_from(&health);
            anyhow::Ok(health)
        })
    };
    spawn_blocking(handle.call(copy).await?).await?
}

/// Logs each trouble once it has lasted from one check to the next, and again when it is over.
pub async fn watch(handle: DaemonHandle) {
    let key = |it: &Alert| (it.check.clone(), it.subject.clone(), it.is_fault);
    let (mut before, mut logged, mut queue_log) =
        (BTreeSet::new(), BTreeSet::new(), queues::Log::default());
    loop {
        match check(&handle).await {
            Ok(Health { alerts, queues }) => {
                let lasting = alerts.iter().filter(|it| before.contains(&key(it)));
                for alert in lasting.filter(|it| logged.insert(key(it))) {
                    let Alert { check: event, interface, subject, text, remedy, .. } = alert;
                    match alert.is_fault {
                        true => warn!(event, interface, "{subject}: {text}. Remedy: {remedy}"),
                        false => info!(event, interface, "{subject}: {text}. Remedy: {remedy}"),
                    }
                }
                before = alerts.iter().map(key).collect();
                for (check, subject, _) in logged.extract_if(.., |it| !before.contains(it)) {
                    if !alerts.iter().any(|it| it.check == check && it.subject == subject) {
                        info!(event = "resolved", "{subject}: `{check}` no longer applies");
                    }
                }
                queue_log.write(&queues, Instant::now());
            }
            Err(error) => debug!("cannot check for troubles: {error:#}"),
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
