//! Granting neighbours' requests, and telling them once those are in force.

use super::Channel;
use crate::delta::{BoxSet, Delta};
use crate::link::{Changes, PeerId, Session, Sessions};
use crate::router::case::Case;
use crate::router::demand::{Change, Demand};
use crate::wire::facts::{Carries, InForce, Refused};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Reason, Refusal, Role};

impl Channel {
    /// The boxes granted to each neighbour.
    pub fn grants(&self) -> impl Iterator<Item = (PeerId, usize)> {
        self.demands.iter().map(|(&id, demand)| (id, demand.len()))
    }

    /// The boxes granted to one.
    pub fn granted(&self, id: PeerId) -> usize {
        self.demands.get(&id).map_or(0, Demand::len)
    }

    pub fn subscribers(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter(|(_, demand)| demand.subscribes).map(|(&id, _)| id)
    }

    /// The neighbours that get all that they ask for.
    pub fn unrefused(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter(|(_, demand)| demand.refusal.is_none()).map(|(&id, _)| id)
    }

    pub fn is_subscriber(&self, id: PeerId) -> bool {
        self.demands.get(&id).is_some_and(|demand| demand.subscribes)
    }

    fn request_id(&self) -> SetId {
        SetId::new(self.config.address, SetKind::REQUEST)
    }

    /// What a neighbour asks for, granted or not.
    pub(super) fn request<'a>(&self, session: &'a Session) -> &'a BoxSet {
        session.inbox.boxes(self.request_id())
    }

    /// The neighbours that were refused for asking too much.
    pub fn over_quota(&self) -> impl Iterator<Item = PeerId> {
        self.demands.iter().filter_map(|(&id, demand)| {
            (demand.refusal.as_ref()?.reason == Reason::Boxes).then_some(id)
        })
    }

    /// Takes in a change to what a neighbour asks or may ask. Gives a refusal if that is news.
    pub fn judge(
        &mut self,
        sessions: &mut Sessions,
        id: PeerId,
        change: Change,
        granted_elsewhere: usize,
    ) -> Option<Refusal> {
        let (session, address) = (sessions.get(id)?, self.config.address);
        if session.inbox.get::<Carries>(&address).is_none() {
            self.withdraw(session, &change.request);
            sessions.tell(id, |outbox| {
                outbox.state::<Refused>(&address, None);
                outbox.state::<InForce>(&address, None);
            });
            return None;
        }
        let policy = self.policies.get(&session.key)?;
        let case =
            Case { session, channel: &self.config, policy, granted_elsewhere, mode: self.mode };
        let demand = self.demands.entry(id).or_insert_with(|| Demand::new(session.port));
        if demand.defers(&case, &change) {
            return None;
        }

        let (port, mark) = (demand.port, case.mark());
        let before = demand.refusal.as_ref().map(|refusal| refusal.reason);
        let deltas = demand.judge(&case, change);
        let refusal = demand.refusal.clone();
        demand.subscribes =
            demand.granted_len() > 0 || refusal.is_none() && case.is_receiving_host();
        // What is left of a router's refused request does come into force. A host's does not.
        let is_void = refusal.is_some() && session.hop.role == Role::Host;
        let is_new = std::mem::replace(&mut demand.mark, mark) != mark || before.is_some();
        if is_void {
            demand.waiting.clear();
        } else if is_new {
            demand.await_epoch(self.epoch);
            self.waiting.insert(id);
        }
        self.changed = true;
        self.unwanted.hear(id);
        let [request, standing] = &deltas;
        self.apply(
            port,
            request.added.iter().chain(&standing.added),
            request.removed.iter().chain(&standing.removed),
        );
        sessions.tell(id, |outbox| {
            let refused = refusal.clone().map(|refusal| Refused { mark, refusal });
            outbox.state(&address, refused.as_ref());
            if is_void {
                outbox.state::<InForce>(&address, None);
            }
        });
        refusal.filter(|refusal| before != Some(refusal.reason))
    }

    /// Forgets a neighbour whose session has ended, and whose last changes were never judged.
    pub fn part(&mut self, session: &Session, unheard: &Changes) {
        self.withdraw(session, unheard.sets.get(&self.request_id()).unwrap_or(&Delta::default()));
        self.changed |= self.peers.remove(&session.id).is_some();
    }

    fn withdraw(&mut self, session: &Session, unjudged: &Delta) {
        self.waiting.remove(&session.id);
        if let Some(demand) = self.demands.remove(&session.id) {
            self.changed = true;
            self.apply(demand.port, [], &demand.into_boxes(self.request(session), unjudged));
        }
    }

    /// Starts over with the marks on a port that has joined or left the tree.
    pub(super) fn reconfirm(&mut self, port: Port, sessions: &mut Sessions) {
        for (&id, demand) in self.demands.iter_mut().filter(|(_, demand)| demand.port == port) {
            sessions.tell(id, |outbox| outbox.state::<InForce>(&self.config.address, None));
            let is_router =
                sessions.get(id).is_some_and(|session| session.hop.role == Role::Router);
            demand.waiting.clear();
            if is_router || demand.refusal.is_none() {
                demand.await_epoch(self.epoch);
                self.waiting.insert(id);
            }
        }
    }

    /// Tells neighbours of those of their marks that now hold here and in every router beyond.
    pub(super) fn confirm(&mut self, sessions: &mut Sessions) {
        if !self.tree.settled {
            return;
        }
        self.waiting.retain(|&id| {
            let demand = self.demands.get_mut(&id);
            let Some(demand) = demand.filter(|demand| self.tree.active & demand.port.bit() != 0)
            else {
                return false;
            };
            let holds = |epoch: u64| {
                let beyond = self.peers.values().filter(|peer| peer.port != demand.port);
                let mut parties = beyond.map(|peer| peer.progress).chain([self.data_plane]);
                parties.all(|progress| progress.has_reached(epoch.max(self.tree.since)))
            };
            let due = demand.waiting.iter().take_while(|&&(_, epoch)| holds(epoch)).count();
            if let Some((mark, _)) = demand.waiting.drain(..due).next_back() {
                sessions
                    .tell(id, |outbox| outbox.state(&self.config.address, Some(&InForce(mark))));
            }
            !demand.waiting.is_empty()
        });
    }
}
