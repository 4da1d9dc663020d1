//! What a member sends: its interactions, its objects and their heartbeats.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use super::Transport;
use super::error::{Error, require};
use super::header::{self, Header, Kind};
use super::message::{Class, Delivery, ObjectId, Outgoing};
use crate::OverLimit;

const OBJECTS: usize = 1 << 20;
const INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(65);

struct Object {
    header: Header,
    position: Vec<f64>,
    former: Option<Vec<f64>>,
    /// When the next heartbeat is due, and its bytes.
    heartbeat: Option<(Instant, Vec<u8>)>,
}

/// Nothing changes unless the datagram has been sent, so a failed call can be made again.
pub struct Objects {
    sender: u32,
    sequence: u64,
    objects: BTreeMap<ObjectId, Object>,
    heartbeats: BTreeSet<(Instant, ObjectId)>,
}

impl Objects {
    pub fn new(sender: u32) -> Self {
        Self { sender, sequence: 1, objects: BTreeMap::new(), heartbeats: BTreeSet::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ObjectId, Class)> {
        self.objects.iter().map(|(&id, object)| (id, object.header.class))
    }

    pub fn send(
        &mut self,
        now: Instant,
        message: Outgoing,
        transport: &impl Transport,
    ) -> Result<(), Error> {
        let (header, Outgoing { position, payload, .. }) = (self.header(message)?, message);
        let old = header.object.and_then(|id| self.objects.get(&id));
        let is_here = |old: &[f64]| {
            old.iter().map(|it| it.to_bits()).eq(position.iter().map(|it| it.to_bits()))
        };
        let former = old.map(|old| old.position.clone()).filter(|old| !is_here(old));
        transport.send(&header.write(position, former.as_deref(), payload)).map_err(Error::Io)?;
        self.sequence += 1;

        let Some(id) = header.object else { return Ok(()) };
        self.forget(id);
        // With the former position, heartbeats would go on reaching those whom it has left.
        let heartbeat =
            header.interval().map(|every| (now + every, header.write(position, None, payload)));
        self.heartbeats.extend(heartbeat.as_ref().map(|&(due, _)| (due, id)));
        self.objects.insert(id, Object { header, position: position.into(), former, heartbeat });
        Ok(())
    }

    fn header(&self, message: Outgoing) -> Result<Header, Error> {
        let Outgoing { class, object, position, payload, delivery } = message;
        require!(class != Class::ANY, "a message has one class; {} means any", class.0);
        OverLimit::check("the coordinates of a position", position.len(), header::COORDINATES)?;
        OverLimit::check("the bytes in a payload", payload.len(), header::PAYLOAD)?;
        if let Some(ObjectId(id)) = object {
            require!(id != 0, "an object's id cannot be 0");
            match self.objects.get(&ObjectId(id)).map(|old| old.header.class) {
                Some(old) => require!(old == class, "object {id} is of class {}", old.0),
                None => {
                    OverLimit::check("the objects of a member", self.objects.len() + 1, OBJECTS)?
                }
            }
        }
        let heartbeat = match delivery {
            Delivery::BestEffort => 0,
            Delivery::MinimumRate(every) => {
                require!(object.is_some(), "only an object has a heartbeat, not an interaction");
                require!(
                    INTERVALS.contains(&every),
                    "a heartbeat's interval is from 1 ms to 65 s, not {every:?}"
                );
                every.as_millis() as u16
            }
        };
        let Self { sender, sequence, .. } = *self;
        Ok(Header { kind: Kind::Message, class, object, sequence, sender, heartbeat })
    }

    pub fn remove(&mut self, id: ObjectId, transport: &impl Transport) -> Result<(), Error> {
        let Some(Object { header, position, former, .. }) = self.objects.get(&id) else {
            return Err(Error::Invalid(format!("this member has no object {}", id.0)));
        };
        let header =
            Header { kind: Kind::Removal, sequence: self.sequence, heartbeat: 0, ..*header };
        // Whoever missed the last update still has it at the former position.
        transport.send(&header.write(position, former.as_deref(), &[])).map_err(Error::Io)?;
        self.sequence += 1;
        self.forget(id);
        Ok(())
    }

    fn forget(&mut self, id: ObjectId) {
        if let Some((due, _)) = self.objects.remove(&id).and_then(|old| old.heartbeat) {
            self.heartbeats.remove(&(due, id));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.heartbeats.first().map(|&(due, _)| due)
    }

    /// Sends the earliest heartbeat, if that is due. It stays due if the socket would block.
    pub fn send_heartbeat(
        &mut self,
        now: Instant,
        transport: &impl Transport,
    ) -> Option<io::Result<()>> {
        let &(due, id) = self.heartbeats.first().filter(|(due, _)| *due <= now)?;
        let object = self.objects.get_mut(&id)?;
        let (every, (next, bytes)) = object.header.interval().zip(object.heartbeat.as_mut())?;
        let outcome = transport.send(bytes);
        if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            // It keeps the rate, but does not make up for a stall.
            *next = if due + every > now { due + every } else { now + every };
            self.heartbeats.remove(&(due, id));
            self.heartbeats.insert((*next, id));
        }
        Some(outcome)
    }
}
