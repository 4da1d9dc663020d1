//! Telling each host which boxes of its advertisement nobody else wants.
//!
//! Only what is unwanted is stated, so silence, delay and every limit all mean "wanted".

use std::collections::BTreeMap;

use interest::{Hyperbox, Scalar, Space, SpaceExt};

use super::Parts;
use crate::Role;
use crate::delta::{BoxSet, Delta};
use crate::session::{PeerId, Sessions};
use crate::wire::transaction::{SetId, SetKind};

/// The most boxes that one review looks at.
const WORK: usize = 65_536;

#[derive(Default)]
pub struct Unwanted {
    /// What each neighbour that may have an advertisement was last told.
    told: BTreeMap<PeerId, BoxSet>,
    /// The dispatcher's version, and whether the tree was settled, when they were.
    seen: (u64, bool),
}

impl Unwanted {
    /// Notes neighbours that have spoken of the channel.
    pub fn watch(&mut self, neighbours: Vec<PeerId>) {
        neighbours.into_iter().for_each(|id| _ = self.told.entry(id).or_default());
    }

    /// Brings the hosts up to date.
    pub fn update(&mut self, parts: Parts, sessions: &mut Sessions) {
        let Parts { config, tree, dispatcher, .. } = parts;
        if std::mem::replace(&mut self.seen, (dispatcher.version(), tree.settled)) == self.seen {
            return;
        }
        let set = |kind| SetId::new(config.address, kind);
        let mut search = None;
        self.told.retain(|&id, old| {
            let host = sessions.get(id).filter(|session| session.hop.role == Role::Host);
            let Some(host) = host else { return false };
            let advertised = host.inbox.boxes(set(SetKind::ADVERTISEMENT));
            let (advertises, mut new) = (!advertised.is_empty(), BoxSet::default());
            if advertises && tree.settled && tree.active.contains(host.port) {
                let search = search.get_or_insert_with(|| OverlapSearch::new(&config.space));
                let unwanted = |offer: &&Hyperbox| search.is_unwanted(parts, sessions, id, offer);
                new.extend(advertised.iter().filter(unwanted).cloned());
            }
            let delta = Delta::between(old, &new);
            if !delta.is_empty() {
                sessions.with_outbox(id, |outbox| outbox.change(set(SetKind::UNWANTED), delta));
            }
            *old = new;
            advertises
        });
    }
}

/// Who may want some of a box.
#[derive(Clone, Copy)]
enum Subscribers {
    Nobody,
    Only(PeerId),
    Others,
}

/// The dimensions that no whole record lacks. Any other test may be passed by default.
pub fn decisive(space: &Space) -> u32 {
    let integers = space.dimensions().iter().rev().fold(0, |bits, dimension| {
        bits << 1 | u32::from(!matches!(dimension.scalar, Scalar::F32 | Scalar::F64))
    });
    space.record_types().iter().fold(integers, |bits, layout| bits & layout.fields)
}

struct OverlapSearch {
    decisive: u32,
    /// Many hosts advertise the same boxes.
    found: BTreeMap<Hyperbox, Subscribers>,
    work: usize,
}

impl OverlapSearch {
    fn new(space: &Space) -> Self {
        Self { decisive: decisive(space), found: BTreeMap::new(), work: 0 }
    }

    fn is_unwanted(
        &mut self,
        channel: Parts,
        sessions: &Sessions,
        host: PeerId,
        offer: &Hyperbox,
    ) -> bool {
        if !self.found.contains_key(offer) {
            let subscribers = self.subscribers(channel, sessions, offer);
            self.found.insert(offer.clone(), subscribers);
        }
        match self.found[offer] {
            Subscribers::Nobody => channel.subscriptions.accepted(host).is_some(),
            Subscribers::Only(id) => id == host,
            Subscribers::Others => false,
        }
    }

    fn subscribers(
        &mut self,
        channel: Parts,
        sessions: &Sessions,
        offer: &Hyperbox,
    ) -> Subscribers {
        let mut standing =
            channel.tree.active.iter().flat_map(|port| channel.interests.boxes(port));
        if standing.any(|wanted| self.may_meet(offer, wanted)) {
            return Subscribers::Others;
        }
        let mut subscribers = Subscribers::Nobody;
        for (id, subscription) in channel.subscriptions.iter() {
            self.work += 1;
            // One that was refused still hears the senders on its own link.
            let session = sessions
                .get(id)
                .filter(|_| subscription.refusal.is_none() && !subscription.is_pending());
            let Some(session) = session.filter(|_| self.work <= WORK) else {
                return Subscribers::Others;
            };
            if subscription.boxes(session).any(|wanted| self.may_meet(offer, wanted)) {
                subscribers = match subscribers {
                    Subscribers::Nobody if self.work <= WORK => Subscribers::Only(id),
                    _ => return Subscribers::Others,
                };
            }
        }
        subscribers
    }

    fn may_meet(&mut self, offer: &Hyperbox, wanted: &Hyperbox) -> bool {
        self.work += 1;
        let is_decisive = |dimension: u8| self.decisive.unbounded_shr(dimension.into()) & 1 != 0;
        let mut tests = wanted.bounds().iter().filter(|bound| is_decisive(bound.dimension));
        self.work > WORK
            || tests.all(|&bound| !bound.intersection(offer.bound(bound.dimension)).is_empty())
    }
}
