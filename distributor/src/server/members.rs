//! The members that are connected, and what their connections share with the main task.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use afsp_proto::router::{ChannelConfig, Router};
use afsp_proto::{ChannelId, MemberKey, NodeId, Rejection, limits};
use foldhash::HashMap;
use router_links::report::Refused;
use tokio::sync::Notify;
use tracing::warn;

use super::forwarding::DataPlane;
use super::queue::Queue;
use crate::wire::{Head, Listing, MAX_PAYLOAD, violation};
use crate::{MEMBERS, report};

/// A member sends something each second. This is as long as AFSP holds its session.
const HOLD_TIME: Duration = Duration::from_secs(8);

pub struct Member {
    pub address: SocketAddr,
    pub channel: ChannelId,
    pub queue: RefCell<Queue>,
    /// Why the connection is to end, in words for the member.
    pub closing: Cell<Option<&'static str>>,
    key: RefCell<Option<MemberKey>>,
    /// Its AFSP node, once it has signalled.
    node: Cell<Option<NodeId>>,
    since: Instant,
    heard: Cell<Instant>,
    sent: Cell<u64>,
    /// Whether it has sent a datagram since the last [`Shared::review`].
    has_sent: Cell<bool>,
}

impl Member {
    fn close(&self, reason: &'static str) {
        self.closing.set(Some(reason));
        self.queue.borrow_mut().wake();
    }
}

pub struct Shared {
    pub router: Router,
    pub plane: DataPlane,
    pub members: HashMap<SocketAddr, Rc<Member>>,
    pub keys: Vec<MemberKey>,
    pub others: Vec<Listing>,
    pub refused: Option<Refused>,
    /// Tells the main task that the router has had input.
    pub work: Rc<Notify>,
    pub channels: Vec<ChannelConfig>,
    pub qualifier: String,
}

impl Shared {
    /// Takes a member in, or says why not.
    pub fn join(
        &mut self,
        address: SocketAddr,
        key: Option<MemberKey>,
        channel: SocketAddr,
    ) -> Result<Rc<Member>, String> {
        let Some(number) = self.channels.iter().position(|it| it.address == channel) else {
            let all = Vec::from_iter(self.channels.iter().map(|it| it.address.to_string()));
            return Err(format!("it does not carry {channel}, only {}", all.join(", ")));
        };
        match &key {
            // The keys may have changed during the handshake.
            _ if key.as_ref().map_or(!self.keys.is_empty(), |key| !self.keys.contains(key)) => {
                return Err("its keys have changed".into());
            }
            Some(key) if !key.allows(&self.channels[number]) => {
                let (holder, name) = (&key.name, &self.channels[number].name);
                return Err(format!("the key `{holder}` may not use the channel `{name}`"));
            }
            _ if self.members.len() >= limits::HOSTS => {
                return Err(format!("it already has its {} members", limits::HOSTS));
            }
            _ if self.members.contains_key(&address) => {
                return Err(format!("it already has a member at {address}"));
            }
            _ => {}
        }
        let now = Instant::now();
        let member = Rc::new(Member {
            address,
            channel: ChannelId(number),
            queue: RefCell::default(),
            closing: Cell::new(None),
            key: key.into(),
            node: Cell::new(None),
            since: now,
            heard: now.into(),
            sent: 0.into(),
            has_sent: false.into(),
        });
        let (qualifier, others) = (self.qualifier.clone(), self.others.clone());
        self.send(&member, &Head::Welcome { address, qualifier, others }.frame(&[]));
        self.members.insert(address, member.clone());
        self.plane.channels[number].subscribers.set_member(address, Some(member.clone()));
        self.plane.counters.connections += 1;
        Ok(member)
    }

    /// Forgets a member whose connection has ended, and all that it asked for.
    pub fn leave(&mut self, member: &Member) {
        self.members.remove(&member.address);
        self.plane.channels[member.channel.0].subscribers.set_member(member.address, None);
        member.queue.borrow_mut().clear(&mut self.plane.counters);
        self.router.disconnect(MEMBERS, member.address);
        self.work.notify_one();
    }

    pub fn send(&mut self, member: &Member, frame: &[u8]) {
        member.queue.borrow_mut().push_control(frame, &mut self.plane.counters);
    }

    /// Takes in a frame. An error ends the connection.
    pub fn receive(
        &mut self,
        now: Instant,
        member: &Member,
        head: Head,
        body: &[u8],
    ) -> io::Result<()> {
        member.heard.set(now);
        match head {
            Head::Send if body.len() > MAX_PAYLOAD => {
                let length = body.len();
                return Err(violation(format!(
                    "a payload has {length} bytes, and the limit is {MAX_PAYLOAD}"
                )));
            }
            Head::Send => {
                member.sent.update(|sent| sent + 1);
                member.has_sent.set(true);
                self.plane.receive_from_member(now, member, body);
            }
            Head::Signalling => {
                let outcome = self.router.receive(now, MEMBERS, member.address, body);
                self.plane.counters.drop_signalling +=
                    u64::from(outcome.is_err_and(|why| why != Rejection::Replayed));
                if member.node.get().is_none() {
                    member.node.set(self.router.node_at(MEMBERS, member.address));
                    self.end_predecessor(member);
                }
                self.work.notify_one();
            }
            Head::Ping => self.send(member, &Head::Pong.frame(&[])),
            _ => return Err(violation("a frame is of a kind that a member does not send now")),
        }
        Ok(())
    }

    /// Ends the connection that a member has given up. Its boxes would count against the key's
    /// `max-boxes` until it timed out.
    fn end_predecessor(&mut self, member: &Member) {
        let holder = |it: &Member| it.key.borrow().as_ref().map(|key| key.name.clone());
        let is_same = |it: &&Rc<Member>| {
            it.node.get().is_some() && it.node == member.node && holder(it) == holder(member)
        };
        for old in self.members.values().filter(is_same).filter(|it| it.since < member.since) {
            self.router.disconnect(MEMBERS, old.address);
            old.close("this member has connected again");
        }
    }

    /// Counts a member that was turned away or cut off, and logs that unless it is no news.
    pub fn refuse(&mut self, from: SocketAddr, reason: String) {
        let (refused, is_new) = Refused::after(self.refused.take(), from, reason.clone());
        if is_new {
            warn!(event = "member-refused", %from, "the distributor refuses {}: {reason}", from.ip());
        }
        self.refused = Some(refused);
    }

    /// Cuts off those whose keys are gone. The router must have the new keys already.
    pub fn set_keys(&mut self, keys: Vec<MemberKey>) {
        for member in self.members.values() {
            let mut own = member.key.borrow_mut();
            let Some(old) = &*own else {
                (!keys.is_empty()).then(|| member.close("it now has keys"));
                continue;
            };
            // A member that has moved to another key of the same name has signed with that.
            let signed = self.router.key_of(MEMBERS, member.address);
            let moved = || keys.iter().find(|key| Some(key.id) == signed && key.name == old.name);
            let new = keys.iter().find(|key| key.seed == old.seed).or_else(moved);
            match new.filter(|key| key.allows(&self.channels[member.channel.0])) {
                Some(key) => *own = Some(key.clone()),
                None => member.close("this member's key has been withdrawn"),
            }
        }
        self.keys = keys;
    }

    /// Runs the members' timers, and tells the router of senders that have not advertised.
    pub fn review(&mut self, now: Instant) {
        for member in self.members.values() {
            member.queue.borrow_mut().expire(now, &mut self.plane.counters);
            if now > member.heard.get() + HOLD_TIME {
                member.close("it has heard nothing from this member");
            }
            let known = &self.plane.channels[member.channel.0].forwarding.senders;
            if member.has_sent.take()
                && known.watched.contains(MEMBERS)
                && !known.advertisers.contains(&(MEMBERS, member.address.ip()))
            {
                self.router.unknown_sender(now, member.channel, MEMBERS);
            }
        }
    }

    pub fn close_all(&self) {
        self.members.values().for_each(|member| member.close("it is stopping"));
    }

    pub fn report_members(&self) -> Vec<report::Member> {
        let now = Instant::now();
        let neighbours = self.router.neighbours(now).into_iter().map(|it| (it.address, it));
        let mut neighbours = BTreeMap::from_iter(neighbours);
        let describe = |member: &Rc<Member>| {
            let (queue, session) = (member.queue.borrow(), neighbours.remove(&member.address));
            report::Member {
                address: member.address,
                channel: self.channels[member.channel.0].name.clone(),
                key: member.key.borrow().as_ref().map(|key| interest::text::printable(&key.name)),
                up_seconds: (now - member.since).as_secs(),
                boxes: session.as_ref().map_or(0, |session| session.boxes),
                sent: member.sent.get(),
                delivered: queue.delivered,
                drop_slow: queue.dropped,
                queued_bytes: queue.bytes,
                problems: session.map(|session| session.problems).unwrap_or_default(),
            }
        };
        let mut all = Vec::from_iter(self.members.values().map(describe));
        all.sort_by_key(|member| member.address);
        all
    }
}
