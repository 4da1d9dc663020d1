//! A distributor's thread, and the handle to it.

mod connection;
mod forwarding;
mod link_queues;
mod members;
mod queue;
mod signalling;
mod subscribers;

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use afsp_proto::NodeId;
use afsp_proto::router::report::{Filters, Neighbour};
use afsp_proto::router::{Query, Router};
use link::transport::Connection;
use router_links::Links;
use tokio::runtime;
use tokio::sync::{mpsc, oneshot};
use tokio::task::LocalSet;

pub use self::forwarding::packet_source;
use self::link_queues::LinkQueues;
use self::signalling::Server;
use crate::report::{Member, Report};
use crate::{Config, lock};

type Call = Box<dyn FnOnce(&mut Server) + Send>;

/// A distributor that runs on threads of its own. Dropping it says goodbye to its members and
/// neighbours, and waits for that.
pub struct Distributor {
    config: Config,
    calls: mpsc::UnboundedSender<Call>,
    report: Arc<Mutex<Report>>,
    thread: Option<JoinHandle<()>>,
}

impl Distributor {
    /// It is listening when this returns.
    pub fn start(config: Config) -> io::Result<Self> {
        let router = Router::new(NodeId::random()?, config.router.clone());
        let router =
            router.map_err(|it| io::Error::new(io::ErrorKind::InvalidInput, it.to_string()))?;
        let (link_queues, factory) = LinkQueues::new();
        let mut links = Links::new(factory);
        let prepared = links.prepare(Some(config.links.clone()))?;
        let listen = prepared.members().unwrap_or(config.listen);
        links.apply(prepared, true);

        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (calls, queue) = mpsc::unbounded_channel();
        let (started, outcome) = std::sync::mpsc::channel();
        let bound = Config { listen, ..config.clone() };
        let thread = thread::Builder::new().name("distributor".into()).spawn(move || {
            let server = Server::new(bound, router, links, link_queues);
            if started.send(server.published.clone()).is_ok() {
                LocalSet::new().block_on(&runtime, server.run(queue));
            }
            // A job may have long to run.
            runtime.shutdown_background();
        })?;
        let report = outcome.recv().map_err(|_| failed())?;
        Ok(Self { config, calls, report, thread: Some(thread) })
    }

    /// What it was started with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Where it listens, with the port that the system has chosen if that was 0.
    pub fn address(&self) -> SocketAddr {
        lock(&self.report).listen
    }

    fn call(&self, call: impl FnOnce(&mut Server) + Send + 'static) {
        // If the thread has failed, `stopped` says so.
        let _ = self.calls.send(Box::new(call));
    }

    fn ask<T: Send + 'static, F: FnOnce(&mut Server) -> T + Send + 'static>(
        &self,
        question: F,
    ) -> impl Future<Output = io::Result<T>> + use<T, F> {
        let (reply, answer) = oneshot::channel();
        self.call(move |server| _ = reply.send(question(server)));
        async { answer.await.map_err(|_| failed()) }
    }

    /// Takes a member's connection from somebody else's listener.
    pub fn admit(&self, socket: TcpStream) {
        self.call(|server| server.admit(socket));
    }

    /// Gives the link of [`Config::within`] its connection to the router called `name`.
    pub fn connect_in_process(&self, connection: Connection, name: String) {
        self.call(|server| server.links.connect_in_process(connection, name));
    }

    /// Changes the keys and the links' settings to those of a config that it [can
    /// become](Config::can_become). That happens whether or not the outcome is awaited.
    pub fn update(&self, config: Config) -> impl Future<Output = io::Result<()>> + use<> {
        let outcome = self.ask(|server| server.update(config));
        async { outcome.await? }
    }

    /// Its state at most a quarter of a second ago.
    pub fn report(&self) -> Report {
        lock(&self.report).clone()
    }

    /// Every member, by address.
    pub fn members(&self) -> impl Future<Output = io::Result<Vec<Member>>> + use<> {
        self.ask(|server| server.shared.borrow().report_members())
    }

    /// Every host and router that has a session with it.
    pub fn neighbours(&self) -> impl Future<Output = io::Result<Vec<Neighbour>>> + use<> {
        self.ask(|server| server.shared.borrow().router.neighbours(std::time::Instant::now()))
    }

    /// The filters of each port, with at most `limit` boxes of each.
    pub fn filters(
        &self,
        limit: usize,
    ) -> impl Future<Output = io::Result<Query<Vec<Filters>>>> + use<> {
        self.ask(move |server| server.shared.borrow().router.filters(limit))
    }

    /// Resolves if its thread fails.
    pub fn stopped(&self) -> impl Future<Output = io::Error> + use<> {
        let calls = self.calls.clone();
        async move {
            calls.closed().await;
            failed()
        }
    }
}

fn failed() -> io::Error {
    io::Error::other("the distributor's thread has failed")
}

impl Drop for Distributor {
    fn drop(&mut self) {
        self.call(|server| server.is_stopping = true);
        // It fails only if the thread has panicked, which has been reported.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
