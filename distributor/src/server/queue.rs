//! What waits to be written to one member. Each has its own, so a slow one holds nobody up.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::report::Counters;
use crate::stream::BATCH;

/// Past either, the oldest datagrams are dropped. Members repair those that are reliable.
const MAX_BYTES: usize = 4 << 20;
const MAX_AGE: Duration = Duration::from_secs(2);
/// What a datagram takes beside its bytes, so that empty ones are bounded too.
const OVERHEAD: usize = 64;
/// Room for several full windows of AFSP.
const MAX_CONTROL: usize = 256 << 10;
/// An empty queue keeps no more room than for so many.
const KEPT: usize = 64;

/// A datagram as a frame. All the queues that it is in share it.
pub struct Frame {
    pub arrived: Instant,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Queue {
    /// Frames that go before any datagram.
    control: Vec<u8>,
    datagrams: VecDeque<Rc<Frame>>,
    pub bytes: usize,
    pub delivered: u64,
    pub dropped: u64,
    /// Set while the connection waits for something to write.
    pub waker: Option<Waker>,
}

impl Queue {
    pub fn push(&mut self, frame: &Rc<Frame>, counters: &mut Counters) {
        self.bytes += frame.bytes.len() + OVERHEAD;
        self.datagrams.push_back(frame.clone());
        while self.bytes > MAX_BYTES {
            self.drop_oldest(counters);
        }
        self.wake();
    }

    pub fn push_control(&mut self, frame: &[u8], counters: &mut Counters) {
        if self.control.len() > MAX_CONTROL {
            return counters.drop_signalling += 1;
        }
        self.control.extend_from_slice(frame);
        self.wake();
    }

    pub fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    pub fn expire(&mut self, now: Instant, counters: &mut Counters) {
        while self.datagrams.front().is_some_and(|it| now > it.arrived + MAX_AGE) {
            self.drop_oldest(counters);
        }
    }

    /// Fills `out` with what is to be written next.
    pub fn take(&mut self, out: &mut Vec<u8>, counters: &mut Counters) {
        out.clear();
        out.extend(std::mem::take(&mut self.control));
        while out.len() < BATCH
            && let Some(frame) = self.pop()
        {
            out.extend_from_slice(&frame.bytes);
            self.delivered += 1;
            counters.delivered += 1;
        }
        if self.datagrams.is_empty() {
            self.datagrams.shrink_to(KEPT);
        }
    }

    /// Drops all, as the connection has ended.
    pub fn clear(&mut self, counters: &mut Counters) {
        counters.drop_disconnected += std::mem::take(&mut self.datagrams).len() as u64;
        self.bytes = 0;
    }

    fn pop(&mut self) -> Option<Rc<Frame>> {
        self.datagrams.pop_front().inspect(|frame| self.bytes -= frame.bytes.len() + OVERHEAD)
    }

    fn drop_oldest(&mut self, counters: &mut Counters) {
        self.pop();
        self.dropped += 1;
        counters.drop_slow += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_go_first_by_size_and_by_age_and_control_overtakes() {
        let (mut queue, mut counters, start) =
            (Queue::default(), Counters::default(), Instant::now());
        for number in 0..100 {
            let arrived = start + Duration::from_millis(number.into());
            let bytes = vec![number; (64 << 10) - OVERHEAD];
            queue.push(&Rc::new(Frame { arrived, bytes }), &mut counters);
        }
        assert_eq!((queue.bytes, counters.drop_slow), (MAX_BYTES, 36));
        queue.expire(start + MAX_AGE + Duration::from_millis(90), &mut counters);
        queue.push_control(&[255; 100], &mut counters);
        let mut out = Vec::new();
        queue.take(&mut out, &mut counters);
        out.dedup();
        assert_eq!(out, [255, 90]);
        queue.clear(&mut counters);
        assert_eq!(
            (counters.drop_slow, counters.delivered, counters.drop_disconnected),
            (90, 1, 9)
        );
    }
}
