//! The objects that have a state: their latest values, and the list by which receivers check theirs.
//!
//! A change is sent at once, and listed [`SETTLE`] later. An object that goes on changing is listed
//! again only when it stops, since each of its updates makes up for the one before.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use interest::{BoxMap, Hyperbox};

use super::budget::Budget;
use super::receivers::Repair;
use crate::member::control::SETTLE;
use crate::member::entries::{Encoder, Entry};
use crate::member::events::Event;
use crate::member::header::{Header, Parts, Tracking, Versions};
use crate::member::message::{MemberId, ObjectId};
use crate::member::output::{Output, Pacer};
use crate::member::position::Position;
use crate::member::segments::Stored;

/// How long removals stay in the list, and how many.
const REMOVALS: (Duration, usize) = (Duration::from_secs(30), 1 << 20);
/// The cost that is sent each second of objects that have come to be wanted.
const RELEASE_RATE: f64 = 64e6;
/// The objects that one call looks at.
const WORK: usize = 4096;

pub struct Object {
    state: Stored,
    /// The latest best-effort update, if that is newer.
    update: Option<Stored>,
    /// Where it was when it was last sent, and the sequence of the state that was.
    sent: Option<(Position, u64)>,
    is_withheld: bool,
    is_wanted: bool,
    /// Its place in the list, and the sequence that it had when it was put there.
    listed: Option<(u64, u64)>,
    changed: Instant,
    /// When it is next looked at, and whether it has been listed as changing.
    timer: Option<(Instant, bool)>,
    pub repair: Option<Repair>,
}

impl Object {
    fn latest(&self) -> &Parts<'static> {
        &self.update.as_ref().unwrap_or(&self.state).parts
    }

    fn cost(&self) -> usize {
        self.state.cost() + self.update.as_ref().map_or(0, Stored::cost)
    }

    /// Its datagrams, each at its latest position. The state is left out if it is `known`.
    fn datagrams(
        &mut self,
        former: Option<Position>,
        known: Option<u64>,
        write: impl Fn(&Stored) -> Vec<Vec<u8>>,
    ) -> Vec<Vec<u8>> {
        let Parts { header, position, .. } = *self.latest();
        let versions =
            Versions { state: self.state.parts.header.sequence, latest: header.sequence };
        let state = Some(&mut self.state).filter(|_| known != Some(versions.state));
        let write = |message: &mut Stored| {
            let tracking = Some(Tracking::Versions(versions));
            message.parts = Parts { position, former, tracking, ..message.parts };
            write(message)
        };
        state.into_iter().chain(&mut self.update).flat_map(write).collect()
    }
}

fn segments(message: &Stored, requester: Option<MemberId>) -> Vec<Vec<u8>> {
    (0..message.segments()).map(|index| message.segment(index, requester)).collect()
}

#[derive(Default)]
pub struct States {
    objects: BTreeMap<ObjectId, Object>,
    /// The memory of their values.
    pub cost: usize,
    /// How many of them are wanted.
    wanted: usize,
    /// The objects by number, each at its latest entry.
    list: BTreeMap<u64, ObjectId>,
    /// The entries of the removed ones, and when those were made.
    removals: VecDeque<(Entry, Instant)>,
    /// The numbers whose removals are all there.
    pub listed: Range<u64>,
    timers: BTreeSet<(Instant, ObjectId)>,
    /// What others may want, if the routers know.
    demand: Option<BoxMap<()>>,
    /// The next object to hold against that, and whether those before it must be too.
    review: Option<(ObjectId, bool)>,
    pacer: Pacer,
    /// Those that stand otherwise than the application was last told.
    turned: BTreeSet<ObjectId>,
}

impl States {
    /// Whether anybody may want any of them.
    pub fn are_wanted(&self) -> bool {
        self.wanted > 0
    }

    pub fn is_wanted_at(&self, header: &Header, position: &Position) -> bool {
        self.demand.as_ref().is_none_or(|demand| demand.covers(&position.point(header)))
    }

    pub fn set_demand(&mut self, boxes: Option<&[Hyperbox]>) {
        self.demand = boxes.map(|boxes| {
            let mut demand = BoxMap::default();
            BTreeSet::from_iter(boxes).into_iter().for_each(|it| demand.insert(it.clone(), ()));
            demand
        });
        self.review = Some(self.review.map_or((ObjectId(0), false), |(next, _)| (next, true)));
    }

    /// Takes in an object's state, or a best-effort update of one that has a state.
    pub fn update(
        &mut self,
        message: Stored,
        is_state: bool,
        budget: &mut Budget,
        out: &mut Output,
    ) {
        let Some(id) = message.parts.header.object else { return };
        budget.earn(message.payload.len());
        self.cost += message.cost();
        let replaced = match self.objects.get_mut(&id) {
            Some(it) if is_state => {
                [Some(std::mem::replace(&mut it.state, message)), it.update.take()]
            }
            Some(it) => [None, it.update.replace(message)],
            None => {
                let (update, listed, timer, repair) = Default::default();
                // It may have had best-effort updates before.
                let sent = message.parts.former.map(|place| (place, 0));
                let (state, changed, is_withheld, is_wanted) = (message, out.now, true, true);
                let new = Object {
                    state,
                    update,
                    sent,
                    is_withheld,
                    is_wanted,
                    listed,
                    changed,
                    timer,
                    repair,
                };
                self.objects.insert(id, new);
                self.wanted += 1;
                [None, None]
            }
        };
        self.cost -= replaced.iter().flatten().map(Stored::cost).sum::<usize>();
        self.objects.entry(id).and_modify(|it| (it.is_withheld, it.repair) = (true, None));
        let datagrams = self.release(id, budget.longest, out.now);
        out.outlet.counters.withheld += u64::from(datagrams.is_empty());
        datagrams.into_iter().for_each(|datagram| out.send(datagram));
    }

    /// What was kept back of an object, if anybody wants it where it is or where it was last sent.
    fn release(&mut self, id: ObjectId, longest: usize, now: Instant) -> Vec<Vec<u8>> {
        let Some(object) = self.objects.get(&id) else { return Vec::new() };
        let Parts { header, position, .. } = *object.latest();
        let is_wanted = self.is_wanted_at(&header, &position);
        let former = object.sent.map(|(place, _)| place).filter(|place| *place != position);
        let is_due = object.is_withheld
            && (is_wanted || former.is_some_and(|place| self.is_wanted_at(&header, &place)));

        let Some(object) = self.objects.get_mut(&id) else { return Vec::new() };
        if std::mem::replace(&mut object.is_wanted, is_wanted) != is_wanted {
            self.wanted = if is_wanted { self.wanted + 1 } else { self.wanted - 1 };
            if !self.turned.remove(&id) {
                self.turned.insert(id);
            }
        }
        if !is_due {
            return Vec::new();
        }
        let write = |it: &Stored| {
            it.whole(&[], longest).map_or_else(|| segments(it, None), |whole| vec![whole])
        };
        let datagrams = object.datagrams(former, object.sent.map(|(_, state)| state), write);
        object.sent = Some((position, object.state.parts.header.sequence));
        (object.is_withheld, object.changed) = (false, now);
        if object.timer.is_none() {
            object.timer = Some((now + SETTLE, false));
            self.timers.insert((now + SETTLE, id));
        }
        datagrams
    }

    /// Ends an object.
    pub fn remove(&mut self, header: Header, out: &mut Output) {
        let Some((id, object)) = header.object.and_then(|id| self.objects.remove_entry(&id)) else {
            return;
        };
        (self.cost, self.wanted) =
            (self.cost - object.cost(), self.wanted - usize::from(object.is_wanted));
        self.turned.remove(&id);
        object.timer.inspect(|(due, _)| _ = self.timers.remove(&(*due, id)));
        object.listed.inspect(|(number, _)| _ = self.list.remove(number));
        let Some((position, _)) = object.sent else { return };
        let versions = Versions { state: 0, latest: header.sequence };
        let tracking = Some(Tracking::Versions(versions));
        out.send(Parts { tracking, ..Parts::new(header, position, &[]) }.write());
        self.removals
            .push_back((Entry::new(self.listed.end, header, Position::default()), out.now));
        self.listed.end += 1;
    }

    fn relist(&mut self, id: ObjectId) {
        let Some(object) = self.objects.get_mut(&id) else { return };
        let new = (self.listed.end, object.latest().header.sequence);
        object.listed.replace(new).inspect(|(old, _)| _ = self.list.remove(old));
        self.list.insert(self.listed.end, id);
        self.listed.end += 1;
    }

    /// Lists the changes that are due, and sends the objects that have come to be wanted.
    pub fn advance(&mut self, budget: &mut Budget, out: &mut Output) {
        let now = out.now;
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| out.is_due(*due)) {
            self.timers.pop_first();
            let Some(object) = self.objects.get_mut(&id) else { continue };
            let (was_listed, quiet) =
                (object.timer.is_some_and(|it| it.1), object.changed + SETTLE);
            object.timer = (now < quiet).then_some((quiet, true));
            self.timers.extend(object.timer.map(|(due, _)| (due, id)));
            if now >= quiet || !was_listed {
                self.relist(id);
            }
        }
        while let Some(&(entry, time)) = self.removals.front()
            && (now >= time + REMOVALS.0 || self.removals.len() > REMOVALS.1)
        {
            self.listed.start = entry.end();
            self.removals.pop_front();
        }
        for work in 1.. {
            let Some((next, again)) = self.review else { return };
            if !budget.is_ready(out) || !out.is_ready(self.pacer) {
                return;
            } else if work > WORK {
                return out.wake = Some(now);
            }
            let id = self.objects.range(next..).next().map(|(id, _)| *id);
            let datagrams = id.map(|id| self.release(id, budget.longest, now)).unwrap_or_default();
            let cost = datagrams.into_iter().map(|it| budget.send(it, false, out)).sum();
            self.pacer.charge(now, cost, RELEASE_RATE);
            let after = id.and_then(|id| id.0.checked_add(1)).map(|id| (ObjectId(id), again));
            self.review = after.or(again.then_some((ObjectId(0), false)));
        }
    }

    /// The entries that have some of `numbers`, until they take `room` bytes. Gives the numbers
    /// that those cover.
    pub fn describe(&self, numbers: Range<u64>, room: usize) -> (Range<u64>, Encoder) {
        let Range { start, end } =
            numbers.start.min(self.listed.end)..numbers.end.min(self.listed.end);
        let entry = |(&number, id): (&u64, &ObjectId)| {
            let (object, latest) = (&self.objects[id], self.objects[id].latest());
            let is_changing = object.timer.is_some();
            Entry { is_changing, ..Entry::new(number, latest.header, latest.position) }
        };
        let mut objects = self.list.range(start..end).map(entry).peekable();
        let first = self.removals.partition_point(|(it, _)| it.number < start);
        let removals = self.removals.range(first..).map(|(it, _)| *it);
        let mut removals = removals.take_while(|it| it.number < end).peekable();
        let mut encoder = Encoder::default();
        loop {
            let before = objects.peek().map_or(end, |it| it.number);
            match removals.next_if(|it| it.number < before).or_else(|| objects.next()) {
                Some(entry) if encoder.bytes.len() >= room => {
                    return (start..entry.number, encoder);
                }
                Some(entry) => encoder.push(entry),
                None => return (start..end, encoder),
            }
        }
    }

    /// The first object that a request names.
    pub fn find(&mut self, numbers: &Range<u64>) -> Option<(ObjectId, &mut Object)> {
        let ids = ObjectId(numbers.start + 1)..=ObjectId(numbers.end);
        self.objects.range_mut(ids).next().map(|(id, object)| (*id, object))
    }

    /// An object's latest value. It may have left the requester's regions, so the list says so too.
    pub fn repair(&mut self, id: ObjectId, requester: MemberId) -> Vec<Vec<u8>> {
        let Some(object) = self.objects.get_mut(&id).filter(|it| it.sent.is_some()) else {
            return Vec::new();
        };
        // It may have moved while it was kept back, and will now be in scope there.
        object.sent = object.sent.map(|(_, state)| (object.latest().position, state));
        let datagrams = object.datagrams(None, None, |it| segments(it, Some(requester)));
        if object.listed.is_none_or(|(_, sequence)| sequence != object.latest().header.sequence) {
            self.relist(id);
        }
        datagrams
    }

    pub fn has_event(&self) -> bool {
        !self.turned.is_empty()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let id = self.turned.pop_first()?;
        let is_wanted = self.objects.get(&id)?.is_wanted;
        Some(if is_wanted { Event::ObjectWanted(id) } else { Event::ObjectUnwanted(id) })
    }
}
