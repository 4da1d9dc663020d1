//! The boxes that bear on one link.

use interest::Hyperbox;

use super::Channel;
use super::supply::Promise;
use crate::Port;
use crate::link::Sessions;
use crate::router::outlet::Outlet;
use crate::router::report::{Region, Regions, Way};

fn region<'a>(count: usize, boxes: impl IntoIterator<Item = &'a Hyperbox>, limit: usize) -> Region {
    Region { count, boxes: boxes.into_iter().take(limit).cloned().collect() }
}

impl Channel {
    pub fn regions(&self, port: Port, way: Way, sessions: &Sessions, limit: usize) -> Regions {
        let (outlet, response) = match way {
            Way::Out => (self.filters.get(&port), self.response_sent(port, sessions, limit)),
            Way::In => {
                let peer = self.peers.values().find(|peer| peer.port == port);
                (peer.map(|peer| &peer.request), self.arriving(port, sessions, limit))
            }
        };
        let request = match outlet {
            Some(outlet) => region(outlet.asked(), outlet.inputs(&self.table), limit),
            // There is no router to ask, so all that the other ports want is wanted from here.
            None if self.tree.active & port.bit() != 0 => {
                let others = self.filters.iter().filter(|(other, _)| **other != port);
                let count = others.clone().map(|(_, filter)| filter.asked()).sum();
                region(count, others.flat_map(|(_, filter)| filter.inputs(&self.table)), limit)
            }
            None => Region::default(),
        };
        let simplified = outlet.filter(|it| !it.is_exact()).map(|it| self.output(it, limit));
        Regions { request, simplified, response }
    }

    fn output(&self, outlet: &Outlet, limit: usize) -> Region {
        region(outlet.len(), outlet.boxes(&self.table), limit)
    }

    /// What may arrive on a port, if that is known.
    pub(super) fn arriving(&self, port: Port, sessions: &Sessions, limit: usize) -> Option<Region> {
        if let Some(boxes) = self.known_supply(port, sessions) {
            return Some(region(boxes.len(), boxes, limit));
        }
        let (session, peer) = self.only_peer(port, sessions)?;
        match self.promise(session, peer) {
            Promise::Unknown => None,
            Promise::AsRequested => Some(self.output(&peer.request, limit)),
            Promise::Listed(listed) => Some(region(listed.len(), listed, limit)),
        }
    }

    /// What the first peer on a port has been told that it will get.
    pub(super) fn response_sent(
        &self,
        port: Port,
        sessions: &Sessions,
        limit: usize,
    ) -> Option<Region> {
        let (id, _) = self.peers.iter().find(|(_, peer)| peer.port == port)?;
        let (response, listed) = self.second_pass.sent.get(id)?;
        let boxes = match response.as_ref()?.listed {
            true => listed,
            false => self.demands.get(id)?.granted(self.request(sessions.get(*id)?)),
        };
        Some(region(boxes.len(), boxes, limit))
    }
}
