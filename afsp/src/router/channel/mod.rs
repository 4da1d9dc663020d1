//! One channel of a router: requests come in, are merged, and go on to the data plane and to
//! the other routers of the tree.

mod grants;
mod inquiry;
mod interests;
mod regions;
mod report;
mod response;
mod restart;
mod supply;
mod tree;
mod unwanted;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::Instant;

use interest::text::printable;
use interest::{Diagnostic, Hyperbox};

use self::interests::Interests;
use self::response::SecondPass;
use self::tree::Tree;
use self::unwanted::Unwanted;
use super::audience::Bystanders;
use super::budgets::Budgets;
use super::config::{ChannelConfig, Mode};
use super::demand::Demand;
use super::outlet::Outlet;
use super::output::{Forwarding, Notice, Output, Update};
use super::policy::Policy;
use super::table::{Standing, Table};
use crate::Port;
use crate::keys::{Auth, KeyId};
use crate::link::{PeerId, Session, Sessions};
use crate::wire::facts::{InForce, Mark, Marking};
use crate::wire::transaction::{SetId, SetKind};

pub type Policies = BTreeMap<Option<KeyId>, Policy>;

pub struct Channel {
    pub config: ChannelConfig,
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
    /// What the active ports want.
    table: Table,
    /// What each active port is sent.
    filters: BTreeMap<Port, Outlet>,
    /// The routers next to this one on the tree.
    peers: BTreeMap<PeerId, Peer>,
    tree: Tree,
    second_pass: SecondPass,
    unwanted: Unwanted,
    /// Numbers the next change. Marks sent from here are epochs.
    epoch: u64,
    changed: bool,
    data_plane: Progress,
    forwarding: Forwarding,
}

struct Peer {
    port: Port,
    request: Outlet,
    progress: Progress,
    /// Whether it needs a new mark even if its request stays the same.
    unmarked: bool,
}

/// How far another party has got with the changes that it was given.
#[derive(Clone, Copy, Default)]
struct Progress {
    given: u64,
    done: u64,
}

impl Progress {
    fn has_reached(self, epoch: u64) -> bool {
        self.done >= self.given.min(epoch)
    }
}

impl Channel {
    pub fn new(
        config: ChannelConfig,
        mode: Mode,
        name: &str,
        auth: &Auth,
    ) -> Result<Self, Diagnostic> {
        let by = if config.marking { name.into() } else { String::new() };
        Ok(Self {
            marking: Marking { version: 0, is_on: config.marking, by },
            bystanders: BTreeMap::new(),
            doubt: 0,
            is_standby: false,
            open: 0,
            mode,
            policies: Policy::of_each_key(auth, &config)?,
            interests: Interests::new(&config.interests),
            config,
            demands: BTreeMap::new(),
            waiting: BTreeSet::new(),
            table: Table::default(),
            filters: BTreeMap::new(),
            peers: BTreeMap::new(),
            tree: Tree::default(),
            second_pass: SecondPass::default(),
            unwanted: Unwanted::default(),
            epoch: 1,
            changed: false,
            data_plane: Progress::default(),
            forwarding: Forwarding::default(),
        })
    }

    /// The boxes that each port wants.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.filters.values().map(Outlet::asked)
    }

    pub fn interested_ports(&self) -> u64 {
        let interested = self.filters.iter().filter(|(_, filter)| filter.asked() > 0);
        interested.fold(0, |ports, (port, _)| ports | port.bit())
    }

    /// The boxes of the largest request to a peer.
    pub fn largest_request(&self) -> usize {
        self.peers.values().map(|peer| peer.request.asked()).max().unwrap_or(0)
    }

    /// Changes what a port wants, if it is active.
    fn apply<'a>(
        &mut self,
        port: Port,
        added: impl IntoIterator<Item = &'a Hyperbox>,
        removed: impl IntoIterator<Item = &'a Hyperbox>,
    ) {
        if self.tree.active & port.bit() == 0 {
            return;
        }
        let observe = |member: &Hyperbox, before: Standing, after: Standing| {
            let requests = self.peers.values_mut().map(|peer| &mut peer.request);
            self.filters
                .get_mut(&port)
                .into_iter()
                .chain(requests)
                .for_each(|outlet| outlet.observe(member, before, after));
        };
        self.table.change(port, &Vec::from_iter(added), &Vec::from_iter(removed), observe);
    }

    /// Takes in a peer's word on the request that it was sent.
    pub fn hear_peer(&mut self, session: &Session) {
        if let Some(peer) = self.peers.get_mut(&session.id) {
            peer.progress.done =
                session.inbox.get(&self.config.address).map_or(0, |InForce(mark)| mark);
        }
    }

    pub fn installed(&mut self, epoch: u64) {
        self.data_plane.done = epoch;
    }

    /// Makes the next flush look at every outlet, as it must when the share of room changes.
    pub fn disturb(&mut self) {
        self.changed = true;
    }

    /// Passes on all that has changed.
    pub fn flush(
        &mut self,
        now: Instant,
        number: usize,
        budgets: &Budgets,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        if self.mode != Mode::Host {
            self.restate_interests(budgets, sessions);
        }
        self.review_unwanted(sessions);
        if std::mem::take(&mut self.changed) {
            self.send_requests(budgets, sessions);
            output.updates.extend(self.update(number, budgets.filter()));
            self.epoch += 1;
            self.unsettle(now, sessions);
        }
        if !self.is_standby {
            self.confirm(sessions);
        }
        self.review_open();
        if let Some(forwarding) = self.respond(now, sessions).filter(|new| *new != self.forwarding)
        {
            self.forwarding = forwarding.clone();
            output.forwarding.push((number, forwarding));
        }
    }

    /// Opens ports at once, and closes them once their filters are installed.
    fn review_open(&mut self) {
        let silent = match self.mode {
            Mode::Router => return,
            Mode::FilterOnly => !self.interested_ports(),
            Mode::Host => !self.interested_ports() & Mode::LOCAL.bit(),
        };
        let kept = if self.data_plane.has_reached(self.epoch) { 0 } else { self.open };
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

    fn send_requests(&mut self, budgets: &Budgets, sessions: &mut Sessions) {
        let address = self.config.address;
        for (&id, peer) in &mut self.peers {
            let delta = peer.request.flush(budgets.request(peer.port), &self.table, &self.config);
            if std::mem::take(&mut peer.unmarked) || !delta.is_empty() {
                peer.progress.given = self.epoch;
                sessions.tell(id, |outbox| {
                    outbox.change(SetId::new(address, SetKind::REQUEST), delta);
                    outbox.state(&address, Some(&Mark(self.epoch)));
                });
            }
        }
    }

    fn update(&mut self, channel: usize, share: Option<NonZeroUsize>) -> Option<Update> {
        let mut update =
            Update { channel, epoch: self.epoch, added: Vec::new(), removed: Vec::new() };
        self.filters.retain(|&port, filter| {
            let delta = filter.flush(share, &self.table, &self.config);
            update.added.extend(delta.added.into_iter().map(|member| (port, member)));
            update.removed.extend(delta.removed.into_iter().map(|member| (port, member)));
            self.tree.active & port.bit() != 0
        });
        (update.added.len() + update.removed.len() > 0).then(|| {
            self.data_plane.given = self.epoch;
            update
        })
    }

    pub fn warning(&self, who: &str, what: impl std::fmt::Display) -> Notice {
        Notice::Warning(
            "refusal",
            printable(&format!("channel `{}`, {who}: {what}", self.config.name)),
        )
    }
}
