//! What the parts of a member send through, and how they ask to be woken.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::control::Control;
use super::events::Counters;
use super::message::MemberId;

/// The datagrams that one call sends, before anything else gets a turn.
const BATCH: usize = 64;
/// How far ahead of its rate a [`Pacer`] may get. Timers are no finer than a millisecond.
const BURST: Duration = Duration::from_millis(3);

/// The sockets that carry a channel's datagrams. No call may wait.
pub trait Transport {
    /// Sends a datagram to the channel. After [`io::ErrorKind::WouldBlock`] the member is as it was,
    /// so the call that sent can be made again.
    fn send(&self, datagram: &[u8]) -> io::Result<()>;

    /// Joins the channel's group, unless it has already.
    fn join(&self) -> io::Result<()>;

    /// Leaves that group, if it had joined.
    fn leave(&self);
}

/// A token bucket, kept as the time at which it is next ready.
#[derive(Clone, Copy, Default)]
pub struct Pacer(pub Option<Instant>);

impl Pacer {
    pub fn charge(&mut self, now: Instant, amount: u64, per_second: f64) {
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let start = self.0.map_or(earliest, |ready| ready.max(earliest));
        self.0 = Some(start + Duration::from_secs_f64(amount as f64 / per_second));
    }
}

/// What outlasts an [`Output`].
pub struct Outlet {
    pub id: MemberId,
    /// Time 0 of the member's clock.
    pub epoch: Instant,
    /// The few datagrams for which the socket had no room.
    pub blocked: VecDeque<Vec<u8>>,
    /// Those of sending.
    pub counters: Counters,
}

pub struct Output<'a> {
    pub now: Instant,
    pub outlet: &'a mut Outlet,
    /// When something that was not due will be.
    pub wake: Option<Instant>,
    transport: &'a dyn Transport,
    datagrams: usize,
}

impl<'a> Output<'a> {
    pub fn new(now: Instant, outlet: &'a mut Outlet, transport: &'a dyn Transport) -> Self {
        let blocked = std::mem::take(&mut outlet.blocked);
        let mut out = Self { now, outlet, wake: None, transport, datagrams: 0 };
        blocked.into_iter().for_each(|datagram| out.send(datagram));
        out
    }

    /// Whether a time has come. If not, the member is woken then.
    pub fn is_due(&mut self, time: Instant) -> bool {
        if time > self.now {
            self.wake = Some(self.wake.map_or(time, |other| other.min(time)));
        }
        time <= self.now
    }

    pub fn is_ready(&mut self, pacer: Pacer) -> bool {
        pacer.0.is_none_or(|time| self.is_due(time))
    }

    /// Whether this call may send more. If not, another is due at once.
    pub fn has_room(&mut self) -> bool {
        let has_room = self.outlet.blocked.is_empty() && self.datagrams < BATCH;
        self.wake = if has_room { self.wake } else { Some(self.now) };
        has_room
    }

    /// Any failure but a full socket is one more loss.
    pub fn send(&mut self, datagram: Vec<u8>) {
        self.datagrams += 1;
        if self.outlet.blocked.is_empty() {
            match self.transport.send(&datagram) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return self.outlet.counters.unsent += u64::from(outcome.is_err()),
            }
        }
        self.outlet.blocked.push_back(datagram);
        self.wake = Some(self.now);
    }

    pub fn send_control(&mut self, to: Option<MemberId>, control: &Control) {
        self.send(control.write(self.outlet.id, to));
    }

    /// A time in microseconds of the member's clock.
    pub fn clock(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.outlet.epoch).as_micros() as u64
    }
}
