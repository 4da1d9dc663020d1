//! The limits on what all of a member's streams send.

use std::time::{Duration, Instant};

use crate::member::control::cost;
use crate::member::output::{Output, Pacer};

/// Each first transmission pays for so many repairs. Requests are not authenticated, so this is what
/// keeps forged ones from making a flood.
const REPAIRS: f64 = 4.0;
/// The repairs that may be sent at once, and each second, with nothing else to pay for them.
const ALLOWANCE: [f64; 2] = [1e6, 64e3];
/// What IP, UDP and Ethernet add.
const HEADERS: u64 = 42;

pub struct Budget {
    /// The longest datagram.
    pub longest: usize,
    /// Bytes a second.
    rate: Option<f64>,
    pacer: Pacer,
    /// The cost of the repairs that may be sent, and when it was that.
    credit: (f64, Instant),
    /// What the credit grows by in a second.
    income: f64,
    is_throttled: bool,
}

impl Budget {
    pub fn new(now: Instant, longest: usize, rate: Option<f64>) -> Self {
        let (pacer, credit) = (Pacer::default(), (ALLOWANCE[0], now));
        Self { longest, rate, pacer, credit, income: ALLOWANCE[1], is_throttled: false }
    }

    /// Takes in the memory of all that could be asked for. New subscribers ask for states again and
    /// again, so about half of those may be sent each second.
    pub fn refill(&mut self, now: Instant, messages: usize, states: usize) {
        let most = ALLOWANCE[0] + 4.0 * REPAIRS * (messages + states) as f64;
        let earned = self.income * now.saturating_duration_since(self.credit.1).as_secs_f64();
        self.credit = (most.min(self.credit.0 + earned), now);
        self.income = ALLOWANCE[1] + states as f64;
    }

    /// Notes something new that can be asked for.
    pub fn earn(&mut self, bytes: usize) {
        self.credit.0 += REPAIRS * cost(bytes) as f64;
    }

    pub fn is_ready(&self, out: &mut Output) -> bool {
        out.has_room() && out.is_ready(self.pacer)
    }

    pub fn may_repair(&mut self, out: &mut Output) -> bool {
        let debt = Duration::from_secs_f64(self.credit.0.min(0.0) / -self.income);
        let is_throttled = !out.is_due(out.now + debt);
        out.outlet.counters.throttled += u64::from(is_throttled && !self.is_throttled);
        self.is_throttled = is_throttled;
        !is_throttled
    }

    /// Sends a datagram, and gives its cost.
    pub fn send(&mut self, datagram: Vec<u8>, is_repair: bool, out: &mut Output) -> u64 {
        let (length, cost) = (datagram.len() as u64, cost(datagram.len()));
        self.rate.inspect(|rate| self.pacer.charge(out.now, length + HEADERS, *rate));
        if is_repair {
            self.credit.0 -= cost as f64;
            out.outlet.counters.repairs += 1;
        }
        out.send(datagram);
        cost
    }
}
