//! The table of a node's sessions, and when each next needs attention.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use super::inbox::Changes;
use super::outbox::Outbox;
use super::state::{PeerId, RUN_SHIFT, Session};
use crate::keys::Key;
use crate::wire::message::{Hop, Stamp};
use crate::{NodeId, Port, Rejection, Role, limits};

/// Tells one neighbour from another. A host cannot reach another's session unless it also has a
/// key of the same name.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Identity {
    pub port: Port,
    pub address: SocketAddr,
    pub role: Role,
    /// For a host, the name of its key.
    pub principal: Option<String>,
    pub node: NodeId,
}

impl Identity {
    pub fn new(port: Port, Hop { address, role, node, .. }: Hop, key: Option<&Key>) -> Self {
        let principal = key.filter(|_| role == Role::Host).map(|key| key.name.clone());
        Self { port, address, role, principal, node }
    }
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum CloseReason {
    #[error("it said goodbye")]
    Goodbye,
    #[error("it fell silent")]
    Silence,
    #[error("it no longer lists this router as a neighbour")]
    OneWay,
    #[error("it acknowledges nothing, and a tree is waiting for it")]
    Unresponsive,
    #[error("it started over")]
    Restart,
    #[error("the link went down or changed its address")]
    Link,
    #[error("its connection has ended")]
    Connection,
    #[error("its key was withdrawn")]
    Key,
    #[error("a message was rejected: {0}")]
    Fault(Rejection),
}

pub enum Event {
    Up(PeerId),
    /// The neighbour signs with another key than before.
    Rekeyed(PeerId),
    /// The router has restarted, and must be told everything again.
    Resumed(PeerId),
    Down(Box<Session>, CloseReason),
    /// One with a router has timed out before it came up.
    Unanswered(Box<Session>),
}

struct Entry {
    session: Session,
    identity: Identity,
    wake: Option<Instant>,
}

#[derive(Default)]
pub struct Sessions {
    entries: BTreeMap<PeerId, Entry>,
    identities: BTreeMap<Identity, PeerId>,
    routers: BTreeSet<PeerId>,
    opening: BTreeSet<(Role, PeerId)>,
    last_id: u64,
    timers: BTreeSet<(Instant, PeerId)>,
    /// Those that may have something to send.
    ready: BTreeSet<PeerId>,
    pub(super) changed: BTreeSet<PeerId>,
    pub(super) events: VecDeque<Event>,
}

impl Sessions {
    pub fn get(&self, id: PeerId) -> Option<&Session> {
        self.entries.get(&id).map(|entry| &entry.session)
    }

    /// The sessions that are up.
    pub fn up(&self) -> impl Iterator<Item = &Session> {
        self.entries.values().map(|entry| &entry.session).filter(|session| session.is_up())
    }

    /// The sessions with routers, up or not.
    pub fn routers(&self) -> impl Iterator<Item = &Session> {
        self.routers.iter().filter_map(|&id| self.get(id))
    }

    /// The sessions with whoever is at an address, up or not.
    pub fn at(&self, port: Port, address: SocketAddr) -> Vec<PeerId> {
        let first = Identity { port, address, role: Role::Host, principal: None, node: NodeId(0) };
        let later = self.identities.range(first..);
        later
            .take_while(|(it, _)| (it.port, it.address) == (port, address))
            .map(|it| *it.1)
            .collect()
    }

    /// Changes what is stated to one neighbour.
    pub fn with_outbox(&mut self, id: PeerId, write: impl FnOnce(&mut Outbox)) {
        if let Some(session) = self.touch(id) {
            write(&mut session.outbox);
        }
    }

    /// Changes what is stated to every router that is up.
    pub fn with_router_outboxes(&mut self, mut write: impl FnMut(&mut Outbox)) {
        let routers: Vec<_> =
            self.routers().filter(|session| session.is_up()).map(|session| session.id).collect();
        routers.into_iter().for_each(|id| self.with_outbox(id, &mut write));
    }

    /// Notes that a router's data is arriving.
    pub fn see_data(&mut self, now: Instant, id: PeerId) {
        self.touch(id).into_iter().for_each(|session| session.see_data(now));
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// What some neighbour has changed since it was last asked for.
    pub fn next_changes(&mut self) -> Option<(PeerId, Changes)> {
        let id = self.changed.pop_first()?;
        Some((id, self.entries.get_mut(&id)?.session.inbox.take_changes()))
    }

    /// Keeps the numbers of this run's sessions above those of every earlier run.
    pub fn begin_run(&mut self, run: u32) {
        self.last_id = u64::from(run) << RUN_SHIFT;
    }

    /// Whether any session is still being opened.
    pub fn any_opening(&self) -> bool {
        !self.opening.is_empty()
    }

    /// Notes that every session may have something to send.
    pub(super) fn touch_all(&mut self) {
        self.ready.extend(self.entries.keys());
    }

    /// Keeps the session of a router that has restarted as the same node.
    pub(super) fn resume(&mut self, identity: &Identity, hop: Hop, stamp: Stamp) {
        if let Some(&id) = self.identities.get(identity)
            && self.touch(id).is_some_and(|session| session.resume(hop, stamp))
        {
            self.events.push_back(Event::Resumed(id));
        }
    }

    /// The session that a message belongs to. One that its neighbour has given up is ended.
    pub(super) fn find(&mut self, identity: &Identity, stamp: Option<Stamp>) -> Option<PeerId> {
        let session = self.get(*self.identities.get(identity)?)?;
        let id = session.id;
        if session.is_up() && stamp.is_some_and(|stamp| stamp.from > session.theirs) {
            self.close(id, CloseReason::Restart);
            return None;
        }
        Some(id)
    }

    /// The session, which is noted as having something to send.
    pub(super) fn touch(&mut self, id: PeerId) -> Option<&mut Session> {
        let entry = self.entries.get_mut(&id)?;
        self.ready.insert(id);
        Some(&mut entry.session)
    }

    pub(super) fn open(
        &mut self,
        identity: Identity,
        make: impl FnOnce(PeerId) -> Session,
    ) -> Result<PeerId, Rejection> {
        let role = identity.role;
        let opening = self.opening.range((role, PeerId(0))..=(role, PeerId(u64::MAX))).count();
        let (count, limit) = match role {
            Role::Host => (self.entries.len() - self.routers.len(), limits::HOSTS),
            Role::Router => (self.routers.len(), limits::ROUTERS),
        };
        if opening >= limits::OPENING || count >= limit {
            return Err(Rejection::TooManyNeighbours);
        }
        let id = self.next_number();
        self.identities.insert(identity.clone(), id);
        self.entries.insert(id, Entry { session: make(id), identity, wake: None });
        self.routers.extend((role == Role::Router).then_some(id));
        self.opening.insert((role, id));
        self.ready.insert(id);
        Ok(id)
    }

    /// Notes that a session has come up. It replaces any with an earlier run of its neighbour.
    pub(super) fn establish(&mut self, id: PeerId) {
        let Some(Entry { identity, .. }) = self.entries.get(&id) else { return };
        self.opening.remove(&(identity.role, id));
        let [first, last] =
            [0, u64::MAX].map(|node| Identity { node: NodeId(node), ..identity.clone() });
        let earlier: Vec<_> = self
            .identities
            .range(first..=last)
            .map(|(_, id)| *id)
            .filter(|other| *other != id)
            .collect();
        earlier.into_iter().for_each(|other| self.close(other, CloseReason::Restart));
        self.events.push_back(Event::Up(id));
    }

    pub fn close(&mut self, id: PeerId, reason: CloseReason) {
        let Some(Entry { session, identity, wake }) = self.entries.remove(&id) else { return };
        self.identities.remove(&identity);
        self.routers.remove(&id);
        self.opening.remove(&(identity.role, id));
        self.ready.remove(&id);
        self.changed.remove(&id);
        if let Some(wake) = wake {
            self.timers.remove(&(wake, id));
        }
        if session.is_up() {
            self.events.push_back(Event::Down(Box::new(session), reason));
        } else if (identity.role, reason) == (Role::Router, CloseReason::Silence) {
            self.events.push_back(Event::Unanswered(Box::new(session)));
        }
    }

    pub(super) fn close_where(
        &mut self,
        reason: CloseReason,
        mut doomed: impl FnMut(&mut Session) -> bool,
    ) {
        let ids: Vec<_> = self
            .entries
            .iter_mut()
            .filter_map(|(id, entry)| doomed(&mut entry.session).then_some(*id))
            .collect();
        ids.into_iter().for_each(|id| self.close(id, reason));
    }

    /// Readies the sessions whose time has come, and gives those that have fallen silent.
    pub(super) fn wake(&mut self, now: Instant) -> Vec<PeerId> {
        let mut silent = Vec::new();
        while let Some(&(at, id)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            silent.extend(self.touch(id).filter(|session| session.expiry() <= now).map(|_| id));
        }
        silent
    }

    pub(super) fn next_number(&mut self) -> PeerId {
        self.last_id += 1;
        PeerId(self.last_id)
    }

    /// Lets each session that is ready send, and sets its timer.
    pub(super) fn poll_ready(&mut self, mut send: impl FnMut(&mut Session)) {
        while let Some(id) = self.ready.pop_first() {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            send(&mut entry.session);
            let next = entry.session.deadline();
            if let Some(old) = entry.wake.replace(next) {
                self.timers.remove(&(old, id));
            }
            self.timers.insert((next, id));
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }
}
