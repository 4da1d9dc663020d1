//! A router's links, and its view of the network beyond them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::config::Config;
use super::flood;
use super::lost_routers::LostRouters;
use super::view::{End, View, one_way};
use crate::session::{PeerId, Session, Sessions};
use crate::wire::facts::{Adjacency, LinkState};
use crate::{NodeId, Port, PortSet, limits};

pub struct Topology {
    pub view: View,
    /// The ports whose link is up.
    pub up: PortSet,
    /// Those of them on which there may be a router that the view does not show yet.
    pub tentative: PortSet,
    /// Whether no neighbour has yet been told of a link state of this run.
    pub is_unheard: bool,
    pub lost_routers: LostRouters,
    /// Those of them that the link state lists.
    heard: Vec<(Port, End)>,
    /// Whether a session has been reset since the last [`Self::wake`].
    pub has_reset: bool,
    /// Until when no port is activated, so that the other end can learn of that.
    hold: Option<Instant>,
    node: NodeId,
    own: LinkState,
    costs: Vec<u16>,
    /// Until when each new link is kept out of the link state. Meeting one router there does not cut
    /// that short, since it may be as new as this one, and know as little.
    listening: BTreeMap<Port, Instant>,
    /// Until when the hosts on each new link may not all have spoken.
    discovering: BTreeMap<Port, Instant>,
    /// The sessions whose links the view shows.
    met: BTreeSet<PeerId>,
}

impl Topology {
    pub fn new(node: NodeId, config: &Config) -> Self {
        let own = LinkState {
            sequence: 1,
            priority: config.priority,
            name: config.name.clone(),
            channels: config.channels.iter().map(|channel| channel.address).collect(),
            links: Vec::new(),
        };
        let view = View::new(node, [(node, own.clone())].into());
        let costs = config.ports.iter().map(|port| port.cost).collect();
        let (listening, discovering, met) = Default::default();
        Self {
            view,
            up: PortSet::EMPTY,
            tentative: PortSet::EMPTY,
            is_unheard: false,
            lost_routers: LostRouters::default(),
            heard: Vec::new(),
            has_reset: false,
            hold: None,
            node,
            own,
            costs,
            listening,
            discovering,
            met,
        }
    }

    pub fn set_link(&mut self, now: Instant, port: Port, up: bool) {
        self.up &= !PortSet::from(port);
        self.listening.remove(&port);
        if up {
            self.up |= port;
            self.listening.insert(port, now + limits::LISTENING);
            self.discovering.insert(port, now + limits::DISCOVERY);
        } else {
            self.lost_routers.forget(port);
        }
    }

    /// Says that all who are on a new link are known.
    pub fn know_link(&mut self, port: Port) {
        self.listening.remove(&port);
        self.discovering.remove(&port);
    }

    /// Works out the view anew, after a change to sessions with routers or to their link states.
    /// Gives the sessions that their neighbours have given up.
    pub fn update_view(&mut self, sessions: &mut Sessions) -> Vec<PeerId> {
        let mut neighbours: BTreeMap<Port, Vec<_>> = BTreeMap::new();
        let counts =
            |session: &&Session| session.is_up() && !self.listening.contains_key(&session.port);
        for session in sessions.routers().filter(counts) {
            neighbours.entry(session.port).or_default().push((session.hop.node, session.hop.port));
        }
        self.heard = self.lost_routers.heard();
        for &(port, end) in self.heard.iter().filter(|(port, _)| !self.fresh().contains(*port)) {
            neighbours.entry(port).or_default().push(one_way(end));
        }
        let links = neighbours.into_iter().map(|(port, mut neighbours)| {
            neighbours.sort_unstable();
            Adjacency { port, cost: self.costs[usize::from(port.0)], neighbours }
        });
        let links: Vec<_> = links.collect();
        if links != self.own.links {
            self.own.links = links;
            self.own.sequence = self.own.sequence.saturating_add(1);
        }
        // With its old link state, a router that has restarted changes nobody's view.
        let old = self
            .is_unheard
            .then(|| flood::own_from_neighbours::<LinkState>(sessions, self.node))
            .flatten();
        if let Some(old) =
            old.filter(|old| LinkState { sequence: self.own.sequence, ..old.clone() } == self.own)
        {
            self.own = old;
        }
        let known = flood::gather(sessions.routers(), self.node, &mut self.own);
        // Only a link state that was stated in a session is known to speak of that session.
        let is_given_up = |session: &&Session| {
            let lists_it = |link_state: &LinkState| {
                let link = link_state.links.iter().find(|link| link.port == session.hop.port);
                link.is_some_and(|link| link.neighbours.contains(&(self.node, session.port)))
            };
            let (stated, newest) =
                (session.inbox.get(&session.hop.node), known.get(&session.hop.node));
            stated.as_ref().is_some_and(lists_it) && !newest.is_some_and(lists_it)
        };
        let given_up = sessions.routers().filter(is_given_up).map(|session| session.id).collect();
        self.view = View::new(self.node, known);
        flood::spread(sessions, &self.view.link_states);
        self.lost_routers.update_view(self.node, &self.view);

        let is_met = |session: &&Session| {
            let ends = [(self.node, session.port), (session.hop.node, session.hop.port)];
            session.is_up() && self.view.joins(ends)
        };
        self.met = sessions.routers().filter(is_met).map(|session| session.id).collect();
        given_up
    }

    /// Stops listening where the time is up, and says whether that or a lost router calls for a new view.
    pub fn wake(&mut self, now: Instant) -> bool {
        self.hold.take_if(|until| *until <= now);
        if std::mem::take(&mut self.has_reset) {
            self.hold = Some(now + limits::AFTER_RESET);
        }
        let has_listened = self.listening.extract_if(.., |_, until| *until <= now).count() > 0;
        has_listened || self.lost_routers.heard() != self.heard
    }

    /// The ports on which a host may be waiting that has not been heard yet.
    pub fn discovering(&mut self, now: Instant) -> PortSet {
        self.discovering.retain(|_, until| *until > now);
        self.discovering.keys().copied().collect()
    }

    /// The ports whose link has only just come up.
    pub fn fresh(&self) -> PortSet {
        self.listening.keys().copied().collect()
    }

    /// Updates `tentative`, and says whether it changed.
    pub fn review(&mut self, sessions: &Sessions) -> bool {
        let meeting = sessions
            .routers()
            .filter(|it| !self.met.contains(&it.id) && !self.lost_routers.explains(it));
        let held = if self.hold.is_some() { PortSet::ALL } else { self.fresh() };
        let tentative = meeting.fold(held, |ports, session| ports | session.port);
        std::mem::replace(&mut self.tentative, tentative) != tentative
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.listening.values().chain(self.discovering.values()).copied().chain(self.hold).min()
    }
}
