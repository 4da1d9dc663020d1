//! From the federation to DIS.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use afsp_rti::{
    AttributeHandle, InteractionClassHandle, ObjectClassHandle, ObjectHandle, ParameterHandle,
};

use crate::counters::Fate;
use crate::names::Key;
use crate::pdu::{Raw, Stamp};
use crate::rpr::{Fields, Object, SPATIAL, Values};
use crate::sides::{Side, Sides, Tag};
use crate::to_hla::ToHla;
use crate::translator::TICK;

/// How often it asks for the attributes of an object that lacks some. RPR sends them best effort.
const ASK_AGAIN: Duration = Duration::from_secs(2);
/// The pause between two bursts of heartbeats, while more are due.
const PACE: Duration = Duration::from_millis(10);

/// The federation's objects, but for those that have come from this DIS network.
pub struct ToDis {
    heartbeat: Duration,
    all: HashMap<ObjectHandle, Reflected>,
    /// When heartbeats last left, if more were due.
    behind: Option<Instant>,
}

struct Reflected {
    name: String,
    class: ObjectClassHandle,
    values: Values,
    /// What the values say, once they are enough for a PDU.
    object: Option<Object>,
    is_from_dis: bool,
    /// The id that it has on DIS. It has none while another entity has that.
    key: Option<Key>,
    /// The stamp of its position, and when that came.
    placed: (Stamp, Instant),
    /// The stamp of its last PDU.
    sent: Option<Stamp>,
    /// When its next heartbeat or request is due.
    due: Instant,
}

impl ToDis {
    pub fn new(heartbeat: Duration) -> Self {
        Self { heartbeat, all: HashMap::new(), behind: None }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn discover(
        &mut self,
        now: Instant,
        handle: ObjectHandle,
        class: ObjectClassHandle,
        name: String,
    ) {
        let (values, object, is_from_dis, key, sent) = Default::default();
        let (placed, due) = ((Stamp::now(), now), now + ASK_AGAIN);
        self.all.insert(
            handle,
            Reflected { name, class, values, object, is_from_dis, key, placed, sent, due },
        );
    }

    pub fn reflect(
        &mut self,
        now: Instant,
        handle: ObjectHandle,
        (values, tag): (Vec<(AttributeHandle, Vec<u8>)>, Tag),
        heard: &mut ToHla,
        sides: &mut Sides,
    ) {
        if tag.network == Some(sides.election.network) {
            self.all.remove(&handle);
            return sides.counters.count(Fate::Echo);
        }
        let Some(own) = self.all.get_mut(&handle) else { return };
        let mut values = sides.fom.subscribed[&own.class].by_name(values);
        let is_stale = own.values.contains_key(SPATIAL)
            && tag.stamp.is_some_and(|it| it.is_before(own.placed.0));
        // A moving entity that is still where it was must be set back.
        let is_renewed = tag.stamp.is_some_and(|it| it != own.placed.0 && !is_stale)
            && own.object.as_ref().is_some_and(Object::is_moving);
        values.retain(|name, value| {
            own.values.get(name) != Some(value) || is_renewed && *name == SPATIAL
        });
        if values.is_empty() {
            return sides.counters.count(Fate::Unchanged);
        }
        if is_stale && values.remove(SPATIAL).is_some() {
            sides.counters.warn(Fate::StaleSpatial, format_args!("{:?}", own.name));
        }
        let (object, changed) = own.merge(values, sides);
        if changed.contains(&SPATIAL) || matches!(object, Object::Radio(_)) {
            own.placed = (tag.stamp.unwrap_or_else(Stamp::now), now);
        }
        if !object.required().iter().all(|name| own.values.contains_key(name)) {
            return sides.counters.count(Fate::Incomplete);
        }
        if changed.is_empty() {
            return;
        }
        if own.key != Some(object.key()) {
            own.end(now, sides);
        }
        (own.object, own.is_from_dis) = (Some(object), tag.network.is_some());
        own.claim(now, heard, sides);
        match own.key {
            Some(_) => own.send(now, false, sides),
            None => sides.counters.warn(Fate::IdInUse, format_args!("{:?}", own.name)),
        }
        own.due = if sides.is_active { now + self.heartbeat } else { now };
    }

    pub fn remove(&mut self, now: Instant, handle: ObjectHandle, sides: &mut Sides) {
        if let Some(mut own) = self.all.remove(&handle) {
            own.end(now, sides);
        }
    }

    /// Sends the heartbeats and requests that are due, and gives when to call it again.
    pub fn tick(&mut self, now: Instant, heard: &mut ToHla, sides: &mut Sides) -> Instant {
        let waited = self.behind.take().map_or(PACE, |since| now - since);
        let mut quota = quota(self.all.len(), self.heartbeat, waited);
        for (&handle, own) in self.all.iter_mut().filter(|(_, own)| own.due <= now) {
            if own.object.is_none() {
                let attributes = sides.fom.subscribed[&own.class].handles();
                // It fails if the object has just gone, and is repeated otherwise.
                let _ = sides.rti.request_object_update(handle, &attributes, &[]);
                own.due = now + ASK_AGAIN;
            } else if quota == 0 {
                self.behind = Some(now);
            } else if sides.is_active {
                quota -= 1;
                own.claim(now, heard, sides);
                own.send(now, false, sides);
                own.due = now + self.heartbeat;
            }
        }
        now + if self.behind.is_some() { PACE } else { TICK }
    }
}

/// How many heartbeats leave together. All are due at a takeover, and in one burst they would
/// overflow the simulators' sockets, then and at each later heartbeat.
fn quota(objects: usize, heartbeat: Duration, waited: Duration) -> usize {
    ((3.0 * objects as f64 * waited.div_duration_f64(heartbeat)) as usize).max(64)
}

impl Reflected {
    /// Takes in those of some values that can be read. Gives what all now say, and which were taken.
    fn merge(&mut self, new: Values, sides: &mut Sides) -> (Object, Vec<&'static str>) {
        let replaced = new.into_iter().map(|(name, value)| (name, self.values.insert(name, value)));
        let mut replaced = Vec::from_iter(replaced);
        loop {
            let mut object = sides.fom.subscribed[&self.class].blank.clone();
            let mut fields = Fields::reading(&sides.names, &self.values);
            object.map(&mut fields);
            let Some(bad) = fields.malformed else {
                return (object, replaced.into_iter().map(|it| it.0).collect());
            };
            sides.counters.warn(Fate::MalformedValue, format_args!("{bad} of {:?}", self.name));
            self.values.remove(bad);
            let old = replaced.extract_if(.., |it| it.0 == bad).next().and_then(|it| it.1);
            self.values.extend(old.map(|value| (bad, value)));
        }
    }

    /// Takes its id on DIS, unless that is another's.
    fn claim(&mut self, now: Instant, heard: &mut ToHla, sides: &mut Sides) {
        let Some(object) = &self.object else { return };
        let key = object.key();
        // What is heard of a federate's own object is another translator's PDU. But what a translator
        // has registered may be the very entity that is heard.
        let is_heard =
            heard.has_registered(key) || self.is_from_dis && sides.is_active && heard.has(key);
        let is_heard = is_heard && (self.is_from_dis || !heard.is_echo_of(key, &self.name));
        if self.key.is_some() || !is_heard && !sides.names.has(key) {
            let stream = if let Object::Radio(radio) = object { radio.stream } else { None };
            sides.names.insert(key, &self.name, stream);
            heard.forget(now, key, sides);
            self.key = Some(key);
        }
    }

    fn send(&mut self, now: Instant, has_gone: bool, sides: &mut Sides) {
        let Some(object) = self.object.as_ref().filter(|_| sides.is_active && self.key.is_some())
        else {
            return;
        };
        let age = now - self.placed.1;
        let Some(mut pdu) = object.serialize(age, has_gone) else {
            return sides.counters.warn(Fate::Unsent, format_args!("{:?} fits no PDU", self.name));
        };
        // An update that was on its way during a heartbeat must not look older than that.
        let stamp = self.placed.0.plus(age);
        let stamp = self.sent.filter(|last| stamp.is_before(*last)).unwrap_or(stamp);
        self.sent = Some(stamp);
        sides.address(&mut pdu, stamp);
        sides.send_pdu(&pdu);
    }

    /// Tells DIS that it has gone, and gives up its id.
    fn end(&mut self, now: Instant, sides: &mut Sides) {
        self.send(now, true, sides);
        self.key.take().inspect(|key| sides.names.remove(now, *key));
    }
}

pub fn send_event(
    class: InteractionClassHandle,
    (values, tag): (Vec<(ParameterHandle, Vec<u8>)>, Tag),
    sides: &mut Sides,
) {
    if tag.network == Some(sides.election.network) {
        return sides.counters.count(Fate::Echo);
    }
    if !sides.is_active {
        return sides.counters.count(Fate::Standby);
    }
    let Some(class) = sides.fom.interactions.values().find(|it| it.handle == class) else { return };
    let (mut event, values) = (class.blank.clone(), class.by_name(values));
    let mut fields = Fields::reading(&sides.names, &values);
    event.map(&mut fields);
    let (name, malformed) = (event.class(), fields.malformed);
    if let Some(unknown) = fields.unknown {
        sides.counters.warn(Fate::UnknownObject, format_args!("{unknown:.64?} in {name}"));
    }
    let Some(mut pdu) = malformed.is_none().then(|| event.serialize()).flatten() else {
        let example = format_args!("{} of {name}", malformed.unwrap_or("a parameter"));
        return sides.counters.warn(Fate::MalformedValue, example);
    };
    sides.address(&mut pdu, tag.stamp.unwrap_or_else(Stamp::now));
    match sides.is_echo(Side::Hla, Raw(&pdu)) || tag.network.is_some() && sides.is_repeat(Raw(&pdu))
    {
        true => sides.counters.count(Fate::Echo),
        false => sides.send_pdu(&pdu),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heartbeats_leave_in_small_bursts_that_keep_up() {
        let heartbeat = Duration::from_secs(5);
        assert_eq!([1, 10_000, 200_000].map(|it| quota(it, heartbeat, PACE)), [64, 64, 1200]);
        assert!(quota(10_000, heartbeat, heartbeat / 2) >= 10_000);
    }
}
