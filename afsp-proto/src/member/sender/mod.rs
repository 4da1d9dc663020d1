//! The sending side of reliable, directed and state-consistent delivery.

mod budget;
mod log;
mod receivers;
mod states;
mod stream;
mod summaries;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use interest::Hyperbox;

use self::budget::Budget;
pub use self::log::SendOptions;
pub use self::states::States;
use self::stream::{MEMORY, Stream};
use super::control::{MULTICAST, Report};
use super::events::{Event, Queue};
use super::header::Header;
use super::message::MemberId;
use super::output::Output;
use super::segments::Stored;

/// With so much waiting to be sent for the first time, the application must wait.
const BACKLOG: usize = 256 << 10;
/// The members that have directed messages outstanding, and the memory of all those.
const DIRECTED: (usize, usize) = (4096, 2 * MEMORY);
/// How long a directed stream outlasts its messages. Its receiver remembers it for longer.
const LINGER: Duration = Duration::from_secs(10);

pub struct Sender {
    multicast: Stream,
    /// Each with when it was last used.
    directed: BTreeMap<MemberId, (Stream, Instant)>,
    /// The number of the last stream.
    serial: u32,
    budget: Budget,
}

impl Sender {
    /// `rate` is in bytes a second.
    pub fn new(now: Instant, longest: usize, rate: Option<f64>) -> Self {
        let (multicast, budget) =
            (Stream::new(now, MULTICAST, None), Budget::new(now, longest, rate));
        Self { multicast, directed: BTreeMap::new(), serial: MULTICAST, budget }
    }

    pub fn states(&self) -> &States {
        &self.multicast.states
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.multicast.states.next_event()
    }

    /// Takes in what others may want. There may be a new member among them.
    pub fn set_demand(&mut self, boxes: Option<&[Hyperbox]>) {
        self.multicast.states.set_demand(boxes);
        self.multicast.schedule.is_probed |= self.multicast.states.are_wanted();
    }

    fn directed_cost(&self) -> usize {
        self.directed.values().map(|(stream, _)| stream.log.cost()).sum()
    }

    /// Whether there is room for a reliable message.
    pub fn reserve(&mut self, now: Instant, to: Option<MemberId>, cost: usize) -> bool {
        let Some(to) = to else {
            let log = &self.multicast.log;
            return log.cost_from(log.lead) < BACKLOG && self.multicast.reserve(now, cost);
        };
        if self.directed.len() >= DIRECTED.0 {
            self.directed.retain(|id, (stream, _)| *id == to || !stream.is_idle());
        }
        let (has_memory, count) = (self.directed_cost() + cost <= DIRECTED.1, self.directed.len());
        let stream = self.directed.get_mut(&to);
        has_memory && stream.map_or(count < DIRECTED.0, |(stream, _)| stream.reserve(now, cost))
    }

    pub fn push(
        &mut self,
        now: Instant,
        to: Option<MemberId>,
        message: Stored,
        options: SendOptions,
    ) {
        let Some(to) = to else { return self.multicast.push(now, message, options) };
        self.directed.retain(|_, (stream, used)| !stream.is_idle() || now < *used + LINGER);
        let (stream, used) = self.directed.entry(to).or_insert_with(|| {
            self.serial = self.serial.wrapping_add(1).max(1);
            (Stream::new(now, self.serial, Some(to)), now)
        });
        *used = now;
        stream.push(now, message, options);
    }

    /// Takes in an object's state, or a best-effort update of one that has a state.
    pub fn update(&mut self, message: Stored, is_state: bool, out: &mut Output) {
        self.multicast.states.update(message, is_state, &mut self.budget, out);
    }

    /// Ends an object that has a state.
    pub fn remove(&mut self, header: Header, out: &mut Output) {
        self.multicast.states.remove(header, out);
    }

    pub fn report(&mut self, from: MemberId, report: &Report, out: &mut Output) {
        let stream = match report.stream {
            MULTICAST => Some(&mut self.multicast),
            _ => {
                self.directed.get_mut(&from).map(|it| &mut it.0).filter(|it| it.id == report.stream)
            }
        };
        stream.into_iter().for_each(|stream| stream.report(from, report, out));
    }

    /// Whether all known receivers have all reliable messages. If not, it asks them until they do.
    pub fn flush(&mut self, now: Instant) -> bool {
        self.multicast.flush(now) && self.directed.values().all(|(stream, _)| stream.is_idle())
    }

    /// Tells the receivers that the member is leaving. Gives whether there may be any.
    pub fn say_goodbye(&mut self, out: &mut Output) -> bool {
        let is_heard = !self.multicast.is_idle();
        if is_heard {
            self.multicast.schedule.is_last = true;
            self.multicast.summarise_news(false, &mut self.budget, out);
        }
        is_heard
    }

    pub fn transmit(&mut self, events: &mut Queue, out: &mut Output) {
        let messages = self.multicast.log.cost() + self.directed_cost();
        self.budget.refill(out.now, messages, self.multicast.states.cost);
        // Gives whether the stream has lost no receiver.
        let mut run = |stream: &mut Stream| {
            stream.transmit(&mut self.budget, out);
            let cut_off = std::mem::take(&mut stream.cut_off);
            out.outlet.counters.cut_off += cut_off.len() as u64;
            // A member that only sends may never read its events.
            if !events.is_full() {
                cut_off.iter().for_each(|&(id, why)| events.push(Event::ReceiverLost(id, why)));
            }
            cut_off.is_empty()
        };
        self.directed.retain(|_, (stream, _)| run(stream));
        run(&mut self.multicast);
    }
}
