//! One sender's objects that have a state: where each is, and whether this member has its latest value.
//!
//! It keeps those outside its regions too, so a region that moves knows at once what to ask for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use interest::Hyperbox;
use rangemap::RangeSet;

use super::requests::{Missing, REQUESTS, Timing};
use super::{Arrivals, Sink};
use crate::member::control::{Need, SETTLE};
use crate::member::entries::Entry;
use crate::member::events::Departure;
use crate::member::header::{Header, Parts, Versions};
use crate::member::message::ObjectId;
use crate::member::output::Output;
use crate::member::position::Position;
use crate::member::scope::Match;
use crate::member::segments::Assembly;

/// An object that was changing is asked for, if neither an update nor its entry comes for so long.
const SILENCE: Duration = SETTLE.saturating_mul(2);
/// How long a removal is remembered, so that a late datagram does not bring its object back.
const LINGER: Duration = Duration::from_secs(5);
/// The objects that one call looks at.
const WORK: usize = 4096;

struct Replica {
    /// Of the latest message that is known of.
    header: Header,
    position: Position,
    /// The sequence of the state that goes with that, if it is known.
    state: Option<u64>,
    /// The sequences of the state and of the last message that were delivered while it was in scope.
    held: [u64; 2],
    /// When it was last heard of, unless it is sure to be listed again when it changes.
    changing: Option<Instant>,
    /// Whether it is in the regions, and not wholly held.
    is_needed: bool,
    due: Option<Instant>,
}

#[derive(Default)]
pub struct Replicas {
    objects: BTreeMap<ObjectId, Replica>,
    timers: BTreeSet<(Instant, ObjectId)>,
    /// By object and sequence.
    assemblies: BTreeMap<(ObjectId, u64), Assembly>,
    assembly_cost: usize,
    /// The numbers of the list that it has seen, and the first that it has not heard of.
    seen: RangeSet<u64>,
    lead: u64,
    /// Where the list ended when it first heard of it. Earlier removals are of no interest.
    joined: Option<u64>,
    missing: Missing,
}

impl Replicas {
    pub fn len(&self) -> usize {
        self.objects.len()
    }

    /// About the memory that it takes, beside the objects.
    pub fn cost(&self) -> usize {
        self.assembly_cost + 64 * (self.seen.len() + self.missing.len())
    }

    pub fn has_any_in_scope(&self, sink: &Sink) -> bool {
        self.objects.keys().any(|&id| sink.scope.holds(id, sink.sender))
    }

    /// Forgets everything.
    pub fn clear(&mut self, why: Departure, sink: &mut Sink) {
        for id in std::mem::take(self).objects.into_keys() {
            if sink.scope.holds(id, sink.sender) {
                sink.scope.retire(sink.now, id, why, sink.queue);
            }
        }
    }

    /// Takes in a message's place among its object's. Gives the object, unless that is outdated.
    fn learn(
        &mut self,
        header: Header,
        position: Position,
        sink: &mut Sink,
    ) -> Option<(ObjectId, &mut Replica)> {
        let id = header.object?;
        if self.objects.len() >= sink.objects && !self.objects.contains_key(&id) {
            return None;
        }
        let (state, held, is_needed, due) = Default::default();
        let new =
            Replica { header, position, state, held, changing: Some(sink.now), is_needed, due };
        let replica = self.objects.entry(id).or_insert(new);
        if header.sequence > replica.header.sequence {
            (replica.header, replica.position, replica.state) = (header, position, None);
            replica.changing = Some(sink.now);
        }
        (header.sequence == replica.header.sequence).then_some((id, replica))
    }

    /// Takes in a message, or a segment, that [is valid](Assembly::is_valid).
    pub fn receive(
        &mut self,
        parts: &Parts,
        versions: Versions,
        arrivals: &mut Arrivals,
        sink: &mut Sink,
    ) {
        let (latest, sequence) =
            (Header { sequence: versions.latest, ..parts.header }, parts.header.sequence);
        let Some(id) = latest.object else { return };
        if let Some((_, replica)) = self.learn(latest, parts.position, sink) {
            replica.state = Some(versions.state);
        }
        let Some(replica) = self.objects.get_mut(&id) else {
            if parts.segment.is_none() {
                sink.deliver(parts, parts.payload.into());
            }
            return;
        };
        let (was_needed, inside) = (replica.is_needed, replica.locate(id, sink));
        let is_state = replica.state == Some(sequence);
        let is_current = is_state || sequence == replica.header.sequence;
        if let Some(point) =
            inside.filter(|_| is_current && sequence > replica.held[usize::from(!is_state)])
        {
            let requester = parts.segment.and_then(|it| it.requester);
            requester
                .filter(|_| was_needed)
                .inspect(|id| arrivals.timing.note_repair(*id == arrivals.own.0));
            let has_room = !sink.queue.is_full() && sink.has_room(false);
            sink.counters.overrun += u64::from(!has_room);
            let mut assembly = self.assemblies.remove(&(id, sequence)).unwrap_or_default();
            self.assembly_cost -= assembly.cost();
            if let Some(whole) = has_room.then(|| assembly.insert(parts)).flatten() {
                sink.scope.track(sink.now, replica.header, Match::Inside(point), sink.queue);
                replica.held = [
                    if is_state { sequence } else { replica.held[0] },
                    sequence.max(replica.held[1]),
                ];
                sink.push(
                    &Parts { position: replica.position, ..whole.parts },
                    whole.payload,
                    false,
                );
            } else if assembly.cost() > 0 {
                self.assembly_cost += assembly.cost();
                self.assemblies.insert((id, sequence), assembly);
            }
        }
        // The rest of it may be on its way.
        self.review(id, |timing, now| timing.first_request(now) + SETTLE / 30, arrivals, sink);
    }

    /// Takes in all the entries of some numbers of the list. Gives when any was missed.
    pub fn describe(
        &mut self,
        numbers: Range<u64>,
        entries: &[Entry],
        arrivals: &mut Arrivals,
        sink: &mut Sink,
    ) -> Option<Instant> {
        if numbers.is_empty() || !sink.has_room(false) {
            return None;
        }
        let is_news = self.joined.is_some_and(|joined| numbers.start >= joined);
        for entry in entries {
            let Some((id, replica)) = self.learn(entry.header, entry.position, sink) else {
                continue;
            };
            replica.changing = replica.changing.filter(|_| entry.is_changing);
            let first =
                |timing: &mut Timing, now| if is_news { timing.first_request(now) } else { now };
            if self.review(id, first, arrivals, sink) && is_news {
                arrivals.note_lost(1, sink);
            }
        }
        self.seen.insert(numbers.clone());
        self.missing.remove(numbers)
    }

    /// Takes in the part of the list that still has its removals.
    pub fn advance_lead(&mut self, listed: &Range<u64>, timing: &mut Timing, sink: &mut Sink) {
        let forgotten = self.joined.map_or(0..0, |joined| joined.min(listed.start)..listed.start);
        if self.seen.gaps(&forgotten).next().is_some() {
            self.clear(Departure::TimedOut, sink);
        }
        let due = if self.joined.is_none() { Some(sink.now) } else { None };
        self.joined.get_or_insert(listed.end);
        for gap in self.seen.gaps(&(self.lead.min(listed.end)..listed.end)) {
            self.missing.insert(
                gap,
                sink.now,
                due.unwrap_or_else(|| timing.first_request(sink.now)),
            );
        }
        self.lead = self.lead.max(listed.end);
    }

    /// Looks again at the objects in boxes that have been subscribed to.
    pub fn widen(&mut self, gained: &[Hyperbox], arrivals: &mut Arrivals, sink: &mut Sink) {
        let is_gained = |it: &Replica| gained.iter().any(|new| it.position.is_in(&it.header, new));
        for id in
            Vec::from_iter(self.objects.iter().filter(|(_, it)| is_gained(it)).map(|(id, _)| *id))
        {
            self.review(id, |_, now| now, arrivals, sink);
        }
    }

    /// Brings the scope and an object's timer up to date. Gives whether it has come to be needed.
    fn review(
        &mut self,
        id: ObjectId,
        first_request: impl FnOnce(&mut Timing, Instant) -> Instant,
        arrivals: &mut Arrivals,
        sink: &mut Sink,
    ) -> bool {
        let Some(replica) = self.objects.get_mut(&id) else { return false };
        let (is_inside, latest) = (replica.locate(id, sink).is_some(), replica.header.sequence);
        let is_held = replica.held[1] == latest && replica.state == Some(replica.held[0]);
        let was_needed = std::mem::replace(&mut replica.is_needed, is_inside && !is_held);
        let is_news = replica.is_needed && !was_needed;
        let due = match replica.changing {
            _ if replica.header.is_removal() => Some(sink.now + LINGER),
            _ if is_news => Some(first_request(&mut arrivals.timing, sink.now)),
            _ if replica.is_needed => replica.due,
            // It is put off when it is due, since most are before that.
            Some(_) if is_inside && !was_needed && replica.due.is_some() => replica.due,
            heard => heard.filter(|_| is_inside).map(|heard| heard + SILENCE),
        };
        let state = replica.state.filter(|_| replica.is_needed);
        let is_spare = |key: &(_, u64), _: &mut _| {
            state.is_none() || ![state, Some(latest)].contains(&Some(key.1))
        };
        for (_, assembly) in self.assemblies.extract_if((id, 0)..=(id, u64::MAX), is_spare) {
            self.assembly_cost -= assembly.cost();
        }
        if due != replica.due {
            std::mem::replace(&mut replica.due, due)
                .inspect(|old| _ = self.timers.remove(&(*old, id)));
            self.timers.extend(due.map(|due| (due, id)));
        }
        is_news
    }

    /// Adds the requests that are due.
    pub fn request(
        &mut self,
        requests: &mut Vec<(Need, u64, u64)>,
        timing: &mut Timing,
        sink: &mut Sink,
        out: &mut Output,
    ) {
        self.missing.take_due((Need::Listing, u64::MAX), requests, timing, out);
        let mut again = None;
        for work in 1.. {
            let Some(&(_, id)) = self.timers.first().filter(|(due, _)| out.is_due(*due)) else {
                return;
            };
            if work > WORK || requests.len() >= REQUESTS {
                return out.wake = Some(out.now);
            }
            self.timers.pop_first();
            let Some(replica) = self.objects.get_mut(&id).filter(|it| !it.header.is_removal())
            else {
                self.objects.remove(&id);
                continue;
            };
            let is_inside = replica.locate(id, sink).is_some();
            replica.is_needed &= is_inside;
            let silent = replica.changing.filter(|_| is_inside).map(|heard| heard + SILENCE);
            replica.due = silent;
            if replica.is_needed || silent.is_some_and(|silent| silent <= out.now) {
                replica.due = Some(*again.get_or_insert_with(|| timing.next_request(out.now)));
                match requests.last_mut() {
                    Some((Need::Objects, first, count)) if *first + *count == id.0 - 1 => {
                        *count += 1
                    }
                    _ => requests.push((Need::Objects, id.0 - 1, 1)),
                }
            }
            self.timers.extend(replica.due.map(|due| (due, id)));
        }
    }
}

impl Replica {
    /// Its point, if that is in the regions. If it is in scope, that is brought up to date.
    fn locate(&mut self, id: ObjectId, sink: &mut Sink) -> Option<Hyperbox> {
        let point = (!self.header.is_removal()).then(|| self.position.point(&self.header));
        let point = point.filter(|point| sink.regions.wants(point));
        if sink.scope.is_behind(id, &self.header) {
            let matched = point.clone().map_or(Match::Leaving, Match::Inside);
            sink.scope.track(sink.now, self.header, matched, sink.queue);
        }
        if !sink.scope.holds(id, sink.sender) {
            self.held = [0; 2];
        }
        point
    }
}
