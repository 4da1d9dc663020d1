//! What may arrive on each port, going by responses and advertisements.

use std::collections::BTreeMap;
use std::net::IpAddr;

use interest::{Filter, Hyperbox};

use super::Channel;
use crate::link::{PeerId, Session, Sessions};
use crate::router::demand::Demand;
use crate::router::outlet::Outlet;
use crate::router::peer::Peer;
use crate::router::table::Table;
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Role, limits};

/// What a peer says it sends.
pub enum Promise {
    AsRequested,
    Listed(Vec<Hyperbox>),
}

/// What is known of the senders on one port.
pub struct Supply {
    /// That of its only peer.
    pub promise: Option<(PeerId, Promise)>,
    /// The hosts that have advertised, if all senders are thought to be known.
    pub advertisers: Option<Vec<IpAddr>>,
    /// All that may arrive, unless a sender that has not advertised was seen too.
    pub boxes: Option<Vec<Hyperbox>>,
}

/// The supply of each active port. It is a copy, for jobs and queries.
pub struct Supplies(pub BTreeMap<Port, Supply>);

impl Supplies {
    /// How many boxes they have.
    pub fn len(&self) -> usize {
        let listed = |supply: &Supply| match &supply.promise {
            Some((_, Promise::Listed(listed))) => listed.len(),
            _ => 0,
        };
        self.0.values().map(|it| listed(it) + it.boxes.as_ref().map_or(0, Vec::len)).sum()
    }

    /// The part of `filter` that the ports `from` can supply, if that is known and takes at most
    /// `pairs` intersections.
    pub fn cut(&self, filter: &Outlet, table: &Table, from: u64, pairs: usize) -> Option<Filter> {
        let supplies = self.0.iter().filter(|(port, _)| from & port.bit() != 0);
        let offers: Option<Vec<_>> = supplies.map(|(_, supply)| supply.boxes.as_ref()).collect();
        let offers = Vec::from_iter(offers?.into_iter().flatten());
        (offers.len().saturating_mul(filter.len()) <= pairs).then(|| {
            let wanted = Vec::from_iter(filter.boxes(table).take(pairs));
            let both = offers.iter().flat_map(|it| wanted.iter().map(|own| own.intersection(it)));
            both.collect()
        })
    }
}

impl Channel {
    pub(super) fn only_peer<'a>(
        &'a self,
        port: Port,
        sessions: &'a Sessions,
    ) -> Option<(&'a Session, &'a Peer)> {
        let mut here = self.peers.iter().filter(|(_, peer)| peer.port == port);
        let (&id, peer) = here.next().filter(|_| here.next().is_none())?;
        Some((sessions.get(id)?, peer))
    }

    /// A neighbour's demand, unless it was refused: then its boxes may not even be of this space.
    pub(super) fn trusted(&self, id: PeerId) -> Option<&Demand> {
        self.demands.get(&id).filter(|demand| demand.refusal.is_none())
    }

    pub(super) fn supplies(&self, sessions: &Sessions) -> Supplies {
        let supply = |port| {
            let peer = self.only_peer(port, sessions);
            let promise = peer.and_then(|(it, peer)| Some((it.id, self.promise(it, peer)?)));
            let (boxes, advertisers) = self.senders(port, promise.as_ref(), sessions).unzip();
            let boxes = boxes.filter(|_| !self.second_pass.has_stranger(port));
            (port, Supply { promise, advertisers, boxes })
        };
        Supplies(Port::each(self.tree.active).map(supply).collect())
    }

    /// A response counts only if it answers the latest request.
    fn promise(&self, session: &Session, peer: &Peer) -> Option<Promise> {
        let listed = session.inbox.boxes(SetId::new(self.config.address, SetKind::RESPONSE));
        let response =
            self.trusted(session.id).and(session.inbox.get::<Response>(&self.config.address));
        match response.filter(|response| response.mark == peer.progress.given)? {
            Response { listed: false, .. } => Some(Promise::AsRequested),
            _ => (listed.len() <= limits::RESPONSE && self.config.can_read(listed))
                .then(|| Promise::Listed(listed.iter().cloned().collect())),
        }
    }

    /// What may arrive on a port and who has advertised there, unless that is the whole space. It
    /// is the whole space where nobody has said anything, since a sender needs no software.
    fn senders(
        &self,
        port: Port,
        promise: Option<&(PeerId, Promise)>,
        sessions: &Sessions,
    ) -> Option<(Vec<Hyperbox>, Vec<IpAddr>)> {
        let has_peers = self.peers.values().any(|peer| peer.port == port);
        let (mut boxes, mut advertisers) = match promise {
            Some((_, Promise::Listed(listed))) => (listed.clone(), Vec::new()),
            _ if has_peers => return None,
            _ => Default::default(),
        };
        let here = self
            .demands
            .iter()
            .filter(|(_, demand)| demand.port == port && demand.refusal.is_none());
        for session in here.filter_map(|(&id, _)| sessions.get(id)) {
            let advertised =
                session.inbox.boxes(SetId::new(self.config.address, SetKind::ADVERTISEMENT));
            if session.hop.role == Role::Host && !advertised.is_empty() {
                if boxes.len() + advertised.len() > limits::RESPONSE
                    || !self.config.can_read(advertised)
                {
                    return None;
                }
                boxes.extend(advertised.iter().cloned());
                advertisers.push(session.hop.address.ip());
            }
        }
        (has_peers || !advertisers.is_empty()).then_some((boxes, advertisers))
    }
}
