//! Neighbouring routers whose signalling has failed, though their link may still carry data.
//!
//! A firewall, a lost address or congestion can stop AFSP alone, and in one direction. The tree
//! then takes the link for two, and would close a loop through it. So the data plane looks out for
//! such a router's frames, and one of the two ends leaves the link to the other.

use std::collections::BTreeMap;
use std::time::Instant;

use super::output::WatchedRouter;
use super::view::{Branch, End, View};
use crate::session::{CloseReason, PeerId, Session, Sessions};
use crate::wire::message::Hop;
use crate::{ChannelId, NodeId, Port, PortSet, limits};

#[derive(Default)]
pub struct LostRouters {
    all: Vec<LostRouter>,
    /// Whether this router hears no other, and has lost one. It may be the one that is cut off, and
    /// join two links of a tree that it cannot see.
    is_isolated: bool,
}

#[derive(Clone)]
struct LostRouter {
    port: Port,
    hop: Hop,
    /// Its session, until that has ended.
    session: Option<PeerId>,
    /// When it last showed any sign of life.
    seen: Instant,
    /// Until when it counts as heard.
    heard: Option<Instant>,
    /// Until when this router's data may keep the session alive at the other end.
    stale_until: Option<Instant>,
    /// By channel: until when it counts as forwarding onto the link.
    forwards: BTreeMap<ChannelId, Instant>,
    /// Whether only its data keeps its session alive.
    is_held: bool,
    /// Whether the view has had the two ends apart.
    is_split: bool,
}

impl LostRouter {
    fn new(session: &Session) -> Self {
        Self {
            port: session.port,
            hop: session.hop,
            session: Some(session.id),
            seen: session.heard(),
            heard: None,
            stale_until: None,
            forwards: BTreeMap::new(),
            is_held: false,
            is_split: false,
        }
    }

    fn end(&self) -> End {
        (self.hop.node, self.hop.port)
    }

    /// Whether a session is with the same interface, be it readdressed or of a new run.
    fn is(&self, Session { port, hop, .. }: &Session) -> bool {
        *port == self.port
            && (hop.address == self.hop.address || hop.mac == self.hop.mac && hop.mac != [0; 6])
    }
}

impl LostRouters {
    fn add(&mut self, lost: LostRouter) {
        let here = |other: &&LostRouter| other.port == lost.port;
        if self.all.iter().filter(here).count() == limits::WATCHED_ROUTERS {
            let oldest = self.all.iter().zip(0..).filter(|(it, _)| here(it));
            let oldest = oldest.min_by_key(|(it, _)| it.seen).map_or(0, |(_, place)| place);
            self.all.remove(oldest);
        }
        self.all.push(lost);
    }

    /// Notes the end of a session with a router, on a link that is still up.
    pub fn lose(&mut self, session: &Session, reason: CloseReason) {
        let known = self.all.extract_if(.., |lost| lost.is(session)).last();
        if reason != CloseReason::Goodbye {
            let heard = Some(session.heard_at_all() + limits::HEARD);
            let known = known.unwrap_or_else(|| LostRouter::new(session));
            let stale_until = heard
                .filter(|_| reason == CloseReason::Unresponsive)
                .map(|it| it + limits::DATA_HOLD);
            self.add(LostRouter { hop: session.hop, session: None, heard, stale_until, ..known });
        }
    }

    /// Takes over those without a session that the last run had on its port `old`.
    pub fn inherit(&mut self, port: Port, last: &Self, old: Port) {
        for lost in last.all.iter().filter(|it| it.port == old && it.session.is_none()) {
            // The channels may have other numbers now.
            self.add(LostRouter { port, forwards: BTreeMap::new(), ..lost.clone() });
        }
    }

    /// Forgets those on a link that has gone down.
    pub fn forget(&mut self, port: Port) {
        self.all.retain(|lost| lost.port != port);
    }

    /// Notes a frame of `channel` from one of them. Gives its session, if it has one.
    pub fn see(
        &mut self,
        now: Instant,
        channel: ChannelId,
        port: Port,
        mac: [u8; 6],
    ) -> Option<PeerId> {
        let lost = self.all.iter_mut().find(|it| (it.port, it.hop.mac) == (port, mac))?;
        lost.seen = now;
        lost.forwards.insert(channel, now + limits::YIELD);
        lost.session
    }

    /// Acts on the time and on the sessions, of which those of `routers` are up.
    pub fn wake<'a>(
        &mut self,
        now: Instant,
        routers: impl Iterator<Item = &'a Session>,
        sessions: &Sessions,
    ) {
        for session in routers.filter(|session| session.is_silent(now)) {
            if !self.all.iter().any(|lost| lost.is(session)) {
                self.add(LostRouter::new(session));
            }
        }
        for lost in &mut self.all {
            let (up, opening): (Vec<_>, _) =
                sessions.routers().filter(|it| lost.is(it)).partition(|it| it.is_up());
            if let Some(session) = up.first() {
                (lost.hop, lost.heard) = (session.hop, None);
            } else if let Some(heard) = opening.iter().map(|session| session.heard()).max() {
                (lost.seen, lost.heard) = (heard, Some(heard + limits::HEARD));
            }
            lost.session = up.first().map(|session| session.id);
            lost.is_held = up.first().is_some_and(|it| it.heard() + limits::LEASE * 2 <= now);
            lost.heard.take_if(|until| *until <= now);
            lost.stale_until.take_if(|until| *until <= now);
            lost.forwards.retain(|_, until| *until > now);
        }
        let ports = self.all.iter().map(|it| it.port).collect::<PortSet>();
        self.is_isolated = ports.len() > 1
            && self.all.iter().any(|it| it.session.is_none())
            && sessions.routers().all(|it| !it.is_up() || it.heard() + limits::LEASE <= now);
    }

    /// Those that are heard, but have no session, each with the port that it is heard on.
    pub fn heard(&self) -> Vec<(Port, End)> {
        let heard = self.all.iter().filter(|lost| lost.heard.is_some());
        heard.map(|lost| (lost.port, lost.end())).collect()
    }

    /// Whether a session that is still opening is with one of them.
    pub fn explains(&self, session: &Session) -> bool {
        self.all
            .iter()
            .any(|it| it.session.is_none() && it.hop.node == session.hop.node && it.is(session))
    }

    /// Notes which of them the view has apart from router `own`.
    pub fn update_view(&mut self, own: NodeId, view: &View) {
        self.all.iter_mut().for_each(|it| it.is_split |= !view.joins([(own, it.port), it.end()]));
    }

    /// Forgets those that are back on trees that have all settled, and those that are long gone.
    pub fn clear(
        &mut self,
        now: Instant,
        own: NodeId,
        view: &View,
        is_settled: bool,
        sessions: &Sessions,
    ) {
        self.all.retain_mut(|it| {
            it.is_split &= !(is_settled && view.joins([(own, it.port), it.end()]));
            match it.session.and_then(|id| sessions.get(id)) {
                Some(session) => it.is_split || session.is_silent(now),
                None => {
                    view.link_states.contains_key(&it.hop.node)
                        || now < it.seen + limits::UNKNOWN_SENDER
                }
            }
        });
    }

    /// The ports that a channel must leave to another router of its tree. `active` are those that
    /// it has, and `unaddressed` those that have no address.
    pub fn yielded(
        &self,
        channel: ChannelId,
        own: NodeId,
        view: &View,
        branch: &Branch,
        [active, unaddressed]: [PortSet; 2],
    ) -> PortSet {
        let yields = |it: &&LostRouter| {
            let is_second = !active.contains(it.port) || view.outranks(it.hop.node, own);
            // One that is heard is told so by the view, and yields itself.
            let is_forwarder = it.heard.is_none() && it.forwards.contains_key(&channel);
            it.session.is_none()
                && branch.is_alone_on(it.port)
                && (unaddressed.contains(it.port) || is_forwarder && is_second)
        };
        let members = self.all.iter().filter(|it| branch.island.contains(&it.hop.node));
        members.filter(yields).map(|it| it.port).collect()
    }

    /// What the data plane is to look out for, on a channel whose tree `is_settled` or not.
    pub fn watched(&self, own: NodeId, view: &View, is_settled: bool) -> Vec<WatchedRouter> {
        let watch = |it: &LostRouter| {
            let is_on_tree = is_settled && view.joins([(own, it.port), it.end()]);
            // Without a daemon, frames from that address are not forwarded ones.
            let is_running = it.session.is_some()
                || it.heard.or(it.stale_until).is_some()
                || view.link_states.contains_key(&it.hop.node);
            let is_off_tree = self.is_isolated || it.is_split && !is_on_tree && is_running;
            WatchedRouter {
                port: it.port,
                mac: it.hop.mac,
                address: it.hop.address.ip(),
                is_refused: is_off_tree && it.hop.mac != [0; 6],
            }
        };
        self.all.iter().map(watch).collect()
    }

    /// For the operator: those that are alive but cannot be signalled to, and whether each is heard.
    pub fn unreachable(&self) -> impl Iterator<Item = (Port, &Hop, bool)> {
        let alive = |it: &&LostRouter| it.heard.is_some() || !it.forwards.is_empty();
        let lost = self.all.iter().filter(|it| it.session.is_none() || it.is_held).filter(alive);
        lost.map(|it| (it.port, &it.hop, it.heard.is_some()))
    }
}
