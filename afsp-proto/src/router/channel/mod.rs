//! One channel of a router. Each part owns its state, and changes flow through them one way:
//!
//! ```text
//! subscriptions, interests ─▶ dispatcher ─▶ data plane, peers
//!                                 ▲
//!                                tree
//! ```
//!
//! The second pass, the unwanted advertisements, the watchers and all reports only read those,
//! through [`Parts`]. They notice a change by the dispatcher's version, so no part depends on when
//! another runs.

mod dispatcher;
mod grants;
mod inquiry;
mod interests;
mod peers;
mod regions;
mod report;
mod response;
mod subscriptions;
mod supply;
mod tree;
mod unwanted;
mod watchers;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use interest::text::printable;
use interest::{Diagnostic, Hyperbox};

use self::dispatcher::Dispatcher;
pub use self::inquiry::Matches;
use self::interests::Interests;
pub use self::interests::Restated;
use self::peers::Peers;
pub use self::response::Responses;
use self::response::SecondPass;
use self::subscriptions::Subscriptions;
use self::tree::Tree;
use self::unwanted::Unwanted;
use self::watchers::Watchers;
use super::admission::Verdict;
use super::aggregator::{Merged, Source};
use super::audience::PlainListeners;
use super::budgets::Budgets;
use super::config::{ChannelConfig, Mode};
use super::inheriting::Inheriting;
use super::output::{Forwarding, Notice, Output, WatchedRouter};
use super::policy::Policy;
use super::remembering::Remembering;
use super::topology::Topology;
use crate::keys::Auth;
use crate::session::{Changes, Outbox, PeerId, Session, Sessions};
use crate::wire::facts::Marking;
use crate::{ChannelId, Port, PortSet};

pub struct Channel {
    id: ChannelId,
    pub config: Arc<ChannelConfig>,
    mode: Mode,
    pub tree: Tree,
    pub subscriptions: Subscriptions,
    pub interests: Interests,
    pub dispatcher: Dispatcher,
    pub peers: Peers,
    pub second_pass: SecondPass,
    unwanted: Unwanted,
    pub watchers: Watchers,
    pub marking: Marking,
    pub remembering: Option<Remembering>,
    pub inheriting: Inheriting,
    pub plain_listeners: BTreeMap<Port, PlainListeners>,
    /// The ports that may want more than has been asked for there.
    pub uncertain: PortSet,
    pub watched_routers: Vec<WatchedRouter>,
    /// Whether the data plane is not yet the one that forwards, so that nothing is in force.
    is_standby: bool,
    /// What the data plane was last told.
    forwarding: Forwarding,
}

/// The parts that others only read.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    config: &'a Arc<ChannelConfig>,
    tree: &'a Tree,
    subscriptions: &'a Subscriptions,
    interests: &'a Interests,
    dispatcher: &'a Dispatcher,
    peers: &'a Peers,
}

impl Channel {
    pub fn new(
        id: ChannelId,
        config: ChannelConfig,
        mode: Mode,
        name: &str,
        auth: &Auth,
    ) -> Result<Self, Diagnostic> {
        let by = if config.marking { name.into() } else { String::new() };
        let (policies, config) = (Policy::of_each_key(auth, &config)?, Arc::new(config));
        let mut channel = Self {
            id,
            config: config.clone(),
            mode,
            tree: Tree::new(id, config.clone()),
            subscriptions: Subscriptions::new(config.clone(), mode, policies),
            interests: Interests::new(id, config.clone()),
            dispatcher: Dispatcher::new(id, config.clone()),
            peers: Peers::new(config.address),
            second_pass: SecondPass::new(id, config.address, mode),
            unwanted: Unwanted::default(),
            watchers: Watchers::new(id, config.address),
            marking: Marking { version: 0, is_on: config.marking, by },
            remembering: None,
            inheriting: Inheriting::default(),
            plain_listeners: BTreeMap::new(),
            uncertain: PortSet::EMPTY,
            watched_routers: Vec::new(),
            is_standby: false,
            forwarding: Forwarding::default(),
        };
        for (port, filter) in &config.interests {
            channel.amend_interest(*port, filter.boxes(), &[]);
        }
        Ok(channel)
    }

    pub fn parts(&self) -> Parts<'_> {
        let Self { config, tree, subscriptions, interests, dispatcher, peers, .. } = self;
        Parts { config, tree, subscriptions, interests, dispatcher, peers }
    }

    pub fn amend_interest(&mut self, port: Port, added: &[Hyperbox], removed: &[Hyperbox]) {
        self.interests.amend(port, added, removed, &mut self.dispatcher);
    }

    /// The active ports that want anything.
    pub fn interested_ports(&self) -> PortSet {
        self.dispatcher.interested_ports() & self.tree.active
    }

    /// Acts on the tree's branch, and on what neighbours have agreed to.
    pub fn follow_tree(&mut self, topology: &Topology, sessions: &mut Sessions) {
        let change = self.tree.update(topology, self.is_standby, sessions);
        let Self { tree, subscriptions, dispatcher, peers, second_pass, .. } = self;
        for id in peers.retain(|id| change.neighbours.contains_key(id), sessions) {
            second_pass.retract(id, sessions);
            dispatcher.schedule();
        }
        for port in change.toggled.iter() {
            if tree.active.contains(port) {
                dispatcher.activate(port);
            }
            subscriptions.reconfirm(port, dispatcher, sessions);
        }
        let mut is_reshaped = !change.toggled.is_empty();
        for (id, port) in change.neighbours {
            if change.is_agreed && tree.active.contains(port) {
                is_reshaped |= peers.adopt(id, port, change.is_new_view, || dispatcher.schedule());
            }
        }
        if is_reshaped {
            subscriptions.await_tree(dispatcher.schedule());
        }
    }

    /// Forgets a neighbour whose session has ended, and whose last changes were never checked.
    pub fn remove_neighbour(&mut self, session: &mut Session, unchecked: &mut Changes) {
        self.subscriptions.remove(session, unchecked, &mut self.dispatcher);
        if self.peers.remove(session.id) {
            self.dispatcher.schedule();
        }
    }

    /// Takes in the end of the dispatcher's job. Gives the verdicts of its admissions.
    pub fn finish_merge(
        &mut self,
        merged: Merged,
        sessions: &mut Sessions,
        output: &mut Output,
    ) -> Vec<(Source, Verdict)> {
        let result = self.dispatcher.finish_job(merged, &mut self.peers, sessions, output);
        self.subscriptions.finish_job(result)
    }

    /// Passes on all that has changed. On the ports that are `discovering`, a host may be unheard.
    pub fn advance(
        &mut self,
        now: Instant,
        discovering: PortSet,
        budgets: &Budgets,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        let Self { config, tree, subscriptions, interests, dispatcher, peers, .. } = self;
        if self.mode != Mode::Host {
            interests.restate(budgets, sessions, output);
        }
        dispatcher.advance(now, tree.active, peers, budgets, sessions, output);
        if tree.settled && !self.is_standby {
            subscriptions.confirm(tree.active, peers, dispatcher.installed, sessions);
        }
        self.unwanted.watch(subscriptions.take_answered());

        let parts = Parts { config, tree, subscriptions, interests, dispatcher, peers };
        if !self.watchers.is_empty() {
            let is_certain = tree.settled
                && !self.is_standby
                && ((discovering | self.uncertain) & tree.active).is_empty()
                && peers.iter().all(|(id, _)| subscriptions.has_request(id));
            self.watchers.update(now, is_certain, parts, sessions, output);
        }
        self.unwanted.update(parts, sessions);
        self.second_pass.update(now, parts, sessions, output);
        self.update_forwarding(output);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let all = [self.second_pass.deadline(), self.dispatcher.deadline()];
        all.into_iter().chain([self.watchers.deadline()]).flatten().min()
    }

    fn update_forwarding(&mut self, output: &mut Output) {
        let (active, open, marking) = (self.tree.active, self.open_ports(), self.marking.is_on);
        let (old, senders) = (&self.forwarding, &self.second_pass.senders);
        if (old.active, old.open, old.marking, &old.routers, &old.senders)
            != (active, open, marking, &self.watched_routers, senders)
            || old.inheritance != self.inheriting.forwarding
        {
            let (routers, senders) = (self.watched_routers.clone(), senders.clone());
            let inheritance = self.inheriting.forwarding.clone();
            self.forwarding = Forwarding { active, open, marking, routers, senders, inheritance };
            output.forwarding.push((self.id, self.forwarding.clone()));
        }
    }

    /// Where the router only filters: the ports that get everything. They open at once, and close
    /// once their filters are installed.
    fn open_ports(&self) -> PortSet {
        let silent = match self.mode {
            Mode::Router => return PortSet::EMPTY,
            Mode::FilterOnly => !self.interested_ports(),
            Mode::Host => !self.interested_ports() & Mode::LOCAL,
        };
        let kept = if self.dispatcher.is_exact() { PortSet::EMPTY } else { self.forwarding.open };
        (self.uncertain | silent | kept) & self.tree.active
    }

    /// Whether the tree is agreed on, and each peer has made its request or `is_excused`.
    pub fn has_requests_of_peers(&self, is_excused: impl Fn(PeerId) -> bool) -> bool {
        let mut peers = self.peers.iter();
        self.tree.settled
            && peers.all(|(id, _)| self.subscriptions.has_request(id) || is_excused(id))
    }

    /// Prepares a data plane that does not forward yet.
    pub fn stand_by(&mut self, run: u32) {
        self.dispatcher.begin_run(run);
        self.is_standby = true;
    }

    /// Ends that.
    pub fn take_over(&mut self, topology: &Topology, sessions: &mut Sessions) {
        self.is_standby = false;
        // Peers are about to drop what has not been stated again, and check a request only when
        // its generation arrives.
        self.peers.iter_mut().for_each(|(_, peer)| peer.needs_generation = true);
        self.dispatcher.schedule();
        self.follow_tree(topology, sessions);
    }

    /// Has the empty outbox of a neighbour that has restarted filled with the sets that it had.
    pub fn restate(&mut self, id: PeerId, port: Port, outbox: &mut Outbox) {
        self.interests.state(port, outbox);
        self.peers.restate(id, outbox, || self.dispatcher.schedule());
        self.second_pass.restate(id, outbox);
    }

    pub fn warning(&self, who: &str, what: impl std::fmt::Display) -> Notice {
        let text = format!("channel `{}`, {who}: {what}", self.config.name);
        Notice::Warning("refusal", printable(&text))
    }
}
