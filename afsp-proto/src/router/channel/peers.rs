//! The routers next to this one on a channel's tree, and what each has been asked for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use interest::Hyperbox;

use crate::delta::Delta;
use crate::session::{Outbox, PeerId, Session, Sessions};
use crate::wire::facts::{Cover, Generation, InForce};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, limits};

pub struct Peers {
    channel: SocketAddr,
    all: BTreeMap<PeerId, Peer>,
}

impl Peers {
    pub fn new(channel: SocketAddr) -> Self {
        Self { channel, all: BTreeMap::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        self.all.iter().map(|(&id, peer)| (id, peer))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (PeerId, &mut Peer)> {
        self.all.iter_mut().map(|(&id, peer)| (id, peer))
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.all.get_mut(&id)
    }

    pub fn contains(&self, id: PeerId) -> bool {
        self.all.contains_key(&id)
    }

    pub fn on(&self, port: Port) -> impl Iterator<Item = (PeerId, &Peer)> {
        self.iter().filter(move |(_, peer)| peer.port == port)
    }

    /// Makes a peer of a neighbour on a tree that all have agreed to. `schedule` calls for the job
    /// that begins its request. Says whether what lies beyond it may have changed.
    pub fn adopt(
        &mut self,
        id: PeerId,
        port: Port,
        is_new_view: bool,
        schedule: impl FnOnce() -> u64,
    ) -> bool {
        let peer = self.all.entry(id).or_insert_with(|| Peer::new(port, schedule()));
        // Its last confirmation was for another tree.
        peer.needs_generation |= is_new_view;
        is_new_view || peer.progress.given == 0
    }

    /// Withdraws the requests to those that do not stay, and gives them.
    pub fn retain(
        &mut self,
        stays: impl Fn(&PeerId) -> bool,
        sessions: &mut Sessions,
    ) -> Vec<PeerId> {
        let former = Vec::from_iter(self.all.extract_if(.., |id, _| !stays(id)).map(|(id, _)| id));
        for &id in &former {
            sessions.with_outbox(id, |outbox| {
                outbox.state::<Generation>(&self.channel, None);
                outbox.state::<Cover>(&self.channel, None);
                outbox.clear(SetId::new(self.channel, SetKind::REQUEST));
            });
        }
        former
    }

    /// Forgets a neighbour whose session has ended, and says whether it was a peer.
    pub fn remove(&mut self, id: PeerId) -> bool {
        self.all.remove(&id).is_some()
    }

    /// Takes in a peer's InForce.
    pub fn process_confirmation(&mut self, session: &Session) {
        if let Some(peer) = self.all.get_mut(&session.id) {
            peer.progress.done = session.inbox.get(&self.channel).map_or(0, |InForce(it)| it);
        }
    }

    /// Begins anew the request to a peer that has restarted.
    pub fn restate(&mut self, id: PeerId, outbox: &mut Outbox, schedule: impl FnOnce() -> u64) {
        if let Some(peer) = self.all.get_mut(&id) {
            // The generation must not go before the boxes.
            outbox.state::<Generation>(&self.channel, None);
            (peer.serial, peer.has_request, peer.needs_generation) = (schedule(), false, true);
        }
    }

    /// Whether a neighbour's outbox has had all of its request.
    pub fn has_restated(&self, id: PeerId) -> bool {
        self.all.get(&id).is_none_or(|peer| peer.has_request)
    }
}

/// How far a peer or the data plane has got with the changes that it was given.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub given: u64,
    pub done: u64,
}

impl Progress {
    pub fn has_reached(self, epoch: u64) -> bool {
        self.done >= self.given.min(epoch)
    }
}

pub struct Peer {
    pub port: Port,
    pub progress: Progress,
    /// Whether it needs a new generation even if its request stays the same.
    pub needs_generation: bool,
    /// The number of the job that begins its request from nothing.
    pub serial: u64,
    /// Whether all of the request has been in its outbox since.
    pub has_request: bool,
    /// When its first request will be late.
    due: Option<Instant>,
    /// With the generation whose confirmation ends it, once that is known.
    cover: Option<(Hyperbox, Option<u64>)>,
}

impl Peer {
    fn new(port: Port, serial: u64) -> Self {
        let progress = Progress::default();
        Self {
            port,
            progress,
            needs_generation: true,
            serial,
            has_request: false,
            due: None,
            cover: None,
        }
    }

    /// Whether [`Self::send`] would state anything.
    pub fn has_change(&self, delta: &Delta, is_whole: bool) -> bool {
        !delta.is_empty() || self.needs_generation && is_whole
    }

    /// States a change to its request and, once that `is_whole`, the generation `epoch`.
    pub fn send(
        &mut self,
        channel: SocketAddr,
        delta: Delta,
        is_whole: bool,
        epoch: u64,
        outbox: &mut Outbox,
    ) {
        outbox.change(SetId::new(channel, SetKind::REQUEST), delta);
        self.needs_generation = !is_whole;
        if is_whole {
            (self.progress.given, self.has_request) = (epoch, true);
            outbox.state(&channel, Some(&Generation(epoch)));
        }
    }

    /// When its first request will be late, unless it has had that.
    pub fn due(&mut self, now: Instant) -> Option<Instant> {
        (self.progress.given == 0).then(|| *self.due.get_or_insert(now + limits::COVER_DELAY))
    }

    /// Covers `late` too, and gives the fact if that changes. Boxes may take long to cross the
    /// link, so a cover stays until the peer has confirmed what it stood for.
    pub fn cover(&mut self, late: Option<Hyperbox>) -> Option<Option<Cover>> {
        let old = self.cover.as_ref().map(|(hull, _)| hull.clone());
        match (late, &mut self.cover) {
            (Some(late), _) => {
                self.cover = Some((old.as_ref().map_or(late.clone(), |it| it.hull(&late)), None));
            }
            (None, Some((_, until))) => {
                if self.progress.done >= *until.get_or_insert(self.progress.given) {
                    self.cover = None;
                }
            }
            (None, None) => {}
        }
        let new = self.cover.as_ref().map(|(hull, _)| hull);
        (new != old.as_ref()).then(|| new.cloned().map(Cover))
    }
}
