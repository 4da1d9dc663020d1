//! The boxes that bear on one link.

use std::collections::BTreeMap;

use interest::Hyperbox;

use super::Channel;
use super::supply::{PeerResponse, Supplies};
use crate::Port;
use crate::router::aggregator::Aggregator;
use crate::router::job::Query;
use crate::router::report::{Direction, Region, Regions};
use crate::router::union::Union;
use crate::session::{PeerId, Sessions};
use crate::wire::transaction::{SetId, SetKind};

fn region<'a>(count: usize, boxes: impl IntoIterator<Item = &'a Hyperbox>, limit: usize) -> Region {
    Region { count, boxes: boxes.into_iter().take(limit).cloned().collect() }
}

/// What a query needs to know of the links, beside the aggregator.
pub struct Links {
    /// The most boxes to give of each filter.
    pub limit: usize,
    pub supplies: Supplies,
    /// The first peer on each port, and what it has been told that it will get.
    peers: BTreeMap<Port, (PeerId, Option<Region>)>,
}

impl Links {
    /// The request that is sent on a port.
    pub fn request<'a>(&self, port: Port, aggregator: &'a Aggregator) -> Option<&'a Union> {
        Some(&aggregator.requests.get(&self.peers.get(&port)?.0)?.1)
    }

    pub fn response_sent(&self, port: Port) -> Option<Region> {
        self.peers.get(&port)?.1.clone()
    }

    /// What may arrive on a port, if that is known.
    pub fn arriving(&self, port: Port, aggregator: &Aggregator) -> Option<Region> {
        let supply = self.supplies.0.get(&port)?;
        match (&supply.boxes, &supply.peer_response) {
            (Some(boxes), _) | (None, Some((_, PeerResponse::Listed(boxes)))) => {
                Some(region(boxes.len(), boxes, self.limit))
            }
            (None, Some(_)) => Some(self.output(self.request(port, aggregator)?, aggregator)),
            (None, None) => None,
        }
    }

    pub fn output(&self, union: &Union, aggregator: &Aggregator) -> Region {
        region(union.len(), union.boxes(&aggregator.table), self.limit)
    }

    fn regions(&self, port: Port, direction: Direction, aggregator: &Aggregator) -> Regions {
        let Aggregator { filters, table, .. } = aggregator;
        let (union, response) = match direction {
            Direction::Out => (filters.get(&port), self.response_sent(port)),
            Direction::In => (self.request(port, aggregator), self.arriving(port, aggregator)),
        };
        let request = match union {
            Some(union) => region(union.asked(), union.inputs(table), self.limit),
            // There is no router to ask, so all that the other ports want is wanted from here.
            None if filters.contains_key(&port) => {
                let others = filters.iter().filter(|(other, _)| **other != port);
                let count = others.clone().map(|(_, filter)| filter.asked()).sum();
                region(count, others.flat_map(|(_, filter)| filter.inputs(table)), self.limit)
            }
            None => Region::default(),
        };
        let simplified = union.filter(|it| !it.is_exact()).map(|it| self.output(it, aggregator));
        Regions { request, simplified, response }
    }
}

impl Channel {
    pub fn regions(
        &self,
        port: Port,
        direction: Direction,
        sessions: &Sessions,
        limit: usize,
    ) -> Query<Regions> {
        let (links, aggregator) = (self.links(sessions, limit), self.dispatcher.share());
        Query::new(move || links.regions(port, direction, &aggregator.lock()))
    }

    pub(super) fn links(&self, sessions: &Sessions, limit: usize) -> Links {
        let mut peers = BTreeMap::new();
        for (id, peer) in self.peers.iter() {
            peers.entry(peer.port).or_insert_with(|| (id, self.response_sent(id, sessions, limit)));
        }
        Links {
            limit,
            supplies: self.parts().supplies(self.second_pass.unknown_senders(), sessions),
            peers,
        }
    }

    fn response_sent(&self, id: PeerId, sessions: &Sessions, limit: usize) -> Option<Region> {
        let (response, listed) = self.second_pass.sent.get(&id)?;
        if response.as_ref()?.listed {
            return Some(region(listed.len(), listed, limit));
        }
        let stated =
            sessions.get(id)?.inbox.boxes(SetId::new(self.config.address, SetKind::REQUEST));
        let request = &self.subscriptions.get(id)?.request;
        Some(region(request.len(), request.boxes(stated), limit))
    }
}
