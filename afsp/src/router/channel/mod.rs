//! One channel of a router: requests come in, are merged, and go on to the data plane and to
//! the other routers of the tree.

mod grants;
mod inquiry;
mod interests;
mod merge;
mod regions;
mod report;
mod response;
mod restart;
mod supply;
mod tree;
mod unwanted;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use interest::text::printable;
use interest::{Diagnostic, Hyperbox};

pub use self::inquiry::Witnesses;
use self::interests::Interests;
pub use self::interests::Restated;
pub use self::response::Responses;
use self::response::SecondPass;
use self::tree::Tree;
use self::unwanted::Unwanted;
use super::aggregation::Aggregation;
use super::audience::Bystanders;
use super::budgets::Budgets;
use super::config::{ChannelConfig, Mode};
use super::cover::Covers;
use super::demand::Demand;
use super::output::{Forwarding, Notice, Output};
use super::peer::{Peer, Progress};
use super::policy::Policy;
use crate::Port;
use crate::keys::{Auth, KeyId};
use crate::link::{PeerId, Session, Sessions};
use crate::wire::facts::{InForce, Marking};

pub type Policies = BTreeMap<Option<KeyId>, Arc<Policy>>;

pub struct Channel {
    number: usize,
    pub config: Arc<ChannelConfig>,
    pub policies: Policies,
    pub marking: Marking,
    pub bystanders: BTreeMap<Port, Bystanders>,
    /// The ports that may want more than has been asked for there.
    pub doubt: u64,
    /// Whether the data plane is not yet the one that forwards, so that nothing is in force.
    is_standby: bool,
    /// The ports that get everything, where the router only filters.
    open: u64,
    mode: Mode,
    demands: BTreeMap<PeerId, Demand>,
    interests: Interests,
    /// The neighbours that have marks which are not yet in force.
    waiting: BTreeSet<PeerId>,
    aggregation: Aggregation,
    /// The last job by which all of the router's own interests had gone out, and its epoch.
    merged: (u64, u64),
    covers: Covers,
    /// The covers that the data plane has, and when the next one is due.
    covered: BTreeMap<Port, Hyperbox>,
    next_cover: Option<Instant>,
    /// The routers next to this one on the tree.
    peers: BTreeMap<PeerId, Peer>,
    tree: Tree,
    second_pass: SecondPass,
    unwanted: Unwanted,
    /// Numbers the next change. Marks sent from here are epochs.
    epoch: u64,
    changed: bool,
    data_plane: Progress,
    /// The size of each update that it has yet to install, by epoch.
    uninstalled: BTreeMap<u64, usize>,
    forwarding: Forwarding,
}

impl Channel {
    pub fn new(
        number: usize,
        config: ChannelConfig,
        mode: Mode,
        name: &str,
        auth: &Auth,
    ) -> Result<Self, Diagnostic> {
        let by = if config.marking { name.into() } else { String::new() };
        let config = Arc::new(config);
        let mut channel = Self {
            number,
            marking: Marking { version: 0, is_on: config.marking, by },
            bystanders: BTreeMap::new(),
            doubt: 0,
            is_standby: false,
            open: 0,
            mode,
            policies: Policy::of_each_key(auth, &config)?,
            interests: Interests::default(),
            config: config.clone(),
            demands: BTreeMap::new(),
            waiting: BTreeSet::new(),
            aggregation: Aggregation::new(config.clone()),
            merged: (0, 0),
            covers: Covers::default(),
            covered: BTreeMap::new(),
            next_cover: None,
            peers: BTreeMap::new(),
            tree: Tree::default(),
            second_pass: SecondPass::default(),
            unwanted: Unwanted::default(),
            epoch: 1,
            changed: false,
            data_plane: Progress::default(),
            uninstalled: BTreeMap::new(),
            forwarding: Forwarding::default(),
        };
        for (port, filter) in &config.interests {
            channel.amend_interest(*port, filter.boxes(), &[]);
        }
        Ok(channel)
    }

    /// The boxes that each port wants.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.aggregation.sizes.filters.values().map(|size| size.asked)
    }

    /// The active ports that want anything.
    pub fn interested_ports(&self) -> u64 {
        let covered = self.covered.keys().fold(0, |ports, port| ports | port.bit());
        (self.aggregation.sizes.ports | covered) & self.tree.active
    }

    /// The boxes of the largest request to a peer.
    pub fn largest_request(&self) -> usize {
        self.aggregation.sizes.largest_request
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.second_pass.deadline().into_iter().chain(self.next_cover).min()
    }

    /// Takes in a peer's word on the request that it was sent.
    pub fn hear_peer(&mut self, session: &Session) {
        if let Some(peer) = self.peers.get_mut(&session.id) {
            peer.progress.done =
                session.inbox.get(&self.config.address).map_or(0, |InForce(mark)| mark);
        }
    }

    /// Makes the next flush look at every outlet, as it must when the share of room changes.
    pub fn disturb(&mut self) {
        self.changed = true;
    }

    /// Passes on all that has changed.
    pub fn flush(
        &mut self,
        now: Instant,
        budgets: &Budgets,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        if self.mode != Mode::Host {
            self.restate_interests(budgets, sessions, output);
        }
        self.review_unwanted(sessions);
        if std::mem::take(&mut self.changed) {
            self.aggregation.schedule();
            self.unsettle(now, sessions);
        }
        self.start_merge(budgets, output);
        self.review_covers(now, sessions, output);
        if !self.is_standby {
            self.confirm(sessions);
        }
        self.review_open();
        self.respond(now, sessions, output);
    }

    fn set_forwarding(&mut self, forwarding: Forwarding, output: &mut Output) {
        if forwarding != self.forwarding {
            self.forwarding = forwarding.clone();
            output.forwarding.push((self.number, forwarding));
        }
    }

    /// Opens ports at once, and closes them once their filters are installed.
    fn review_open(&mut self) {
        let silent = match self.mode {
            Mode::Router => return,
            Mode::FilterOnly => !self.interested_ports(),
            Mode::Host => !self.interested_ports() & Mode::LOCAL.bit(),
        };
        let kept = if self.is_exact() { 0 } else { self.open };
        let open = (self.doubt | silent | kept) & self.tree.active;
        if std::mem::replace(&mut self.open, open) != open {
            self.supply_changed();
        }
    }

    /// Whether the tree is agreed on, and each neighbour on it has made its request.
    pub fn has_heard_its_peers(&self) -> bool {
        self.tree.settled && self.peers.keys().all(|&id| self.has_heard(id))
    }

    /// Whether a neighbour has made its request, be that for nothing.
    pub fn has_heard(&self, id: PeerId) -> bool {
        self.demands.get(&id).is_some_and(|demand| demand.mark > 0)
    }

    pub fn warning(&self, who: &str, what: impl std::fmt::Display) -> Notice {
        Notice::Warning(
            "refusal",
            printable(&format!("channel `{}`, {who}: {what}", self.config.name)),
        )
    }
}
