//! The router's part in `remember`. Its driver keeps the records, and is told who wants what.
//!
//! A router hears of an entity only while that is in what it asks for. So it keeps a record from a
//! peer only if the peer remembers too, and so says when the record is outdated.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use interest::Hyperbox;

use super::Router;
use crate::session::{Changes, PeerId, Session};
use crate::wire::facts::{Outdated, Remembers};
use crate::{ChannelId, NodeId, Port, PortSet, limits};

/// What the keeper of a channel's records must know. Only `Outdated` comes before a restarted
/// router has taken over.
#[derive(Debug)]
pub enum MemoryEvent {
    /// The neighbouring routers, apart from end hosts, are now these.
    Routers(Vec<NeighbourRouter>),
    /// Changes to what is wanted, which the data plane has installed.
    Granted {
        /// Whether they start from nothing.
        is_first: bool,
        /// The ports on the tree.
        active: PortSet,
        /// In the order that they were made.
        changes: Vec<GrantChange>,
    },
    /// A neighbour no longer stands by the records that it has sent of some entities. The same
    /// list may come again after a restart.
    Outdated {
        /// Where the neighbour is.
        port: Port,
        /// The neighbour.
        node: NodeId,
        /// It rises with each list, within the neighbour's epoch.
        number: u64,
        /// The hashes of their identities.
        entities: Vec<u64>,
    },
}

/// A router on one of this router's links.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct NeighbourRouter {
    /// Where it is.
    pub port: Port,
    /// Its node id.
    pub node: NodeId,
    /// The source address of its frames.
    pub mac: [u8; 6],
    /// Whether it is next to this one on the channel's tree.
    pub is_peer: bool,
    /// If it remembers the channel: a number that changes when it forgets everything.
    pub epoch: Option<u64>,
}

/// A change to the boxes that one neighbour is granted, or to a port's standing interests.
#[derive(Debug)]
pub struct GrantChange {
    /// Where they are wanted.
    pub port: Port,
    /// Who has asked, unless they are standing interests.
    pub neighbour: Option<(NodeId, SocketAddr)>,
    /// A time before the data plane or any peer was told.
    pub since: Instant,
    /// A box that is added twice stays until it is removed twice.
    pub added: Vec<Hyperbox>,
    /// The boxes that are no longer wanted.
    pub removed: Vec<Hyperbox>,
}

/// The state for a channel that has `remember`.
#[derive(Default)]
pub struct Remembering {
    pub fact: Remembers,
    /// The versions of the subscribers and of the channel when the routers were last listed.
    listed: Option<(u64, u64)>,
    routers: Vec<NeighbourRouter>,
    /// The numbers of the lists that are stated on each port.
    outdated: BTreeMap<Port, VecDeque<u64>>,
}

impl Router {
    /// Says that a channel's records are kept, and asks for its [`MemoryEvent`]s. Call it before
    /// the first [`Self::advance`], and with a higher `epoch` whenever all records are lost.
    pub fn remember(&mut self, channel: ChannelId, epoch: u64) {
        let (channel, fact) = (&mut self.channels[channel.0], Remembers(epoch));
        channel.dispatcher.grants.get_or_insert_default();
        channel.remembering.get_or_insert_default().fact = fact;
        let address = channel.config.address;
        self.endpoint.sessions.with_router_outboxes(|outbox| outbox.state(&address, Some(&fact)));
    }

    /// Tells the routers on a port to forget up to [`limits::OUTDATED_ENTITIES`]. `number` must
    /// rise with each call, across reloads too.
    pub fn outdate(&mut self, channel: ChannelId, port: Port, number: u64, entities: Vec<u64>) {
        let routers = self.forwarding_routers().filter(|session| session.port == port);
        let routers = Vec::from_iter(routers.map(|session| session.id));
        let channel = &mut self.channels[channel.0];
        let Some(remembering) = &mut channel.remembering else { return };
        let (address, stated) =
            (channel.config.address, remembering.outdated.entry(port).or_default());
        stated.push_back(number);
        let oldest = (stated.len() > limits::OUTDATED_LISTS).then(|| stated.pop_front()).flatten();
        let fact = Outdated(entities);
        for id in routers {
            self.endpoint.sessions.with_outbox(id, |outbox| {
                outbox.state(&(address, number), Some(&fact));
                oldest.inspect(|&oldest| outbox.state::<Outdated>(&(address, oldest), None));
            });
        }
    }

    /// The ports on which a peer does not remember a channel that this router does.
    pub fn ports_without_memory(&self, channel: ChannelId) -> PortSet {
        let routers = self.channels[channel.0].remembering.iter().flat_map(|it| &it.routers);
        routers.filter(|it| it.is_peer && it.epoch.is_none()).map(|it| it.port).collect()
    }

    pub(super) fn process_outdated(&mut self, id: PeerId, changes: &Changes) {
        let Some(session) = self.endpoint.sessions.get(id) else { return };
        for subject @ (address, number) in changes.subjects::<Outdated>() {
            if let Some(&channel) = self.numbers.get(&address)
                && self.channels[channel.0].remembering.is_some()
                && let Some(Outdated(entities)) = session.inbox.get(&subject)
            {
                let (port, node) = (session.port, session.hop.node);
                let event = MemoryEvent::Outdated { port, node, number, entities };
                self.output.memory.push((channel, event));
            }
        }
    }

    pub(super) fn report_to_memory(&mut self, now: Instant) {
        for number in self.channel_ids() {
            let channel = &mut self.channels[number.0];
            let installed = channel.dispatcher.installed;
            let Some(grants) = &mut channel.dispatcher.grants else { continue };
            grants.stamp(now);
            if self.recovery.is_none() {
                let granted = grants.take(installed);
                let routers = self.list_routers(number).map(MemoryEvent::Routers);
                self.output
                    .memory
                    .extend(routers.into_iter().chain(granted).map(|it| (number, it)));
            }
        }
    }

    /// The neighbouring routers, if that is news.
    fn list_routers(&mut self, number: ChannelId) -> Option<Vec<NeighbourRouter>> {
        let channel = &self.channels[number.0];
        let version = Some((self.subscribers_version, channel.dispatcher.version()));
        channel.remembering.as_ref().filter(|it| it.listed != version)?;
        let address: SocketAddr = channel.config.address;
        let describe = |session: &Session| NeighbourRouter {
            port: session.port,
            node: session.hop.node,
            mac: session.hop.mac,
            is_peer: channel.peers.contains(session.id),
            epoch: session.inbox.get(&address).map(|Remembers(epoch)| epoch),
        };
        let routers = Vec::from_iter(self.forwarding_routers().map(describe));
        let remembering = self.channels[number.0].remembering.as_mut()?;
        let is_first = std::mem::replace(&mut remembering.listed, version).is_none();
        (is_first || remembering.routers != routers).then(|| {
            remembering.routers.clone_from(&routers);
            routers
        })
    }
}
