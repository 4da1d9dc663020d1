//! From DIS to the federation.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use afsp_rti::{AttributeHandle, ObjectHandle, RegionHandle};
use dis_rs::model::EntityId;

use crate::counters::Fate;
use crate::geography::Area;
use crate::names::Key;
use crate::pdu::{self, Raw, Stamp};
use crate::rpr::{Entity, Event, Fields, Object, Radio, SPATIAL, Values};
use crate::sides::{Side, Sides};

const MAX_OBJECTS: usize = 200_000;
/// DIS 7 lets what is stationary send every 60 s, not every 5 s.
const STATIONARY: u32 = 12;
/// The time of dead reckoning that an object's region covers: a heartbeat, and some delay.
const HORIZON: Duration = Duration::from_secs(6);
/// How long it waits to ask again for a name that was refused.
const RETRY: Duration = Duration::from_secs(1);
/// The same stamp after longer than this is no duplicate: its simulator's clock stands.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(1);
/// Names in one reservation.
const BATCH: usize = 256;

/// The entities and radios of DIS. A translator that stands by keeps them too, to take over at once.
pub struct ToHla {
    timeout: Duration,
    all: HashMap<Key, Heard>,
    /// Those whose names are yet to be asked for.
    unnamed: Vec<Key>,
}

struct Heard {
    /// None once it is deactivated. Its stamp stays, so that a late PDU does not bring it back.
    object: Option<Object>,
    stamp: Stamp,
    arrival: Instant,
    expiry: Instant,
    status: Status,
    /// The federation's object that had its id just before. If that comes back, this was its echo
    /// from a translator on the other side of a partition.
    predecessor: Option<String>,
}

enum Status {
    /// Its name is not to be asked for before this time.
    Unnamed(Instant),
    Reserving,
    Registered(Registered),
}

struct Registered {
    handle: ObjectHandle,
    class: &'static str,
    region: Option<(RegionHandle, Area)>,
    sent: Values,
}

impl ToHla {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, all: HashMap::new(), unnamed: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.all.values().filter(|it| it.object.is_some()).count()
    }

    pub fn has(&self, key: Key) -> bool {
        self.all.get(&key).is_some_and(|it| it.object.is_some())
    }

    pub fn has_registered(&self, key: Key) -> bool {
        self.all.get(&key).is_some_and(|it| matches!(it.status, Status::Registered(_)))
    }

    pub fn is_echo_of(&self, key: Key, name: &str) -> bool {
        self.all.get(&key).is_some_and(|it| it.predecessor.as_deref() == Some(name))
    }

    /// Drops one that has turned out to be the federation's.
    pub fn forget(&mut self, now: Instant, key: Key, sides: &mut Sides) {
        if let Some(mut heard) = self.all.remove(&key) {
            heard.withdraw(now, key, sides);
        }
    }

    pub fn receive(&mut self, now: Instant, raw: Raw, sides: &mut Sides) {
        let outcome = match raw.kind() {
            _ if raw.exercise() != sides.exercise => {
                return sides.counters.count(Fate::OtherExercise);
            }
            pdu::ENTITY_STATE => {
                Entity::parse(raw).map(|it| self.hear(now, raw, Object::Entity(it), sides))
            }
            pdu::TRANSMITTER => {
                Radio::parse(raw).map(|it| self.hear(now, raw, Object::Radio(it), sides))
            }
            pdu::ENTITY_STATE_UPDATE => self.hear_update(now, raw, sides),
            kind if pdu::TRANSLATED.contains(&kind) => {
                Event::parse(raw).map(|it| send_event(raw, it, sides))
            }
            _ => return sides.counters.count(Fate::OtherType),
        };
        if outcome.is_none() {
            let example = format_args!("type {}, of {} bytes", raw.kind(), raw.0.len());
            sides.counters.warn(Fate::MalformedPdu, example);
        }
    }

    fn hear_update(&mut self, now: Instant, raw: Raw, sides: &mut Sides) -> Option<()> {
        let number = |n: usize| raw.bytes(pdu::HEADER + 2 * n).map(u16::from_be_bytes);
        let key = Key::from(EntityId::new(number(0)?, number(1)?, number(2)?));
        match self.all.get(&key).and_then(|it| it.object.as_ref()) {
            Some(Object::Entity(old)) => {
                self.hear(now, raw, Object::Entity(old.updated(raw)?), sides)
            }
            _ => sides.counters.warn(Fate::NoEntityState, key),
        }
        Some(())
    }

    fn hear(&mut self, now: Instant, raw: Raw, object: Object, sides: &mut Sides) {
        let (key, stamp) = (object.key(), raw.stamp());
        match self.all.get(&key) {
            _ if sides.names.has(key) && sides.is_active => {
                return sides.counters.warn(Fate::IdInUse, key);
            }
            _ if sides.names.has(key) => return sides.counters.count(Fate::Standby),
            // That is how the active translator says that the radio has been deleted.
            None if !sides.is_active
                && matches!(&object, Object::Radio(it) if it.is_off())
                && sides.names.former(key).is_some() =>
            {
                return sides.counters.count(Fate::Echo);
            }
            Some(old) if stamp.is_before(old.stamp) => {
                return sides.counters.warn(Fate::OutOfOrder, key);
            }
            None if self.all.len() >= MAX_OBJECTS => {
                return sides.counters.warn(Fate::TooMany, key);
            }
            _ => {}
        }
        let (is_stationary, has_gone) = match &object {
            Object::Entity(entity) => (entity.is_stationary(), entity.is_deactivated()),
            Object::Radio(_) => (true, false),
        };
        let is_slow = is_stationary && !has_gone && raw.version() >= 7;
        let expiry = now + self.timeout * if is_slow { STATIONARY } else { 1 };
        let heard = self.all.entry(key).or_insert_with(|| {
            let predecessor = sides.names.former(key).map(String::from);
            Heard {
                object: None,
                stamp,
                arrival: now,
                expiry,
                status: Status::Unnamed(now),
                predecessor,
            }
        });
        // A moving entity that is where it was has not changed, but must be set back.
        if let Status::Registered(own) = &mut heard.status
            && (stamp != heard.stamp || now >= heard.arrival + DUPLICATE_WINDOW)
            && object.is_moving()
            && !has_gone
        {
            own.sent.remove(SPATIAL);
        }
        if matches!(&heard.status, Status::Registered(it) if it.class != object.class()) {
            heard.withdraw(now, key, sides);
        }
        let had_one = heard.object.replace(object).is_some();
        (heard.stamp, heard.arrival, heard.expiry) = (stamp, now, expiry);
        match heard.status {
            _ if !sides.is_active => sides.counters.count(Fate::Standby),
            Status::Registered(_) => heard.update(&[], sides),
            _ if had_one => sides.counters.count(Fate::Superseded),
            _ if has_gone => sides.counters.count(Fate::Unchanged),
            Status::Reserving => {}
            Status::Unnamed(_) => {
                heard.status = Status::Reserving;
                self.unnamed.push(key);
            }
        }
        if has_gone {
            heard.withdraw(now, key, sides);
            heard.object = None;
        }
    }

    /// Asks for the names of new objects. Those are known in advance, so an interaction can name an
    /// object that is yet to come, and no two translators register the same.
    pub fn reserve(&mut self, sides: &mut Sides) {
        for keys in std::mem::take(&mut self.unnamed).chunks(BATCH) {
            reserve(keys, sides);
        }
    }

    pub fn conclude_reservation(
        &mut self,
        now: Instant,
        names: &[String],
        succeeded: bool,
        sides: &mut Sides,
    ) {
        for key in names.iter().filter_map(|name| Key::parse(name)) {
            let is_registered = self.has_registered(key);
            match self.all.get_mut(&key).filter(|it| matches!(it.status, Status::Reserving)) {
                // One name that is taken fails all that were asked for with it.
                Some(_) if !succeeded && names.len() > 1 => reserve(&[key], sides),
                Some(heard) if !succeeded => {
                    sides.counters.warn(Fate::NameInUse, key);
                    // Two that have refused each other must not meet again.
                    heard.status =
                        Status::Unnamed(now + RETRY + RETRY * (sides.federate.0 % 64) / 64);
                }
                Some(heard) => {
                    let outcome = heard.register(key, sides);
                    match sides.check(outcome).flatten() {
                        Some(registered) => {
                            heard.status = Status::Registered(registered);
                            heard.update(&[], sides);
                        }
                        None => {
                            heard.status = Status::Unnamed(now + RETRY);
                            release(key, sides);
                        }
                    }
                }
                None if succeeded && !is_registered => release(key, sides),
                None => {}
            }
        }
    }

    pub fn provide(
        &mut self,
        object: ObjectHandle,
        attributes: &[AttributeHandle],
        sides: &mut Sides,
    ) {
        let key = sides.rti.object_name(object).ok().and_then(|name| Key::parse(&name));
        if let Some(heard) = key.and_then(|key| self.all.get_mut(&key)) {
            heard.update(attributes, sides);
        }
    }

    /// Times objects out, and follows a change of the active translator.
    pub fn tick(&mut self, now: Instant, sides: &mut Sides) {
        self.all.retain(|&key, heard| {
            let has_expired = now >= heard.expiry;
            sides.counters.add(Fate::TimedOut, (has_expired && heard.object.is_some()).into());
            if has_expired || !sides.is_active {
                heard.withdraw(now, key, sides);
            } else if heard.object.is_some()
                && matches!(heard.status, Status::Unnamed(at) if at <= now)
            {
                heard.status = Status::Reserving;
                self.unnamed.push(key);
            }
            !has_expired
        });
    }
}

impl Heard {
    /// Gives `None` if there is no longer a reason to.
    fn register(&self, key: Key, sides: &Sides) -> afsp_rti::Result<Option<Registered>> {
        let Some(object) = self.object.as_ref().filter(|_| sides.is_active) else {
            return Ok(None);
        };
        let (class, (position, reach)) =
            (&sides.fom.published[object.class()], object.reach(HORIZON));
        let mut region = None;
        if let Some((geography, area)) =
            sides.geography.as_ref().zip(Area::renewed(None, position, reach))
        {
            let handle = geography.create_region(&sides.rti)?;
            geography.place(&sides.rti, handle, &area)?;
            region = Some((handle, area));
        }
        let pairs = Vec::from_iter(region.iter().map(|it| (class.handles(), vec![it.0])));
        let handle = sides.rti.register_object(class.handle, Some(&key.to_string()), &pairs);
        let handle = handle
            .inspect_err(|_| region.iter().for_each(|it| drop(sides.rti.delete_region(it.0))))?;
        Ok(Some(Registered { handle, class: object.class(), region, sent: Values::new() }))
    }

    /// Sends the attributes that have changed, and those that are `asked` for.
    fn update(&mut self, asked: &[AttributeHandle], sides: &mut Sides) {
        let (Some(object), Status::Registered(own)) = (&mut self.object, &mut self.status) else {
            return;
        };
        let (position, reach) = object.reach(HORIZON);
        if let Some((geography, (region, area))) = sides.geography.as_ref().zip(own.region.as_mut())
            && let Some(new) = Area::renewed(Some(area), position, reach)
            && sides.check(geography.place(&sides.rti, *region, &new)).is_some()
        {
            *area = new;
            // Whoever it comes back to has missed the changes since it left.
            own.sent.clear();
        }
        let (class, mut values) = (&sides.fom.published[own.class], object.values(&sides.names));
        let is_asked = |name| class.fields.get(name).is_some_and(|it| asked.contains(it));
        values.retain(|name, value| own.sent.get(name) != Some(value) || is_asked(*name));
        if values.is_empty() {
            return sides.counters.count(Fate::Unchanged);
        }
        let outcome =
            sides.rti.update(own.handle, &class.by_handle(&values), &sides.tag(self.stamp));
        if sides.check(outcome).is_some() {
            sides.counters.count(Fate::ToHla);
            own.sent.extend(values);
        }
    }

    /// Deletes its object, if it has one.
    fn withdraw(&mut self, now: Instant, key: Key, sides: &mut Sides) {
        let Status::Registered(Registered { handle, region, .. }) = &self.status else { return };
        let deleted = sides.rti.delete_object(*handle, &[]);
        sides.check(
            deleted.and_then(|()| region.iter().try_for_each(|it| sides.rti.delete_region(it.0))),
        );
        release(key, sides);
        self.status = Status::Unnamed(now);
    }
}

fn reserve(keys: &[Key], sides: &mut Sides) {
    let names = Vec::from_iter(keys.iter().map(Key::to_string));
    sides.check(sides.rti.reserve_names(&Vec::from_iter(names.iter().map(String::as_str))));
}

fn release(key: Key, sides: &mut Sides) {
    sides.check(sides.rti.release_names(&[&key.to_string()]));
}

fn send_event(raw: Raw, mut event: Event, sides: &mut Sides) {
    if !sides.is_active {
        return sides.counters.count(Fate::Standby);
    }
    if sides.is_echo(Side::Dis, raw) {
        return sides.counters.count(Fate::Echo);
    }
    let values = Fields::write(&sides.names, |fields| event.map(fields));
    let (class, tag) = (&sides.fom.interactions[event.class()], sides.tag(raw.stamp()));
    let region = sides.geography.as_ref().zip(event.position()).map(|(geography, position)| {
        geography.place(&sides.rti, geography.events, &Area::around(position, 0.0))?;
        Ok(geography.events)
    });
    let outcome = region.transpose().and_then(|region| {
        sides.rti.send_interaction(class.handle, &class.by_handle(&values), region.as_slice(), &tag)
    });
    if sides.check(outcome).is_some() {
        sides.counters.count(Fate::ToHla);
    }
}
