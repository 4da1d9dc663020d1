//! What a member sends: its interactions, its objects and their heartbeats.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use super::Transport;
use super::error::Error;
use super::header::{self, Header, Kind, Parts};
use super::message::{Class, Delivery, MemberId, ObjectId, Outgoing};
use super::position::Position;
use super::segments;
use crate::{OverLimit, require};

const OBJECTS: usize = 1 << 20;
const INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(65);

/// How the loss of an object's news is made up for. Once it has a way, it keeps that.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Repair {
    None,
    Reliable,
    StateConsistent,
}

struct Object {
    header: Header,
    position: Position,
    former: Option<Position>,
    repair: Repair,
    /// When the next heartbeat is due, and its bytes.
    heartbeat: Option<(Instant, Vec<u8>)>,
}

/// A message is prepared, and committed once it has been sent. So a failed call can be made again.
pub struct Objects {
    sender: MemberId,
    sequence: u64,
    objects: BTreeMap<ObjectId, Object>,
    heartbeats: BTreeSet<(Instant, ObjectId)>,
}

impl Objects {
    pub fn new(sender: MemberId) -> Self {
        Self { sender, sequence: 1, objects: BTreeMap::new(), heartbeats: BTreeSet::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ObjectId, Class)> {
        self.objects.iter().map(|(&id, object)| (id, object.header.class))
    }

    pub fn place(&self, id: ObjectId) -> Option<(&Header, &Position)> {
        self.objects.get(&id).map(|object| (&object.header, &object.position))
    }

    pub fn prepare<'a>(&self, message: Outgoing<'a>) -> Result<(Parts<'a>, Repair), Error> {
        let Outgoing { class, object, position, payload, delivery, deadline, to, is_on_demand } =
            message;
        let is_reliable = delivery == Delivery::Reliable;
        require!(class != Class::ANY, "a message has one class; {} means any", class.0);
        OverLimit::check("the coordinates of a position", position.len(), Position::MAX)?;
        let longest = if is_reliable { segments::MESSAGE } else { header::PAYLOAD };
        OverLimit::check("the bytes in a payload", payload.len(), longest)?;
        require!(is_reliable || deadline.is_none(), "only a reliable message has a deadline");
        require!(deadline != Some(Duration::ZERO), "a deadline cannot be 0");
        require!(
            !is_on_demand || is_reliable && object.is_none() && to.is_none(),
            "only a reliable interaction that is not directed can be sent on demand"
        );
        if let Some(to) = to {
            require!(
                is_reliable && object.is_none(),
                "only a reliable interaction can be directed"
            );
            require!(to != self.sender, "a member never hears itself");
        }
        let old = object.and_then(|id| self.objects.get(&id));
        let id = object.map_or(0, |id| id.0);
        match old.map(|old| old.header.class) {
            Some(old) => require!(old == class, "object {id} is of class {}", old.0),
            None if object.is_some() => {
                require!(id != 0, "an object's id cannot be 0");
                OverLimit::check("the objects of a member", self.objects.len() + 1, OBJECTS)?;
            }
            None => {}
        }
        let (mut repair, mut heartbeat) = (old.map_or(Repair::None, |old| old.repair), 0);
        require!(
            repair != Repair::StateConsistent
                || [Delivery::BestEffort, Delivery::StateConsistent].contains(&delivery),
            "object {id} has a state, so its updates are state-consistent or best effort"
        );
        match delivery {
            Delivery::BestEffort => {}
            Delivery::MinimumRate(every) => {
                require!(object.is_some(), "only an object has a heartbeat, not an interaction");
                require!(
                    INTERVALS.contains(&every),
                    "a heartbeat's interval is from 1 ms to 65 s, not {every:?}"
                );
                heartbeat = every.as_millis() as u16;
            }
            Delivery::StateConsistent => {
                require!(object.is_some(), "only an object has a state, not an interaction");
                require!(
                    repair != Repair::Reliable,
                    "object {id} has had reliable updates, so it cannot have a state"
                );
                repair = Repair::StateConsistent;
            }
            Delivery::Reliable => repair = Repair::Reliable,
        }
        let Self { sender, sequence, .. } = *self;
        let header = Header { kind: Kind::Message, class, object, sequence, sender, heartbeat };
        let position = Position::new(position);
        let former = old.map(|old| old.position).filter(|old| *old != position);
        Ok((Parts { former, ..Parts::new(header, position, payload) }, repair))
    }

    pub fn prepare_removal(&self, id: ObjectId) -> Result<(Parts<'static>, Repair), Error> {
        let Some(&Object { header, position, former, repair, .. }) = self.objects.get(&id) else {
            return Err(Error::Invalid(format!("this member has no object {}", id.0)));
        };
        let header =
            Header { kind: Kind::Removal, sequence: self.sequence, heartbeat: 0, ..header };
        // Whoever missed the last update still has it at the former position.
        Ok((Parts { former, ..Parts::new(header, position, &[]) }, repair))
    }

    pub fn commit(&mut self, now: Instant, parts: &Parts, repair: Repair) {
        self.sequence += 1;
        let Parts { header, position, former, .. } = *parts;
        let Some(id) = header.object else { return };
        self.forget(id);
        // With the former position, heartbeats would go on reaching those whom it has left.
        let heartbeat =
            header.interval().map(|every| (now + every, Parts { former: None, ..*parts }.write()));
        self.heartbeats.extend(heartbeat.as_ref().map(|&(due, _)| (due, id)));
        if !header.is_removal() {
            self.objects.insert(id, Object { header, position, former, repair, heartbeat });
        }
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
