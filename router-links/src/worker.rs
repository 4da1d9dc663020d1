//! The thread that serves all links.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use afsp_proto::{ChannelId, PortSet};
use interest::Hyperbox;
use link::transport::{Connection, Listener};
use tokio::sync::mpsc;
use tokio::task::unconstrained;

use super::client::Client;
use super::regions::Regions;
use super::server::{self, Server};
use super::settings::{Endpoint, PortName, Settings};
use super::site::{Peer, Shared, Site};
use super::timer::Timer;
use super::{DeviceFactory, Event, Published, Side};

/// How often the state is published, and sites are told of changes to the boxes of `within`.
const TICK: Duration = Duration::from_millis(100);
/// How long a stop waits for AFSP's goodbyes to leave, and then for the connections to close.
const LINGER: Duration = Duration::from_millis(20);

pub enum Command {
    /// With a listener for each address that is new.
    Configure(Arc<Settings>, Vec<(SocketAddr, Listener)>),
    Signalling(PortName, Vec<u8>),
    /// The ports on each channel's tree.
    Trees(Vec<PortSet>),
    /// The boxes around this router's own entities that are added, and removed.
    Nearby(ChannelId, [Vec<Hyperbox>; 2]),
    /// With the name of the router at the other end.
    InProcess(Connection, String),
    /// Those boxes will be given again.
    Reloaded,
    Stop,
}

enum Role {
    Client(Client),
    Server(Box<Server>),
    InProcess,
}

struct Link {
    role: Role,
    /// At least one, in the order of the link's ports.
    sites: Vec<Site>,
}

pub struct Worker {
    commands: mpsc::UnboundedReceiver<Command>,
    published: Arc<Mutex<Vec<Published>>>,
    settings: Option<Arc<Settings>>,
    /// In the order of the settings.
    links: Vec<Link>,
    /// For members, unless a link listens at their address.
    members: Option<Listener>,
    shared: Shared,
    regions: Regions,
    /// Each site's device and whether it was up, when last published.
    states: Vec<(Option<u32>, bool)>,
    tick: Instant,
    stop: Option<Instant>,
}

impl Worker {
    pub fn new(
        commands: mpsc::UnboundedReceiver<Command>,
        events: mpsc::Sender<Event>,
        published: Arc<Mutex<Vec<Published>>>,
        devices: DeviceFactory,
    ) -> Self {
        Self {
            commands,
            published,
            settings: None,
            links: Vec::new(),
            members: None,
            shared: Shared::new(events, devices),
            regions: Regions::default(),
            states: Vec::new(),
            tick: Instant::now(),
            stop: None,
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        let mut timer = Timer::new()?;
        while self.stop.is_none_or(|stop| Instant::now() < stop) {
            // Each site has its own budget. With tokio's, the last sites might never have a turn.
            unconstrained(poll_fn(|context| {
                let due = self.poll(context);
                timer.poll_until(context, due)
            }))
            .await?;
            // QUIC's own tasks send and receive.
            tokio::task::yield_now().await;
        }
        self.links.clear();
        tokio::time::sleep(LINGER).await;
        Ok(())
    }

    /// Returns when it is next due, unless something wakes it.
    fn poll(&mut self, context: &mut Context) -> Instant {
        while self.stop.is_none()
            && let Poll::Ready(command) = self.commands.poll_recv(context)
        {
            self.obey(Instant::now(), command.unwrap_or(Command::Stop));
        }
        let Some(settings) = self.settings.clone() else {
            return self.stop.unwrap_or(Instant::now() + TICK);
        };
        let (now, mut due) = (Instant::now(), self.stop.unwrap_or(self.tick));
        for (Link { role, sites }, link) in self.links.iter_mut().zip(&settings.links) {
            let (config, shared) = ((&*settings, link), &mut self.shared);
            self.regions.must_review |= match role {
                Role::Client(client) => client.poll(context, now, &mut sites[0], &settings, shared),
                Role::Server(server) => server.poll(context, now, sites, config, shared),
                Role::InProcess => false,
            };
            for site in sites {
                due = site
                    .poll(context, Instant::now(), config, shared)
                    .map_or(due, |it| it.min(due));
            }
        }
        if let Some(listener) = &mut self.members {
            server::poll_for_members(listener, context, &self.shared);
        }
        let state = |site: &Site| (site.device.ifindex(), site.is_up(now));
        let has_changed = !self.sites().map(state).eq(self.states.iter().copied());
        if has_changed || now >= self.tick {
            (self.states, self.tick) = (self.sites().map(state).collect(), now + TICK);
            self.sites_mut().for_each(|site| site.device.check());
            let mut sites = Vec::from_iter(self.links.iter_mut().flat_map(|link| &mut link.sites));
            self.regions.tell(now, &mut sites, std::mem::take(&mut self.shared.changed_regions));
            self.publish(now, &settings);
            // The scans that the daemon makes anyway find the change, if there is no room for this.
            has_changed.then(|| self.shared.events.try_send(Event::Changed));
            return now;
        }
        due
    }

    fn sites(&self) -> impl Iterator<Item = &Site> {
        self.links.iter().flat_map(|link| &link.sites)
    }

    fn sites_mut(&mut self) -> impl Iterator<Item = &mut Site> {
        self.links.iter_mut().flat_map(|link| &mut link.sites)
    }

    fn obey(&mut self, now: Instant, command: Command) {
        match (command, self.settings.clone()) {
            (Command::Configure(settings, listeners), _) => {
                self.configure(now, settings, listeners)
            }
            (Command::Signalling(name, bytes), _) => {
                if let Some(site) = self.sites_mut().find(|site| site.name == name) {
                    site.session.send_signalling(bytes);
                }
            }
            (Command::Trees(trees), Some(settings)) => {
                for (link, config) in self.links.iter_mut().zip(&settings.links) {
                    for (site, (port, _)) in link.sites.iter_mut().zip(&config.ports) {
                        let on =
                            settings.channels.iter().zip(&trees).filter(|it| it.1.contains(*port));
                        site.trees = on.map(|(channel, _)| channel.address).collect();
                    }
                }
                self.regions.must_review = true;
            }
            (Command::Nearby(channel, amendment), Some(settings)) => {
                let address = settings.channels[channel.0].address;
                self.regions.amend(address, amendment, &mut self.shared.changed_regions);
            }
            (Command::InProcess(connection, name), Some(_)) => {
                if let Some(link) =
                    self.links.iter_mut().find(|it| matches!(it.role, Role::InProcess))
                {
                    let peer = Peer { name, instance: 0, session: super::random() };
                    self.regions.must_review |= link.sites[0].set_peer(now, peer, &mut self.shared);
                    link.sites[0].connect(now, connection);
                }
            }
            (Command::Reloaded, _) => self.regions.retire(now),
            (Command::Stop, _) | (_, None) => self.stop = Some(now + LINGER),
        }
    }

    /// A link goes on if its address is the same, and a site if its interface's name is too.
    fn configure(
        &mut self,
        now: Instant,
        new: Arc<Settings>,
        mut listeners: Vec<(SocketAddr, Listener)>,
    ) {
        let old = self.settings.replace(new.clone());
        let endpoints = old.iter().flat_map(|old| &old.links).map(|link| &link.endpoint);
        let mut links = Vec::from_iter(endpoints.zip(self.links.drain(..)));
        let has_new_keys = old.as_ref().is_some_and(|old| old.identity != new.identity);
        // An address may pass between the members and a link.
        listeners.extend(old.iter().flat_map(|old| old.members).zip(self.members.take()));
        let is_kept = |endpoint: &Endpoint| new.links.iter().any(|it| it.endpoint == *endpoint);
        for (endpoint, link) in links.extract_if(.., |(endpoint, _)| !is_kept(endpoint)) {
            if let (Endpoint::Listen(address), Role::Server(server)) = (endpoint, link.role) {
                listeners.push((*address, server.listener));
            }
        }
        let mut listener_at =
            |address| Some(listeners.extract_if(.., |it| it.0 == address).next()?.1);
        for config in &new.links {
            let kept = links.extract_if(.., |(endpoint, _)| **endpoint == config.endpoint).next();
            let Link { mut role, mut sites } = kept.map(|(_, link)| link).unwrap_or_else(|| {
                let role = match &config.endpoint {
                    Endpoint::Connect(address) => Role::Client(Client::new(address.clone())),
                    Endpoint::Listen(address) => {
                        let listener = listener_at(*address).expect("it has been bound");
                        Role::Server(Server::new(listener).into())
                    }
                    Endpoint::InProcess(_) => Role::InProcess,
                };
                Link { role, sites: Vec::new() }
            });
            let same = sites.iter().zip(&config.ports).take_while(|(site, it)| site.name == it.1);
            sites.truncate(same.count());
            if sites.is_empty() {
                let (name, side) = (config.ports[0].1.clone(), Side::of(&config.endpoint));
                sites.push(Site::new(now, name, side, &self.shared));
            }
            for site in &mut sites {
                site.nearby.forget_spaces();
                site.check_keys(&new.identity);
            }
            match &mut role {
                Role::Client(client) => client.has_old_keys |= has_new_keys,
                Role::Server(server) => {
                    let has_members =
                        new.members.map(Endpoint::Listen).as_ref() == Some(&config.endpoint);
                    server.listener.configure(new.identity.clone(), has_members);
                }
                Role::InProcess => {}
            }
            self.links.push(Link { role, sites });
        }
        self.members = new.members.and_then(listener_at);
        self.members.iter_mut().for_each(|listener| listener.configure(new.identity.clone(), true));
        (self.regions.must_review, self.tick) = (true, now);
    }

    fn publish(&self, now: Instant, settings: &Settings) {
        let mut all = Vec::new();
        for (Link { role, sites }, config) in self.links.iter().zip(&settings.links) {
            let mut refused =
                if let Role::Server(server) = role { server.refused.clone() } else { None };
            for site in sites {
                let report = super::report::Link {
                    refused: refused.take(),
                    ..site.report(now, &config.endpoint)
                };
                all.push(Published {
                    report,
                    ifindex: site.device.ifindex(),
                    side: Side::of(&config.endpoint),
                });
            }
        }
        *self.published.lock().unwrap_or_else(PoisonError::into_inner) = all;
    }
}
