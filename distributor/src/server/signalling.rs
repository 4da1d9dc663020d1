//! The main task: it joins the AFSP router to the links, the members, the clock and the data plane.

use std::cell::RefCell;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use afsp_proto::router::{Finished, MemoryEvent, Notice, Router};
use afsp_proto::{Port, Rejection, Service, Transmit, limits, member_keys};
use foldhash::HashMap;
use link::transport::Handshakes;
use router_links::settings::{Endpoint, PortName};
use router_links::{Datagram, Event, Links, Side};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{JoinSet, spawn_local};
use tokio::time::sleep_until;
use tracing::{debug, info, warn};

use super::forwarding::DataPlane;
use super::link_queues::LinkQueues;
use super::members::Shared;
use super::{Call, connection};
use crate::probe::{self, Interfaces};
use crate::report::Report;
use crate::wire::{Head, Listing};
use crate::{ATTACHMENT, Config, MEMBERS, lock};

/// How often the members' timers run, and the report is renewed.
const TICK: Duration = Duration::from_millis(250);
/// How often this machine's addresses are listed.
const RESCAN: Duration = Duration::from_secs(5);
/// Datagrams from links that are forwarded before the members have their turn.
const LINK_BATCH: usize = 1024;
/// How long a stop waits for members to read why.
const LINGER: Duration = Duration::from_millis(20);
/// The status of a service that is a distributor.
const SERVICE: &str = "distributor";
/// The most addresses of other distributors that members are told.
const MAX_OTHERS: usize = 128;

pub struct Server {
    pub shared: Rc<RefCell<Shared>>,
    pub links: Links,
    pub published: Arc<Mutex<Report>>,
    pub is_stopping: bool,
    config: Config,
    link_queues: LinkQueues,
    /// The sites of links, each with this end's side.
    sites: HashMap<PortName, (Port, Side)>,
    handshakes: Handshakes,
    /// Whether members are served yet. In afspd they wait until the router is known: before
    /// that a subscription would be in force, and yet get nothing from the LANs.
    admits_members: watch::Sender<bool>,
    jobs: JoinSet<Finished>,
    contact: String,
}

impl Server {
    pub fn new(config: Config, mut router: Router, links: Links, link_queues: LinkQueues) -> Self {
        router.report_grants();
        router.attach(Instant::now(), MEMBERS, Some(ATTACHMENT));
        let own = &config.router;
        let shared = Shared {
            router,
            plane: DataPlane::new(&own.channels, own.ports.len()),
            members: HashMap::default(),
            keys: member_keys(&own.auth),
            others: Vec::new(),
            refused: None,
            work: Rc::new(Notify::new()),
            channels: own.channels.clone(),
            qualifier: own.qualifier.clone(),
        };
        let published = Arc::new(Mutex::new(report(&config, &shared, &links, "")));
        let has_router =
            config.links.links.iter().any(|it| matches!(it.endpoint, Endpoint::InProcess(_)));
        Self {
            admits_members: watch::Sender::new(!has_router),
            shared: Rc::new(RefCell::new(shared)),
            links,
            published,
            is_stopping: false,
            config,
            link_queues,
            sites: HashMap::default(),
            handshakes: Handshakes::default(),
            jobs: JoinSet::new(),
            contact: String::new(),
        }
    }

    pub async fn run(mut self, mut calls: mpsc::UnboundedReceiver<Call>) {
        let (listen, qualifier) = (self.config.listen, self.config.router.qualifier.clone());
        info!(event = "distributor-start", "the distributor takes members at {listen}");
        spawn_local(async move {
            if let Err(error) = probe::answer(listen, qualifier).await {
                warn!(
                    event = "distributor-probe",
                    "the distributor cannot be found from its own subnet: {error}"
                );
            }
        });
        let work = self.shared.borrow().work.clone();
        let (mut tick, mut rescan, mut arrived) = (Instant::now(), Instant::now(), Vec::new());
        while !self.is_stopping {
            let now = Instant::now();
            if now >= rescan {
                self.advertise();
                rescan = now + RESCAN;
            }
            if now >= tick {
                self.review(now);
                tick = now + TICK;
            }
            while self.advance() {}
            let due = self.shared.borrow().router.deadline().map_or(tick, |due| due.min(tick));
            tokio::select! {
                () = work.notified() => {}
                () = sleep_until(due.into()) => {}
                call = calls.recv() => match call {
                    Some(call) => call(&mut self),
                    None => break,
                },
                event = self.links.next() => match event {
                    Ok(event) => self.handle(event),
                    Err(error) => return tracing::error!(event = "distributor-failed", "{error}"),
                },
                1.. = self.link_queues.ingress.recv_many(&mut arrived, LINK_BATCH) => {
                    self.forward(arrived.drain(..));
                    tokio::task::yield_now().await;
                }
                Some(finished) = self.jobs.join_next() => match finished {
                    Ok(finished) => self.shared.borrow_mut().router.finish(finished),
                    Err(error) => return tracing::error!(event = "distributor-failed", "{error}"),
                },
            }
        }
        self.stop().await;
    }

    async fn stop(mut self) {
        self.shared.borrow().close_all();
        let goodbyes = self.shared.borrow_mut().router.leave();
        goodbyes.into_iter().filter(|it| it.port != MEMBERS).for_each(|it| self.send(it));
        tokio::time::sleep(LINGER).await;
        self.links.stop();
    }

    pub fn admit(&mut self, socket: TcpStream) {
        let Ok(from) = socket.peer_addr() else { return };
        let address = SocketAddr::new(from.ip().to_canonical(), from.port());
        // One for which there is no room tries again.
        if let Some(permit) = self.handshakes.admit(address.ip())
            && let Ok(socket) = tokio::net::TcpStream::from_std(socket)
        {
            let (shared, mut admits_members) =
                (self.shared.clone(), self.admits_members.subscribe());
            spawn_local(async move {
                if admits_members.wait_for(|&admits_members| admits_members).await.is_ok() {
                    connection::serve(shared, socket, address, permit).await;
                }
            });
        }
    }

    /// On an error nothing has changed.
    pub fn update(&mut self, config: Config) -> io::Result<()> {
        let (links, mut shared) =
            (self.links.prepare(Some(config.links))?, self.shared.borrow_mut());
        let keys = member_keys(&config.router.auth);
        shared
            .router
            .set_auth(config.router.auth)
            .map_err(|it| io::Error::other(it.to_string()))?;
        shared.set_keys(keys);
        self.links.apply(links, false);
        Ok(())
    }

    fn handle(&mut self, first: Event) {
        let now = Instant::now();
        let mut next = Some(first);
        for _ in 0..LINK_BATCH {
            match next.take().or_else(|| self.links.try_next()) {
                Some(Event::Signalling(name, bytes)) => {
                    let Some(&(port, side)) = self.sites.get(&name) else { continue };
                    let mut shared = self.shared.borrow_mut();
                    let outcome =
                        shared.router.receive(now, port, side.opposite().address(), &bytes);
                    shared.plane.counters.drop_signalling +=
                        u64::from(outcome.is_err_and(|why| why != Rejection::Replayed));
                }
                Some(Event::Changed) => self.follow_links(now),
                Some(Event::Member(socket)) => self.admit(socket),
                None => break,
            }
        }
    }

    fn forward(&self, arrived: impl Iterator<Item = (PortName, Datagram)>) {
        let (now, plane) = (Instant::now(), &mut self.shared.borrow_mut().plane);
        for (name, datagram) in arrived {
            match self.sites.get(&name) {
                Some(&(port, _)) => plane.receive_from_link(now, port, datagram),
                None => plane.counters.drop_off_tree += 1,
            }
        }
    }

    fn follow_links(&mut self, now: Instant) {
        let Shared { router, plane, .. } = &mut *self.shared.borrow_mut();
        for site in self.links.sites() {
            let name = &site.report.name;
            let mut ports = Port::all().zip(&self.config.router.ports);
            let Some((port, _)) = ports.find(|(_, port)| port.name == *name) else { continue };
            self.sites.insert(name.as_str().into(), (port, site.side));
            plane.egress[port.index()] = self.link_queues.egress(name);
            router.attach(now, port, site.report.up.then(|| site.side.attachment()));
        }
    }

    /// Carries out what the router asks for, and says whether that gave it more to do.
    fn advance(&mut self) -> bool {
        let mut shared = self.shared.borrow_mut();
        let Shared { router, plane, .. } = &mut *shared;
        let (output, mut again) = (router.advance(Instant::now()), false);
        if !output.forwarding.is_empty() {
            output.forwarding.into_iter().for_each(|(n, new)| plane.channels[n.0].forwarding = new);
            self.links.set_trees(|channel| plane.channels[channel.0].forwarding.active);
        }
        for update in output.updates {
            router.installed(update.channel, update.epoch);
            plane.update_links(update);
            again = true;
        }
        // Before `transmits`, which may tell a member that this is in force.
        for (channel, event) in output.memory {
            if let MemoryEvent::Granted { changes, .. } = event {
                plane.update_members(channel, changes);
            }
        }
        for job in output.jobs {
            if job.is_quick() {
                router.finish(job.run());
                again = true;
            } else {
                self.jobs.spawn_blocking(|| job.run());
            }
        }
        drop(shared);
        output.transmits.into_iter().for_each(|transmit| self.send(transmit));
        for notice in output.notices {
            match notice {
                // Thousands of members would drown the rest.
                Notice::Info(event, text) if text.starts_with("host ") => {
                    debug!(event, "distributor: {text}")
                }
                Notice::Info(event, text) => info!(event, "distributor: {text}"),
                Notice::Warning(event, text) => warn!(event, "distributor: {text}"),
            }
        }
        again
    }

    fn send(&self, Transmit { port, to, bytes, .. }: Transmit) {
        if port != MEMBERS {
            let name = self.config.router.ports[port.index()].name.as_str();
            return self.links.send_signalling(name.into(), bytes);
        }
        let mut shared = self.shared.borrow_mut();
        if let Some(member) = shared.members.get(&to).cloned() {
            shared.send(&member, &Head::Signalling.frame(&bytes));
        }
    }

    /// Tells the network where this distributor can be reached.
    fn advertise(&mut self) {
        let Config { listen, contact, router, .. } = &self.config;
        let contact = contact.clone().unwrap_or_else(|| {
            let mut all = Interfaces::list().serving(listen.ip());
            all.truncate(all.iter().filter(|ip| !ip.is_loopback()).count().max(1));
            let each = all.into_iter().map(|ip| SocketAddr::new(ip, listen.port()).to_string());
            let mut room = limits::SERVICE_TEXT + 1;
            let fits =
                |it: &String| room.checked_sub(it.len() + 1).map(|left| room = left).is_some();
            Vec::from_iter(each.filter(fits)).join(",")
        });
        if contact != self.contact {
            let (qualifier, status) = (router.qualifier.clone(), SERVICE.into());
            let service = Service { qualifier, contact: contact.clone(), status };
            if let Err(error) = self.shared.borrow_mut().router.advertise(service) {
                warn!(event = "distributor-contact", "the distributor is not advertised: {error}");
            }
            self.contact = contact;
        }
    }

    fn review(&mut self, now: Instant) {
        self.follow_links(now);
        let shared = &mut *self.shared.borrow_mut();
        shared.review(now);
        let distributors = shared.router.services().filter(|service| service.status == SERVICE);
        let others = distributors.flat_map(|Service { qualifier, contact, .. }| {
            contact
                .split(',')
                .map(|it| Listing { qualifier: qualifier.clone(), contact: it.into() })
        });
        let others = Vec::from_iter(others.take(MAX_OTHERS));
        if others != shared.others {
            let frame = Head::Others(others.clone()).frame(&[]);
            for member in shared.members.values() {
                member.queue.borrow_mut().push_control(&frame, &mut shared.plane.counters);
            }
            shared.others = others;
        }
        let report = report(&self.config, shared, &self.links, &self.contact);
        if report.router.routers > 1 {
            self.admits_members.send_replace(true);
        }
        *lock(&self.published) = report;
    }
}

fn report(config: &Config, shared: &Shared, links: &Links, contact: &str) -> Report {
    Report {
        listen: config.listen,
        contact: contact.into(),
        encrypted: !shared.keys.is_empty(),
        members: shared.members.len(),
        others: shared.router.services().filter(|service| service.status == SERVICE).count(),
        refused: shared.refused.clone(),
        counters: shared.plane.counters,
        router: shared.router.summary(),
        links: links.sites().into_iter().map(|site| site.report).collect(),
    }
}
