//! A router's `[[link]]` and `[[reliable]]` tables, in afspd and in a distributor.
//!
//! Each site of a link is a port with a [`Device`]. A thread carries the device's datagrams, and
//! the port's AFSP, over the crate `link`. It outlasts reloads, and is started only for a config
//! that has links.

mod client;
mod datagram;
mod device;
mod nearby;
mod outgoing;
mod regions;
pub mod report;
mod server;
pub mod settings;
mod site;
#[cfg_attr(not(target_os = "linux"), path = "tokio_timer.rs")]
mod timer;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, thread};

use afsp_proto::{ALL_ROUTERS, Attachment, ChannelId, PortSet};
use interest::Hyperbox;
use link::transport::{Connection, Listener};
use tokio::runtime;
use tokio::sync::mpsc;

pub use self::datagram::{Datagram, FRAGMENT_SIZE};
pub use self::device::{Device, DeviceFactory};
use self::settings::{Endpoint, PortName, Settings};
use self::worker::{Command, Worker};

/// Room for a full window of AFSP messages from each of many sites.
const EVENTS: usize = 4096;

/// The end of a link that a router has.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Side {
    /// It listens.
    Server = 1,
    /// It connects.
    Client = 2,
}

impl Side {
    fn of(endpoint: &Endpoint) -> Self {
        match endpoint {
            Endpoint::Connect(_) => Self::Client,
            Endpoint::Listen(_) => Self::Server,
            Endpoint::InProcess(side) => *side,
        }
    }

    /// The other end.
    pub fn opposite(self) -> Self {
        if self == Self::Server { Self::Client } else { Self::Server }
    }

    /// Its address in AFSP's messages. No interface has it.
    pub fn address(self) -> SocketAddr {
        (Ipv4Addr::new(169, 254, 0, self as u8), ALL_ROUTERS.port()).into()
    }

    /// How a router at this end appears on the link.
    pub fn attachment(self) -> Attachment {
        Attachment { v4: Some(self.address()), v6: None, mac: [2, 0, 0, 0, 0, self as u8] }
    }
}

/// What the thread tells the router.
pub enum Event {
    /// An AFSP message.
    Signalling(PortName, Vec<u8>),
    /// A site has come up or gone down.
    Changed,
    /// A distributor's member has connected.
    Member(TcpStream),
}

/// A site, as the thread last saw it.
#[derive(Clone)]
pub struct Published {
    /// Its state.
    pub report: report::Link,
    /// That of its device.
    pub ifindex: Option<u32>,
    /// This router's end.
    pub side: Side,
}

/// Settings that nothing can refuse any more.
pub struct Prepared(Option<Arc<Settings>>, Vec<(SocketAddr, Listener)>);

impl Prepared {
    /// Where members connect, with the port that the system has chosen if the settings have 0.
    pub fn members(&self) -> Option<SocketAddr> {
        let address = self.0.as_ref()?.members?;
        let bound = self.1.iter().find(|(asked, _)| *asked == address);
        bound.map_or(Some(address), |(_, listener)| listener.address().ok())
    }
}

/// All links of a router, as its main loop has them.
pub struct Links {
    /// `None` while the config has no link.
    pub settings: Option<Arc<Settings>>,
    devices: DeviceFactory,
    thread: Option<Thread>,
    /// The ports on each channel's tree, as the thread knows them.
    trees: Vec<PortSet>,
}

struct Thread {
    runtime: runtime::Handle,
    commands: mpsc::UnboundedSender<Command>,
    events: mpsc::Receiver<Event>,
    published: Arc<Mutex<Vec<Published>>>,
    handle: thread::JoinHandle<()>,
}

impl Thread {
    fn start(devices: DeviceFactory) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let ((commands, queue), (sender, events)) =
            (mpsc::unbounded_channel(), mpsc::channel(EVENTS));
        let (published, runtime_handle) = (Arc::default(), runtime.handle().clone());
        let worker =
            runtime.spawn(Worker::new(queue, sender, Arc::clone(&published), devices).run());
        let handle = thread::Builder::new().name("links".into()).spawn(move || {
            if let Ok(Err(error)) = runtime.block_on(worker) {
                tracing::error!(event = "link-failed", "{error}");
            }
            // A name may still be being looked up.
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: runtime_handle, commands, events, published, handle })
    }
}

impl Links {
    /// None yet.
    pub fn new(devices: DeviceFactory) -> Self {
        Self { settings: None, devices, thread: None, trees: Vec::new() }
    }

    /// Does all that can fail, and changes nothing that is in use.
    pub fn prepare(&mut self, settings: Option<Arc<Settings>>) -> io::Result<Prepared> {
        let Some(new) = &settings else { return Ok(Prepared(None, Vec::new())) };
        let thread = self.thread.take().map_or_else(|| Thread::start(self.devices.clone()), Ok)?;
        let _context = self.thread.insert(thread).runtime.enter();
        let mut bound = Vec::from_iter(self.settings.iter().flat_map(|old| old.listeners()));
        let mut listeners = Vec::new();
        for address in new.listeners() {
            if bound.contains(&address) {
                continue;
            }
            let listener = Listener::bind(address, new.identity.clone()).map_err(|error| {
                let link = new.links.iter().find(|it| it.endpoint == Endpoint::Listen(address));
                let link = link.filter(|_| new.members != Some(address));
                let who = link.map_or("distributor".into(), |it| format!("link {}", it.ports[0].1));
                io::Error::new(error.kind(), format!("{who}: cannot listen on {address}: {error}"))
            })?;
            bound.push(address);
            listeners.push((address, listener));
        }
        Ok(Prepared(settings, listeners))
    }

    /// `is_new_config` is false if only the keys have changed.
    pub fn apply(&mut self, Prepared(settings, listeners): Prepared, is_new_config: bool) {
        self.settings = settings.clone();
        match settings {
            Some(settings) => self.command(Command::Configure(settings, listeners)),
            // The thread stops when it has no sender.
            None => self.thread = None,
        }
        if is_new_config {
            self.trees.clear();
            self.command(Command::Reloaded);
        }
    }

    fn command(&self, command: Command) {
        // If the thread has failed, `next` says so.
        self.thread.iter().zip([command]).for_each(|(it, command)| drop(it.commands.send(command)));
    }

    /// Waits for an event.
    pub async fn next(&mut self) -> io::Result<Event> {
        let Some(thread) = &mut self.thread else { return std::future::pending().await };
        thread
            .events
            .recv()
            .await
            .ok_or_else(|| io::Error::other("the thread that serves the links has failed"))
    }

    /// An event that is waiting.
    pub fn try_next(&mut self) -> Option<Event> {
        self.thread.as_mut()?.events.try_recv().ok()
    }

    /// Gives the link of [`Endpoint::InProcess`] its connection, to the router called `name`.
    pub fn connect_in_process(&self, connection: Connection, name: String) {
        self.command(Command::InProcess(connection, name));
    }

    /// Sends an AFSP message to a site.
    pub fn send_signalling(&self, port: PortName, bytes: Vec<u8>) {
        self.command(Command::Signalling(port, bytes));
    }

    /// `active` gives the ports on a channel's tree.
    pub fn set_trees(&mut self, active: impl Fn(ChannelId) -> PortSet) {
        let Some(settings) = &self.settings else { return };
        let trees = ChannelId::all().take(settings.channels.len()).map(active);
        let trees = Vec::from_iter(trees);
        if trees != self.trees {
            self.trees = trees.clone();
            self.command(Command::Trees(trees));
        }
    }

    /// Changes the boxes around this router's own entities.
    pub fn amend_nearby(&self, channel: ChannelId, added: Vec<Hyperbox>, removed: Vec<Hyperbox>) {
        self.command(Command::Nearby(channel, [added, removed]));
    }

    /// Every link, with each site that has connected to it.
    pub fn sites(&self) -> Vec<Published> {
        let copy =
            |it: &Thread| it.published.lock().unwrap_or_else(PoisonError::into_inner).clone();
        self.thread.as_ref().map(copy).unwrap_or_default()
    }

    /// Sends what waits, and closes the connections.
    pub fn stop(&mut self) {
        self.command(Command::Stop);
        self.thread.take().into_iter().for_each(|thread| drop(thread.handle.join()));
    }
}

/// A number that differs from call to call. It is no secret.
pub fn random() -> u64 {
    RandomState::new().hash_one(())
}
