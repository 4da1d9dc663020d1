//! How PDUs correspond to the classes of RPR FOM 2.
//!
//! Each correspondence is one function, `map`, which reads or writes as its [`Fields`] do. So the two
//! directions cannot differ, and writing a blank value lists the names that the FOM must have.

mod appearance;
mod encoding;
mod entity;
mod event;
mod signal;
mod transmitter;

use std::time::Duration;

use dead_reckoning::Vector;
use dis_rs::model::Location;

pub use self::encoding::{Fields, Values};
pub use self::entity::{Entity, SPATIAL};
pub use self::event::Event;
pub use self::transmitter::Radio;
use crate::names::{Key, Names};
use crate::pdu::{self, Raw};

/// What is an object in HLA.
#[derive(Clone)]
pub enum Object {
    Entity(Entity),
    Radio(Radio),
}

impl Object {
    /// A blank one of each class that is published, or more than one.
    pub fn blanks() -> impl Iterator<Item = Self> {
        Entity::blanks().map(Self::Entity).chain([Self::Radio(Radio::default())])
    }

    pub fn class(&self) -> &'static str {
        match self {
            Self::Entity(entity) => entity.class(),
            Self::Radio(_) => "EmbeddedSystem.RadioTransmitter",
        }
    }

    /// The attributes without which there can be no PDU.
    pub fn required(&self) -> &'static [&'static str] {
        match self {
            Self::Entity(_) => &["EntityIdentifier", "EntityType", SPATIAL],
            Self::Radio(_) => &["EntityIdentifier", "RadioIndex"],
        }
    }

    pub fn key(&self) -> Key {
        match self {
            Self::Entity(entity) => entity.pdu.entity_id.into(),
            Self::Radio(radio) => radio.key(),
        }
    }

    /// Where it is, and how far from there it may be dead-reckoned in some time.
    pub fn reach(&self, time: Duration) -> (Vector, f64) {
        match self {
            Self::Entity(entity) => (position(entity.pdu.entity_location), entity.reach(time)),
            Self::Radio(radio) => (position(radio.pdu.antenna_location), 0.0),
        }
    }

    /// Whether dead reckoning takes it anywhere.
    pub fn is_moving(&self) -> bool {
        self.reach(Duration::from_secs(1)).1 > 0.0
    }

    pub fn map(&mut self, fields: &mut Fields) {
        match self {
            Self::Entity(entity) => entity.map(fields),
            Self::Radio(radio) => radio.map(fields),
        }
    }

    pub fn values(&mut self, names: &Names) -> Values {
        Fields::write(names, |fields| self.map(fields))
    }

    /// Its PDU, some time after its position was given.
    pub fn serialize(&self, age: Duration, has_gone: bool) -> Option<Vec<u8>> {
        match self {
            Self::Entity(entity) => entity.serialize(age, has_gone),
            Self::Radio(radio) => radio.serialize(has_gone),
        }
    }
}

/// Takes each PDU of a datagram to its attributes or parameters, which `change` may alter, and back.
/// It needs no network, and so can be fuzzed.
pub fn round_trip(datagram: &[u8], mut change: impl FnMut(&mut Values)) -> Vec<Vec<u8>> {
    let names = Names::default();
    let mut translate = |raw: Raw| {
        let object = match raw.kind() {
            pdu::ENTITY_STATE => Some(Object::Entity(Entity::parse(raw)?)),
            pdu::ENTITY_STATE_UPDATE => Some(Object::Entity(Entity::default().updated(raw)?)),
            pdu::TRANSMITTER => Some(Object::Radio(Radio::parse(raw)?)),
            kind if pdu::TRANSLATED.contains(&kind) => None,
            _ => return None,
        };
        let mut cross = |write: &mut dyn FnMut(&mut Fields), read: &mut dyn FnMut(&mut Fields)| {
            let mut values = Fields::write(&names, write);
            change(&mut values);
            let mut fields = Fields::reading(&names, &values);
            read(&mut fields);
            fields.malformed.is_none().then_some(())
        };
        if let Some(mut object) = object {
            let mut blank = Object::blanks().find(|it| it.class() == object.class())?;
            cross(&mut |it| object.map(it), &mut |it| blank.map(it))?;
            return blank.serialize(Duration::ZERO, false);
        }
        let mut event = Event::parse(raw)?;
        let mut blank = Event::blanks().find(|it| it.class() == event.class())?;
        cross(&mut |it| event.map(it), &mut |it| blank.map(it))?;
        blank.serialize()
    };
    let addressed = |raw: Raw| {
        let mut back = translate(raw)?;
        pdu::address(&mut back, 7, raw.exercise(), raw.stamp());
        Some(back)
    };
    pdu::split(datagram).flatten().filter_map(addressed).collect()
}

fn position(location: Location) -> Vector {
    [location.x_coordinate, location.y_coordinate, location.z_coordinate]
}

/// Whether a position is made of numbers.
pub fn is_finite(position: Vector) -> bool {
    position.iter().all(|it| it.is_finite())
}
