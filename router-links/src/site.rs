//! One site of a link: its session, between a connection and a device.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use interest::text::printable;
use link::transport::{Connection, Error, Identity, Protocol};
use link::{Class, Counter, Counters, Session};
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::datagram::Datagram;
use super::device::{Device, DeviceFactory};
use super::nearby::{Nearby, Region};
use super::outgoing::Classifier;
use super::settings::{Endpoint, LinkSettings, PortName, Settings};
use super::{Event, Side, report};

/// What one site handles before the others have their turn: frames from the data plane, packets
/// from the path, and reliable datagrams that were kept back. Most are frames, since those that
/// overflow the device are lost, while packets that overflow the connection are repaired.
const FRAMES: usize = 512;
const PACKETS: usize = 4;
const RELIABLE: usize = 128;
/// How long a connection that has been replaced is still read.
const OVERLAP: Duration = Duration::from_secs(1);
/// How long reliable datagrams are kept back for the link to join a tree. Until then the data plane
/// would drop them.
const TREE_WAIT: Duration = Duration::from_secs(3);

/// What all sites use.
pub struct Shared {
    pub events: mpsc::Sender<Event>,
    /// The boxes that sites have added or removed.
    pub changed_regions: Vec<Region>,
    devices: DeviceFactory,
    classifier: Classifier,
    packet: Vec<u8>,
}

impl Shared {
    pub fn new(events: mpsc::Sender<Event>, devices: DeviceFactory) -> Self {
        Self {
            events,
            changed_regions: Vec::new(),
            classifier: Classifier::default(),
            devices,
            packet: Vec::new(),
        }
    }
}

/// The router at the other end.
pub struct Peer {
    pub name: String,
    /// As in its Hello, where it has connected to this one.
    pub instance: u64,
    pub session: u64,
}

pub struct Site {
    pub name: PortName,
    pub peer: Option<Peer>,
    pub session: Session,
    pub connection: Option<Connection>,
    /// With the time until which it is read.
    replaced: Option<(Connection, Instant)>,
    /// Why the last connection ended, or the last attempt failed.
    pub failure: Option<Error>,
    pub device: Box<dyn Device>,
    pub nearby: Nearby,
    /// The channels whose trees it is on.
    pub trees: BTreeSet<SocketAddr>,
    paused_until: Instant,
}

impl Site {
    pub fn new(now: Instant, name: PortName, side: Side, shared: &Shared) -> Self {
        Self {
            device: (shared.devices)(&name, side),
            name,
            peer: None,
            session: Session::new(now),
            connection: None,
            replaced: None,
            failure: None,
            nearby: Nearby::default(),
            trees: BTreeSet::new(),
            paused_until: now,
        }
    }

    /// Sets who is at the other end. Returns whether that starts a new session.
    pub fn set_peer(&mut self, now: Instant, peer: Peer, shared: &mut Shared) -> bool {
        let is_new = self.peer.as_ref().is_none_or(|old| old.session != peer.session);
        if is_new {
            (self.connection, self.replaced, self.failure) = (None, None, None);
            self.session.reset(now);
            shared.changed_regions.extend(std::mem::take(&mut self.nearby).heard);
        }
        self.peer = Some(Peer { name: printable(&peer.name), ..peer });
        is_new
    }

    pub fn connect(&mut self, now: Instant, connection: Connection) {
        let (name, protocol, address) = (&self.name, connection.protocol(), connection.address());
        let peer = self.peer.as_ref().map_or("", |peer| &peer.name);
        if protocol != Protocol::InProcess {
            info!(
                event = "link-connected",
                interface = &**name,
                "{name} is connected to {peer} at {address}, over {protocol}"
            );
        }
        self.session.connect(now, protocol != Protocol::Quic);
        self.replaced = self.connection.replace(connection).map(|old| (old, now + OVERLAP));
        self.failure = None;
        self.device.open();
    }

    /// Notes why there is no connection, and logs that unless it is no news.
    pub fn fail(&mut self, whom: &str, error: Error) {
        if self.failure.as_ref() != Some(&error) {
            let (name, text) = (&self.name, printable(&error.to_string()));
            warn!(
                event = "link-failed",
                interface = &**name,
                "{name} has no connection to {whom}: {text}"
            );
            self.failure = Some(error);
        }
    }

    pub fn disconnect(&mut self, error: Error) {
        if let Some(connection) = self.connection.take()
            && connection.protocol() != Protocol::InProcess
        {
            self.fail(&connection.address().to_string(), error);
        }
    }

    /// Ends the connections whose keys are no longer accepted.
    pub fn check_keys(&mut self, identity: &Identity) {
        self.replaced.take_if(|(old, _)| !old.is_accepted_by(identity));
        if self.connection.as_ref().is_some_and(|it| !it.is_accepted_by(identity)) {
            self.disconnect(Error::UnknownKey);
        }
    }

    pub fn is_up(&self, now: Instant) -> bool {
        self.device.is_open() && self.session.is_up(now)
    }

    /// Whether its connection has ended, or has been silent for a second.
    pub fn is_gone(&self, now: Instant) -> bool {
        self.session.is_stalled(now) || self.connection.is_none() && self.failure.is_some()
    }

    /// Moves what it can both ways. Returns when it is next due, unless something wakes it.
    pub fn poll(
        &mut self,
        context: &mut Context,
        now: Instant,
        config: (&Settings, &LinkSettings),
        shared: &mut Shared,
    ) -> Option<Instant> {
        let has_more_packets = self.receive(context, now, config.0, shared);
        let has_more_frames = self.read_frames(context, now, config, shared);
        self.session.rate = config.1.rate;
        if self.session.is_black_holed() {
            self.disconnect(Error::Other("the path loses packets of 1,200 bytes".into()));
        }
        let next = |packet: &mut Vec<u8>| self.session.transmit(now, packet);
        let connection = self.connection.as_mut();
        let has_room =
            connection.is_some_and(|it| it.poll_send(context, &mut shared.packet, next).is_ready());
        if !has_room {
            self.session.expire(now);
        }
        match has_more_packets || has_more_frames {
            true => Some(now),
            false => has_room.then(|| self.session.deadline(now)),
        }
    }

    /// Returns whether there may be more.
    fn receive(
        &mut self,
        context: &mut Context,
        now: Instant,
        settings: &Settings,
        shared: &mut Shared,
    ) -> bool {
        if !self.trees.is_empty() || !self.is_up(now) {
            self.paused_until = now + TREE_WAIT;
        }
        let budget = if self.trees.is_empty() && now < self.paused_until { 0 } else { RELIABLE };
        let Self { name, session, connection, replaced, device, nearby, .. } = self;
        let mut counts = Counters::default();
        let mut deliver = |class, message: &[u8]| {
            let counter = match class {
                Class::Signalling => {
                    let event = Event::Signalling(name.clone(), message.into());
                    shared.events.try_send(event).err().map(|_| Counter::Signalling)
                }
                Class::Control => nearby
                    .receive(message, &mut shared.changed_regions)
                    .err()
                    .map(|_| Counter::Malformed),
                Class::Reliable(_) | Class::BestEffort => {
                    Some(emit(message, &mut **device, settings))
                }
            };
            counter.into_iter().for_each(|counter| counts[counter] += 1);
        };
        session.release(budget, &mut deliver);
        let mut read = |connection: &mut Connection| {
            for _ in 0..PACKETS {
                // The session counts what it cannot read.
                let _ = session.receive(
                    now,
                    &std::task::ready!(connection.poll_receive(context))?,
                    &mut deliver,
                );
            }
            Poll::Ready(Ok(()))
        };
        let old = replaced.as_mut().map_or(Poll::Pending, |(old, _)| read(old));
        let current = connection.as_mut().map_or(Poll::Pending, read);
        replaced.take_if(|(_, until)| now >= *until || matches!(old, Poll::Ready(Err(_))));
        session.counters += counts;
        let has_more = old.is_ready() || current.is_ready() || budget > 0 && session.is_holding();
        if let Poll::Ready(Err(error)) = current {
            self.disconnect(error);
        }
        has_more
    }

    /// Returns whether there may be more.
    fn read_frames(
        &mut self,
        context: &mut Context,
        now: Instant,
        config @ (settings, _): (&Settings, &LinkSettings),
        Shared { classifier, .. }: &mut Shared,
    ) -> bool {
        let Self { device, session, nearby, .. } = self;
        let outcome = device.poll_read(context, FRAMES, &mut |datagram| {
            classifier.send(now, datagram, config, session, |channel, payload| {
                let channel = &settings.channels[channel.0];
                nearby.contains(channel.address, &channel.space, payload)
            });
        });
        outcome.is_ready()
    }

    pub fn report(&self, now: Instant, endpoint: &Endpoint) -> report::Link {
        let problem = match (self.device.problem(), &self.connection, &self.failure) {
            _ if self.is_up(now) => None,
            (Some(error), ..) => Some(error),
            (_, Some(_), _) => Some("nothing is acknowledged".into()),
            (_, None, Some(error)) => Some(printable(&error.to_string())),
            _ if matches!(endpoint, Endpoint::Listen(_)) => Some("no site has connected".into()),
            _ => Some("it is still connecting".into()),
        };
        let mut counters = Counters::default();
        self.device.count(&mut counters);
        counters += self.session.counters;
        let count = |&counter: &Counter| (counter.name().into(), counters[counter]);
        let (connect, listen) = match endpoint {
            Endpoint::Connect(address) => (Some(address.clone()), None),
            Endpoint::Listen(address) => (None, Some(*address)),
            Endpoint::InProcess(_) => (None, None),
        };
        let is_in_process = matches!(endpoint, Endpoint::InProcess(_));
        report::Link {
            name: self.name.to_string(),
            up: problem.is_none(),
            connect,
            listen,
            site: self.peer.as_ref().map(|peer| peer.name.clone()),
            address: self.connection.as_ref().filter(|_| !is_in_process).map(Connection::address),
            transport: self.connection.as_ref().map(|it| it.protocol().to_string()),
            problem,
            rtt_ms: self.session.rtt().map(|rtt| rtt.as_micros() as f64 / 1e3),
            limit_bits_per_second: self.session.limit().map(|bytes| (bytes * 8.0) as u64),
            queued: self.session.queued(),
            refused: None,
            counters: Counter::ALL.iter().map(count).collect(),
        }
    }
}

/// Hands a datagram to the data plane, and says what became of it. Nothing but the channels' own
/// packets gets past here, so a link is no way into this machine.
fn emit(message: &[u8], device: &mut dyn Device, settings: &Settings) -> Counter {
    let Some(datagram) = Datagram::parse(message.into()) else { return Counter::Malformed };
    if settings.channel_at(datagram.destination).is_none() {
        return Counter::NoChannel;
    }
    if device.write(datagram) { Counter::Delivered } else { Counter::Device }
}
