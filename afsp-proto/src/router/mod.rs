//! The router's state machine.
//!
//! Feed it with [`Router::receive`] and the other inputs, then call [`Router::advance`] and carry
//! out its [`Output`]. Call that again no later than [`Router::deadline`].

mod admission;
mod aggregator;
mod audience;
mod budgets;
mod channel;
mod config;
mod cover;
mod demand;
mod directory;
mod distributing;
mod flood;
mod grant;
mod inheriting;
mod inquiry;
mod job;
mod job_queue;
mod lost_routers;
mod marking;
mod neighbours;
mod network;
mod output;
mod policy;
mod remembering;
pub mod report;
mod restart;
mod statistics;
mod subscribers;
mod subscription;
mod survey;
mod table;
mod topology;
mod trees;
mod union;
mod view;
mod wait;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::SocketAddr;
use std::time::Instant;

use interest::{Diagnostic, DiagnosticExt, Hyperbox};

pub use self::audience::PlainListeners;
use self::budgets::Budgets;
use self::channel::Channel;
pub use self::channel::Matches;
pub use self::config::{ChannelConfig, Config, Mode, PortConfig};
use self::directory::Services;
pub use self::inheriting::Inheritance;
pub use self::inquiry::{Inquiry, Reaches, Requester, Subscriber};
use self::job::Outcome;
pub use self::job::{Finished, Job, Query};
pub use self::network::{Network, NetworkLink};
pub use self::output::{
    Departure, Forwarding, KnownSenders, Notice, Output, Shortcut, Update, WatchedRouter,
};
use self::policy::Policy;
pub use self::remembering::{GrantChange, MemoryEvent, NeighbourRouter};
use self::restart::Recovery;
use self::statistics::MemberCounters;
pub use self::survey::LinkFigures;
use self::survey::Surveys;
use self::topology::Topology;
use crate::session::{Endpoint, PeerId};
use crate::wire::facts::About;
use crate::{
    Attachment, Auth, ChannelId, NodeId, Port, PortSet, Rejection, Role, Transmit, limits,
};

/// An AFSP router.
pub struct Router {
    endpoint: Endpoint,
    about: About,
    ports: Vec<PortConfig>,
    attachments: BTreeMap<Port, Attachment>,
    topology: Topology,
    channels: Vec<Channel>,
    numbers: BTreeMap<SocketAddr, ChannelId>,
    services: Services,
    surveys: Surveys,
    members: MemberCounters,
    budgets: Budgets,
    mode: Mode,
    /// The neighbouring routers that are end hosts.
    end_hosts: BTreeSet<PeerId>,
    /// The ports on which a host may not have been heard yet.
    discovering: PortSet,
    /// The `subscribers_version` that end hosts know of.
    told_version: u64,
    /// How often it has restarted as this node.
    run: u32,
    recovery: Option<Recovery>,
    subscribers_version: u64,
    due: PendingWork,
    output: Output,
}

/// Work that inputs have made necessary.
#[derive(Default)]
struct PendingWork {
    view: bool,
    services: bool,
    policies: bool,
    audiences: bool,
    /// The neighbours that are due a Stated, once their requests are all in their outboxes.
    restatements: BTreeSet<PeerId>,
    /// The holders of keys with a quota, some of which has been given back.
    quotas: BTreeSet<String>,
    /// Channels that must look at their tree.
    trees: BTreeSet<ChannelId>,
}

impl Router {
    /// A router whose links are all down. It fails if the settings are over the limits, or a
    /// key's region does not suit a channel.
    pub fn new(node: NodeId, config: Config) -> Result<Self, Diagnostic> {
        config.check().map_err(|error| Diagnostic::new(error.to_string()))?;
        let (topology, budgets) = (Topology::new(node, &config), Budgets::new(&config));
        let Config { name, qualifier, mode, auth, ports, channels, .. } = config;
        Ok(Self {
            numbers: channels.iter().map(|channel| channel.address).zip(ChannelId::all()).collect(),
            channels: channels
                .into_iter()
                .enumerate()
                .map(|(number, channel)| {
                    Channel::new(ChannelId(number), channel, mode, &name, &auth)
                })
                .collect::<Result<_, _>>()?,
            endpoint: Endpoint::new(node, Role::Router, auth),
            about: About { name, qualifier, is_end_host: mode == Mode::Host },
            ports,
            attachments: BTreeMap::new(),
            topology,
            services: Services::default(),
            surveys: Surveys::default(),
            members: MemberCounters::default(),
            budgets,
            mode,
            end_hosts: BTreeSet::new(),
            discovering: PortSet::EMPTY,
            told_version: 0,
            run: 0,
            recovery: None,
            subscribers_version: 0,
            due: PendingWork { view: true, ..PendingWork::default() },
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
            .for_each(|(channel, policies)| channel.subscriptions.policies = policies);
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
            if !old.zip(attachment).is_some_and(|(old, new)| old.keeps_sessions_with(new)) {
                self.topology.set_link(now, port, attachment.is_some());
            }
            self.reopen_sessions(now, port);
            self.due.view = true;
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
        channel: ChannelId,
        port: Port,
        added: &[Hyperbox],
        removed: &[Hyperbox],
    ) {
        self.channels[channel.0].amend_interest(port, added, removed);
    }

    /// Says that the data plane has carried out the [`Update`] of `epoch`, and all before it.
    pub fn installed(&mut self, channel: ChannelId, epoch: u64) {
        self.channels[channel.0].dispatcher.set_installed(epoch);
    }

    /// Takes in the result of a [`Job`].
    pub fn finish(&mut self, Finished { channel: number, outcome }: Finished) {
        // A new session is told all that there is when it is greeted, and changes must come after.
        self.process_session_events();
        let Self { endpoint: Endpoint { sessions, .. }, channels, output, .. } = self;
        match outcome {
            Outcome::Merged(merged) => {
                for (source, verdict) in channels[number.0].finish_merge(merged, sessions, output) {
                    self.finish_admission(number, source, verdict);
                }
            }
            Outcome::Responses(it) => {
                let Channel { second_pass, dispatcher, .. } = &mut channels[number.0];
                second_pass.finish_job(it, dispatcher.version(), sessions);
            }
            Outcome::Restated(port, it) => {
                channels[number.0].interests.finish_restating(port, it, sessions)
            }
            Outcome::Demand(it) => channels[number.0].watchers.finish_job(it, sessions),
            Outcome::Nothing => {}
        }
    }

    /// Says that a sender that has not advertised was seen on a watched port.
    pub fn unknown_sender(&mut self, now: Instant, channel: ChannelId, port: Port) {
        self.channels[channel.0].second_pass.note_unknown_sender(now, port);
    }

    /// Acts on all inputs so far, and on the time.
    pub fn advance(&mut self, now: Instant) -> Output {
        self.endpoint.wake(now);
        self.process_session_events();
        self.process_changes();
        self.retry_refused();
        self.follow_topology(now);
        self.update_audiences(now);
        self.recover(now);
        self.update_inheritance();

        let Self { endpoint, topology, channels, budgets, output, .. } = self;
        let sizes = Vec::from_iter(channels.iter().map(|channel| channel.dispatcher.sizes()));
        if budgets.review(now, &sizes, &mut output.notices) {
            channels.iter_mut().for_each(|channel| _ = channel.dispatcher.schedule());
        }
        for channel in channels.iter_mut() {
            channel.advance(now, self.discovering, budgets, &mut endpoint.sessions, output);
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
        self.flood_surveys(now);
        self.report_to_memory(now);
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
        let own = own.chain([self.surveys.deadline()]);
        self.channels.iter().map(Channel::deadline).chain(own).flatten().min()
    }

    /// The goodbyes of a router that has stopped forwarding.
    pub fn leave(&mut self) -> Vec<Transmit> {
        self.endpoint.leave()
    }

    fn channel_ids(&self) -> impl Iterator<Item = ChannelId> + use<> {
        (0..self.channels.len()).map(ChannelId)
    }

    /// A summary of the router and its channels.
    pub fn summary(&self) -> report::Summary {
        // A router's filters hold from the start, since it forwards nothing unasked.
        let is_ready =
            self.recovery.is_none() && (self.mode == Mode::Router || self.discovering.is_empty());
        let describe =
            |channel: &Channel| channel.summary(&self.ports, is_ready, &self.endpoint.sessions);
        report::Summary {
            name: self.about.name.clone(),
            node: self.endpoint.node.to_string(),
            routers: self.topology.view.link_states.len(),
            services: self.services.len(),
            run: self.run,
            mode: self.mode,
            one_way: self.one_way(),
            members: self.member_reports(),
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
    pub fn revision(&self, channel: ChannelId) -> u64 {
        self.channels[channel.0].second_pass.revision()
    }

    /// The filters on one way across a link, with at most `limit` boxes of each.
    pub fn regions(
        &self,
        channel: ChannelId,
        port: Port,
        direction: report::Direction,
        limit: usize,
    ) -> Query<report::Regions> {
        self.channels[channel.0].regions(port, direction, &self.endpoint.sessions, limit)
    }
}
