//! Which of others' objects are in scope. It has no clock: the time is passed in.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use interest::Hyperbox;

use super::events::{Departure, Event, Queue};
use super::header::{Header, Kind};
use super::message::{MemberId, ObjectId};

const OBJECTS: usize = 1 << 20;
/// How long an object that has left is remembered, so that a late datagram does not bring it back.
const LINGER: Duration = Duration::from_secs(2);

/// Which of a datagram's positions match the subscriptions.
pub enum Match {
    /// The object is in them, at this point.
    Inside(Hyperbox),
    /// Only its former position is.
    Leaving,
    Outside,
}

/// What to do with a datagram.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Verdict {
    Deliver,
    Late,
    Untracked,
    /// It is not delivered: it was a heartbeat, or said that an object has left.
    Consumed,
    Unwanted,
}

struct Known {
    /// Of its newest datagram.
    header: Header,
    /// Where it is, while that is in scope.
    point: Option<Hyperbox>,
    expires: Option<Instant>,
    /// Whether it lasts as long as its sender.
    has_state: bool,
}

#[derive(Default)]
pub struct Scope {
    known: BTreeMap<ObjectId, Known>,
    expiries: BTreeSet<(Instant, ObjectId)>,
    /// For objects with no heartbeat.
    timeout: Option<Duration>,
}

impl Scope {
    pub fn new(timeout: Option<Duration>) -> Self {
        Self { timeout, ..Self::default() }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        header: Header,
        matched: Match,
        out: &mut Queue,
    ) -> Verdict {
        let is_asked_for = !matches!(matched, Match::Outside);
        let unused = if is_asked_for { Verdict::Consumed } else { Verdict::Unwanted };
        let point = match matched {
            Match::Inside(point) if header.kind == Kind::Message => Some(point),
            _ => None,
        };
        let or_unused = |verdict| if point.is_some() { verdict } else { unused };
        let Some(object) = header.object else { return or_unused(Verdict::Deliver) };

        let known = self.known.get(&object);
        if known.is_none() && (!is_asked_for || self.known.len() >= OBJECTS) {
            return or_unused(Verdict::Untracked);
        }
        let in_scope_as = known.filter(|it| it.point.is_some()).map(|it| it.header.class);
        let same_run = known.filter(|known| known.header.sender == header.sender);
        match same_run.map(|known| header.sequence.cmp(&known.header.sequence)) {
            Some(Ordering::Less) => return or_unused(Verdict::Late),
            Some(Ordering::Equal) if in_scope_as.is_some() => {
                self.renew(now, object);
                return Verdict::Consumed;
            }
            _ => {}
        }

        // Under another class it is another object, and the news of the first one's end was lost.
        let is_same = header.kind == Kind::Message && in_scope_as == Some(header.class);
        let stays = is_same && point.is_some();
        if let Some(class) = in_scope_as.filter(|_| !stays) {
            let why = if is_same { Departure::Moved } else { Departure::Removed };
            out.push(Event::Left(class, object, why));
        }
        if point.is_some() && !stays {
            out.push(Event::Entered(header.class, object));
        }
        let (verdict, expires) = (or_unused(Verdict::Deliver), known.and_then(|it| it.expires));
        self.known.insert(object, Known { header, point, expires, has_state: false });
        self.renew(now, object);
        verdict
    }

    /// The same for an object that has a state, whose messages are put in order elsewhere.
    pub fn track(&mut self, now: Instant, header: Header, matched: Match, out: &mut Queue) {
        self.receive(now, header, matched, out);
        let Some(object) = header.object else { return };
        self.known.entry(object).and_modify(|known| known.has_state = true);
        self.renew(now, object);
    }

    /// Whether an object is in scope, as one of `sender`'s.
    pub fn holds(&self, object: ObjectId, sender: MemberId) -> bool {
        self.known.get(&object).is_some_and(|it| it.point.is_some() && it.header.sender == sender)
    }

    /// Whether an object is in scope by an earlier message of the same sender.
    pub fn is_behind(&self, object: ObjectId, header: &Header) -> bool {
        self.holds(object, header.sender) && self.known[&object].header.sequence < header.sequence
    }

    /// Restarts an object's time-out.
    pub fn renew(&mut self, now: Instant, object: ObjectId) {
        let Some(known) = self.known.get_mut(&object) else { return };
        let life = match known.point {
            Some(_) if known.has_state => None,
            // Two heartbeats in a row may be lost.
            Some(_) => known.header.interval().map(|every| every * 7 / 2).or(self.timeout),
            None => Some(LINGER),
        };
        if let Some(old) = known.expires {
            self.expiries.remove(&(old, object));
        }
        known.expires = life.and_then(|life| now.checked_add(life));
        self.expiries.extend(known.expires.map(|at| (at, object)));
    }

    /// Takes out of scope the objects that are at a point that `is_lost`.
    pub fn narrow(&mut self, now: Instant, is_lost: impl Fn(&Hyperbox) -> bool, out: &mut Queue) {
        let lost = self.known.iter().filter(|(_, it)| it.point.as_ref().is_some_and(&is_lost));
        for object in Vec::from_iter(lost.map(|(&object, _)| object)) {
            self.retire(now, object, Departure::Unsubscribed, out);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first().map(|&(at, _)| at)
    }

    pub fn expire(&mut self, now: Instant, out: &mut Queue) {
        while let Some(&(at, object)) = self.expiries.first().filter(|(at, _)| *at <= now) {
            self.expiries.remove(&(at, object));
            self.retire(now, object, Departure::TimedOut, out);
        }
    }

    /// Takes an object out of scope, or forgets one that is out already.
    pub fn retire(&mut self, now: Instant, object: ObjectId, why: Departure, out: &mut Queue) {
        let Some(known) = self.known.get_mut(&object) else { return };
        if known.point.take().is_some() {
            out.push(Event::Left(known.header.class, object, why));
            self.renew(now, object);
        } else {
            self.known.remove(&object);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::Class;

    const TANK: Class = Class(1);
    const ONE: ObjectId = ObjectId(1);
    const ENTERED: Event = Event::Entered(TANK, ONE);

    fn update(sequence: u64) -> Header {
        let (kind, class, object) = (Kind::Message, TANK, Some(ONE));
        Header { kind, class, object, sequence, sender: MemberId(1), heartbeat: 1000 }
    }

    fn inside() -> Match {
        Match::Inside(Hyperbox::all())
    }

    fn left(why: Departure) -> Event {
        Event::Left(TANK, ONE, why)
    }

    struct Fixture(Scope, Instant, Queue);

    impl Fixture {
        fn new(timeout: Option<Duration>) -> Self {
            Self(Scope::new(timeout), Instant::now(), Queue::default())
        }

        fn receive(&mut self, header: Header, matched: Match) -> (Verdict, Vec<Event>) {
            (self.0.receive(self.1, header, matched, &mut self.2), self.wait(0))
        }

        fn wait(&mut self, milliseconds: u64) -> Vec<Event> {
            self.1 += Duration::from_millis(milliseconds);
            self.0.expire(self.1, &mut self.2);
            std::iter::from_fn(|| self.2.pop()).collect()
        }
    }

    #[test]
    fn heartbeats_hold_an_object_and_bring_it_back() {
        let mut fixture = Fixture::new(None);
        assert_eq!(fixture.receive(update(1), inside()), (Verdict::Deliver, vec![ENTERED]));
        assert_eq!(fixture.wait(3499), []);
        assert_eq!(fixture.receive(update(1), inside()), (Verdict::Consumed, vec![]));
        assert_eq!(fixture.wait(3499), []);
        assert_eq!(fixture.wait(1), [left(Departure::TimedOut)]);
        assert_eq!(fixture.receive(update(1), inside()), (Verdict::Deliver, vec![ENTERED]));

        assert_eq!((fixture.wait(3500).len(), fixture.wait(2000).len()), (1, 0));
        assert!(fixture.0.known.is_empty() && fixture.0.deadline().is_none());
    }

    #[test]
    fn an_object_with_no_heartbeat_has_the_receivers_time_out() {
        let minute = Duration::from_secs(60);
        for (timeout, departures) in [(None, 0), (Some(minute), 1), (Some(Duration::MAX), 0)] {
            let mut fixture = Fixture::new(timeout);
            fixture.receive(Header { heartbeat: 0, ..update(1) }, inside());
            assert_eq!((fixture.wait(59_999).len(), fixture.wait(1).len()), (0, departures));
        }
    }

    #[test]
    fn a_straggler_is_delivered_but_brings_nothing_back() {
        let mut fixture = Fixture::new(None);
        assert_eq!(fixture.receive(update(2), Match::Leaving), (Verdict::Consumed, vec![]));
        assert_eq!(fixture.receive(update(1), inside()), (Verdict::Late, vec![]));
        assert_eq!(fixture.receive(update(4), inside()), (Verdict::Deliver, vec![ENTERED]));
        assert_eq!(fixture.receive(update(3), Match::Leaving), (Verdict::Consumed, vec![]));
    }

    #[test]
    fn a_new_sender_starts_its_own_sequence() {
        let mut fixture = Fixture::new(None);
        fixture.receive(update(9), inside());
        let restarted = Header { sender: MemberId(2), ..update(1) };
        assert_eq!(fixture.receive(restarted, inside()), (Verdict::Deliver, vec![]));
    }

    #[test]
    fn a_lost_departure_is_made_up_for_by_any_later_news() {
        let mut fixture = Fixture::new(None);
        fixture.receive(update(1), inside());
        assert_eq!(fixture.receive(update(3), Match::Outside).1, [left(Departure::Moved)]);
        fixture.receive(update(4), inside());
        let reborn = fixture.receive(Header { class: Class(2), ..update(6) }, inside()).1;
        assert_eq!(reborn, [left(Departure::Removed), Event::Entered(Class(2), ONE)]);
    }

    #[test]
    fn past_the_limit_updates_are_still_delivered() {
        let mut fixture = Fixture::new(None);
        let mut receive = |id: usize| {
            let header = Header { object: Some(ObjectId(id as u64)), heartbeat: 0, ..update(1) };
            fixture.receive(header, inside())
        };
        assert!((1..=OBJECTS).all(|id| receive(id).0 == Verdict::Deliver));
        assert_eq!(receive(OBJECTS + 1), (Verdict::Untracked, vec![]));
    }
}
