//! Traffic that flows while a test does something else.

use std::collections::HashSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use testbed::dis::Packet;
use testbed::{CHANNEL, Node, Receiver};

use super::{entity_states, eventually};

const GAP: Duration = Duration::from_millis(2);
const MOST_PACKETS: usize = 60_000;

/// Sends some 500 packets a second until it is finished or dropped.
pub struct Stream {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Result<Sent>>,
}

/// What a [`Stream`] sent, and when.
#[derive(Default)]
pub struct Sent {
    pub packets: Vec<Packet>,
    times: Vec<Instant>,
}

impl Stream {
    pub fn start(host: Node) -> Result<Self> {
        Self::paced(host, GAP)
    }

    pub fn paced(host: Node, gap: Duration) -> Result<Self> {
        let (sender, (stop, stopped)) = (host.sender(CHANNEL)?, mpsc::channel());
        let thread = thread::spawn(move || {
            let mut sent = Sent::default();
            for packet in entity_states(1).take(MOST_PACKETS) {
                sender.send(&packet)?;
                sent.packets.push(packet);
                sent.times.push(Instant::now());
                if stopped.recv_timeout(gap) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            Ok(sent)
        });
        Ok(Self { stop, thread })
    }

    /// Waits until `receiver` has got a good many more packets.
    pub fn wait_for_flow(&self, receiver: &Receiver) -> Result<()> {
        let enough = receiver.count() + 50;
        eventually("packets to flow", || Ok(receiver.count() >= enough))
    }

    pub fn finish(self) -> Result<Sent> {
        drop(self.stop);
        self.thread.join().expect("the sender panicked")
    }
}

impl Sent {
    /// The time from the first packet that is not among `received` to the last.
    pub fn outage(&self, received: &[Vec<u8>]) -> Duration {
        let received: HashSet<_> = received.iter().collect();
        let sent = self.packets.iter().zip(&self.times);
        let mut lost = sent.filter(|(packet, _)| !received.contains(&packet.payload));
        match (lost.next(), lost.next_back()) {
            (Some((_, first)), Some((_, last))) => *last - *first,
            _ => Duration::ZERO,
        }
    }
}
