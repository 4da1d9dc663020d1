//! When a stream's next summary is due.

use std::time::{Duration, Instant};

use super::receivers::Receivers;
use super::states::States;
use crate::member::control::{self, KEEP_ALIVE, PROBE};
use crate::member::entries::LONGEST;
use crate::member::header::UNFRAGMENTED;

/// A summary is full with so many bytes of entries. One more still fits, beside the header and polls.
pub const ROOM: usize = UNFRAGMENTED - LONGEST - 320;
/// The most bytes of entries that a message carries.
const CARRIED: usize = 150;
/// The least time between summaries that are not full.
const SOON: Duration = Duration::from_millis(1);
/// The longest that an entry waits for others. The summaries after it, which show that it was lost,
/// come at twice the interval each time.
const LATER: Duration = Duration::from_millis(20);
/// So many entries of objects are about a summary's worth, and do not wait.
const ENTRIES: u64 = 32;

pub struct Schedule {
    /// When the last summary left, the offset after it, and whether it asked for reports.
    last: (Instant, u64, bool),
    /// When the entries that are waiting must leave.
    news: Option<Instant>,
    interval: Duration,
    /// Whether somebody has asked for one, or may be waiting for a first.
    pub is_probed: bool,
    /// Whether the member is leaving.
    pub is_last: bool,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        let last = (now.checked_sub(KEEP_ALIVE).unwrap_or(now), 0, false);
        Self { last, news: None, interval: KEEP_ALIVE, is_probed: false, is_last: false }
    }

    pub fn can_carry(&self, entries: &[u8]) -> bool {
        entries.len() <= CARRIED
    }

    /// Whether the stream has sent anything since the last summary.
    pub fn has_sent(&self, offset: u64) -> bool {
        offset > self.last.1
    }

    /// Notes a new entry. It is urgent if a message has left that must wait for it.
    pub fn note_news(&mut self, now: Instant, is_urgent: bool) {
        let due = if is_urgent { self.last.0 + SOON } else { now + LATER };
        self.news = Some(self.news.map_or(due, |old| old.min(due)));
    }

    pub fn note_summary(&mut self, now: Instant, offset: u64, is_waiting: bool) {
        let is_quiet = self.news.take().is_none();
        // The end of a large message, and a repair, can be lost like any other tail.
        let has_sent = offset - self.last.1 > 2 * UNFRAGMENTED as u64;
        self.interval =
            if is_quiet && !has_sent { KEEP_ALIVE.min(2 * self.interval) } else { LATER };
        (self.last, self.is_probed) = ((now, offset, is_waiting), false);
    }

    /// `is_waiting` says that the sender can do no more until its receivers report.
    pub fn due(
        &self,
        offset: u64,
        is_waiting: bool,
        unlisted: u64,
        receivers: &Receivers,
        states: &States,
    ) -> Instant {
        let (last, has_sent) = (self.last.0, self.has_sent(offset));
        if offset - self.last.1 >= control::report_stride(receivers.all.len() as u16) {
            return last;
        }
        let reports = is_waiting.then(|| match has_sent || !self.last.2 {
            true => last + SOON,
            false => last + (2 * receivers.longest_rtt()).clamp(LATER / 2, PROBE[1]),
        });
        let times = [
            self.news,
            reports,
            (unlisted >= ENTRIES).then_some(last + SOON / 4),
            (has_sent || self.is_probed).then_some(last + LATER).filter(|_| self.news.is_none()),
            receivers.poll_due().map(|due| due.max(last + LATER / 4)),
            // A new subscriber learns of the objects from the next one.
            states.are_wanted().then_some(last + KEEP_ALIVE / 2),
        ];
        let idle = self.news.map_or(self.interval, |_| KEEP_ALIVE);
        times.into_iter().flatten().fold(last + idle, Instant::min)
    }
}
