//! Telling each host which boxes of its advertisement nobody else wants.
//!
//! Only what is unwanted is stated, so silence, delay and every limit all mean "wanted".

use std::collections::BTreeMap;

use interest::{Hyperbox, Scalar, Space};

use super::Channel;
use crate::delta::{BoxSet, Delta};
use crate::link::{PeerId, Sessions};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Role};

/// The most boxes that one review looks at.
const WORK: usize = 65_536;

#[derive(Default)]
pub struct Unwanted {
    /// What each neighbour that may have an advertisement was last told.
    told: BTreeMap<PeerId, BoxSet>,
    was_settled: bool,
}

impl Unwanted {
    /// Notes that a neighbour has spoken of the channel.
    pub fn hear(&mut self, id: PeerId) {
        self.told.entry(id).or_default();
    }
}

impl Channel {
    /// Brings the hosts up to date. It must run before `changed` is cleared.
    pub(super) fn review_unwanted(&mut self, sessions: &mut Sessions) {
        let was_settled = std::mem::replace(&mut self.unwanted.was_settled, self.tree.settled);
        if !self.changed && was_settled == self.tree.settled {
            return;
        }
        let set = |kind| SetId::new(self.config.address, kind);
        let (mut told, mut survey) = (std::mem::take(&mut self.unwanted.told), None);
        told.retain(|&id, old| {
            let host = sessions.get(id).filter(|session| session.hop.role == Role::Host);
            let Some(host) = host else { return false };
            let advertised = host.inbox.boxes(set(SetKind::ADVERTISEMENT));
            let (advertises, mut new) = (!advertised.is_empty(), BoxSet::default());
            if advertises && self.tree.settled && self.tree.active & host.port.bit() != 0 {
                let survey = survey.get_or_insert_with(|| Survey::new(&self.config.space));
                let unwanted = |offer: &&Hyperbox| survey.is_unwanted(self, sessions, id, offer);
                new.extend(advertised.iter().filter(unwanted).cloned());
            }
            let delta = Delta::between(old, &new);
            if !delta.is_empty() {
                sessions.tell(id, |outbox| outbox.change(set(SetKind::UNWANTED), delta));
            }
            *old = new;
            advertises
        });
        self.unwanted.told = told;
    }
}

/// Who may want some of a box.
#[derive(Clone, Copy)]
enum Takers {
    Nobody,
    Only(PeerId),
    Others,
}

struct Survey {
    /// The dimensions that no whole record lacks. Any other test may be passed by default.
    decisive: u16,
    /// Many hosts advertise the same boxes.
    found: BTreeMap<Hyperbox, Takers>,
    work: usize,
}

impl Survey {
    fn new(space: &Space) -> Self {
        let integers = space.dimensions().iter().rev().fold(0, |bits, dimension| {
            bits << 1 | u16::from(!matches!(dimension.scalar, Scalar::F32 | Scalar::F64))
        });
        let decisive = space.layouts().fold(integers, |bits, layout| bits & layout);
        Self { decisive, found: BTreeMap::new(), work: 0 }
    }

    fn is_unwanted(
        &mut self,
        channel: &Channel,
        sessions: &Sessions,
        host: PeerId,
        offer: &Hyperbox,
    ) -> bool {
        if !self.found.contains_key(offer) {
            let takers = self.takers(channel, sessions, offer);
            self.found.insert(offer.clone(), takers);
        }
        match self.found[offer] {
            Takers::Nobody => channel.trusted(host).is_some(),
            Takers::Only(id) => id == host,
            Takers::Others => false,
        }
    }

    fn takers(&mut self, channel: &Channel, sessions: &Sessions, offer: &Hyperbox) -> Takers {
        let mut standing =
            Port::each(channel.tree.active).flat_map(|port| channel.interests.boxes(port));
        if standing.any(|wanted| self.may_meet(offer, wanted)) {
            return Takers::Others;
        }
        let mut takers = Takers::Nobody;
        for (&id, demand) in &channel.demands {
            self.work += 1;
            // One that was refused still hears the senders on its own link.
            let session =
                sessions.get(id).filter(|_| demand.refusal.is_none() && !demand.is_pending());
            let Some(session) = session.filter(|_| self.work <= WORK) else {
                return Takers::Others;
            };
            if demand.boxes(session).any(|wanted| self.may_meet(offer, wanted)) {
                takers = match takers {
                    Takers::Nobody if self.work <= WORK => Takers::Only(id),
                    _ => return Takers::Others,
                };
            }
        }
        takers
    }

    fn may_meet(&mut self, offer: &Hyperbox, wanted: &Hyperbox) -> bool {
        self.work += 1;
        let is_decisive = |dimension: u8| self.decisive.unbounded_shr(dimension.into()) & 1 != 0;
        let mut tests = wanted.bounds().iter().filter(|bound| is_decisive(bound.dimension));
        self.work > WORK
            || tests.all(|&bound| !bound.intersection(offer.bound(bound.dimension)).is_empty())
    }
}
