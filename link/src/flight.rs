//! The packets in flight, the round-trip time, and loss detection by time (RFC 9002, 5 and 6.1.2).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Malformed;
use crate::history::Stored;
use crate::message::Class;
use crate::wire::{Ack, PieceId};

/// With more in flight, only probes are sent.
const WINDOW: usize = 1 << 15;
/// A packet that no acknowledgement mentions or passes for so long is lost.
const TIME_OUT: Duration = Duration::from_secs(10);
/// The least time that is allowed for reordering.
const REORDERING: Duration = Duration::from_millis(3);

pub struct Packet {
    pub sent: Instant,
    /// On the wire.
    pub size: usize,
    pub pieces: Vec<(PieceId, Stored)>,
    pub skips: Vec<(Class, u64)>,
}

#[derive(Default)]
pub struct Flight {
    /// `None` for one that is acknowledged.
    packets: VecDeque<Option<Packet>>,
    /// The number of the first of those.
    first: u64,
    /// One more than the highest number that is acknowledged.
    passed: u64,
    latest_rtt: Duration,
    pub rtt: Option<Duration>,
}

impl Flight {
    pub fn next_number(&self) -> u64 {
        self.first + self.packets.len() as u64
    }

    pub fn is_full(&self) -> bool {
        self.packets.len() >= WINDOW
    }

    pub fn push(&mut self, packet: Packet) {
        self.packets.push_back(Some(packet));
    }

    /// Gives each packet that is newly acknowledged to `acknowledged`. If the newest is one of
    /// them, returns when it was sent.
    pub fn acknowledge(
        &mut self,
        now: Instant,
        ack: &Ack,
        mut acknowledged: impl FnMut(Packet),
    ) -> Result<Option<Instant>, Malformed> {
        let newest = *ack.ranges[0].end();
        if newest >= self.next_number() {
            return Err(Malformed);
        }
        self.passed = self.passed.max(newest + 1);
        let mut newest_sent = None;
        for range in ack.ranges.iter().rev() {
            for number in self.first.max(*range.start())..=*range.end() {
                let Some(packet) = self.packets[(number - self.first) as usize].take() else {
                    continue;
                };
                newest_sent = (number == newest).then_some(packet.sent);
                acknowledged(packet);
            }
        }
        if let Some(sent) = newest_sent {
            self.latest_rtt = (now - sent).saturating_sub(Duration::from_micros(ack.delay));
            self.rtt =
                Some(self.rtt.map_or(self.latest_rtt, |old| (old * 7 + self.latest_rtt) / 8));
        }
        Ok(newest_sent)
    }

    /// The next packet that counts as lost by now.
    pub fn pop_lost(&mut self, now: Instant) -> Option<Packet> {
        while self.packets.pop_front_if(|packet| packet.is_none()).is_some() {
            self.first += 1;
        }
        self.loss_time().filter(|time| *time <= now)?;
        self.first += 1;
        self.packets.pop_front()?
    }

    /// When the oldest packet will count as lost.
    pub fn loss_time(&self) -> Option<Instant> {
        let rtt = self.latest_rtt.max(self.rtt.unwrap_or_default());
        let wait = if self.first < self.passed { rtt + REORDERING.max(rtt / 8) } else { TIME_OUT };
        Some(self.packets.front()?.as_ref()?.sent + wait)
    }
}
