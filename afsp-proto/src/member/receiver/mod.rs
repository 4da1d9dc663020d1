//! The receiving side of reliable, directed and state-consistent delivery.

mod ordered;
mod replicas;
mod requests;
mod sink;
mod source;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use interest::Hyperbox;

use self::ordered::Mode;
pub use self::sink::Sink;
use self::source::{Arrivals, Source};
use super::control::{MULTICAST, Summary};
use super::entries::NUMBERS;
use super::events::Departure;
use super::header::{Parts, Tracking};
use super::message::MemberId;
use super::output::Output;
use super::segments::Assembly;

/// Any further stream is best effort, until one of these has been silent for [`IDLE`].
const SOURCES: usize = 16_384;
const IDLE: Duration = Duration::from_secs(60);
/// How long a silent stream's place is remembered, so that it can go on with nothing doubled.
const MEMORY: Duration = Duration::from_secs(3600);
/// The objects with a state that are kept, of all senders together.
const OBJECTS: usize = 1 << 20;
/// With more boxes than this, it is quicker to test each object against all the regions.
const GAINED: usize = 8;

pub struct Receiver {
    own: MemberId,
    /// By sender and stream.
    sources: BTreeMap<(MemberId, u32), Source>,
    /// Their memory beside their objects, and the count of those.
    totals: [usize; 2],
    /// Reliable messages are due from then on.
    pub since: Instant,
    /// Whether they are repaired, and the senders for which that is otherwise.
    is_reliable: bool,
    exceptions: BTreeMap<MemberId, bool>,
    /// The boxes that have been subscribed to since the last call, and whether any have gone.
    gained: Vec<Hyperbox>,
    has_narrowed: bool,
    /// No later than the first source's.
    due: Option<Instant>,
}

impl Receiver {
    pub fn new(now: Instant, own: MemberId) -> Self {
        let (sources, totals, exceptions, gained, has_narrowed, due) = Default::default();
        Self {
            own,
            sources,
            totals,
            since: now,
            is_reliable: true,
            exceptions,
            gained,
            has_narrowed,
            due,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    fn mode(&self, (sender, stream): (MemberId, u32), since: Instant) -> Mode {
        match self.exceptions.get(&sender).unwrap_or(&self.is_reliable) {
            _ if stream != MULTICAST => Mode::Reliable,
            true => Mode::Joining(since),
            false => Mode::BestEffort,
        }
    }

    /// Runs something on a source, keeps the totals, and has the source look at its timers.
    fn with<T>(
        &mut self,
        key: (MemberId, u32),
        sink: &mut Sink,
        act: impl FnOnce(&mut Source, &mut Sink) -> T,
    ) -> Option<T> {
        let source = self.sources.get_mut(&key)?;
        let measure = |it: &Source| [it.ordered.cost() + it.replicas.cost(), it.replicas.len()];
        let before = measure(source);
        (sink.sender, sink.is_directed) = (key.0, key.1 != MULTICAST);
        (sink.held, sink.objects) =
            (self.totals[0], OBJECTS.saturating_sub(self.totals[1] - before[1]));
        (source.due, self.due) = (Some(sink.now), Some(sink.now));
        let outcome = act(source, sink);
        self.totals = [0, 1].map(|it| self.totals[it] - before[it] + measure(source)[it]);
        Some(outcome)
    }

    /// The same for all, with no datagram.
    fn with_all(&mut self, sink: &mut Sink, mut act: impl FnMut(&mut Source, &mut Sink)) {
        for (key, address) in
            Vec::from_iter(self.sources.iter().map(|(key, it)| (*key, it.address)))
        {
            sink.source = address;
            self.with(key, sink, &mut act);
        }
    }

    fn open(&mut self, stream: u32, sink: &Sink) -> (MemberId, u32) {
        let key = (sink.sender, stream);
        if !self.sources.contains_key(&key) {
            let life = if self.sources.len() < SOURCES { MEMORY } else { IDLE };
            if self.sources.len().is_multiple_of(64) {
                let is_empty =
                    |it: &Source| it.ordered.cost() + it.replicas.cost() + it.replicas.len() == 0;
                self.sources.retain(|_, it| sink.now < it.heard + life || !is_empty(it));
            }
            if self.sources.len() < SOURCES {
                self.sources
                    .insert(key, Source::new(self.own, stream, self.mode(key, self.since), sink));
            }
        }
        key
    }

    /// Takes in a datagram that has `tracking`.
    pub fn receive(&mut self, stream: u32, parts: &Parts, tracking: Tracking, sink: &mut Sink) {
        if !Assembly::is_valid(parts) || matches!(tracking, Tracking::Number(NUMBERS..)) {
            return sink.counters.unreadable += 1;
        }
        let key = self.open(stream, sink);
        let is_taken = self.with(key, sink, |source, sink| source.receive(parts, tracking, sink));
        if is_taken.is_none() {
            sink.counters.untracked += 1;
            // A directed message would be sent again.
            if parts.segment.is_none() && stream == MULTICAST {
                sink.offer(parts);
            }
        }
    }

    pub fn receive_summary(&mut self, summary: &Summary, sink: &mut Sink) {
        let key = self.open(summary.stream, sink);
        let outcome = self.with(key, sink, |source, sink| source.receive_summary(summary, sink));
        sink.counters.unreadable += u64::from(outcome == Some(None));
    }

    /// Says whether to have the reliable messages of a sender repaired, or with `None` those of all.
    pub fn set_reliable(&mut self, sender: Option<MemberId>, is_reliable: bool, sink: &mut Sink) {
        match sender {
            Some(sender) => _ = self.exceptions.insert(sender, is_reliable),
            None if is_reliable && !self.is_reliable => self.since = sink.now,
            None => {}
        }
        if sender.is_none() {
            (self.is_reliable, self.exceptions) = (is_reliable, BTreeMap::new());
        }
        self.with_all(sink, |source, sink| {
            let is_named = !sink.is_directed && sender.is_none_or(|sender| sender == sink.sender);
            if is_named && is_reliable == (source.ordered.mode == Mode::BestEffort) {
                let mode = if is_reliable { Mode::Joining(sink.now) } else { Mode::BestEffort };
                source.ordered.set_mode(mode, sink);
            }
        });
    }

    /// Notes a change of the subscriptions.
    pub fn resubscribe(&mut self, gained: impl Iterator<Item = Hyperbox>, has_narrowed: bool) {
        self.gained.extend(gained.take(GAINED + 1));
        if self.gained.len() > GAINED {
            self.gained = vec![Hyperbox::all()];
        }
        self.has_narrowed |= has_narrowed;
    }

    /// Tells the senders to keep nothing more for this member. Gives whether any may have.
    pub fn say_goodbye(&mut self, out: &mut Output) -> bool {
        let sources = self.sources.iter_mut();
        sources.filter_map(|(key, it)| it.say_goodbye(key.0, out).then_some(())).count() > 0
    }

    /// Stops following the multicast streams, but remembers their places.
    pub fn suspend(&mut self, sink: &mut Sink) {
        self.with_all(sink, |source, sink| {
            if !sink.is_directed {
                source.ordered.set_mode(Mode::BestEffort, sink);
                source.replicas.clear(Departure::Unsubscribed, sink);
            }
        });
    }

    /// Follows them again from now on.
    pub fn resume(&mut self, now: Instant) {
        self.since = now;
        let modes = Vec::from_iter(self.sources.keys().map(|key| self.mode(*key, now)));
        self.sources.values_mut().zip(modes).for_each(|(source, mode)| source.ordered.mode = mode);
    }

    pub fn transmit(&mut self, sink: &mut Sink, out: &mut Output) {
        let (gained, has_narrowed) =
            (std::mem::take(&mut self.gained), std::mem::take(&mut self.has_narrowed));
        if has_narrowed || !gained.is_empty() {
            self.with_all(sink, |source, sink| {
                source.ordered.narrow(sink);
                source.replicas.widen(&gained, &mut source.arrivals, sink);
            });
        }
        if !self.due.is_some_and(|due| out.is_due(due)) {
            return;
        }
        let wake = out.wake;
        let due = self.sources.iter().filter(|(_, it)| it.due.is_some_and(|due| due <= sink.now));
        for (key, address) in Vec::from_iter(due.map(|(key, it)| (*key, it.address))) {
            (sink.source, out.wake) = (address, None);
            let is_sender_alive =
                self.sources.get(&(key.0, MULTICAST)).is_some_and(|it| it.is_alive(sink.now));
            let has_ended = self.with(key, sink, |source, sink| {
                let had_objects = source.replicas.len() > 0;
                source.transmit(is_sender_alive, sink, out);
                source.due = out.wake;
                had_objects && source.is_gone
            });
            // Another member may have taken its objects over.
            if has_ended == Some(true) {
                self.gained = vec![Hyperbox::all()];
            }
        }
        self.due = self.sources.values().filter_map(|source| source.due).min();
        out.wake = [wake, self.due, (!self.gained.is_empty()).then_some(out.now)]
            .into_iter()
            .flatten()
            .min();
    }
}
