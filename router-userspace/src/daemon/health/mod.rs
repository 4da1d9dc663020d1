//! Troubles that no packet counter shows. `doctor`, the log and the metrics all get them from here.

mod departures;
mod interfaces;
mod queues;
mod routers;

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use afsp_proto::router::report::Neighbour;
use anyhow::Result;
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use self::departures::Departures;
use self::queues::Queues;
use super::Daemon;
use super::events::DaemonHandle;
use crate::control::{Alert, Counters, Health, Status};
use crate::follow::report::Followed;
use crate::joins::Settings;
use crate::netlink::{self, Link};

/// How often the log and the metrics are brought up to date.
const INTERVAL: Duration = Duration::from_secs(2);

/// What lasts from one check to the next, and through reloads.
#[derive(Default)]
pub struct History {
    departures: Mutex<Departures>,
    /// The main loop never locks this one, which is held while the kernel answers.
    queues: Mutex<Queues>,
    latest: Mutex<Health>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl History {
    pub fn departures(&self) -> MutexGuard<'_, Departures> {
        lock(&self.departures)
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
    settings: Settings,
    links: Vec<Link>,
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
        // Until a new run has taken over, it knows only some of its neighbours.
        let is_known = !daemon.router.is_recovering();
        Ok(move || {
            let (counters, links) = (counters.report_nonzero()?, netlink::links()?);
            let facts = Facts { status, neighbours, counters, followed, settings, links };
            let queues = lock(&process.history.queues).read(&facts)?;
            let mut alerts = Vec::new();
            if is_known {
                alerts.extend(routers::check(&facts));
                alerts.extend(interfaces::check(&facts));
                alerts.extend(process.history.departures().check(&facts, Instant::now()));
            }
            let health = Health { alerts, queues };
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
