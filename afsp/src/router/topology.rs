//! A router's links, and its view of the network beyond them.

use std::collections::BTreeMap;
use std::time::Instant;

use super::config::Config;
use super::flood;
use super::view::View;
use crate::link::{Session, Sessions};
use crate::wire::facts::{Adjacency, Record};
use crate::{NodeId, Port, limits};

pub struct Topology {
    pub view: View,
    /// The ports whose link is up.
    pub up: u64,
    /// Those of them on which there may be a router that the view does not show yet.
    pub unsure: u64,
    node: NodeId,
    own: Record,
    costs: Vec<u16>,
    listening: BTreeMap<Port, Instant>,
}

impl Topology {
    pub fn new(node: NodeId, config: &Config) -> Self {
        let own = Record {
            sequence: 1,
            priority: config.priority,
            name: config.name.clone(),
            channels: config.channels.iter().map(|channel| channel.address).collect(),
            links: Vec::new(),
        };
        let view = View::new(node, [(node, own.clone())].into());
        let costs = config.ports.iter().map(|port| port.cost).collect();
        Self { view, up: 0, unsure: 0, node, own, costs, listening: BTreeMap::new() }
    }

    pub fn set_link(&mut self, now: Instant, port: Port, up: bool) {
        self.up &= !port.bit();
        self.listening.remove(&port);
        if up {
            self.up |= port.bit();
            self.listening.insert(port, now + limits::LISTENING);
        }
    }

    /// Works out the view anew, after a change to sessions with routers or to their records.
    pub fn survey(&mut self, sessions: &mut Sessions) {
        let mut neighbours: BTreeMap<Port, Vec<_>> = BTreeMap::new();
        for session in sessions.routers().filter(|session| session.is_up()) {
            neighbours.entry(session.port).or_default().push((session.hop.node, session.hop.port));
        }
        let links = neighbours.into_iter().map(|(port, mut neighbours)| {
            neighbours.sort_unstable();
            Adjacency { port, cost: self.costs[usize::from(port.0)], neighbours }
        });
        let links: Vec<_> = links.collect();
        if links != self.own.links {
            self.own.links = links;
            self.own.sequence += 1;
        }
        self.view = View::new(self.node, flood::gather(sessions, self.node, &self.own));
        flood::spread(sessions, &self.view.records);
    }

    /// Updates `unsure`, and says whether it changed.
    pub fn listen(&mut self, now: Instant, sessions: &Sessions) -> bool {
        let (mut met, mut meeting) = (0, 0);
        for session in sessions.routers() {
            *if has_introduced_itself(session) { &mut met } else { &mut meeting } |=
                session.port.bit();
        }
        // One router that has been met brings the whole of its LAN into the view.
        self.listening.retain(|port, until| *until > now && met & port.bit() == 0);
        let unsure = self.listening.keys().fold(meeting, |ports, port| ports | port.bit());
        std::mem::replace(&mut self.unsure, unsure) != unsure
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.listening.values().copied().min()
    }
}

/// The first record that a router sends of itself lists the session that it is sent in.
fn has_introduced_itself(session: &Session) -> bool {
    session.inbox.has::<Record>(&session.hop.node)
}
