//! What hosts and routers share: finding neighbours, and keeping a copy of what each has stated.
//!
//! The layer above sees only sessions that come up and go down, each with an inbox that
//! follows the neighbour's outbox.

mod guard;
mod inbox;
mod outbox;
mod projection;
mod state;
mod stream;
mod table;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use self::inbox::Capacity;
pub use self::inbox::Changes;
pub use self::outbox::Outbox;
pub use self::state::{PeerId, Session};
use self::table::Identity;
pub use self::table::{CloseReason, Event, Sessions};
use crate::keys::{Auth, Key, KeyId};
use crate::wire::message::{Hop, Kind, Message};
use crate::{Attachment, NodeId, Port, Rejection, Role, Transmit, all_routers, limits};

/// One node's end of all its links.
pub struct Endpoint {
    pub node: NodeId,
    pub sessions: Sessions,
    role: Role,
    auth: Auth,
    links: BTreeMap<Port, Link>,
    /// Messages that belong to no session that is still open.
    unsent: Vec<Transmit>,
    /// Nothing is stated yet to neighbours of this role, or a lesser one.
    quiet_toward: Option<Role>,
}

struct Link {
    attachment: Attachment,
    /// This node, over IPv4 and over IPv6.
    own: [Option<Hop>; 2],
    since: Instant,
    next_hello: Instant,
}

impl Link {
    /// This node, as the neighbour of `session` knows it.
    fn own(&self, session: &Session) -> Option<Hop> {
        self.own[usize::from(session.hop.address.is_ipv6())]
    }
}

impl Endpoint {
    pub fn new(node: NodeId, role: Role, auth: Auth) -> Self {
        Self {
            node,
            sessions: Sessions::default(),
            role,
            auth,
            links: BTreeMap::new(),
            unsent: Vec::new(),
            quiet_toward: None,
        }
    }

    /// Holds back what is stated to neighbours of `role` or a lesser one.
    pub fn keep_quiet_toward(&mut self, role: Option<Role>) {
        self.quiet_toward = role;
        self.sessions.touch_all();
    }

    pub fn auth(&self) -> &Auth {
        &self.auth
    }

    /// Changes the keys. A router ends the sessions that depend on one that is gone.
    pub fn set_auth(&mut self, auth: Auth) {
        let role = self.role;
        let still_good =
            |session: &Session| match (self.auth.get(session.key), auth.get(session.key)) {
                (Some(old), Some(new)) => {
                    old.secret.0 == new.secret.0 && may_sign(role, session.hop.role, new)
                }
                (None, _) => matches!(auth, Auth::None),
                (Some(_), None) => false,
            };
        self.sessions
            .close_where(CloseReason::Key, |session| role == Role::Router && !still_good(session));
        self.auth = auth;
    }

    /// Says that a link is up, or with `None` that it is down.
    pub fn attach(&mut self, now: Instant, port: Port, attachment: Option<Attachment>) {
        let old = self.links.get(&port).map(|link| link.attachment);
        if old == attachment {
            return;
        }
        let carries_on = old.zip(attachment).is_some_and(|(old, new)| old.keeps_sessions_with(new));
        self.sessions.close_where(CloseReason::Link, |session| {
            session.port == port && (session.hop.address.is_ipv6() || !carries_on)
        });
        self.links.remove(&port);
        if let Some(attachment @ Attachment { v4, v6, mac }) = attachment
            && v4.or(v6).is_some()
        {
            let (node, role, has_v4) = (self.node, self.role, v4.is_some());
            let hop = |address| Hop { node, role, port, mac, address, has_v4 };
            let own = [v4.map(hop), v6.map(hop)];
            self.links.insert(port, Link { attachment, own, since: now, next_hello: now });
        }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        port: Port,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        let (message, key) = Message::open(bytes, &self.auth)?;
        // The port already says what the scope of an IPv6 address would.
        let (hop, from) = (message.hop, SocketAddr::new(from.ip(), from.port()));
        let Some(link) = self.links.get_mut(&port) else { return Ok(()) };
        // A router does meet itself on another port, or two ports on one LAN would make a loop.
        let is_echo = (hop.node, hop.port) == (self.node, port);
        if is_echo || (hop.role, self.role) == (Role::Host, Role::Host) {
            return Ok(());
        }
        // Two that have both versions keep to IPv4, and so have one session.
        if from.is_ipv6() && hop.has_v4 && link.attachment.v4.is_some() {
            return Ok(());
        }
        if hop.address != from {
            return Err(Rejection::WrongSource);
        }
        if key.is_some_and(|key| !may_sign(self.role, hop.role, key)) {
            return Err(Rejection::WrongRole);
        }
        match message.stamp {
            Some(stamp) if stamp.receiver != (self.node, port) => return Err(Rejection::Replayed),
            None if self.role == Role::Host => {
                link.next_hello = link.next_hello.min(now + limits::FAST_HELLO);
            }
            _ => {}
        }

        let identity = Identity::new(port, hop, key);
        let both_routers = (self.role, hop.role) == (Role::Router, Role::Router);
        if let Some(stamp) = message.stamp.filter(|_| both_routers) {
            self.sessions.resume(&identity, hop, stamp);
        }
        let id = match self.sessions.find(&identity, message.stamp) {
            Some(id) => id,
            None if message.kind == Kind::Bye => return Ok(()),
            None => {
                self.sessions.open(identity, |id| Session::new(now, id, port, hop, self.role))?
            }
        };
        self.deliver(now, id, message, key.map(|key| key.id), capacity(hop.role, key))
    }

    /// Starts a session with a neighbour of the last run, without waiting for its Hello.
    pub fn reopen(&mut self, now: Instant, port: Port, hop: Hop, key: Option<KeyId>) {
        let identity = Identity::new(port, hop, self.auth.get(key));
        if self.sessions.find(&identity, None).is_none() {
            // The last run had room for it.
            let _ = self.sessions.open(identity, |id| {
                let mut session = Session::new(now, id, port, hop, self.role);
                session.key = key;
                session
            });
        }
    }

    fn deliver(
        &mut self,
        now: Instant,
        id: PeerId,
        message: Message,
        key: Option<KeyId>,
        capacity: Capacity,
    ) -> Result<(), Rejection> {
        let Some(session) = self.sessions.touch(id) else { return Ok(()) };
        let was_up = session.is_up();
        if !was_up {
            // What opened it may have been old. Only the message that brings it up is believed.
            session.set_identity(message.hop, key);
        }
        let Some(stamp) = message.stamp else {
            session.on_hello(now);
            return Ok(());
        };
        if !session.admit(now, stamp)? {
            return Ok(());
        }
        // A late message must not bring back a key that is about to be withdrawn.
        let rekeyed = session.is_newest(stamp) && std::mem::replace(&mut session.key, key) != key;
        let goodbye = message.kind == Kind::Bye;
        let outcome = session.receive(now, message, capacity);

        if !was_up {
            self.sessions.establish(id);
        }
        self.sessions.events.extend(rekeyed.then_some(Event::Rekeyed(id)));
        match outcome {
            Err(rejection) => self.sessions.close(id, CloseReason::Fault(rejection)),
            Ok(_) if goodbye => self.sessions.close(id, CloseReason::Goodbye),
            Ok(changed) => self.sessions.changed.extend(changed.then_some(id)),
        }
        outcome.map(drop)
    }

    /// Runs the timers that end sessions.
    pub fn wake(&mut self, now: Instant) {
        self.sessions.wake(now).into_iter().for_each(|id| self.reset(id, CloseReason::Silence));
    }

    /// Ends a session. A router that still hears this node is told, or it would keep its own end.
    pub fn reset(&mut self, id: PeerId, reason: CloseReason) {
        let number = self.sessions.next_number();
        let session =
            self.sessions.touch(id).filter(|it| it.is_up() && it.hop.role == Role::Router);
        if let Some(session) = session
            && let Some(own) = self.links.get(&session.port).and_then(|link| link.own(session))
        {
            let reset = seal(&self.auth, &session.reset(own, number), session);
            self.unsent.extend(std::iter::repeat_n(reset, 3));
        }
        self.sessions.close(id, reason);
    }

    /// Prompts the hosts on a port to look for routers now. They cannot check a router's own Hello.
    pub fn solicit_hosts(&mut self, port: Port) {
        let Some(link) = self.links.get(&port) else { return };
        let hosts = self
            .sessions
            .up()
            .filter(|session| session.port == port && session.hop.role == Role::Host);
        self.unsent.extend(hosts.filter_map(|session| {
            Some(seal(&self.auth, &Message::new(Kind::Hello, link.own(session)?, None), session))
        }));
    }

    /// Ends every session, and tells the neighbours. Should that be lost, they time out.
    pub fn leave(&mut self) -> Vec<Transmit> {
        let mut out = Vec::new();
        self.sessions.close_where(CloseReason::Goodbye, |session| {
            if let Some(own) = self.links.get(&session.port).and_then(|link| link.own(session)) {
                let bye = session.message(Kind::Bye, own);
                out.extend(std::iter::repeat_n(seal(&self.auth, &bye, session), 3));
            }
            true
        });
        self.links.clear();
        out
    }

    /// All that is to be sent now.
    pub fn transmits(&mut self, now: Instant) -> Vec<Transmit> {
        let mut out = std::mem::take(&mut self.unsent);
        for (&port, link) in self.links.iter_mut().filter(|(_, link)| link.next_hello <= now) {
            for own in link.own.into_iter().flatten() {
                let bytes = Message::new(Kind::Hello, own, None).seal(self.auth.signing(self.role));
                let to = all_routers(own.address);
                out.push(Transmit { port, to, bytes, mac: None, is_reachable: false });
            }
            let served =
                self.role == Role::Host && self.sessions.up().any(|session| session.port == port);
            link.next_hello = now
                + match served {
                    true => limits::WITH_HOST.every,
                    false if now < link.since + limits::LISTENING => limits::FAST_HELLO,
                    false => limits::BETWEEN_ROUTERS.every,
                };
        }
        self.sessions.poll_ready(|session| {
            let own = self.links.get(&session.port).and_then(|link| link.own(session));
            let is_quiet = Some(session.hop.role) <= self.quiet_toward;
            while let Some(message) = own.and_then(|own| session.poll(now, own, is_quiet)) {
                let is_reachable = session.is_up() && !session.is_silent(now);
                out.push(Transmit { is_reachable, ..seal(&self.auth, &message, session) });
            }
        });
        out
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.links.values().map(|link| link.next_hello).chain(self.sessions.deadline()).min()
    }
}

/// Whether a node of role `own` accepts `key` from one that claims to be `claimed`. A router
/// answers a host with the host's own key, so only routers insist on the role.
fn may_sign(own: Role, claimed: Role, key: &Key) -> bool {
    own == Role::Host || claimed <= key.role
}

fn seal(auth: &Auth, message: &Message, session: &Session) -> Transmit {
    let key = match session.hop.role {
        Role::Host => auth.get(session.key),
        Role::Router => auth.signing(message.hop.role),
    };
    let Hop { address: to, mac, .. } = session.hop;
    let mac = Some(mac).filter(|mac| *mac != [0; 6]);
    Transmit { port: session.port, to, bytes: message.seal(key), mac, is_reachable: false }
}

fn capacity(role: Role, key: Option<&Key>) -> Capacity {
    // A host over its quota is kept long enough to be told so.
    let quota = key
        .and_then(|key| key.max_boxes)
        .map(|quota| quota.get().saturating_mul(2).max(2 * limits::AFTER_EXCLUSION));
    match role {
        Role::Host => Capacity {
            boxes: quota.unwrap_or(usize::MAX).min(limits::BOXES),
            fact_bytes: limits::HOST_FACTS,
        },
        Role::Router => Capacity { boxes: limits::BOXES, fact_bytes: limits::ROUTER_FACTS },
    }
}
