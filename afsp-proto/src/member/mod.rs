//! An application's state in one channel, in the shape of HLA's declaration and data distribution
//! management. `afsp::Member` runs it on sockets, and documents the calls that have the same names.
//!
//! It signals through a [`Host`], and sends through a [`Transport`]. The caller owns both, and passes
//! them in, so that signalling and data need not share a lock.

mod content;
pub mod control;
mod declarations;
mod entries;
mod error;
mod events;
pub mod header;
mod message;
mod objects;
mod output;
mod position;
mod publications;
mod receive;
mod receiver;
mod regions;
mod scope;
mod segments;
mod send;
mod sender;
mod signalling;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use self::content::Content;
pub use self::content::Extent;
pub use self::declarations::Context;
pub use self::error::Error;
use self::events::Queue;
pub use self::events::{Counters, Cutoff, Departure, Event, Missed};
pub use self::message::{Class, Datagram, Delivery, MemberId, Message, ObjectId, Outgoing};
use self::objects::Objects;
pub use self::output::Transport;
use self::output::{Outlet, Output};
pub use self::position::Position;
use self::publications::Publications;
use self::receiver::{Receiver, Sink};
pub use self::regions::RegionId;
use self::regions::Regions;
use self::scope::Scope;
use self::sender::Sender;
use self::signalling::Signalling;
use crate::Refusal;
use crate::host::{Channel, Host, Status};

/// The options of `afsp::Options` that are not about sockets.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// An object with no heartbeat leaves scope after so much silence.
    pub object_timeout: Option<Duration>,
    /// The most that reliable messages and repairs take, in bits a second.
    pub rate: Option<u64>,
    /// A reliable message or a state that would make a longer datagram is sent in segments.
    pub longest: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { object_timeout: None, rate: None, longest: header::DATAGRAM }
    }
}

/// What an application publishes, subscribes to, has sent and has received.
pub struct Member {
    channel: Channel,
    content: Content,
    regions: Regions,
    scope: Scope,
    publications: Publications,
    objects: Objects,
    queue: Queue,
    sender: Sender,
    receiver: Receiver,
    outlet: Outlet,
    /// When the sender or the receiver is next due.
    due: Option<Instant>,
    /// An instant, and how long after 1970 it was.
    time: (Instant, Duration),
    signalling: Signalling,
    /// As of the last [`Self::poll_host`].
    status: Status,
    /// One that the application has yet to be told of.
    refusal: Option<Refusal>,
    counters: Counters,
}

impl Member {
    /// `id` must be drawn at random for each new member.
    pub fn new(
        now: Instant,
        channel: Channel,
        id: MemberId,
        settings: Settings,
    ) -> Result<Self, Error> {
        Ok(Self {
            content: Content::new(channel.space.clone())?,
            channel,
            regions: Regions::default(),
            scope: Scope::new(settings.object_timeout),
            publications: Publications::default(),
            objects: Objects::new(id),
            queue: Queue::default(),
            sender: Sender::new(now, settings.longest, settings.rate.map(|bits| bits as f64 / 8.0)),
            receiver: Receiver::new(now, id),
            outlet: Outlet {
                id,
                epoch: now,
                blocked: VecDeque::new(),
                counters: Counters::default(),
            },
            due: None,
            time: (now, Duration::ZERO),
            signalling: Signalling::default(),
            status: Status::NoRouter,
            refusal: None,
            counters: Counters::default(),
        })
    }

    /// What other members know it by.
    pub fn id(&self) -> MemberId {
        self.outlet.id
    }

    /// Lends out the parts that deliver and send.
    fn run<T>(
        &mut self,
        now: Instant,
        transport: &dyn Transport,
        act: impl FnOnce(&mut Sender, &mut Receiver, &mut Sink, &mut Output) -> T,
    ) -> T {
        let Self { regions, scope, queue, counters, outlet, .. } = self;
        let (sender, source): (_, SocketAddr) = (outlet.id, self.channel.address);
        let (is_directed, length, held, objects) = Default::default();
        let sink = &mut Sink {
            now,
            regions,
            scope,
            queue,
            counters,
            sender,
            source,
            is_directed,
            length,
            held,
            objects,
        };
        let out = &mut Output::new(now, outlet, transport);
        let outcome = act(&mut self.sender, &mut self.receiver, sink, out);
        self.due = self.due.into_iter().chain(out.wake).min();
        outcome
    }

    /// Times out others' objects. Call it once all that has arrived has been received.
    pub fn expire(&mut self, now: Instant) {
        self.scope.expire(now, &mut self.queue);
    }

    /// When [`Self::expire`] is next due.
    pub fn expiry_deadline(&self) -> Option<Instant> {
        self.scope.deadline()
    }

    /// How the subscriptions and publications stand. With none, they are in force.
    pub fn status(&self, host: &Host) -> Status {
        match host.status(self.channel.address) {
            _ if self.is_idle() => Status::InForce,
            status if self.signalling.may_explain(&status) => Status::Pending,
            status => status,
        }
    }

    /// Whether it has nothing to tell the routers.
    fn is_idle(&self) -> bool {
        self.regions.is_empty() && self.publications.boxes().next().is_none()
    }

    /// The next event for the application.
    pub fn next_event(&mut self) -> Option<Event> {
        let refusal = self.refusal.take().map(Event::Refused);
        let advice = refusal.or_else(|| self.publications.next_event());
        advice.or_else(|| self.sender.next_event()).or_else(|| self.queue.pop())
    }

    /// Whether [`Self::next_event`] has any.
    pub fn has_event(&self) -> bool {
        let has_advice = self.publications.has_event() || self.sender.states().has_event();
        self.refusal.is_some() || has_advice || !self.queue.is_empty()
    }

    /// What has been dropped, and why.
    pub fn counters(&self) -> Counters {
        let Counters { repairs, cut_off, throttled, withheld, unsent, .. } = self.outlet.counters;
        let unsent = unsent + self.counters.unsent;
        Counters { repairs, cut_off, throttled, withheld, unsent, ..self.counters }
    }
}
