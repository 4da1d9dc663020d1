//! The services of every host in the network, and the answers to hosts' queries.

use std::collections::BTreeMap;

use super::flood;
use super::view::View;
use crate::session::Sessions;
use crate::wire::facts::{Directory, Query, ServiceId};
use crate::{NodeId, Role, Service, limits};

/// The most services that one host is told of. Their facts then fit in its inbox.
const ANSWERS: usize = 16_384;

#[derive(Default)]
pub struct Services {
    /// One that the router itself offers.
    pub of_router: Option<(ServiceId, Service)>,
    own: Directory,
    pub all: BTreeMap<ServiceId, Service>,
}

impl Services {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Brings the directories and the answers up to date. Says how many services of this router's
    /// hosts have newly been left out for want of room.
    pub fn refresh(&mut self, node: NodeId, view: &View, sessions: &mut Sessions) -> usize {
        let hosts = || sessions.up().filter(|session| session.hop.role == Role::Host);
        let offered = hosts().flat_map(|session| {
            let services = session.inbox.all::<Service>().take(limits::HOST_SERVICES);
            services.filter(|(id, service)| id.0 == session.hop.node && service.check().is_ok())
        });
        let mut services: Vec<_> = self.of_router.iter().cloned().chain(offered).collect();
        let mut left_out = services.len().saturating_sub(limits::ROUTER_SERVICES);
        services.truncate(limits::ROUTER_SERVICES);
        if services == self.own.services {
            left_out = 0;
        } else {
            self.own = Directory { sequence: self.own.sequence.saturating_add(1), services };
        }
        let queries = hosts().map(|session| {
            (session.id, session.inbox.all::<Query>().take(limits::HOST_SERVICES).collect())
        });
        let queries: Vec<(_, Vec<_>)> = queries.collect();

        let mut directories = flood::gather(sessions.routers(), node, &mut self.own);
        directories.retain(|origin, directory| {
            directory.sequence > 0 && view.link_states.contains_key(origin)
        });
        flood::spread(sessions, &directories);
        self.all = directories.into_values().flat_map(|directory| directory.services).collect();

        for (host, queries) in queries {
            let wanted = |(_, service): &(_, &Service)| {
                queries.iter().any(|(_, query)| service.answers(&query.0))
            };
            sessions.with_outbox(host, |outbox| {
                outbox.state_all(self.all.iter().filter(wanted).take(ANSWERS))
            });
        }
        left_out
    }
}
