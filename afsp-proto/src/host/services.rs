//! A host's own services, and its queries for those of others.

use std::collections::BTreeMap;

use super::Host;
use crate::wire::facts::{Query, ServiceId};
use crate::{OverLimit, Service, limits};

impl Host {
    /// Makes a service known throughout the network.
    pub fn advertise(&mut self, service: Service) -> Result<ServiceId, OverLimit> {
        service.check()?;
        OverLimit::check("the services of a host", self.services.len() + 1, limits::HOST_SERVICES)?;
        self.serial += 1;
        let id = ServiceId(self.endpoint.node, self.serial as u32);
        self.state_service(id, Some(service));
        Ok(id)
    }

    /// Changes the status of a service of this host.
    pub fn set_status(&mut self, id: ServiceId, status: String) -> Result<(), OverLimit> {
        let service = self.services.get(&id).map(|service| Service { status, ..service.clone() });
        service.iter().try_for_each(Service::check)?;
        self.state_service(id, service);
        Ok(())
    }

    /// Withdraws a service of this host.
    pub fn retire(&mut self, id: ServiceId) {
        self.state_service(id, None);
    }

    fn state_service(&mut self, id: ServiceId, service: Option<Service>) {
        self.endpoint.sessions.with_router_outboxes(|outbox| outbox.state(&id, service.as_ref()));
        self.services.remove(&id);
        self.services.extend(service.map(|service| (id, service)));
    }

    /// Starts to follow the services that have `qualifier`, or if that is empty, all. Gives the
    /// number for [`Self::end_query`].
    pub fn query(&mut self, qualifier: &str) -> Result<u32, OverLimit> {
        OverLimit::check("the bytes in a qualifier", qualifier.len(), limits::NAME)?;
        OverLimit::check("the queries of a host", self.queries.len() + 1, limits::HOST_SERVICES)?;
        self.serial += 1;
        self.queries.insert(self.serial as u32, Query(qualifier.into()));
        self.endpoint.sessions.with_router_outboxes(|outbox| outbox.state_all(&self.queries));
        Ok(self.serial as u32)
    }

    /// Stops following.
    pub fn end_query(&mut self, query: u32) {
        self.queries.remove(&query);
        self.endpoint.sessions.with_router_outboxes(|outbox| outbox.state_all(&self.queries));
    }

    /// The services that a query has found.
    pub fn services(&self, query: u32) -> BTreeMap<ServiceId, Service> {
        let known =
            self.endpoint.sessions.routers().flat_map(|session| session.inbox.all::<Service>());
        known
            .filter(|(_, service)| {
                self.queries.get(&query).is_some_and(|query| service.answers(&query.0))
            })
            .collect()
    }
}
