//! `remember`: keeping each entity's last record, and sending it to whoever comes to want it.
//!
//! A thread does that, and outlasts reloads. This is the main loop's side of it.

mod allow;
mod demand;
mod entity;
mod memory;
mod output;
mod queues;
mod store;
mod worker;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;

use afsp_proto::router::{MemoryEvent, Router};
use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::{Context, Result};
use interest::SpaceExt;
use router_links::settings::Settings;

use self::allow::Allow;
use self::entity::Reader;
use self::worker::{ChannelSetup, Command, Setup, Worker};
use crate::dataplane::{self, Arrivals, Attached, Plan};
use crate::joins::NewJoin;

/// The entities of one channel, and the bytes of their records.
const MAX_ENTITIES: usize = 1 << 17;
const MAX_BYTES: usize = 64 << 20;
/// The replays of one channel that wait.
const MAX_WAITING: usize = 1 << 20;
/// The IP bits a second of the replays on one port.
const RATE: f64 = 25e6;
/// The reports that wait for the main loop.
const REPORTS: usize = 256;

/// What the thread has the neighbours told. It names things so that it holds across a reload.
pub enum Report {
    /// All of a channel's records have been forgotten.
    Lost {
        channel: SocketAddr,
    },
    Outdated {
        channel: SocketAddr,
        port: String,
        entities: Vec<u64>,
    },
}

#[derive(Default)]
struct Gauges {
    entities: AtomicUsize,
    waiting: AtomicUsize,
}

/// The new number of each port of the last config.
struct Renumbering(Vec<Option<Port>>);

impl Renumbering {
    fn port(&self, old: Port) -> Option<Port> {
        *self.0.get(old.index())?
    }

    fn set(&self, old: PortSet) -> PortSet {
        old.iter().filter_map(|port| self.port(port)).collect()
    }
}

struct Channel {
    number: ChannelId,
    address: SocketAddr,
    /// The text of its space.
    space: String,
    epoch: u64,
    gauges: Arc<Gauges>,
}

/// It starts its thread only once a config needs that.
#[derive(Default)]
pub struct Remember {
    thread: Option<(mpsc::Sender<Command>, tokio::sync::mpsc::Receiver<Report>)>,
    channels: Vec<Channel>,
    port_names: Vec<String>,
    /// The lists of outdated entities that have been stated.
    lists: u64,
}

/// Above that of any earlier run of the same node.
fn new_epoch() -> u64 {
    dataplane::now().as_nanos() as u64
}

impl Remember {
    /// Does what can fail of [`Self::configure`].
    pub fn prepare(&mut self, plan: &Plan) -> Result<()> {
        if self.thread.is_none() && !plan.remembered.is_empty() {
            let ((commands, queue), (report, reports)) =
                (mpsc::channel(), tokio::sync::mpsc::channel(REPORTS));
            let builder = thread::Builder::new().name("remember".into());
            builder.spawn(move || Worker::run(&queue, report))?;
            self.thread = Some((commands, reports));
        }
        Ok(())
    }

    /// Puts a config in force, before its router has run. A channel keeps its records if its address
    /// and its space stay the same.
    pub fn configure(
        &mut self,
        plan: &Plan,
        port_names: Vec<String>,
        links: Option<&Arc<Settings>>,
        arrivals: Option<Arrivals>,
        router: &mut Router,
    ) {
        let (old, mut channels) = (std::mem::take(&mut self.channels), Vec::new());
        for &(number, timeout) in &plan.remembered {
            let gateways =
                plan.gateways.iter().filter(|it| it.channel == number).cloned().collect();
            let plan = plan.channels[number.0].clone();
            let Some(entities) = plan.space.entities() else { continue };
            let (address, space) = (plan.address, plan.space.text().to_owned());
            let last = old.iter().find(|it| it.address == address && it.space == space);
            let (epoch, gauges) = last
                .map_or_else(|| (new_epoch(), Arc::default()), |it| (it.epoch, it.gauges.clone()));
            router.remember(number, epoch);
            self.channels.push(Channel { number, address, space, epoch, gauges: gauges.clone() });
            let (reader, last) =
                (Reader::new(&plan.space, entities, timeout), last.map(|it| it.number));
            let allow = links.map(|links| Allow::new(number, links));
            channels.push((ChannelSetup { number, last, plan, gateways, allow, gauges }, reader));
        }
        let old_names = std::mem::replace(&mut self.port_names, port_names.clone());
        let renumbering = Renumbering(old_names.iter().map(|name| self.port_named(name)).collect());
        self.send(Command::Configure(Setup { arrivals, channels, port_names, renumbering }.into()));
    }

    fn port_named(&self, name: &str) -> Option<Port> {
        Port::all().zip(&self.port_names).find(|(_, it)| *it == name).map(|(port, _)| port)
    }

    /// If the thread has died, [`Self::next`] says so.
    fn send(&self, command: Command) {
        if let Some((commands, _)) = &self.thread {
            let _ = commands.send(command);
        }
    }

    pub fn set_interfaces(&self, attached: &BTreeMap<Port, Attached>) {
        if !self.channels.is_empty() {
            let links = attached.iter().map(|(&port, it)| (port, it.link.clone()));
            self.send(Command::Interfaces(links.collect()));
        }
    }

    pub fn handle(&self, channel: ChannelId, event: MemoryEvent) {
        self.send(Command::Event(channel, event));
    }

    pub fn join(&self, join: NewJoin) {
        self.send(Command::Join(join, dataplane::now()));
    }

    /// The thread's next report.
    pub async fn next(&mut self) -> Result<Report> {
        match &mut self.thread {
            Some((_, reports)) => {
                reports.recv().await.context("the thread that remembers records has failed")
            }
            None => std::future::pending().await,
        }
    }

    /// Has the router pass a report on to its neighbours.
    pub fn relay(&mut self, report: Report, router: &mut Router) {
        let (Report::Lost { channel } | Report::Outdated { channel, .. }) = report;
        let Some(index) = self.channels.iter().position(|it| it.address == channel) else { return };
        let number = self.channels[index].number;
        match report {
            Report::Lost { .. } => {
                self.channels[index].epoch = new_epoch();
                router.remember(number, self.channels[index].epoch);
            }
            Report::Outdated { port, entities, .. } => {
                self.lists += 1;
                if let Some(port) = self.port_named(&port) {
                    router.outdate(number, port, self.lists, entities);
                }
            }
        }
    }

    /// Each channel with the number of its entities, and of the replays that wait.
    pub fn sizes(&self) -> impl Iterator<Item = (ChannelId, usize, usize)> {
        self.channels.iter().map(|Channel { number, gauges, .. }| {
            (*number, gauges.entities.load(Relaxed), gauges.waiting.load(Relaxed))
        })
    }
}
