//! The router's part in a distributor, whose hosts share a port but each have a connection.

use std::net::SocketAddr;

use super::Router;
use crate::session::CloseReason;
use crate::{OverLimit, Port, Service, ServiceId};

impl Router {
    /// Asks for [`super::MemoryEvent::Granted`] on every channel, so that each host can be sent just
    /// what it has asked for. Call it before the first [`Self::advance`].
    pub fn report_grants(&mut self) {
        self.channels.iter_mut().for_each(|it| _ = it.dispatcher.grants.get_or_insert_default());
    }

    /// Ends the sessions with a neighbour whose connection has ended.
    pub fn disconnect(&mut self, port: Port, address: SocketAddr) {
        for id in self.endpoint.sessions.at(port, address) {
            self.endpoint.sessions.close(id, CloseReason::Connection);
        }
    }

    /// The node that has a session from an address.
    pub fn node_at(&self, port: Port, address: SocketAddr) -> Option<crate::NodeId> {
        let sessions = &self.endpoint.sessions;
        sessions.at(port, address).into_iter().find_map(|id| Some(sessions.get(id)?.hop.node))
    }

    /// The key that a neighbour last signed with, if it has a session.
    pub fn key_of(&self, port: Port, address: SocketAddr) -> Option<u32> {
        let sessions = &self.endpoint.sessions;
        let mut all = sessions.at(port, address).into_iter().filter_map(|id| sessions.get(id));
        all.find(|session| session.is_up())?.key
    }

    /// Makes a service of the router itself known throughout the network, in place of the last.
    pub fn advertise(&mut self, service: Service) -> Result<(), OverLimit> {
        service.check()?;
        self.services.of_router = Some((ServiceId(self.endpoint.node, 0), service));
        self.due.services = true;
        Ok(())
    }

    /// The services of all others in the network.
    pub fn services(&self) -> impl Iterator<Item = &Service> {
        let others = self.services.all.iter().filter(|(id, _)| id.0 != self.endpoint.node);
        others.map(|(_, service)| service)
    }
}
