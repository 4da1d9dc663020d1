//! The checks on what a neighbour asks of a channel.

use std::num::NonZeroUsize;

use interest::{Hyperbox, simplify};

use super::config::{ChannelConfig, Mode};
use super::policy::Policy;
use crate::delta::BoxSet;
use crate::link::Session;
use crate::wire::facts::{Carries, Mark};
use crate::wire::transaction::{SetId, SetKind};
use crate::{Reason, Refusal, Role, limits};

/// Boxes that may be looked at while one subscription's exclusions are cut out.
const CARVING_WORK: usize = 16 * limits::CARVED;

/// All that a request is judged by.
pub struct Case<'a> {
    pub session: &'a Session,
    pub channel: &'a ChannelConfig,
    pub policy: &'a Policy,
    /// The boxes granted in other sessions and channels to the same key's holder.
    pub granted_elsewhere: usize,
    pub mode: Mode,
}

impl Case<'_> {
    fn set(&self, kind: SetKind) -> &BoxSet {
        self.session.inbox.boxes(SetId::new(self.channel.address, kind))
    }

    pub fn request(&self) -> &BoxSet {
        self.set(SetKind::REQUEST)
    }

    pub fn mark(&self) -> u64 {
        self.session.inbox.get(&self.channel.address).map_or(0, |Mark(mark)| mark)
    }

    /// Whether it is a host that has come to receive, and not just to advertise.
    pub fn is_receiving_host(&self) -> bool {
        self.session.hop.role == Role::Host
            && (!self.request().is_empty() || self.set(SetKind::ADVERTISEMENT).is_empty())
    }

    pub fn has_exclusions(&self) -> bool {
        !self.set(SetKind::EXCLUSION).is_empty()
    }

    /// Whether a part of a long request could be judged otherwise than the whole.
    pub fn needs_whole(&self) -> bool {
        self.policy.region.is_some() || self.policy.max_boxes.is_some() || self.has_exclusions()
    }

    /// Whether a request that was granted as it stood still is, now that it has `added`.
    pub fn passes_verbatim(&self, added: &BoxSet) -> bool {
        !self.has_exclusions() && self.check_request(added).is_ok()
    }

    /// The request, with its exclusions cut out.
    pub fn grant(&self) -> Result<BoxSet, Refusal> {
        let request = self.request();
        self.check_request(request)?;
        if self.has_exclusions() && !self.policy.exclude {
            return Err(self.policy.refusal(Reason::Exclusion, "may not use exclusions"));
        }
        let (mut pieces, mut work) = (request.clone(), 0);
        for exclusion in self.set(SetKind::EXCLUSION) {
            work += pieces.len();
            let carved = pieces.iter().flat_map(|piece| piece.without(exclusion));
            let carved: Vec<_> = carved.take(limits::CARVED + 1).collect();
            if work > CARVING_WORK || carved.len() > limits::CARVED {
                let text = format!(
                    "the exclusions cut the filter into too many boxes; the limit is {}",
                    limits::CARVED
                );
                return Err(Refusal { reason: Reason::Boxes, text });
            }
            pieces = carved.into_iter().collect();
        }
        self.check_count(pieces.len()).map(|()| pieces)
    }

    /// Whether the key still has the right to an earlier grant.
    pub fn may_keep(&self, granted: &BoxSet) -> bool {
        self.policy.allowed
            && self.check_region(granted).and(self.check_count(granted.len())).is_ok()
    }

    /// A router's standing interests on the link, as far as its key allows them.
    pub fn standing(&self) -> BoxSet {
        match self.session.hop.role {
            // They would include an end host's own join.
            Role::Router if self.mode != Mode::Host => self.cut_to_fit(SetKind::STANDING),
            _ => BoxSet::default(),
        }
    }

    /// As much of one of a router's sets as its key allows.
    pub fn cut_to_fit(&self, kind: SetKind) -> BoxSet {
        let (asked, everything) = (self.set(kind), [Hyperbox::all()]);
        if asked.is_empty() || !self.policy.allowed {
            return BoxSet::default();
        }
        let left = self.policy.max_boxes.map_or(NonZeroUsize::MAX, |limit| {
            let left = limit.get().saturating_sub(self.granted_elsewhere);
            NonZeroUsize::new(left).unwrap_or(NonZeroUsize::MIN)
        });
        let fitted = match self.check_space(asked) {
            Ok(()) => {
                simplify(&self.channel.space, asked.iter().cloned(), left, &self.channel.cost)
            }
            // Its boxes mean nothing here, so it may want anything.
            Err(_) => everything.to_vec(),
        };
        // Cut last, since a hull may reach outside the region.
        let region =
            self.policy.region.as_ref().map_or(&everything[..], |(region, _)| region.boxes());
        fitted
            .iter()
            .flat_map(|member| region.iter().map(|part| member.intersection(part)))
            .collect()
    }

    /// Checks the request as a whole, but of its boxes only `unchecked`.
    fn check_request(&self, unchecked: &BoxSet) -> Result<(), Refusal> {
        if !self.policy.allowed {
            let what = format!("may not use the channel `{}`", self.channel.name);
            return Err(self.policy.refusal(Reason::Channel, what));
        }
        self.check_space(unchecked)?;
        self.check_region(unchecked)?;
        self.check_count(self.request().len())
    }

    fn check_space(&self, boxes: &BoxSet) -> Result<(), Refusal> {
        let ChannelConfig { name, address, space, .. } = self.channel;
        let theirs = self.session.inbox.get::<Carries>(address);
        // A full bound would give one region two spellings, each containing the other.
        let is_plain = |member: &Hyperbox| !member.bounds().iter().any(|bound| bound.is_full());
        if theirs.as_ref().is_some_and(|theirs| theirs.fingerprint == space.fingerprint())
            && self.channel.can_read(boxes.iter().chain(self.set(SetKind::EXCLUSION)))
            && boxes.iter().all(is_plain)
        {
            return Ok(());
        }
        let theirs = theirs.map_or("none".into(), |theirs| {
            format!("`{:.64}` ({})", theirs.space, theirs.fingerprint)
        });
        let text = format!(
            "the content spaces differ: the router reads `{name}` with `{}` ({}), \
             and the request was made with {theirs}",
            space.name(),
            space.fingerprint(),
        );
        Err(Refusal { reason: Reason::Space, text })
    }

    fn check_region(&self, boxes: &BoxSet) -> Result<(), Refusal> {
        let Some((region, text)) = &self.policy.region else { return Ok(()) };
        let is_inside = |member: &Hyperbox| region.boxes().iter().any(|part| part.contains(member));
        let Some(outside) = boxes.iter().find(|member| !is_inside(member)) else { return Ok(()) };
        let outside = outside.display(&self.channel.space);
        let what = format!("is limited to `{text:.500}`, and `{outside}` reaches outside that");
        Err(self.policy.refusal(Reason::Region, what))
    }

    fn check_count(&self, boxes: usize) -> Result<(), Refusal> {
        let total = boxes + self.granted_elsewhere;
        match self.policy.max_boxes {
            Some(limit) if total > limit.get() => {
                let what = format!("is limited to {limit} boxes, and this would make {total}");
                Err(self.policy.refusal(Reason::Boxes, what))
            }
            _ => Ok(()),
        }
    }
}
