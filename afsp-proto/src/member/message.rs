//! What applications send and receive.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

/// A kind of object or interaction, numbered by the application.
///
/// In a space other than `objects` it is the value of the discriminator: `pdu` in `dis`.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Class(pub u32);

impl Class {
    /// Every class, for publishing and subscribing.
    pub const ANY: Self = Self(u32::MAX);
}

/// Names an object throughout a channel. The application chooses it, from 1 up.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ObjectId(pub u64);

/// Names a member until it leaves. It is drawn at random at each join.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct MemberId(pub u32);

/// How hard the library tries to get a message through.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum Delivery {
    /// It is sent once.
    #[default]
    BestEffort,
    /// It is repeated at this interval, of 1 ms to 65 s, until the object's next update. Receivers
    /// get it once, and give the object up after 3.5 intervals of silence.
    MinimumRate(Duration),
    /// It is the object's state until the next such update. Each subscriber comes to hold that, and
    /// the latest best-effort update after it, but may skip values between.
    StateConsistent,
    /// Each subscriber gets it once and in this member's order, or [`Event::Missed`]. It may have up
    /// to 16 MiB.
    ///
    /// [`Event::Missed`]: super::Event::Missed
    Reliable,
}

/// A message for `Member::send`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Outgoing<'a> {
    pub(super) class: Class,
    pub(super) object: Option<ObjectId>,
    pub(super) position: &'a [f64],
    pub(super) payload: &'a [u8],
    pub(super) delivery: Delivery,
    pub(super) deadline: Option<Duration>,
    pub(super) to: Option<MemberId>,
    pub(super) is_on_demand: bool,
}

impl<'a> Outgoing<'a> {
    /// Something that happens once, and belongs to no object.
    pub fn interaction(class: Class, payload: &'a [u8]) -> Self {
        let (object, position, delivery, deadline, to, is_on_demand) = Default::default();
        Self { class, object, position, payload, delivery, deadline, to, is_on_demand }
    }

    /// The state of an object. The first update creates it.
    pub fn update(class: Class, object: ObjectId, payload: &'a [u8]) -> Self {
        Self { object: Some(object), ..Self::interaction(class, payload) }
    }

    /// Gives it up to six coordinates: `x`, `y`, `z`, `u`, `v`, `w`. One that is left out, or is
    /// NaN, passes every test.
    pub fn at(self, position: &'a [f64]) -> Self {
        Self { position, ..self }
    }

    /// Whether it is reliable, and so waits for memory rather than for the socket.
    pub fn is_reliable(&self) -> bool {
        self.delivery == Delivery::Reliable
    }

    /// The default is best effort.
    pub fn delivery(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }

    /// Makes it reliable, but repaired for only so long after it is sent.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline: Some(deadline), delivery: Delivery::Reliable, ..self }
    }

    /// Makes an interaction reliable, and directs it to one member, whatever that subscribes to.
    pub fn to(self, member: MemberId) -> Self {
        Self { to: Some(member), delivery: Delivery::Reliable, ..self }
    }

    /// Makes an interaction reliable, and keeps it back if the routers know of nobody who wants it.
    /// A member that has only just subscribed gets it as a repair.
    pub fn on_demand(self) -> Self {
        Self { is_on_demand: true, delivery: Delivery::Reliable, ..self }
    }
}

/// An update or interaction that matches a subscription.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Message {
    /// Its class.
    pub class: Class,
    /// The object that it updates, unless it is an interaction.
    pub object: Option<ObjectId>,
    /// The coordinates that it was sent with.
    pub position: Vec<f64>,
    /// The application's bytes.
    pub payload: Vec<u8>,
    /// The socket that sent it.
    pub source: SocketAddr,
    /// Whether later news of the object has overtaken it. It then has no bearing on scope.
    pub is_late: bool,
    /// The member that sent it.
    pub sender: MemberId,
    /// Its place among all of that member's messages, from 1. Filters leave gaps.
    pub sequence: u64,
    /// When it was sent, by the sender's clock. The first release does not say.
    pub time: Option<SystemTime>,
    /// The sequence of its object's state, if that has one. It is its own if it is that state.
    pub state: Option<u64>,
    /// Whether it was directed to this member.
    pub is_directed: bool,
}

/// A datagram that matches a subscription, in a space other than `objects`.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Datagram {
    /// The whole UDP payload.
    pub payload: Vec<u8>,
    /// The socket that sent it.
    pub source: SocketAddr,
}
