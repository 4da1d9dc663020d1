//! One channel of a router: requests come in, are merged, and go on to the data plane and to
//! the other routers of the tree.

mod report;
mod response;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::Instant;

use interest::text::printable;
use interest::{Diagnostic, Hyperbox};

use self::response::SecondPass;
use self::tree::Tree;
use super::config::{ChannelConfig, PortConfig};
use super::demand::{Case, Demand};
use super::outlet::Outlet;
use super::output::{Forwarding, Notice, Output, Update};
use super::policy::Policy;
use super::table::{Standing, Table};
use crate::delta::Delta;
use crate::keys::{Auth, KeyId};
use crate::link::{PeerId, Session, Sessions};
use crate::wire::facts::{Carries, InForce, Mark, Refused};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Refusal};

pub type Policies = BTreeMap<Option<KeyId>, Policy>;

pub struct Channel {
    pub config: ChannelConfig,
    pub policies: Policies,
    demands: BTreeMap<PeerId, Demand>,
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
    pub fn new(config: ChannelConfig, auth: &Auth) -> Result<Self, Diagnostic> {
        Ok(Self {
            policies: Policy::of_each_key(auth, &config)?,
            config,
            demands: BTreeMap::new(),
            waiting: BTreeSet::new(),
            table: Table::default(),
            filters: BTreeMap::new(),
            peers: BTreeMap::new(),
            tree: Tree::default(),
            second_pass: SecondPass::default(),
            epoch: 1,
            changed: false,
            data_plane: Progress::default(),
            forwarding: Forwarding::default(),
        })
    }

    /// The boxes granted to each neighbour.
    pub fn grants(&self) -> impl Iterator<Item = (PeerId, usize)> {
        self.demands.iter().map(|(&id, demand)| (id, demand.granted.len()))
    }

    /// The boxes that each port wants.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.filters.values().map(Outlet::asked)
    }

    /// Takes in a change to a neighbour's request, or with `None` to its policy. Gives a refusal
    /// if that is news.
    pub fn judge(
        &mut self,
        sessions: &mut Sessions,
        id: PeerId,
        change: Option<Delta>,
        granted_elsewhere: usize,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        if session.inbox.get::<Carries>(&address).is_none() {
            self.withdraw(id);
            sessions.tell(id, |outbox| outbox.state::<Refused>(&address, None));
            return None;
        }
        let case = Case {
            session,
            channel: &self.config,
            policy: self.policies.get(&session.key)?,
            granted_elsewhere,
        };
        let demand = self.demands.entry(id).or_insert_with(|| Demand::new(session.port));
        let mark = session.inbox.get(&address).map_or(0, |Mark(mark)| mark);
        if mark == demand.mark
            && change.as_ref().is_some_and(|change| !change.is_empty())
            && case.needs_whole()
        {
            demand.verbatim = false;
            return None;
        }

        let before = demand.refusal.as_ref().map(|refusal| refusal.reason);
        let (port, delta) = (demand.port, demand.judge(&case, change));
        if mark != demand.mark || before.is_some() {
            demand.note_mark(mark, self.epoch);
            self.waiting.insert(id);
        }
        let refusal = demand.refusal.clone();
        self.changed = true;
        self.apply(port, &delta.added, &delta.removed);
        let refused = refusal.clone().map(|refusal| Refused { mark, refusal });
        sessions.tell(id, |outbox| outbox.state(&address, refused.as_ref()));
        refusal.filter(|refusal| before != Some(refusal.reason))
    }

    /// Forgets a neighbour whose session has ended.
    pub fn part(&mut self, id: PeerId) {
        self.withdraw(id);
        self.changed |= self.peers.remove(&id).is_some();
    }

    fn withdraw(&mut self, id: PeerId) {
        self.waiting.remove(&id);
        if let Some(demand) = self.demands.remove(&id) {
            self.changed = true;
            self.apply(demand.port, [], &demand.granted);
        }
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
        let mut observe = |member: &Hyperbox, before: Standing, after: Standing| {
            let requests = self.peers.values_mut().map(|peer| &mut peer.request);
            self.filters
                .get_mut(&port)
                .into_iter()
                .chain(requests)
                .for_each(|outlet| outlet.observe(member, before, after));
        };
        added.into_iter().for_each(|member| self.table.add(port, member, &mut observe));
        removed.into_iter().for_each(|member| self.table.remove(port, member, &mut observe));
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

    /// Passes on all that has changed. No port's filter is left with more than `share` boxes.
    pub fn flush(
        &mut self,
        now: Instant,
        number: usize,
        ports: &[PortConfig],
        share: Option<NonZeroUsize>,
        sessions: &mut Sessions,
        output: &mut Output,
    ) {
        if std::mem::take(&mut self.changed) {
            self.send_requests(ports, sessions);
            output.updates.extend(self.update(number, share));
            self.epoch += 1;
            self.unsettle(now, sessions);
        }
        self.confirm(sessions);
        if let Some(forwarding) = self.respond(now, sessions).filter(|new| *new != self.forwarding)
        {
            self.forwarding = forwarding.clone();
            output.forwarding.push((number, forwarding));
        }
    }

    fn send_requests(&mut self, ports: &[PortConfig], sessions: &mut Sessions) {
        let address = self.config.address;
        for (&id, peer) in &mut self.peers {
            let delta = peer.request.flush(
                ports[usize::from(peer.port.0)].max_boxes,
                &self.table,
                &self.config,
            );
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

    /// Tells neighbours of those of their marks that now hold here and in every router beyond.
    fn confirm(&mut self, sessions: &mut Sessions) {
        if !self.tree.settled {
            return;
        }
        self.waiting.retain(|&id| {
            let Some(demand) = self.demands.get_mut(&id) else { return false };
            let beyond = || {
                self.peers
                    .values()
                    .filter(|peer| peer.port != demand.port)
                    .map(|peer| peer.progress)
            };
            let holds = |epoch| {
                beyond().chain([self.data_plane]).all(|progress| progress.has_reached(epoch))
            };
            let due = demand.waiting.iter().take_while(|&&(_, epoch)| holds(epoch)).count();
            if let Some((mark, _)) = demand.waiting.drain(..due).next_back() {
                sessions
                    .tell(id, |outbox| outbox.state(&self.config.address, Some(&InForce(mark))));
            }
            !demand.waiting.is_empty()
        });
    }

    pub fn warning(&self, who: &str, what: impl std::fmt::Display) -> Notice {
        Notice::Warning(printable(&format!("channel `{}`, {who}: {what}", self.config.name)))
    }
}
