//! The router's state machine.
//!
//! Feed it with [`Router::receive`] and the other inputs, then call [`Router::advance`] and carry
//! out its [`Output`]. Call that again no later than [`Router::deadline`].

mod admission;
mod aggregation;
mod aggregator;
mod audience;
mod budgets;
mod channel;
mod config;
mod cover;
mod demand;
mod directory;
mod flood;
mod grant;
mod inquiry;
mod job;
mod marking;
mod neighbours;
mod outlet;
mod output;
mod peer;
mod policy;
pub mod report;
mod restart;
mod roster;
mod suspects;
mod table;
mod topology;
mod trees;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::SocketAddr;
use std::time::Instant;

use interest::{Diagnostic, Hyperbox};

pub use self::audience::Bystanders;
use self::budgets::Budgets;
use self::channel::Channel;
pub use self::channel::Witnesses;
pub use self::config::{ChannelConfig, Config, Mode, PortConfig};
use self::directory::Services;
pub use self::inquiry::{Inquiry, Party, Subscriber};
use self::job::Outcome;
pub use self::job::{Finished, Job, Query};
pub use self::output::{Forwarding, Notice, Output, Shortcut, Update, WatchedRouter};
use self::policy::Policy;
use self::restart::Recovery;
use self::topology::Topology;
use crate::link::{Endpoint, PeerId};
use crate::wire::facts::About;
use crate::{Attachment, Auth, NodeId, Port, Rejection, Role, Transmit, limits};

/// An AFSP router.
pub struct Router {
    endpoint: Endpoint,
    about: About,
    ports: Vec<PortConfig>,
    attachments: BTreeMap<Port, Attachment>,
    topology: Topology,
    channels: Vec<Channel>,
    numbers: BTreeMap<SocketAddr, usize>,
    services: Services,
    budgets: Budgets,
    mode: Mode,
    /// The neighbouring routers that are end hosts.
    end_hosts: BTreeSet<PeerId>,
    /// The ports on which a host may not have been heard yet.
    gathering: u64,
    /// The `roster_version` that end hosts know of.
    told_roster: u64,
    /// How often it has restarted as this node.
    run: u32,
    recovery: Option<Recovery>,
    roster_version: u64,
    due: Due,
    output: Output,
}

/// Work that inputs have made necessary.
#[derive(Default)]
struct Due {
    survey: bool,
    services: bool,
    policies: bool,
    audiences: bool,
    /// The neighbours that are due a Stated, once their requests are all in their outboxes.
    restatements: BTreeSet<PeerId>,
    /// The holders of keys with a quota, some of which has been given back.
    quotas: BTreeSet<String>,
    /// Channels that must look at their tree.
    trees: BTreeSet<usize>,
}

impl Router {
    /// A router whose links are all down. It fails if the settings are over the limits, or a
    /// key's region does not suit a channel.
    pub fn new(node: NodeId, config: Config) -> Result<Self, Diagnostic> {
        config.check().map_err(|error| Diagnostic::new(error.to_string()))?;
        let (topology, budgets) = (Topology::new(node, &config), Budgets::new(&config));
        let Config { name, qualifier, mode, auth, ports, channels, .. } = config;
        Ok(Self {
            numbers: channels.iter().map(|channel| channel.address).zip(0..).collect(),
            channels: channels
                .into_iter()
                .enumerate()
                .map(|(number, channel)| Channel::new(number, channel, mode, &name, &auth))
                .collect::<Result<_, _>>()?,
            endpoint: Endpoint::new(node, Role::Router, auth),
            about: About { name, qualifier, is_end_host: mode == Mode::Host },
            ports,
            attachments: BTreeMap::new(),
            topology,
            services: Services::default(),
            budgets,
            mode,
            end_hosts: BTreeSet::new(),
            gathering: 0,
            told_roster: 0,
            run: 0,
            recovery: None,
            roster_version: 0,
            due: Due { survey: true, ..Due::default() },
            output: Output::default(),
        })
    }

    /// Changes the keys and their policies, or on an error nothing.
    pub fn set_auth(&mut self, auth: Auth) -> Result<(), Diagnostic> {
        let policies =
            self.channels.iter().map(|channel| Policy::of_each_key(&auth, &channel.config));
        let policies: Vec<_> = policies.collect::<Result<_, _>>()?;
        self.channels
            .iter_mut()
            .zip(policies)
            .for_each(|(channel, policies)| channel.policies = policies);
        self.endpoint.set_auth(auth);
        self.due.policies = true;
        Ok(())
    }

    /// Says that a link is up, or with `None` that it is down.
    pub fn attach(&mut self, now: Instant, port: Port, attachment: Option<Attachment>) {
        if usize::from(port.0) < self.ports.len()
            && self.attachments.get(&port) != attachment.as_ref()
        {
            let old = self.attachments.remove(&port);
            self.attachments.extend(attachment.map(|attachment| (port, attachment)));
            self.endpoint.attach(now, port, attachment);
            if !old.zip(attachment).is_some_and(|(old, new)| old.carries_on_as(new)) {
                self.topology.set_link(now, port, attachment.is_some());
            }
            self.call_on_neighbours(now, port);
            self.due.survey = true;
        }
    }

    /// Takes in a datagram.
    pub fn receive(
        &mut self,
        now: Instant,
        port: Port,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        self.endpoint.receive(now, port, from, bytes)
    }

    /// Adds to what the router itself wants on a port, and then removes from it. A box stays until
    /// it has been removed as often as it was added.
    pub fn amend_interest(
        &mut self,
        channel: usize,
        port: Port,
        added: &[Hyperbox],
        removed: &[Hyperbox],
    ) {
        self.channels[channel].amend_interest(port, added, removed);
    }

    /// Says that the data plane has carried out the [`Update`] of `epoch`, and all before it.
    pub fn installed(&mut self, channel: usize, epoch: u64) {
        self.channels[channel].installed(epoch);
    }

    /// Takes in the result of a [`Job`].
    pub fn finish(&mut self, Finished { channel: number, outcome }: Finished) {
        // A new session is told all that there is when it is greeted, and changes must come after.
        self.meet_neighbours();
        let Self { endpoint: Endpoint { sessions, .. }, channels, output, .. } = self;
        match outcome {
            Outcome::Merged(merged) => {
                for (source, verdict) in channels[number].finish_merge(merged, sessions, output) {
                    self.conclude(number, source, verdict);
                }
            }
            Outcome::Responses(it) => channels[number].finish_responses(it, sessions, output),
            Outcome::Restated(port, it) => channels[number].finish_restating(port, it, sessions),
            Outcome::Nothing => {}
        }
    }

    /// Says that a sender that has not advertised was seen on a watched port.
    pub fn stranger(&mut self, now: Instant, channel: usize, port: Port) {
        self.channels[channel].stranger(now, port);
    }

    /// Acts on all inputs so far, and on the time.
    pub fn advance(&mut self, now: Instant) -> Output {
        self.endpoint.wake(now);
        self.meet_neighbours();
        self.hear_neighbours();
        self.retry_refused();
        self.follow_topology(now);
        self.mind_audience(now);
        self.recover(now);

        let Self { endpoint, topology, channels, budgets, output, .. } = self;
        if budgets.review(now, channels, &mut output.notices) {
            channels.iter_mut().for_each(Channel::disturb);
        }
        for channel in channels.iter_mut() {
            channel.flush(now, budgets, &mut endpoint.sessions, output);
        }
        if mem::take(&mut self.due.services) {
            let left_out =
                self.services.refresh(endpoint.node, &topology.view, &mut endpoint.sessions);
            let limit = limits::ROUTER_SERVICES;
            let warning = || {
                Notice::Warning(
                    "services",
                    format!("{left_out} services are not listed: the limit is {limit}"),
                )
            };
            output.notices.extend((left_out > 0).then(warning));
        }
        self.finish_restating();
        self.output.transmits = self.endpoint.transmits(now);
        mem::take(&mut self.output)
    }

    /// Whether the routers' links make a loop. Something else that forwards may then take another
    /// way than the tree, by which the filters go.
    pub fn has_loop(&self) -> bool {
        self.topology.view.has_loop()
    }

    /// When [`Self::advance`] is next due, if nothing comes in.
    pub fn deadline(&self) -> Option<Instant> {
        let own = [self.endpoint.deadline(), self.topology.deadline(), self.budgets.deadline()];
        let own = own.into_iter().chain([self.recovery.as_ref().map(Recovery::deadline)]);
        self.channels.iter().map(Channel::deadline).chain(own).flatten().min()
    }

    /// The goodbyes of a router that has stopped forwarding.
    pub fn leave(mut self) -> Vec<Transmit> {
        self.endpoint.leave()
    }

    /// The router at a glance.
    pub fn summary(&self) -> report::Summary {
        // A router's filters hold from the start, since it forwards nothing unasked.
        let is_ready =
            self.recovery.is_none() && (self.mode == Mode::Router || self.gathering == 0);
        let describe = |channel: &Channel| channel.summary(&self.ports, is_ready);
        report::Summary {
            name: self.about.name.clone(),
            node: self.endpoint.node.to_string(),
            routers: self.topology.view.records.len(),
            services: self.services.len(),
            run: self.run,
            mode: self.mode,
            one_way: self.one_way(),
            channels: self.channels.iter().map(describe).collect(),
        }
    }

    /// The filters of every channel and interface, with at most `limit` boxes of each spelt out.
    pub fn filters(&self, limit: usize) -> Query<Vec<report::Filters>> {
        let query =
            |channel: &Channel| channel.filters(&self.ports, &self.endpoint.sessions, limit);
        let queries = Vec::from_iter(self.channels.iter().map(query));
        Query::new(|| queries.into_iter().flat_map(Query::run).collect())
    }

    /// A number that changes whenever a channel's [`Self::regions`] may have.
    pub fn revision(&self, channel: usize) -> u64 {
        self.channels[channel].revision()
    }

    /// The filters on one way across a link, with at most `limit` boxes of each.
    pub fn regions(
        &self,
        channel: usize,
        port: Port,
        way: report::Way,
        limit: usize,
    ) -> Query<report::Regions> {
        self.channels[channel].regions(port, way, &self.endpoint.sessions, limit)
    }
}
