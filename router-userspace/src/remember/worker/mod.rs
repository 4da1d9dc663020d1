//! The thread that keeps the records and replays them.

mod intake;
mod replay;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use afsp_proto::router::MemoryEvent;
use afsp_proto::{ChannelId, Port, PortSet};
use tokio::sync::mpsc::Sender;

use super::allow::Allow;
use super::entity::Reader;
use super::memory::{Memory, Newcomer};
use super::output::Output;
use super::queues::Recipient;
use super::{Gauges, Renumbering, Report};
use crate::dataplane::{self, Arrivals, ChannelPlan};
use crate::gateway::Gateway;
use crate::joins::NewJoin;
use crate::netlink::Link;

/// The packets that are read, and the entities that are scanned, before other work has its turn.
const BATCH: usize = 1024;
/// How often neighbours are told what is outdated, and how often time-outs are looked for.
const INVALIDATIONS: Duration = Duration::from_millis(20);
const EXPIRY: Duration = Duration::from_millis(200);

/// A router asks before it has installed its own filter. One that keeps nothing gets this long for
/// that.
const INSTALLATION: Duration = Duration::from_millis(50);

pub enum Command {
    Configure(Box<Setup>),
    Event(ChannelId, MemoryEvent),
    Join(NewJoin, Duration),
    Interfaces(BTreeMap<Port, Link>),
}

/// What the thread needs of a config.
pub struct Setup {
    /// `None` if no channel remembers.
    pub arrivals: Option<Arrivals>,
    pub channels: Vec<(ChannelSetup, Reader)>,
    pub port_names: Vec<String>,
    /// From the last config's ports.
    pub renumbering: Renumbering,
}

pub struct ChannelSetup {
    pub number: ChannelId,
    /// Its number in the last config, if its records carry over.
    pub last: Option<ChannelId>,
    pub plan: ChannelPlan,
    pub gateways: Vec<Gateway>,
    /// If the router has links.
    pub allow: Option<Allow>,
    pub gauges: Arc<Gauges>,
}

impl ChannelSetup {
    /// Those of `ports` whose far ends get a payload that is sent there.
    fn reached(&self, ports: PortSet, payload: &[u8]) -> PortSet {
        self.allow.as_ref().map_or(ports, |allow| allow.passes(ports, payload))
    }
}

struct Channel {
    setup: ChannelSetup,
    memory: Memory,
    /// When the kernel last had no room for one of its packets. Nothing older is kept.
    missed: Duration,
    /// Whether the neighbours have yet to be told that everything was forgotten.
    is_lost: bool,
    /// The earliest time for the next scan.
    next_scan: Duration,
}

pub struct Worker {
    reports: Sender<Report>,
    channels: BTreeMap<ChannelId, Channel>,
    arrivals: Option<Arrivals>,
    /// Whether this config's programs forward. Until then those of the last config may.
    has_taken_over: bool,
    predecessor: Option<(Arrivals, Renumbering)>,
    port_names: Vec<String>,
    links: BTreeMap<Port, Link>,
    outputs: BTreeMap<Port, Output>,
}

impl Worker {
    pub fn run(commands: &Receiver<Command>, reports: Sender<Report>) {
        let (channels, arrivals, predecessor, port_names, links, outputs) = Default::default();
        let has_taken_over = false;
        let mut worker = Self {
            reports,
            channels,
            arrivals,
            has_taken_over,
            predecessor,
            port_names,
            links,
            outputs,
        };
        let (mut sleep, mut reported, mut expired) =
            (Duration::MAX, Duration::ZERO, Duration::ZERO);
        loop {
            match commands.recv_timeout(sleep) {
                Ok(first) => {
                    let all = [first].into_iter().chain(commands.try_iter());
                    all.take(BATCH).for_each(|command| worker.obey(command));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let (has_read_all, now) = (worker.read(), dataplane::now());
            if now >= expired + EXPIRY {
                worker.channels.values_mut().for_each(|it| it.memory.store.expire(now));
                expired = now;
            }
            if now >= reported + INVALIDATIONS {
                worker.report();
                reported = now;
            }
            sleep = match has_read_all {
                true => worker.replay(),
                false => Duration::ZERO,
            };
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Configure(setup) => self.configure(*setup),
            Command::Event(number, event) => {
                self.has_taken_over |= matches!(event, MemoryEvent::Granted { .. });
                if matches!(event, MemoryEvent::Outdated { .. }) {
                    // The records that it is about may still be in the ring.
                    let deadline = dataplane::now() + INVALIDATIONS;
                    while !self.read() && dataplane::now() < deadline {}
                }
                if let Some(Channel { memory, next_scan, .. }) = self.channels.get_mut(&number) {
                    if memory.store.has_peer_without_memory() && !memory.is_scan_due() {
                        *next_scan = (*next_scan).max(dataplane::now() + INSTALLATION);
                    }
                    memory.handle(event);
                }
            }
            Command::Join(NewJoin { channel, port, mac, boxes }, since) => {
                let recipient = match mac {
                    _ if self.links.get(&port).is_some_and(|it| it.mac == mac) => {
                        Recipient::Machine
                    }
                    mac => mac.map_or(Recipient::Link, Recipient::Host),
                };
                if let Some(channel) = self.channels.get_mut(&channel) {
                    channel.memory.newcomers.push(Newcomer { port, recipient, boxes, since });
                }
            }
            Command::Interfaces(links) => self.links = links,
        }
    }

    fn configure(&mut self, Setup { arrivals, channels, port_names, renumbering }: Setup) {
        let mut old = std::mem::take(&mut self.channels);
        for (setup, reader) in channels {
            let (memory, is_lost) = match setup.last.and_then(|last| old.remove(&last)) {
                Some(Channel { mut memory, is_lost, .. }) => {
                    memory.renumber(&renumbering);
                    memory.store.reader = reader;
                    (memory, is_lost)
                }
                None => (Memory::new(reader), false),
            };
            let (missed, next_scan) = Default::default();
            self.channels
                .insert(setup.number, Channel { setup, memory, missed, is_lost, next_scan });
        }
        let last = std::mem::replace(&mut self.arrivals, arrivals);
        self.predecessor = last.filter(|_| !self.channels.is_empty()).zip(Some(renumbering));
        (self.port_names, self.has_taken_over) = (port_names, false);
        (self.links, self.outputs) = Default::default();
    }

    fn report(&mut self) {
        for Channel { setup, memory, is_lost, .. } in self.channels.values_mut() {
            setup.gauges.entities.store(memory.store.entities.len(), Relaxed);
            setup.gauges.waiting.store(memory.queues.len(), Relaxed);
            if memory.store.is_behind() {
                memory.store.clear();
                *is_lost = true;
            }
            let channel = setup.plan.address;
            *is_lost = *is_lost && self.reports.try_send(Report::Lost { channel }).is_err();
            memory.store.send_invalidations(|port, entities| {
                let port = self.port_names[port.index()].clone();
                self.reports.try_send(Report::Outdated { channel, port, entities }).is_ok()
            });
        }
    }
}
