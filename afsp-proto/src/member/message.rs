//! What applications send and receive.

use std::net::SocketAddr;
use std::time::Duration;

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
}

impl<'a> Outgoing<'a> {
    /// Something that happens once, and belongs to no object.
    pub fn interaction(class: Class, payload: &'a [u8]) -> Self {
        Self { class, object: None, position: &[], payload, delivery: Delivery::BestEffort }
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

    /// The default is best effort.
    pub fn delivery(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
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
