//! Advertising, discovering and monitoring applications' own services.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Client, Shared};
use crate::{OverLimit, Service, ServiceId};

impl Client {
    /// Makes a service known throughout the network, until the result is dropped.
    pub fn advertise(&self, service: Service) -> Result<Advertisement, OverLimit> {
        let id = self.shared.change(|host| host.advertise(service))?;
        Ok(Advertisement { shared: self.shared.clone(), id })
    }

    /// The services that have `qualifier` (any, if that is empty), as known after `wait`.
    pub async fn discover(
        &self,
        qualifier: &str,
        wait: Duration,
    ) -> Result<Vec<Service>, OverLimit> {
        let monitor = self.monitor(qualifier)?;
        tokio::time::sleep(wait).await;
        Ok(self.shared.host().services(monitor.query).into_values().collect())
    }

    /// Follows the services that have `qualifier` (any, if that is empty).
    pub fn monitor(&self, qualifier: &str) -> Result<Monitor, OverLimit> {
        let query = self.shared.change(|host| host.query(qualifier))?;
        Ok(Monitor { shared: self.shared.clone(), query, told: BTreeMap::new() })
    }
}

/// A service of this host.
#[must_use = "dropping it withdraws the service"]
pub struct Advertisement {
    shared: Arc<Shared>,
    id: ServiceId,
}

impl Advertisement {
    /// Changes its status.
    pub fn set_status(&self, status: impl Into<String>) -> Result<(), OverLimit> {
        self.shared.change(|host| host.set_status(self.id, status.into()))
    }
}

impl Drop for Advertisement {
    fn drop(&mut self) {
        self.shared.change(|host| host.retire(self.id));
    }
}

/// What a [`Monitor`] sees.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Sighting {
    /// A service is there.
    Found(ServiceId, Service),
    /// Its status has changed.
    Changed(ServiceId, Service),
    /// It was withdrawn, or can no longer be reached.
    Lost(ServiceId, Service),
}

/// Follows some services. A slow reader skips to their latest state.
pub struct Monitor {
    shared: Arc<Shared>,
    query: u32,
    told: BTreeMap<ServiceId, Service>,
}

impl Monitor {
    /// Waits for the next change. It is safe to cancel.
    pub async fn next(&mut self) -> Sighting {
        let Self { shared, query, told } = self;
        let look = |host: &afsp_proto::host::Host| {
            let current = host.services(*query);
            if let Some((id, service)) =
                told.extract_if(.., |id, _| !current.contains_key(id)).next()
            {
                return Some(Sighting::Lost(id, service));
            }
            let (id, service) =
                current.into_iter().find(|(id, service)| told.get(id) != Some(service))?;
            Some(match told.insert(id, service.clone()) {
                None => Sighting::Found(id, service),
                Some(_) => Sighting::Changed(id, service),
            })
        };
        shared.until(look).await
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.shared.change(|host| host.end_query(self.query));
    }
}
