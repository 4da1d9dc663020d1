//! What may arrive on each port, going by responses and advertisements.

use std::net::IpAddr;

use interest::{Filter, Hyperbox};

use super::{Channel, Peer};
use crate::delta::BoxSet;
use crate::link::{PeerId, Session, Sessions};
use crate::router::demand::Demand;
use crate::router::outlet::Outlet;
use crate::wire::facts::Response;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Role, limits};

/// What a peer says it sends.
pub enum Promise<'a> {
    Unknown,
    AsRequested,
    Listed(&'a BoxSet),
}

/// The senders on a port, where all are thought to be known.
#[derive(Default)]
pub struct Supply<'a> {
    pub boxes: Vec<&'a Hyperbox>,
    pub advertisers: Vec<IpAddr>,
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

    /// A response counts only if it answers the latest request.
    pub(super) fn promise<'a>(&self, session: &'a Session, peer: &Peer) -> Promise<'a> {
        let listed = session.inbox.boxes(SetId::new(self.config.address, SetKind::RESPONSE));
        let response =
            self.trusted(session.id).and(session.inbox.get::<Response>(&self.config.address));
        match response.filter(|response| response.mark == peer.progress.given) {
            Some(Response { listed: false, .. }) => Promise::AsRequested,
            Some(_) if listed.len() <= limits::RESPONSE && self.config.can_read(listed) => {
                Promise::Listed(listed)
            }
            _ => Promise::Unknown,
        }
    }

    /// What may arrive on a port, unless that is the whole space. It is the whole space where
    /// nobody has said anything, since a sender needs no software.
    pub(super) fn supply<'a>(&'a self, port: Port, sessions: &'a Sessions) -> Option<Supply<'a>> {
        let mut supply = Supply::default();
        let has_peers = self.peers.values().any(|peer| peer.port == port);
        if has_peers {
            let (session, peer) = self.only_peer(port, sessions)?;
            let Promise::Listed(listed) = self.promise(session, peer) else { return None };
            supply.boxes.extend(listed);
        }
        let here = self
            .demands
            .iter()
            .filter(|(_, demand)| demand.port == port && demand.refusal.is_none());
        for session in here.filter_map(|(&id, _)| sessions.get(id)) {
            let advertised =
                session.inbox.boxes(SetId::new(self.config.address, SetKind::ADVERTISEMENT));
            if session.hop.role == Role::Host && !advertised.is_empty() {
                if supply.boxes.len() + advertised.len() > limits::RESPONSE
                    || !self.config.can_read(advertised)
                {
                    return None;
                }
                supply.boxes.extend(advertised);
                supply.advertisers.push(session.hop.address.ip());
            }
        }
        (has_peers || !supply.advertisers.is_empty()).then_some(supply)
    }

    /// The same, unless a sender that has not advertised was seen there.
    pub(super) fn known_supply<'a>(
        &'a self,
        port: Port,
        sessions: &'a Sessions,
    ) -> Option<Vec<&'a Hyperbox>> {
        let supply = self.supply(port, sessions).filter(|_| !self.second_pass.has_stranger(port));
        supply.map(|supply| supply.boxes)
    }

    /// The part of `filter` that the ports `from` can supply, if that is known and takes at most
    /// `pairs` intersections.
    pub(super) fn supplied(
        &self,
        filter: &Outlet,
        from: u64,
        pairs: usize,
        sessions: &Sessions,
    ) -> Option<Filter> {
        let supplies: Option<Vec<_>> =
            Port::each(from).map(|port| self.known_supply(port, sessions)).collect();
        let offers = supplies?.concat();
        (offers.len().saturating_mul(filter.len()) <= pairs).then(|| {
            let cut = |offered: &Hyperbox| {
                let wanted = filter.boxes(&self.table);
                wanted.map(|wanted| wanted.intersection(offered)).collect::<Vec<_>>()
            };
            offers.into_iter().flat_map(cut).collect()
        })
    }
}
