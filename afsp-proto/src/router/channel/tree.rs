//! Moving a channel from one tree to the next without a loop in between.
//!
//! A port or peer that the new tree lacks is dropped at once. One that it adds waits until every
//! router has the same view, and so has dropped its own. The rest is never disturbed.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use crate::router::config::ChannelConfig;
use crate::router::topology::Topology;
use crate::router::view::Branch;
use crate::session::{Outbox, PeerId, Sessions};
use crate::wire::facts::{Agreed, Carries, LocalAddress};
use crate::{ChannelId, NodeId, Port, PortSet};

pub struct Tree {
    id: ChannelId,
    config: Arc<ChannelConfig>,
    pub branch: Branch,
    pub active: PortSet,
    /// The ports that are left to a router which the view does not show there.
    pub yielded: PortSet,
    /// Whether the tree is agreed on and complete, so that a request can be said to be in force.
    pub settled: bool,
    /// The last view that was agreed on.
    agreed: Option<u64>,
    /// What each port's neighbours were last told: see [`Carries`].
    offers: BTreeMap<Port, (u16, bool)>,
}

/// The result of [`Tree::update`].
pub struct TreeChange {
    /// The ports that have become active or inactive.
    pub toggled: PortSet,
    /// The sessions with the tree's other routers.
    pub neighbours: BTreeMap<PeerId, Port>,
    /// Whether all of those have this view, and whether they had not before.
    pub is_agreed: bool,
    pub is_new_view: bool,
}

impl Tree {
    pub fn new(id: ChannelId, config: Arc<ChannelConfig>) -> Self {
        let (branch, active, yielded, offers) = Default::default();
        Self { id, config, branch, active, yielded, settled: false, agreed: None, offers }
    }

    /// Works out which ports to leave to lost routers, and says whether that has changed.
    pub fn update_yielded(
        &mut self,
        own: NodeId,
        topology: &Topology,
        unaddressed: PortSet,
    ) -> bool {
        let Topology { lost_routers, view, .. } = topology;
        let yielded =
            lost_routers.yielded(self.id, own, view, &self.branch, [self.active, unaddressed]);
        mem::replace(&mut self.yielded, yielded) != yielded
    }

    /// Acts on the branch and on what neighbours have agreed to.
    pub fn update(
        &mut self,
        topology: &Topology,
        is_standby: bool,
        sessions: &mut Sessions,
    ) -> TreeChange {
        let (address, view) = (self.config.address, topology.view.id);
        let wanted_ports = topology.up - self.branch.blocked - self.yielded;
        let (neighbours, lagging) = self.poll_neighbours(wanted_ports, view, sessions);

        let is_agreed = lagging.is_empty();
        let enabled = if is_agreed { wanted_ports - topology.tentative } else { PortSet::EMPTY };
        // A link may have gone and come back since the last look, and others may have taken over.
        let kept = (self.active & wanted_ports) - topology.fresh();
        let toggled = mem::replace(&mut self.active, kept | enabled) ^ self.active;
        let is_new_view = is_agreed && self.agreed.replace(view) != Some(view);
        self.settled = is_agreed && self.active == wanted_ports;

        let routers = sessions.routers().filter(|session| session.is_up());
        // The last run's data plane has not left the blocked ports. Routers that restart together
        // would wait for each other, though.
        let may_agree = routers.map(|session| (session.id, !is_standby || !session.is_final()));
        for (id, may_agree) in Vec::from_iter(may_agree) {
            let behind_agrees =
                may_agree && neighbours.get(&id).is_some_and(|port| (lagging - *port).is_empty());
            sessions.with_outbox(id, |outbox| {
                outbox.state(&address, behind_agrees.then_some(&Agreed(view)))
            });
        }
        self.renew_offers(topology.up, wanted_ports, sessions);
        TreeChange { toggled, neighbours, is_agreed, is_new_view }
    }

    /// The sessions with the tree's other routers on `ports`, and the ports on which one of those
    /// has yet to agree to `view`.
    fn poll_neighbours(
        &self,
        ports: PortSet,
        view: u64,
        sessions: &Sessions,
    ) -> (BTreeMap<PeerId, Port>, PortSet) {
        let (mut found, mut lagging) = (BTreeMap::new(), PortSet::EMPTY);
        for port in ports.iter() {
            for &other in self.branch.others.get(&port).into_iter().flatten() {
                let mut here =
                    sessions.routers().filter(|session| session.is_up() && session.port == port);
                let session = here.find(|session| (session.hop.node, session.hop.port) == other);
                found.extend(session.map(|session| (session.id, port)));
                let theirs = session.and_then(|session| session.inbox.get(&self.config.address));
                if theirs != Some(Agreed(view)) {
                    lagging |= port;
                }
            }
        }
        (found, lagging)
    }

    fn renew_offers(&mut self, up: PortSet, wanted_ports: PortSet, sessions: &mut Sessions) {
        for port in up.iter() {
            let others = self.branch.others.get(&port).map_or(0, Vec::len) as u16;
            let offer =
                (others + u16::from(wanted_ports.contains(port)), self.active.contains(port));
            if self.offers.insert(port, offer) != Some(offer) {
                let here: Vec<_> = sessions
                    .up()
                    .filter(|session| session.port == port)
                    .map(|session| session.id)
                    .collect();
                here.into_iter()
                    .for_each(|id| sessions.with_outbox(id, |outbox| self.offer(port, outbox)));
            }
        }
    }

    /// Announces the channel to a neighbour on `port`.
    pub fn offer(&self, port: Port, outbox: &mut Outbox) {
        let (forwarders, forwarding) = self.offers.get(&port).copied().unwrap_or_default();
        let (name, space) = (self.config.name.clone(), &self.config.space);
        outbox.carry(
            self.config.address,
            &Carries { forwarders, forwarding, name, ..Carries::of(space) },
        );
        if let Some(&address) = self.config.local_addresses.get(&port) {
            outbox.state(&self.config.address, Some(&LocalAddress(address)));
        }
    }
}
