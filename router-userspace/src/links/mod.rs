//! `[[link]]` and `[[reliable]]`: links between sites, as the main loop has them.
//!
//! Each site of a link is a port with a TAP device, so the data plane filters before anything
//! reaches user space. A thread carries the device's frames, and the port's AFSP, over the crate
//! `link`. It outlasts reloads, and is started only for a config that has links.

mod client;
mod datagram;
mod nearby;
mod outgoing;
mod regions;
pub mod report;
mod server;
pub mod settings;
mod site;
mod tap;
mod timer;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use afsp_proto::{ALL_ROUTERS, Attachment, ChannelId, PortSet};
use anyhow::{Context, Result};
use link::transport::Listener;
use tokio::runtime;
use tokio::sync::mpsc;

use self::settings::{Endpoint, PortName, Settings};
use self::tap::Tap;
use self::worker::{Command, Worker};
use crate::follow::Amendment;

/// Room for a full window of AFSP messages from each of many sites.
const EVENTS: usize = 4096;

/// The end of a link that a router has.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Side {
    Server = 1,
    Client = 2,
}

impl Side {
    pub fn of(endpoint: &Endpoint) -> Self {
        if matches!(endpoint, Endpoint::Listen(_)) { Self::Server } else { Self::Client }
    }

    pub fn opposite(self) -> Self {
        if self == Self::Server { Self::Client } else { Self::Server }
    }

    /// Its address in AFSP's messages. No interface has it.
    pub fn address(self) -> SocketAddr {
        (Ipv4Addr::new(169, 254, 0, self as u8), ALL_ROUTERS.port()).into()
    }

    pub fn attachment(self) -> Attachment {
        Attachment { v4: Some(self.address()), v6: None, mac: [2, 0, 0, 0, 0, self as u8] }
    }
}

pub enum Event {
    /// An AFSP message.
    Signalling(PortName, Vec<u8>),
    /// A site has come up or gone down.
    Changed,
}

/// A site, as the thread last saw it.
#[derive(Clone)]
pub struct Published {
    pub report: report::Link,
    /// Its TAP device.
    pub ifindex: Option<u32>,
    pub side: Side,
}

/// Settings that nothing can refuse any more.
pub struct Prepared(Option<Arc<Settings>>, Vec<(SocketAddr, Listener)>);

#[derive(Default)]
pub struct Links {
    /// `None` while the config has no link.
    pub settings: Option<Arc<Settings>>,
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
    fn start() -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let ((commands, queue), (sender, events)) =
            (mpsc::unbounded_channel(), mpsc::channel(EVENTS));
        let (published, runtime_handle) = (Arc::default(), runtime.handle().clone());
        let worker = runtime.spawn(Worker::new(queue, sender, Arc::clone(&published)).run());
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
    /// Does all that can fail, and changes nothing that is in use.
    pub fn prepare(&mut self, settings: Option<Arc<Settings>>) -> Result<Prepared> {
        let Some(new) = &settings else { return Ok(Prepared(None, Vec::new())) };
        Tap::check().context("a link needs a TAP device, but /dev/net/tun cannot be opened")?;
        let thread = self.thread.take().map_or_else(Thread::start, Ok)?;
        let _context = self.thread.insert(thread).runtime.enter();
        let mut listeners = Vec::new();
        for link in &new.links {
            let mut old = self.settings.iter().flat_map(|old| &old.links);
            if let Endpoint::Listen(address) = link.endpoint
                && !old.any(|old| old.endpoint == link.endpoint)
            {
                let listener = Listener::bind(address, new.identity.clone());
                let name = &link.ports[0].1;
                let listener =
                    listener.with_context(|| format!("link {name}: cannot listen on {address}"))?;
                listeners.push((address, listener));
            }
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

    pub async fn next(&mut self) -> Result<Event> {
        let Some(thread) = &mut self.thread else { return std::future::pending().await };
        thread.events.recv().await.context("the thread that serves the links has failed")
    }

    pub fn try_next(&mut self) -> Option<Event> {
        self.thread.as_mut()?.events.try_recv().ok()
    }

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
    pub fn amend_nearby(&self, channel: ChannelId, amendment: Amendment) {
        self.command(Command::Nearby(channel, amendment));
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

fn random() -> u64 {
    RandomState::new().hash_one(())
}
