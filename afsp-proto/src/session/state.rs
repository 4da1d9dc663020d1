//! A session between two neighbours.
//!
//! Each end numbers the session, and is *up* once the other has echoed its number. That proves
//! the other alive, with no need for clocks: a number is never used twice under one node id, and
//! the echo names that id too.

use std::mem;
use std::time::Instant;

use super::guard::{RateLimit, ReplayWindow};
use super::inbox::{Capacity, Inbox};
use super::outbox::Outbox;
use super::stream::{Receiver, Sender};
use crate::keys::KeyId;
use crate::limits::{self, KeepAlive};
use crate::wire::facts::Stated;
use crate::wire::message::{Digest, Hop, Kind, Message, Stamp};
use crate::{Port, Rejection, Role};

/// This end's number for a session.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct PeerId(pub u64);

/// The upper half of a session's number counts how often its router has restarted as the same node.
pub(super) const RUN_SHIFT: u32 = 32;

/// A silent neighbour is asked for an answer so often in each keep-alive interval.
const PROBES: u32 = 6;

pub struct Session {
    pub id: PeerId,
    /// The port of this node that it is on.
    pub port: Port,
    pub hop: Hop,
    /// The key that the neighbour last signed with.
    pub key: Option<KeyId>,
    pub up_since: Option<Instant>,
    pub inbox: Inbox,
    pub outbox: Outbox,
    /// The neighbour's number for the session, or 0.
    pub(super) theirs: u64,
    /// The neighbour's number for its port. After a restart that may change, and `hop` follows only
    /// once it states anything.
    their_port: Port,
    keep_alive: KeepAlive,
    counter: u64,
    window: ReplayWindow,
    rate: RateLimit,
    heard: Instant,
    /// When its last Hello came, if any has.
    hello: Option<Instant>,
    /// Until when the neighbour's data keeps the session alive.
    data_hold: Instant,
    next_keep_alive: Instant,
    next_probe: Instant,
    owes_reply: bool,
    sender: Sender,
    receiver: Receiver,
}

impl Session {
    /// One of a node whose role is `own`.
    pub fn new(now: Instant, id: PeerId, port: Port, hop: Hop, own: Role) -> Self {
        let both_routers = (own, hop.role) == (Role::Router, Role::Router);
        let keep_alive = if both_routers { limits::BETWEEN_ROUTERS } else { limits::WITH_HOST };
        Self {
            id,
            port,
            hop,
            key: None,
            up_since: None,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            theirs: 0,
            their_port: hop.port,
            keep_alive,
            counter: 0,
            window: ReplayWindow::default(),
            rate: RateLimit::new(now),
            heard: now,
            hello: None,
            data_hold: now,
            next_keep_alive: now,
            next_probe: now,
            owes_reply: false,
            sender: Sender::default(),
            receiver: Receiver::default(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up_since.is_some()
    }

    /// Whether the neighbour has stated everything, and is not still recovering from a restart.
    pub fn is_final(&self) -> bool {
        self.inbox.get(&()) == Some(Stated { is_final: true })
    }

    fn keep_alive(&self) -> KeepAlive {
        if self.is_up() { self.keep_alive } else { limits::WHILE_OPENING }
    }

    /// When the neighbour last showed that it is alive.
    pub fn heard(&self) -> Instant {
        self.heard
    }

    /// The same, or when it last sent a Hello. A new run that hears nothing sends nothing else.
    pub fn heard_at_all(&self) -> Instant {
        self.hello.map_or(self.heard, |hello| hello.max(self.heard))
    }

    /// When two keep-alives in a row will have been missed.
    fn silence(&self) -> Instant {
        self.heard + self.keep_alive.every * 9 / 4
    }

    pub fn is_silent(&self, now: Instant) -> bool {
        self.silence() <= now
    }

    pub fn round_trip(&self) -> Option<std::time::Duration> {
        self.sender.round_trip()
    }

    /// Whether the neighbour has long acknowledged nothing of what it is sent.
    pub fn is_unresponsive(&self, now: Instant) -> bool {
        self.sender.stalled_since().is_some_and(|since| since + limits::UNANSWERED <= now)
    }

    pub(super) fn see_data(&mut self, now: Instant) {
        let hold = self.keep_alive.hold;
        // Until the hold time has passed, the data may be forwarded on a dead daemon's lease.
        let more = if now < self.heard + hold { hold - limits::LEASE } else { hold };
        self.data_hold = (now + more).min(self.heard + limits::DATA_HOLD);
    }

    pub(super) fn expiry(&self) -> Instant {
        self.data_hold.max(self.heard + self.keep_alive().hold)
    }

    fn probe_due(&self) -> Option<Instant> {
        self.is_up().then(|| self.silence().max(self.next_probe))
    }

    pub(super) fn deadline(&self) -> Instant {
        let others = self.sender.deadline().into_iter().chain(self.probe_due());
        others.fold(self.expiry().min(self.next_keep_alive), Instant::min)
    }

    /// A Hello proves nothing, but is reason to go on trying to open. Once the neighbour's number
    /// is known it is not: if that number is wrong, only starting over helps.
    pub(super) fn on_hello(&mut self, now: Instant) {
        self.hello = Some(now);
        self.owes_reply |= !self.is_up();
        if self.theirs == 0 {
            self.heard = now;
        }
    }

    /// Takes the neighbour's identity from a message.
    pub(super) fn set_identity(&mut self, hop: Hop, key: Option<KeyId>) {
        (self.hop, self.their_port, self.key) = (hop, hop.port, key);
    }

    /// Carries on if a message is from a later run of the same router, and says whether it is.
    pub(super) fn resume(&mut self, hop: Hop, stamp: Stamp) -> bool {
        let resumes = self.is_up()
            && hop.mac == self.hop.mac
            && stamp.from >> RUN_SHIFT > self.theirs >> RUN_SHIFT;
        if resumes {
            (self.theirs, self.their_port) = (stamp.from, hop.port);
            (self.window, self.sender, self.receiver) = Default::default();
            self.inbox.resume();
        }
        resumes
    }

    /// Checks a stamp, and says whether its message is for this session.
    pub(super) fn admit(&mut self, now: Instant, stamp: Stamp) -> Result<bool, Rejection> {
        if stamp.from < self.theirs {
            return Err(Rejection::Replayed);
        }
        if stamp.from > self.theirs {
            (self.theirs, self.window) = (stamp.from, ReplayWindow::default());
        }
        self.window.admit(stamp.counter)?;
        self.rate.admit(now)?;
        let echoed = stamp.to == self.id.0;
        self.owes_reply |= !echoed || !self.is_up();
        if echoed {
            self.heard = now;
            self.up_since.get_or_insert(now);
        }
        Ok(echoed)
    }

    /// Whether no later message than this one has been admitted.
    pub(super) fn is_newest(&self, stamp: Stamp) -> bool {
        stamp.counter == self.window.highest()
    }

    /// Takes in a message that was admitted, and says whether the inbox may have changed. After
    /// an error the session must end.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        message: Message,
        capacity: Capacity,
    ) -> Result<bool, Rejection> {
        if let Some(ack) = message.ack {
            // The stream would stall, and no digest would be compared again.
            let is_newest = message.stamp.is_some_and(|stamp| self.is_newest(stamp));
            if is_newest && ack.next < self.sender.acknowledged() {
                return Err(Rejection::Diverged);
            }
            self.sender.acknowledge(now, ack);
        }
        if let Some(chunk) = message.chunk {
            self.receiver.accept(chunk);
            self.owes_reply = true;
        }
        let mut changed = false;
        while let Some(transaction) = self.receiver.poll()? {
            self.inbox.apply(&transaction, capacity)?;
            (changed, self.hop.port) = (true, self.their_port);
        }
        self.outbox.learn_editions(&self.inbox, changed);
        match message.digest {
            Some(Digest { chunks, sum })
                if chunks == self.receiver.ack().next && sum != self.inbox.digest() =>
            {
                Err(Rejection::Diverged)
            }
            _ => Ok(changed),
        }
    }

    /// Whether boxes wait for the neighbour's first word, rather than go out wider than they are.
    /// One that is restarting says nothing until it has heard all, so they do not wait long.
    fn awaits_editions(&self, now: Instant) -> bool {
        self.receiver.ack().next == 0
            && self.up_since.is_some_and(|since| now < since + self.keep_alive.every / 2)
            && self.outbox.would_project()
    }

    /// The next message to send, as node `own`. While it `is_quiet`, the outbox waits.
    pub(super) fn poll(&mut self, now: Instant, own: Hop, is_quiet: bool) -> Option<Message> {
        self.outbox.learn_editions(&self.inbox, false);
        if self.is_up()
            && !is_quiet
            && self.sender.is_ready_for_more()
            && !self.awaits_editions(now)
        {
            self.sender.push(&self.outbox.transaction());
        }
        let (mut chunk, is_keep_alive_due) = (self.sender.poll(now), self.next_keep_alive <= now);
        if self.probe_due().is_some_and(|due| due <= now) {
            self.next_probe = now + self.keep_alive.every / PROBES;
            chunk = chunk.or_else(|| self.sender.probe());
        }
        if !mem::take(&mut self.owes_reply) && chunk.is_none() && !is_keep_alive_due {
            return None;
        }
        let mut message = self.message(Kind::Sync, own);
        message.chunk = chunk;
        message.ack = self.is_up().then(|| self.receiver.ack());
        // One that is nearly due goes along, which spares both ends a waking.
        if self.next_keep_alive <= now + self.keep_alive().every / 3 {
            self.next_keep_alive = now + self.keep_alive().every;
            message.digest = self
                .is_up()
                .then(|| Digest { chunks: self.sender.chunks(), sum: self.outbox.digest() });
        }
        Some(message)
    }

    /// The first message of a session of a new `number`, which ends this one at the neighbour.
    pub(super) fn reset(&self, own: Hop, number: PeerId) -> Message {
        let receiver = (self.hop.node, self.their_port);
        Message::new(Kind::Sync, own, Some(Stamp { receiver, from: number.0, to: 0, counter: 1 }))
    }

    pub(super) fn message(&mut self, kind: Kind, own: Hop) -> Message {
        self.counter += 1;
        let receiver = (self.hop.node, self.their_port);
        let stamp = Stamp { receiver, from: self.id.0, to: self.theirs, counter: self.counter };
        Message::new(kind, own, Some(stamp))
    }
}
