//! Agreement on what must be unique. A connection claims it, and all others grant or deny that.
//!
//! Of two that claim the same at once, the lesser member id wins. Across a partition both do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use afsp::MemberId;
use foldhash::HashMap;

use crate::connection::{State, TIME_OUT};
use crate::wire::{Claim, ClaimKind, DirectoryMessage, Point, Presence};
use crate::{Callback, Result, Rti};

/// How often a claim is sent again to those who have not answered. They may have been too new.
const REPEAT: Duration = Duration::from_secs(1);
/// The longest that a call waits for another connection's destroy, which has two rounds.
pub const DESTROY_WAIT: Duration = TIME_OUT.saturating_mul(2);

/// What is done with the outcome.
pub enum Then {
    /// A call waits for it.
    Return,
    ReserveNames,
    Register(Point),
}

struct Round {
    claim: Claim,
    then: Then,
    waiting: BTreeSet<MemberId>,
    is_denied: bool,
    started: Instant,
    repeated: Instant,
}

impl Round {
    fn is_over(&self) -> bool {
        self.is_denied || self.waiting.is_empty()
    }
}

type Subject = (ClaimKind, String, String);

#[derive(Default)]
pub struct Claims {
    rounds: BTreeMap<u64, Round>,
    /// The round that each name is in.
    subjects: HashMap<Subject, u64>,
    /// The rounds that may be over.
    answered: BTreeSet<u64>,
    last: u64,
}

impl Claim {
    pub fn new(kind: ClaimKind, federation: &str, names: impl IntoIterator<Item = String>) -> Self {
        Self { kind, federation: federation.into(), names: names.into_iter().collect() }
    }

    fn subjects(&self) -> impl Iterator<Item = Subject> {
        self.names.iter().map(|name| (self.kind, self.federation.clone(), name.clone()))
    }
}

impl Claims {
    pub fn answer(&mut self, from: MemberId, number: u64, is_granted: bool) {
        if let Some(round) = self.rounds.get_mut(&number)
            && round.waiting.remove(&from)
        {
            round.is_denied |= !is_granted;
            self.answered.insert(number);
        }
    }

    pub fn forget(&mut self, member: MemberId) {
        Vec::from_iter(self.rounds.keys().copied())
            .into_iter()
            .for_each(|it| self.answer(member, it, true));
    }

    /// Drops those that no call waits for.
    pub fn abandon(&mut self) {
        let rounds = self.rounds.iter().filter(|(_, round)| !matches!(round.then, Then::Return));
        Vec::from_iter(rounds.map(|(number, _)| *number))
            .into_iter()
            .for_each(|it| drop(self.take(it)));
    }

    fn take(&mut self, number: u64) -> Option<Round> {
        let round = self.rounds.remove(&number)?;
        for subject in round.claim.subjects() {
            if self.subjects.get(&subject) == Some(&number) {
                self.subjects.remove(&subject);
            }
        }
        Some(round)
    }

    /// Whether another's claim may go before this connection's own, which then fail.
    fn yield_to(&mut self, claim: &Claim, has_priority: bool) -> bool {
        let rivals =
            Vec::from_iter(claim.subjects().filter_map(|it| self.subjects.get(&it).copied()));
        let rounds =
            rivals.iter().map(|number| &self.rounds[number]).filter(|round| !round.is_denied);
        if rounds.clone().any(|round| !has_priority || round.is_over()) {
            return false;
        }
        for number in rivals {
            self.rounds.entry(number).and_modify(|round| round.is_denied = true);
            self.answered.insert(number);
        }
        true
    }
}

impl State {
    /// Thousands of names may be reserved, and nothing in a presence bears on those.
    fn presence_for(&self, claim: &Claim) -> Option<Presence> {
        (claim.kind != ClaimKind::ObjectNames).then(|| self.directory.presence())
    }

    /// Whether this connection has what is claimed.
    fn denies(&self, Claim { kind, federation, names }: &Claim) -> bool {
        let own = self.directory.federate.as_ref().filter(|it| it.federation == *federation);
        match (kind, own.zip(self.federate.as_ref())) {
            (ClaimKind::Create, _) => self.directory.held.contains_key(federation),
            (ClaimKind::Destroy, None) => {
                self.directory.sought.iter().any(|it| it.0 == *federation)
            }
            (ClaimKind::Announce, _) | (_, None) => false,
            (ClaimKind::Destroy | ClaimKind::Destroyed, Some(_)) => true,
            (ClaimKind::FederateName, Some((own, _))) => names.contains(&own.name),
            (ClaimKind::PointLabel, Some((own, _))) => {
                own.points.iter().any(|it| names.contains(&it.label))
            }
            (ClaimKind::ObjectNames, Some((_, own))) => {
                names.iter().any(|name| own.reserved.contains(name))
            }
        }
    }

    /// Starts a round, and gives its number.
    pub fn claim(&mut self, claim: Claim, then: Then) -> u64 {
        let is_asked = |peer: &Presence| match claim.kind {
            ClaimKind::ObjectNames | ClaimKind::PointLabel => {
                peer.federate.as_ref().is_some_and(|it| it.federation == claim.federation)
            }
            _ => true,
        };
        let waiting = BTreeSet::from_iter(
            self.directory.peers.iter().filter(|it| is_asked(it.1)).map(|it| *it.0),
        );
        let (presence, is_own) = (self.presence_for(&claim), self.denies(&claim));
        let (claims, now) = (&mut self.directory.claims, Instant::now());
        let is_denied = is_own || claim.subjects().any(|it| claims.subjects.contains_key(&it));
        claims.last += 1;
        let number = claims.last;
        if !is_denied {
            claims.subjects.extend(claim.subjects().map(|subject| (subject, number)));
            self.network.tell(None, &DirectoryMessage::Claim(number, claim.clone(), presence));
        }
        claims
            .rounds
            .insert(number, Round { claim, then, waiting, is_denied, started: now, repeated: now });
        claims.answered.insert(number);
        self.conclude_claims();
        number
    }

    pub fn answer_claim(&mut self, from: MemberId, number: u64, claim: &Claim) {
        // The claim's presence may complete a point that has the same label.
        if claim.kind == ClaimKind::PointLabel {
            self.directory.synchronize(&mut self.network);
        }
        let has_priority = from < self.network.member.id();
        let is_granted = !self.denies(claim) && self.directory.claims.yield_to(claim, has_priority);
        if is_granted && claim.kind == ClaimKind::Destroyed {
            self.directory.forget_federation(&claim.federation, &mut self.network);
        }
        let answer = DirectoryMessage::Answer(number, is_granted, self.presence_for(claim));
        self.network.tell(Some(from), &answer);
    }

    pub fn repeat_claims(&mut self, now: Instant) {
        let (mut repeats, mut silent) = (Vec::new(), BTreeSet::new());
        for (&number, round) in
            self.directory.claims.rounds.iter_mut().filter(|(_, it)| !it.is_over())
        {
            if now >= round.started + TIME_OUT {
                silent.extend(round.waiting.iter().copied());
            } else if now >= round.repeated + REPEAT {
                round.repeated = now;
                repeats
                    .extend(round.waiting.iter().map(|peer| (*peer, number, round.claim.clone())));
            }
        }
        for (peer, number, claim) in repeats {
            let presence = self.presence_for(&claim);
            self.network.tell(Some(peer), &DirectoryMessage::Claim(number, claim, presence));
        }
        for peer in silent {
            let text = format!(
                "{} does not answer, and is taken to consent",
                self.directory.describe(peer)
            );
            self.network.callbacks.push(Callback::Warning(text));
            self.directory.claims.forget(peer);
        }
    }

    /// Ends the rounds that are over, apart from those that a call waits for.
    pub fn conclude_claims(&mut self) {
        while let Some(number) = self.directory.claims.answered.pop_first() {
            let claims = &mut self.directory.claims;
            let is_due = |round: &Round| round.is_over() && !matches!(round.then, Then::Return);
            if claims.rounds.get(&number).is_some_and(is_due)
                && let Some(Round { claim, then, is_denied, .. }) = claims.take(number)
            {
                match then {
                    Then::Register(point) => self.conclude_registration(point, !is_denied),
                    _ => self.conclude_reservation(claim.names, !is_denied),
                }
            }
        }
    }
}

impl Rti {
    /// Runs a round, and then `conclude` with whether it was granted, before any other's claim is
    /// answered.
    pub(crate) fn claim<T>(
        &self,
        claim: Claim,
        conclude: impl FnOnce(&mut State, bool) -> Result<T>,
    ) -> Result<T> {
        self.await_round(self.with_state(|state| Ok(state.claim(claim, Then::Return)))?, conclude)
    }

    /// The same, for a round that has been started.
    pub(crate) fn await_round<T>(
        &self,
        number: u64,
        conclude: impl FnOnce(&mut State, bool) -> Result<T>,
    ) -> Result<T> {
        let mut conclude = Some(conclude);
        self.until(|state| {
            let directory = &mut state.directory;
            let round @ Round { claim, started, .. } = &directory.claims.rounds[&number];
            // A destroy that is under way would also remove a new federation of the same name.
            let is_early = claim.kind == ClaimKind::Create
                && directory.is_being_destroyed(&claim.federation)
                && started.elapsed() < DESTROY_WAIT;
            let round =
                (round.is_over() && !is_early).then(|| directory.claims.take(number)).flatten();
            round.and_then(|round| Some(conclude.take()?(state, !round.is_denied))).transpose()
        })
    }

    /// Waits until all others have this connection's presence, and all its reliable messages.
    pub(crate) fn announce(&self) -> Result<()> {
        self.claim(Claim::new(ClaimKind::Announce, "", []), |_, _| Ok(()))
    }
}
