//! From what a neighbour asks of a channel to what it is granted.
//!
//! A host's request is granted whole or refused whole, and after a refusal its last granted one
//! stays. A router speaks for others who cannot be asked to try again, so its request is cut to
//! fit instead.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use interest::{Hyperbox, simplify};

use super::config::ChannelConfig;
use super::policy::Policy;
use crate::delta::{BoxSet, Delta};
use crate::link::Session;
use crate::wire::facts::Carries;
use crate::wire::transaction::{SetId, SetKind};
use crate::{Port, Reason, Refusal, Role, limits};

/// Marks remembered for one neighbour. Past that, the newest replaces the one before it.
const MARKS: usize = 64;
/// Boxes that may be looked at while one subscription's exclusions are cut out.
const CARVING_WORK: usize = 16 * limits::CARVED;

/// One neighbour's subscription to one channel.
pub struct Demand {
    pub port: Port,
    pub granted: BoxSet,
    /// Whether `granted` is the request itself, so that changes to it can pass straight through.
    pub verbatim: bool,
    pub refusal: Option<Refusal>,
    /// The neighbour's latest mark.
    pub mark: u64,
    /// Its marks that are not yet in force, each with the epoch in which it came.
    pub waiting: VecDeque<(u64, u64)>,
}

/// All that a request is judged by.
pub struct Case<'a> {
    pub session: &'a Session,
    pub channel: &'a ChannelConfig,
    pub policy: &'a Policy,
    /// The boxes granted in other sessions and channels to the same key's holder.
    pub granted_elsewhere: usize,
}

impl Demand {
    pub fn new(port: Port) -> Self {
        Self {
            port,
            granted: BoxSet::default(),
            verbatim: false,
            refusal: None,
            mark: 0,
            waiting: VecDeque::new(),
        }
    }

    pub fn note_mark(&mut self, mark: u64, epoch: u64) {
        self.mark = mark;
        self.waiting.truncate(MARKS - 1);
        self.waiting.push_back((mark, epoch));
    }

    /// Judges the request after `change`, or with `None` afresh under a new policy. Gives the
    /// change to what is granted.
    pub fn judge(&mut self, case: &Case, change: Option<Delta>) -> Delta {
        let delta = match change {
            Some(change) if self.verbatim && case.passes_verbatim(&change.added) => change,
            change => {
                let (granted, refusal) = match (case.grant(), case.session.hop.role) {
                    (Ok(granted), _) => (Some(granted), None),
                    (Err(refusal), Role::Router) => {
                        (Some(case.cut_to_fit(refusal.reason)), Some(refusal))
                    }
                    (Err(refusal), Role::Host) => {
                        (change.is_none().then(BoxSet::default), Some(refusal))
                    }
                };
                self.verbatim = refusal.is_none() && case.exclusions().is_empty();
                self.refusal = refusal;
                granted.map(|granted| Delta::between(&self.granted, &granted)).unwrap_or_default()
            }
        };
        delta.apply_to(&mut self.granted);
        delta
    }
}

impl Case<'_> {
    fn set(&self, kind: SetKind) -> &BoxSet {
        self.session.inbox.boxes(SetId::new(self.channel.address, kind))
    }

    fn exclusions(&self) -> &BoxSet {
        self.set(SetKind::EXCLUSION)
    }

    /// Whether a part of a long request could be judged otherwise than the whole.
    pub fn needs_whole(&self) -> bool {
        self.policy.region.is_some()
            || self.policy.max_boxes.is_some()
            || !self.exclusions().is_empty()
    }

    fn passes_verbatim(&self, added: &BoxSet) -> bool {
        self.exclusions().is_empty() && self.check(added).is_ok()
    }

    fn grant(&self) -> Result<BoxSet, Refusal> {
        let request = self.set(SetKind::REQUEST);
        self.check(request)?;
        if self.exclusions().is_empty() {
            return Ok(request.clone());
        }
        if !self.policy.exclude {
            return Err(self.policy.refusal(Reason::Exclusion, "may not use exclusions"));
        }
        let (mut pieces, mut work) = (request.clone(), 0);
        for exclusion in self.exclusions() {
            work += pieces.len();
            if work > CARVING_WORK || pieces.len() > limits::CARVED {
                let text = format!(
                    "the exclusions cut the filter into too many boxes; the limit is {}",
                    limits::CARVED
                );
                return Err(Refusal { reason: Reason::Boxes, text });
            }
            pieces = pieces.iter().flat_map(|piece| piece.without(exclusion)).collect();
        }
        self.check_count(pieces.len()).map(|()| pieces)
    }

    /// Checks the request as a whole, but of its boxes only `unchecked`.
    fn check(&self, unchecked: &BoxSet) -> Result<(), Refusal> {
        let ChannelConfig { name, address, space, .. } = self.channel;
        if !self.policy.allowed {
            return Err(self
                .policy
                .refusal(Reason::Channel, format!("may not use the channel `{name}`")));
        }
        let theirs = self.session.inbox.get::<Carries>(address);
        let dimensions = space.dimensions().len();
        let is_alien = |member: &Hyperbox| {
            u32::from(member.dimensions()) >> dimensions != 0
                || member.bounds().iter().any(|bound| bound.is_full())
        };
        let alien_exclusion = self
            .exclusions()
            .iter()
            .any(|member| u32::from(member.dimensions()) >> dimensions != 0);
        if theirs.as_ref().is_none_or(|theirs| theirs.fingerprint != space.fingerprint())
            || alien_exclusion
            || unchecked.iter().any(is_alien)
        {
            let theirs = theirs.map_or("none".into(), |theirs| {
                format!("`{:.64}` ({})", theirs.space, theirs.fingerprint)
            });
            let text = format!(
                "the content spaces differ: the router reads `{name}` with `{}` ({}), and the request was made with {theirs}",
                space.name(),
                space.fingerprint(),
            );
            return Err(Refusal { reason: Reason::Space, text });
        }
        if let Some((_, region)) = &self.policy.region
            && let Some(outside) = unchecked.iter().find(|member| !self.policy.is_inside(member))
        {
            let what = format!(
                "is limited to `{region:.500}`, and `{}` reaches outside that",
                outside.display(space)
            );
            return Err(self.policy.refusal(Reason::Region, what));
        }
        self.check_count(self.set(SetKind::REQUEST).len())
    }

    fn check_count(&self, boxes: usize) -> Result<(), Refusal> {
        let total = boxes + self.granted_elsewhere;
        match self.policy.max_boxes {
            Some(limit) if total > limit.get() => Err(self.policy.refusal(
                Reason::Boxes,
                format!("is limited to {limit} boxes, and this would make {total}"),
            )),
            _ => Ok(()),
        }
    }

    /// As much of a router's refused request as its key allows.
    fn cut_to_fit(&self, reason: Reason) -> BoxSet {
        let (request, everything) =
            (self.set(SetKind::REQUEST), BoxSet::from_iter([Hyperbox::all()]));
        let request = match reason {
            Reason::Channel => return BoxSet::default(),
            // Its boxes mean nothing here, so it may want anything.
            Reason::Space if !request.is_empty() => &everything,
            _ => request,
        };
        let left = self
            .policy
            .max_boxes
            .map_or(usize::MAX, |limit| limit.get().saturating_sub(self.granted_elsewhere));
        let budget = NonZeroUsize::new(left).unwrap_or(NonZeroUsize::MIN);
        let fitted =
            simplify(&self.channel.space, request.iter().cloned(), budget, &self.channel.cost);
        // Cut last, since a hull may reach outside the region.
        let region = self
            .policy
            .region
            .as_ref()
            .map_or(&[Hyperbox::all()][..], |(region, _)| region.boxes())
            .to_vec();
        fitted
            .iter()
            .flat_map(|member| region.iter().map(|part| member.intersection(part)))
            .collect()
    }
}
