//! The client for applications: a [`Host`] on tokio. It needs no privilege and no router address.

mod discovery;
mod driver;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use afsp_proto::NodeId;
use afsp_proto::host::Host;
use interest::Hyperbox;
use tokio::sync::{Notify, oneshot, watch};
use tokio::task::JoinHandle;

pub use self::discovery::{Advertisement, Monitor, Sighting};
use self::driver::Driver;
use crate::{Auth, Channel, OverLimit, Refusal, RouterInfo, Status};

/// This host's sessions with the routers on its links. All that it asked for ends with it.
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    /// Dropping this stops the driver.
    stop: oneshot::Sender<()>,
    driver: JoinHandle<()>,
}

pub(crate) struct Shared {
    pub host: Mutex<Host>,
    /// Wakes the driver.
    pub work: Notify,
    /// Wakes those who wait for something from the routers.
    pub news: watch::Sender<()>,
}

impl Shared {
    pub fn new(auth: Auth) -> io::Result<Arc<Self>> {
        let host = Mutex::new(Host::new(NodeId::random()?, auth));
        Ok(Arc::new(Self { host, work: Notify::new(), news: watch::Sender::new(()) }))
    }

    pub fn host(&self) -> MutexGuard<'_, Host> {
        self.host.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Host) -> T) -> T {
        let result = change(&mut self.host());
        self.work.notify_one();
        self.news.send_replace(());
        result
    }

    /// Waits until `look` finds something.
    async fn until<T>(&self, mut look: impl FnMut(&Host) -> Option<T>) -> T {
        let mut news = self.news.subscribe();
        loop {
            if let Some(found) = look(&self.host()) {
                return found;
            }
            // The sender is in `self`, so this cannot fail.
            let _ = news.changed().await;
        }
    }
}

impl Client {
    /// Starts to look for routers on one interface, or on all. Call it within a tokio runtime.
    pub fn start(auth: Auth, interface: Option<&str>) -> io::Result<Self> {
        let shared = Shared::new(auth)?;
        let (stop, stopped) = oneshot::channel();
        let driver = tokio::spawn(Driver::new(shared.clone(), interface)?.run(stopped));
        Ok(Self { shared, stop, driver })
    }

    /// Asks for the records in `boxes`, apart from those in `except`, in place of what was asked
    /// for before. What both ask for is delivered without a break.
    pub fn subscribe(
        &self,
        channel: &Channel,
        boxes: impl IntoIterator<Item = Hyperbox>,
        except: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        self.shared.change(|host| host.subscribe(channel, boxes, except))
    }

    /// Takes `removed` out of a subscription and puts `added` in: the quick way to move a few boxes
    /// of many. A box in both stays.
    pub fn amend(
        &self,
        channel: &Channel,
        added: impl IntoIterator<Item = Hyperbox>,
        removed: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        self.shared.change(|host| host.amend(channel, added, removed))
    }

    /// Advertises that this host sends nothing on the channel outside `boxes`. That saves routers
    /// work, and what it does send outside them is still delivered.
    pub fn supply(
        &self,
        channel: &Channel,
        boxes: impl IntoIterator<Item = Hyperbox>,
    ) -> Result<(), OverLimit> {
        self.shared.change(|host| host.supply(channel, boxes))
    }

    /// Ends the subscription and advertisement for a channel.
    pub fn withdraw(&self, channel: SocketAddr) {
        self.shared.change(|host| host.withdraw(channel));
    }

    /// Waits until the status of a channel is other than `known`, and gives it.
    pub async fn status(&self, channel: SocketAddr, known: Option<&Status>) -> Status {
        self.shared
            .until(|host| Some(host.status(channel)).filter(|status| Some(status) != known))
            .await
    }

    /// Waits until the latest subscription to a channel is in force or refused.
    pub async fn in_force(&self, channel: SocketAddr) -> Result<(), Refusal> {
        let verdict = |host: &Host| match host.status(channel) {
            Status::InForce => Some(Ok(())),
            Status::Refused(refusal) => Some(Err(refusal)),
            _ => None,
        };
        self.shared.until(verdict).await
    }

    /// Waits until the routers that have `qualifier` (any, if that is empty) are other than
    /// `known`, and gives them.
    pub async fn routers(&self, qualifier: &str, known: Option<&[RouterInfo]>) -> Vec<RouterInfo> {
        self.shared
            .until(|host| {
                Some(host.routers(qualifier)).filter(|routers| Some(&routers[..]) != known)
            })
            .await
    }

    /// Changes the keys, without a break if the new first key has the name of the old.
    pub fn set_auth(&self, auth: Auth) {
        self.shared.change(|host| host.set_auth(auth));
    }

    /// Says goodbye to the routers. Dropping the client does so too, if the runtime lives on.
    pub async fn close(self) {
        drop(self.stop);
        // It fails only if the driver has panicked, which has been reported.
        let _ = self.driver.await;
    }
}
