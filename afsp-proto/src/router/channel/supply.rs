//! What may arrive on each port, going by responses and advertisements.

use std::collections::BTreeMap;
use std::net::IpAddr;

use interest::{Filter, Hyperbox};

use super::Parts;
use super::peers::Peer;
use crate::router::table::Table;
use crate::router::union::Union;
use crate::session::{PeerId, Session, Sessions};
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, PortSet, Role, limits};

/// What a peer says it sends.
pub enum PeerResponse {
    AsRequested,
    Listed(Vec<Hyperbox>),
}

/// What is known of the senders on one port.
pub struct Supply {
    /// That of its only peer.
    pub peer_response: Option<(PeerId, PeerResponse)>,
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
        let listed = |supply: &Supply| match &supply.peer_response {
            Some((_, PeerResponse::Listed(listed))) => listed.len(),
            _ => 0,
        };
        self.0.values().map(|it| listed(it) + it.boxes.as_ref().map_or(0, Vec::len)).sum()
    }

    /// The part of `filter` that the ports `from` can supply, if that is known and takes at most
    /// `pairs` intersections.
    pub fn cut(
        &self,
        filter: &Union,
        table: &Table,
        from: PortSet,
        pairs: usize,
    ) -> Option<Filter> {
        let supplies = self.0.iter().filter(|(port, _)| from.contains(**port));
        let offers: Option<Vec<_>> = supplies.map(|(_, supply)| supply.boxes.as_ref()).collect();
        let offers = Vec::from_iter(offers?.into_iter().flatten());
        (offers.len().saturating_mul(filter.len()) <= pairs).then(|| {
            let wanted = Vec::from_iter(filter.boxes(table).take(pairs));
            let both = offers.iter().flat_map(|it| wanted.iter().map(|own| own.intersection(it)));
            both.collect()
        })
    }
}

impl<'a> Parts<'a> {
    pub(super) fn only_peer(self, port: Port, sessions: &Sessions) -> Option<(&Session, &'a Peer)> {
        let mut here = self.peers.on(port);
        let (id, peer) = here.next().filter(|_| here.next().is_none())?;
        Some((sessions.get(id)?, peer))
    }

    /// On the ports in `unknown`, a sender that has not advertised was seen.
    pub(super) fn supplies(self, unknown: PortSet, sessions: &Sessions) -> Supplies {
        let supply = |port| {
            let peer = self.only_peer(port, sessions);
            let peer_response =
                peer.and_then(|(it, peer)| Some((it.id, self.peer_response(it, peer)?)));
            let (boxes, advertisers) = self.senders(port, peer_response.as_ref(), sessions).unzip();
            let boxes = boxes.filter(|_| !unknown.contains(port));
            (port, Supply { peer_response, advertisers, boxes })
        };
        Supplies(self.tree.active.iter().map(supply).collect())
    }

    /// A response counts only if it answers the latest request.
    fn peer_response(&self, session: &Session, peer: &Peer) -> Option<PeerResponse> {
        let listed = session.inbox.boxes(SetId::new(self.config.address, SetKind::RESPONSE));
        let response = self
            .subscriptions
            .accepted(session.id)
            .and(session.inbox.get::<Response>(&self.config.address));
        match response.filter(|response| response.generation == peer.progress.given)? {
            // A peer with an older space has been sent a wider request.
            Response { listed: false, .. } => (!session.outbox.has_projected(self.config.address))
                .then_some(PeerResponse::AsRequested),
            _ => (listed.len() <= limits::RESPONSE && self.config.can_read(listed))
                .then(|| PeerResponse::Listed(listed.iter().cloned().collect())),
        }
    }

    /// What may arrive on a port and who has advertised there, unless that is the whole space. It
    /// is the whole space where nobody has said anything, since a sender needs no software.
    fn senders(
        &self,
        port: Port,
        peer_response: Option<&(PeerId, PeerResponse)>,
        sessions: &Sessions,
    ) -> Option<(Vec<Hyperbox>, Vec<IpAddr>)> {
        let has_peers = self.peers.on(port).next().is_some();
        let (mut boxes, mut advertisers) = match peer_response {
            Some((_, PeerResponse::Listed(listed))) => (listed.clone(), Vec::new()),
            _ if has_peers => return None,
            _ => Default::default(),
        };
        let here = self.subscriptions.iter().filter(|(_, subscription)| {
            subscription.port == port && subscription.refusal.is_none()
        });
        for session in here.filter_map(|(id, _)| sessions.get(id)) {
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
