//! Admission control: the checks on what a neighbour asks of a channel.
//!
//! A host's request is granted whole or refused whole, and after a refusal its last granted one
//! stays. A router speaks for others who cannot be asked to try again, so its request is cut to
//! fit instead.

use std::num::NonZeroUsize;
use std::sync::Arc;

use interest::{Hyperbox, simplify};

use super::config::ChannelConfig;
use super::policy::Policy;
use crate::delta::{BoxSet, Delta};
use crate::wire::facts::Carries;
use crate::{Reason, Refusal, Role, limits};

/// Boxes that may be looked at while one subscription's exclusions are cut out.
const EXCLUSION_WORK: usize = 16 * limits::AFTER_EXCLUSION;

/// What a neighbour's boxes are checked against.
#[derive(Clone)]
pub struct Constraints {
    pub channel: Arc<ChannelConfig>,
    pub policy: Arc<Policy>,
    pub role: Role,
    /// The neighbour's space, as it has stated that.
    pub carries: Carries,
    /// The boxes granted in other sessions and channels to the same key's holder.
    pub granted_elsewhere: usize,
}

/// The admission of a whole set, which may take long and so is done in a job.
pub struct Admission {
    pub constraints: Constraints,
    pub stated: Vec<Hyperbox>,
    pub exclusions: BoxSet,
    /// How `stated` has changed since it was last admitted.
    pub unchecked: Delta,
}

/// What an [`Admission`] comes to.
pub struct Verdict {
    pub refusal: Option<Refusal>,
    /// What is granted, unless that is just what was stated.
    pub altered: Option<Arc<BoxSet>>,
    pub len: usize,
}

impl Admission {
    /// Gives the change to the grant too. `altered` is that of the last verdict.
    pub fn decide(self, altered: Option<Arc<BoxSet>>) -> (Verdict, Delta) {
        let Self { constraints, stated, exclusions, unchecked } = self;
        let stated = BoxSet::from_iter(stated);
        let old = altered.unwrap_or_else(|| Arc::new(unchecked.undo(stated.clone())));
        let (refusal, new) = match constraints.grant(&stated, &exclusions) {
            Ok(granted) => (None, Arc::new(granted)),
            Err(refusal) if constraints.role == Role::Router => {
                (Some(refusal), Arc::new(constraints.cut_to_fit(&stated)))
            }
            Err(refusal) if constraints.may_keep(old.len(), &*old) => (Some(refusal), old.clone()),
            Err(refusal) => (Some(refusal), Arc::default()),
        };
        let (delta, len) = (Delta::between(&old, &new), new.len());
        let altered = (refusal.is_some() || !exclusions.is_empty()).then_some(new);
        (Verdict { refusal, altered, len }, delta)
    }
}

impl Constraints {
    /// Checks a set of `len` boxes, all but `new` of which suit the space, and all but `unplaced`
    /// of which are within the key's region.
    pub fn check(&self, len: usize, new: &BoxSet, unplaced: &BoxSet) -> Result<(), Refusal> {
        if !self.policy.allowed {
            let what = format!("may not use the channel `{}`", self.channel.name);
            return Err(self.policy.refusal(Reason::Channel, what));
        }
        self.check_space(new)?;
        self.check_region(unplaced)?;
        self.check_count(len)
    }

    /// Whether the key still has the right to an earlier grant of `len` boxes, all but `unplaced`
    /// of which are within its region.
    pub fn may_keep<'a>(
        &self,
        len: usize,
        unplaced: impl IntoIterator<Item = &'a Hyperbox>,
    ) -> bool {
        self.policy.allowed && self.check_count(len).and(self.check_region(unplaced)).is_ok()
    }

    /// The request, with its exclusions cut out.
    fn grant(&self, request: &BoxSet, exclusions: &BoxSet) -> Result<BoxSet, Refusal> {
        if self.policy.allowed && !self.channel.can_read(exclusions) {
            return Err(self.space_refusal());
        }
        self.check(request.len(), request, request)?;
        if !exclusions.is_empty() && !self.policy.exclude {
            return Err(self.policy.refusal(Reason::Exclusion, "may not use exclusions"));
        }
        let (mut pieces, mut work) = (request.clone(), 0);
        for exclusion in exclusions {
            work += pieces.len();
            let carved = pieces.iter().flat_map(|piece| piece.without(exclusion));
            let carved: Vec<_> = carved.take(limits::AFTER_EXCLUSION + 1).collect();
            if work > EXCLUSION_WORK || carved.len() > limits::AFTER_EXCLUSION {
                let text = format!(
                    "the exclusions cut the filter into too many boxes; the limit is {}",
                    limits::AFTER_EXCLUSION
                );
                return Err(Refusal { reason: Reason::Boxes, text });
            }
            pieces = carved.into_iter().collect();
        }
        self.check_count(pieces.len()).map(|()| pieces)
    }

    /// As much of one of a router's sets as its key allows.
    pub fn cut_to_fit(&self, asked: &BoxSet) -> BoxSet {
        let everything = [Hyperbox::all()];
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

    fn check_space(&self, boxes: &BoxSet) -> Result<(), Refusal> {
        // A full bound would give one region two spellings, each containing the other.
        let suits = |member: &Hyperbox| {
            self.channel.can_read([member]) && !member.bounds().iter().any(|bound| bound.is_full())
        };
        let is_same = self.carries.fingerprint == self.channel.space.fingerprint();
        if is_same && boxes.iter().all(suits) { Ok(()) } else { Err(self.space_refusal()) }
    }

    fn space_refusal(&self) -> Refusal {
        let ChannelConfig { name, space, .. } = &*self.channel;
        let text = format!(
            "the content spaces differ: the router reads `{name}` with `{}` ({}), \
             and the request was made with `{:.64}` ({})",
            space.name(),
            space.fingerprint(),
            self.carries.space,
            self.carries.fingerprint,
        );
        Refusal { reason: Reason::Space, text }
    }

    fn check_region<'a>(
        &self,
        boxes: impl IntoIterator<Item = &'a Hyperbox>,
    ) -> Result<(), Refusal> {
        let Some((region, text)) = &self.policy.region else { return Ok(()) };
        let is_inside = |member: &Hyperbox| region.boxes().iter().any(|part| part.contains(member));
        let Some(outside) = boxes.into_iter().find(|it| !is_inside(it)) else { return Ok(()) };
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
