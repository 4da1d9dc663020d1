//! The router's part in inheritance. Its data plane keeps the providers' values.
//!
//! A router that inherits sends a peer that does the next provider after each that the peer wanted.
//! Only then can the peer know that what it has stored is the latest.

use std::collections::BTreeMap;

use interest::SpaceExt;
use xxhash_rust::xxh64::xxh64;

use super::Router;
use crate::session::PeerId;
use crate::wire::facts::Inherits;
use crate::{Port, PortSet};

/// What the data plane must know of the routers around, on a channel that inherits.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Inheritance {
    /// Whether the tree is agreed on. Until then, a provider may be missed on any port.
    pub is_settled: bool,
    /// The ports that have a peer which inherits.
    pub inheriting: PortSet,
    /// Those that have one which does not.
    pub not_inheriting: PortSet,
    /// For each port that has peers: a number that stays the same while no provider is missed
    /// there, or `None` if one may be at any time.
    pub upstream: BTreeMap<Port, Option<u64>>,
}

/// The state for one channel.
#[derive(Default)]
pub struct Inheriting {
    pub forwarding: Inheritance,
    stated: BTreeMap<PeerId, Inherits>,
    /// What those were worked out from. It is `None` once a neighbour has changed its Inherits.
    pub inputs: Option<Inputs>,
}

/// The peers, whether the tree is agreed on, and whether this run has taken over.
type Inputs = (Vec<(PeerId, Port)>, [bool; 2]);

impl Router {
    pub(super) fn update_inheritance(&mut self) {
        let (own, sessions) =
            ([self.endpoint.node.0, self.run.into()], &mut self.endpoint.sessions);
        for channel in self.channels.iter_mut().filter(|it| it.config.space.inherits()) {
            let address = channel.config.address;
            // An end host sends this router everything.
            let peers = channel.peers.iter().filter(|(id, _)| !self.end_hosts.contains(id));
            let peers = Vec::from_iter(peers.map(|(id, peer)| (id, peer.port)));
            let inputs = Some((peers.clone(), [channel.tree.settled, self.recovery.is_none()]));
            if channel.inheriting.inputs == inputs {
                continue;
            }
            channel.inheriting.inputs = inputs;
            let mut new = Inheritance { is_settled: channel.tree.settled, ..Default::default() };
            for &(id, port) in &peers {
                let fact = sessions.get(id).and_then(|it| it.inbox.get::<Inherits>(&address));
                *if fact.is_some() { &mut new.inheriting } else { &mut new.not_inheriting } |= port;
                let basis = fact.map(|it| it.0).filter(|basis| *basis != 0);
                let known = new.upstream.entry(port).or_insert(Some(0));
                *known = known.zip(basis).map(|(known, basis)| digest([known, id.0, basis]));
            }

            // Until a new run has taken over, it is another data plane that knows where providers go.
            let is_certain = new.is_settled && self.recovery.is_none();
            let toward = |port: Port| {
                let mut others = new.upstream.iter().filter(|(other, _)| **other != port);
                let basis =
                    others.try_fold(digest(own), |sum, (_, it)| Some(digest([sum, (*it)?])));
                Inherits(basis.filter(|_| is_certain).map_or(0, |basis| basis | 1))
            };
            let stated = BTreeMap::from_iter(peers.iter().map(|&(id, port)| (id, toward(port))));
            let old = std::mem::replace(&mut channel.inheriting.stated, stated.clone());
            for id in old.keys().chain(stated.keys()).filter(|id| old.get(id) != stated.get(id)) {
                sessions.with_outbox(*id, |outbox| outbox.state(&address, stated.get(id)));
            }
            channel.inheriting.forwarding = new;
        }
    }
}

fn digest<const N: usize>(words: [u64; N]) -> u64 {
    xxh64(words.map(u64::to_be_bytes).as_flattened(), 0)
}
