//! Moving a channel from one tree to the next without a loop in between.
//!
//! A port or peer that the new tree lacks is dropped at once. One that it adds waits until every
//! router has the same view, and so has dropped its own. The rest is never disturbed.

use std::collections::BTreeMap;

use super::Channel;
use crate::link::{Outbox, PeerId, Sessions};
use crate::router::output::{Forwarding, Output};
use crate::router::peer::Peer;
use crate::router::topology::Topology;
use crate::router::view::Branch;
use crate::wire::facts::{Agreed, Carries, Cover, Mark, Response};
use crate::wire::transaction::{SetId, SetKind};
use crate::{NodeId, Port};

#[derive(Default)]
pub struct Tree {
    pub branch: Branch,
    pub active: u64,
    /// The ports that are left to a router which the view does not show there.
    pub yielded: u64,
    /// Whether the tree is agreed on and complete, so that a request can be said to be in force.
    pub settled: bool,
    /// The epoch in which it took its present shape. No earlier confirmation speaks for all of it.
    pub since: u64,
    /// Until that is known: the first job that has that shape.
    pub job: Option<u64>,
    /// The last view that was agreed on.
    agreed: Option<u64>,
    /// What each port's neighbours were last told: see [`Carries`].
    offers: BTreeMap<Port, (u16, bool)>,
}

impl Channel {
    pub fn set_branch(&mut self, branch: Branch) {
        self.tree.branch = branch;
    }

    /// Works out which ports to leave to suspects, and says whether that has changed.
    pub fn review_yielded(&mut self, own: NodeId, topology: &Topology, mute: u64) -> bool {
        let (Topology { suspects, view, .. }, Tree { branch, active, .. }) = (topology, &self.tree);
        let yielded = suspects.yielded(self.number, own, view, branch, [*active, mute]);
        std::mem::replace(&mut self.tree.yielded, yielded) != yielded
    }

    pub fn is_settled(&self) -> bool {
        self.tree.settled
    }

    /// Has the data plane look out for suspects.
    pub fn watch_routers(&mut self, own: NodeId, topology: &Topology, output: &mut Output) {
        let routers = topology.suspects.watched(own, &topology.view, self.tree.settled);
        if routers != self.forwarding.routers {
            // The ports must not stay as they were while a refusal ends.
            let active = self.forwarding.active & self.tree.active;
            self.set_forwarding(Forwarding { routers, active, ..self.forwarding.clone() }, output);
        }
    }

    /// Acts on the branch and on what neighbours have agreed to.
    pub fn follow_tree(&mut self, topology: &Topology, sessions: &mut Sessions) {
        let (address, view) = (self.config.address, topology.view.id);
        let wanted_ports = topology.up & !self.tree.branch.blocked & !self.tree.yielded;
        let (wanted_peers, lagging) = self.poll_neighbours(wanted_ports, view, sessions);

        let agreed = lagging == 0;
        let enabled = if agreed { wanted_ports & !topology.unsure } else { 0 };
        // A link may have gone and come back since the last look, and others may have taken over.
        let kept = self.tree.active & wanted_ports & !topology.fresh();
        let active = kept | enabled;
        let former: Vec<_> =
            self.peers.keys().copied().filter(|id| !wanted_peers.contains_key(id)).collect();
        former.into_iter().for_each(|id| self.drop_peer(id, sessions));
        self.activate(active, sessions);
        if agreed {
            self.adopt(view, &wanted_peers);
        }
        self.tree.settled = agreed && active == wanted_ports;

        let routers = sessions.routers().filter(|session| session.is_up());
        // The last run's data plane has not left the blocked ports. Routers that restart together
        // would wait for each other, though.
        let may_agree =
            routers.map(|session| (session.id, !self.is_standby || !session.is_final()));
        for (id, may_agree) in Vec::from_iter(may_agree) {
            let behind_agrees =
                may_agree && wanted_peers.get(&id).is_some_and(|port| lagging & !port.bit() == 0);
            sessions
                .tell(id, |outbox| outbox.state(&address, behind_agrees.then_some(&Agreed(view))));
        }
        self.renew_offers(topology.up, wanted_ports, sessions);
    }

    /// The sessions with the tree's other routers on `ports`, and the ports on which one of those
    /// has yet to agree to `view`.
    fn poll_neighbours(
        &self,
        ports: u64,
        view: u64,
        sessions: &Sessions,
    ) -> (BTreeMap<PeerId, Port>, u64) {
        let (mut found, mut lagging) = (BTreeMap::new(), 0);
        for port in Port::each(ports) {
            for &other in self.tree.branch.others.get(&port).into_iter().flatten() {
                let mut here =
                    sessions.routers().filter(|session| session.is_up() && session.port == port);
                let session = here.find(|session| (session.hop.node, session.hop.port) == other);
                found.extend(session.map(|session| (session.id, port)));
                let theirs = session.and_then(|session| session.inbox.get(&self.config.address));
                if theirs != Some(Agreed(view)) {
                    lagging |= port.bit();
                }
            }
        }
        (found, lagging)
    }

    /// Makes peers of the neighbours on a tree that all have agreed to.
    fn adopt(&mut self, view: u64, neighbours: &BTreeMap<PeerId, Port>) {
        let anew = self.tree.agreed.replace(view) != Some(view);
        for (&id, &port) in neighbours.iter().filter(|(_, port)| self.tree.active & port.bit() != 0)
        {
            let peer = self.peers.entry(id);
            let peer = peer.or_insert_with(|| Peer::new(port, self.aggregation.schedule()));
            // What lies beyond it may have changed, so its last confirmation no longer counts.
            peer.unmarked |= anew;
            if anew || peer.progress.given == 0 {
                (self.changed, self.tree.job) = (true, Some(self.aggregation.schedule()));
            }
        }
    }

    fn drop_peer(&mut self, id: PeerId, sessions: &mut Sessions) {
        let address = self.config.address;
        self.peers.remove(&id);
        self.second_pass.forget(id);
        self.changed = true;
        sessions.tell(id, |outbox| {
            outbox.state::<Mark>(&address, None);
            outbox.state::<Cover>(&address, None);
            outbox.state::<Response>(&address, None);
            outbox.clear(SetId::new(address, SetKind::REQUEST));
            outbox.clear(SetId::new(address, SetKind::RESPONSE));
        });
    }

    /// Makes `active` the ports whose requests count.
    fn activate(&mut self, active: u64, sessions: &mut Sessions) {
        for port in Port::each(std::mem::replace(&mut self.tree.active, active) ^ active) {
            if active & port.bit() != 0 {
                self.covers.activate(port);
            }
            self.reconfirm(port, sessions);
            (self.changed, self.tree.job) = (true, Some(self.aggregation.schedule()));
        }
    }

    fn renew_offers(&mut self, up: u64, wanted_ports: u64, sessions: &mut Sessions) {
        for port in Port::each(up) {
            let others = self.tree.branch.others.get(&port).map_or(0, Vec::len) as u16;
            let offer = (
                others + u16::from(wanted_ports & port.bit() != 0),
                self.tree.active & port.bit() != 0,
            );
            if self.tree.offers.insert(port, offer) != Some(offer) {
                let here: Vec<_> = sessions
                    .up()
                    .filter(|session| session.port == port)
                    .map(|session| session.id)
                    .collect();
                here.into_iter()
                    .for_each(|id| sessions.tell(id, |outbox| self.offer(port, outbox)));
            }
        }
    }

    /// Announces the channel to a neighbour on `port`.
    pub fn offer(&self, port: Port, outbox: &mut Outbox) {
        let (forwarders, forwarding) = self.tree.offers.get(&port).copied().unwrap_or_default();
        let (name, space) = (self.config.name.clone(), &self.config.space);
        let carries = Carries {
            fingerprint: space.fingerprint(),
            forwarders,
            forwarding,
            space: space.name().into(),
            name,
        };
        outbox.state(&self.config.address, Some(&carries));
    }
}
