//! An application's state in one channel, in the shape of HLA's declaration and data distribution
//! management. `afsp::Member` runs it on sockets, and documents the calls that have the same names.
//!
//! It signals through a [`Host`], and sends through a [`Transport`]. The caller owns both, and passes
//! them in, so that signalling and data need not share a lock.

mod content;
mod declarations;
mod error;
mod events;
pub mod header;
mod message;
mod objects;
mod publications;
mod receive;
mod regions;
mod scope;

use std::io;
use std::time::{Duration, Instant};

use self::content::Content;
pub use self::content::Extent;
pub use self::declarations::Context;
pub use self::error::Error;
use self::error::require;
use self::events::Queue;
pub use self::events::{Counters, Departure, Event};
pub use self::message::{Class, Datagram, Delivery, Message, ObjectId, Outgoing};
use self::objects::Objects;
use self::publications::Publications;
pub use self::regions::RegionId;
use self::regions::Regions;
use self::scope::Scope;
use crate::host::{Channel, Host, Status};
use crate::{OverLimit, Refusal};

/// The sockets that carry a channel's datagrams. No call may wait.
pub trait Transport {
    /// Sends a datagram to the channel. After [`io::ErrorKind::WouldBlock`] the member is as it was,
    /// so the call that sent can be made again.
    fn send(&self, datagram: &[u8]) -> io::Result<()>;

    /// Joins the channel's group, unless it has already.
    fn join(&self) -> io::Result<()>;

    /// Leaves that group, if it had joined.
    fn leave(&self);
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
    /// As of the last [`Self::poll_host`].
    status: Status,
    /// One that the application has yet to be told of.
    refusal: Option<Refusal>,
    counters: Counters,
}

impl Member {
    /// `sender` must be drawn at random for each new member. An object with no heartbeat leaves
    /// scope after `object_timeout` of silence.
    pub fn new(
        channel: Channel,
        sender: u32,
        object_timeout: Option<Duration>,
    ) -> Result<Self, Error> {
        Ok(Self {
            content: Content::new(channel.space.clone())?,
            channel,
            regions: Regions::default(),
            scope: Scope::new(object_timeout),
            publications: Publications::default(),
            objects: Objects::new(sender),
            queue: Queue::default(),
            status: Status::NoRouter,
            refusal: None,
            counters: Counters::default(),
        })
    }

    /// Sends an update or an interaction.
    pub fn send(
        &mut self,
        now: Instant,
        message: Outgoing,
        transport: &impl Transport,
    ) -> Result<(), Error> {
        let (space, class) = (self.channel.space.name(), message.class);
        let has_header = self.content.has_header;
        require!(has_header, "the space `{space}` has no content header; send datagrams");
        let is_published = self.publications.has(class) || self.publications.has(Class::ANY);
        require!(is_published, "class {} is not published", class.0);
        self.objects.send(now, message, transport)
    }

    /// Sends `payload` as it is, in a space with no content header.
    pub fn send_datagram(&self, payload: &[u8], transport: &impl Transport) -> Result<(), Error> {
        let (space, has_header) = (self.channel.space.name(), self.content.has_header);
        require!(!has_header, "the space `{space}` takes messages, not plain datagrams");
        OverLimit::check("the bytes in a datagram", payload.len(), header::DATAGRAM)?;
        transport.send(payload).map_err(Error::Io)
    }

    /// Ends an object of this member.
    pub fn remove(&mut self, object: ObjectId, transport: &impl Transport) -> Result<(), Error> {
        self.objects.remove(object, transport)
    }

    /// The objects that it has sent, and not removed.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.objects.iter().map(|(id, _)| id)
    }

    /// Sends up to `limit` of the heartbeats that are due. It fails only if the transport would block.
    pub fn send_heartbeats(
        &mut self,
        now: Instant,
        limit: usize,
        transport: &impl Transport,
    ) -> io::Result<()> {
        for outcome in (0..limit).map_while(|_| self.objects.send_heartbeat(now, transport)) {
            match outcome {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
                outcome => self.counters.unsent += u64::from(outcome.is_err()),
            }
        }
        Ok(())
    }

    /// When [`Self::send_heartbeats`] is next due.
    pub fn heartbeat_deadline(&self) -> Option<Instant> {
        self.objects.deadline()
    }

    /// Times out others' objects. Call it once all that has arrived has been received.
    pub fn expire(&mut self, now: Instant) {
        self.scope.expire(now, &mut self.queue);
    }

    /// When [`Self::expire`] is next due.
    pub fn expiry_deadline(&self) -> Option<Instant> {
        self.scope.deadline()
    }

    /// Takes in what routers have told `host`. Call it whenever that may have changed, and again at
    /// the time that it gives.
    pub fn poll_host(&mut self, now: Instant, host: &Host) -> Option<Instant> {
        let (address, status) = (self.channel.address, host.status(self.channel.address));
        if let Status::Refused(refusal) = &status
            && status != self.status
        {
            self.refusal = Some(refusal.clone());
        }
        self.status = status;
        self.publications.update(now, |offer| host.is_unwanted(address, offer))
    }

    /// How the subscriptions and publications stand. With none, they are in force.
    pub fn status(&self, host: &Host) -> Status {
        if self.is_idle() { Status::InForce } else { host.status(self.channel.address) }
    }

    /// Whether it has nothing to tell the routers.
    fn is_idle(&self) -> bool {
        self.regions.is_empty() && self.publications.boxes().next().is_none()
    }

    /// The next event for the application.
    pub fn next_event(&mut self) -> Option<Event> {
        let refusal = self.refusal.take().map(Event::Refused);
        refusal.or_else(|| self.publications.next_event()).or_else(|| self.queue.pop())
    }

    /// Whether any event waits that came of a datagram or a time-out.
    pub fn has_queued_events(&self) -> bool {
        !self.queue.is_empty()
    }

    /// What has been dropped, and why.
    pub fn counters(&self) -> Counters {
        self.counters
    }
}
