//! Carrying datagrams between the simulators and the member.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use afsp::{Error, Event, Member};
use anyhow::Result;
use interest::Filter;
use tokio::task::coop;
use tokio::time::{Instant, sleep_until};

use crate::addresses::{Addresses, PORT};
use crate::counters::{Counters, Fate};
use crate::local::Local;
use crate::peers::{self, Peers};
use crate::progress::Progress;
use crate::sockets::is_refusal;
use crate::subscription::Subscription;

/// How long changes of the subscription are batched, as for `[[follow]]`: usually, and if urgent.
const BATCH: Duration = Duration::from_millis(50);
const URGENT_BATCH: Duration = Duration::from_millis(2);
const RESCAN: Duration = Duration::from_secs(1);
/// Datagrams that are read before anything else gets a turn.
const READS: usize = 256;
/// The bytes that may wait for the member. A socket's buffer is too small for a burst.
const QUEUE: usize = 16 << 20;

pub struct Relay<'a> {
    member: &'a Member,
    local: Local,
    subscription: Subscription,
    peers: Peers,
    progress: Progress,
    counters: Counters,
    buffer: Vec<u8>,
    queue: VecDeque<Vec<u8>>,
    queued: usize,
    has_heard: bool,
    /// What the peers were last told.
    can_forward: bool,
    start: Instant,
    /// Since `start`: when the last batch was done, and when each task is next due.
    done: Duration,
    due: Duration,
    announcement_due: Duration,
    rescan_due: Duration,
}

impl<'a> Relay<'a> {
    pub fn open(
        member: &'a Member,
        channel: SocketAddr,
        addresses: Addresses,
        subscription: Subscription,
    ) -> Result<Self> {
        // The id tells apart two that start within a tick of the clock.
        let rank = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let rank = rank << 20 | u64::from(member.id().0 >> 12);
        Ok(Self {
            member,
            peers: Peers::new(channel, addresses.listen, rank),
            local: Local::open(addresses)?,
            subscription,
            progress: Progress::new(channel),
            counters: Counters::default(),
            buffer: vec![0; 1 << 16],
            queue: VecDeque::new(),
            queued: 0,
            has_heard: false,
            can_forward: false,
            start: Instant::now(),
            done: Duration::ZERO,
            due: Duration::ZERO,
            announcement_due: Duration::ZERO,
            rescan_due: RESCAN,
        })
    }

    /// Ends only on an error.
    pub async fn run(&mut self, filter: Filter) -> Result<()> {
        self.subscription.add(filter, self.member)?;
        loop {
            // Signals and timers must have their turn in a flood.
            coop::consume_budget().await;
            let next = self.queue.front().map_or(&[][..], Vec::as_slice);
            tokio::select! {
                () = self.local.listener.readable() => self.listen(),
                sent = self.member.send_datagram(next), if !self.queue.is_empty() => self.count_sent(sent),
                event = self.member.recv() => if let Event::Datagram(datagram) = event? {
                    self.deliver(&datagram.payload).await;
                },
                () = sleep_until(self.start + self.due) => self.batch().await?,
            }
        }
    }

    /// Takes in what the simulators have sent.
    fn listen(&mut self) {
        let (now, mut has_asked) = (self.start.elapsed(), false);
        for _ in 0..READS {
            let Some(arrival) = self.local.listener.read(&mut self.buffer) else { break };
            let (source, addresses) = (arrival.source, &self.local.addresses);
            if source.port() == PORT {
                continue;
            } else if arrival.may_be_remote && !addresses.is_near(source.ip()) {
                self.counters.lose(Fate::Remote, 1, format_args!("the first is from {source}"));
                continue;
            } else if !std::mem::replace(&mut self.has_heard, true) {
                eprintln!("hearing a simulator at {source}");
            }
            let own = self.can_forward.then_some(addresses.interface.address);
            if !std::mem::replace(&mut has_asked, true) {
                self.hear_peers(now);
            }
            let payload = self.buffer[..arrival.length].to_vec();
            self.observe(now, &payload, true);
            if self.peers.forwards(source.ip(), &payload, own) {
                self.counters.count(Fate::LeftToPeer);
            } else if self.queued >= QUEUE {
                self.counters.lose(Fate::QueueFull, 1, "16 MiB are waiting");
            } else {
                self.queued += weight(&payload);
                self.queue.push_back(payload);
            }
        }
    }

    fn count_sent(&mut self, outcome: Result<(), Error>) {
        self.queued -= self.queue.pop_front().map_or(0, |it| weight(&it));
        match outcome {
            Ok(()) => self.counters.count(Fate::Sent),
            Err(why) => self.counters.lose(Fate::Unsent, 1, why),
        }
    }

    async fn deliver(&mut self, payload: &[u8]) {
        // The original of an echo may still be in the socket, which deliveries fill as well.
        self.listen();
        if self.peers.is_echo(payload) {
            return self.counters.count(Fate::Echo);
        }
        self.observe(self.start.elapsed(), payload, false);
        loop {
            match self.local.sender.send(payload).await {
                Ok(()) => return self.counters.count(Fate::Delivered),
                Err(error) if is_refusal(&error) => self.count_refusal(),
                Err(error) => return self.counters.lose(Fate::Undelivered, 1, error),
            }
        }
    }

    fn count_refusal(&mut self) {
        let local = self.local.addresses.local;
        self.counters.lose(
            Fate::PortClosed,
            1,
            format_args!("is the simulator running at {local}?"),
        );
    }

    fn observe(&mut self, now: Duration, payload: &[u8], is_own: bool) {
        if self.subscription.observe(now, payload, is_own) {
            self.due = self.due.min(self.done + URGENT_BATCH);
        }
    }

    fn hear_peers(&mut self, now: Duration) {
        let (Some((listener, _)), mut buffer) = (&mut self.local.beacon, [0; 256]) else { return };
        for _ in 0..READS {
            let Some(arrival) = listener.read(&mut buffer) else { break };
            let source = arrival.source.ip();
            let is_near = !arrival.may_be_remote || self.local.addresses.is_near(source);
            if is_near && self.peers.receive(now, source, &buffer[..arrival.length]) {
                eprintln!(
                    "warning: another connect, on {source}, serves the same simulators. They will \
                     get twice what both ask for; one connect is enough for a LAN"
                );
                self.announcement_due = now;
            }
        }
    }

    async fn batch(&mut self) -> Result<()> {
        let now = self.start.elapsed();
        (self.done, self.due) = (now, now + BATCH);
        self.subscription.advance(now, self.member)?;
        self.hear_peers(now);
        self.peers.expire(now);
        let can_forward = self.member.distributor().is_ok();
        if now >= self.announcement_due || can_forward != self.can_forward {
            (self.announcement_due, self.can_forward) = (now + peers::PERIOD, can_forward);
            self.announce(can_forward).await;
        }
        if now >= self.rescan_due {
            self.rescan_due = now + RESCAN;
            self.collect_losses();
            // While the interface is away this fails, and deliveries say so.
            let _ = self.local.rescan();
        }
        self.progress.update(now, self.member)
    }

    async fn announce(&self, can_forward: bool) {
        if let Some((_, sender)) = &self.local.beacon {
            // Without it the peers forward more, not less.
            let _ = sender.send(self.peers.announcement(can_forward).as_bytes()).await;
        }
    }

    /// Counts the losses that others have seen.
    fn collect_losses(&mut self) {
        if self.local.sender.was_refused() {
            self.count_refusal();
        }
        let overflows = self.local.listener.take_overflows();
        self.counters.lose(Fate::SocketFull, overflows, "raise net.core.rmem_max");
        let counters = self.member.counters();
        self.counters.lose_in_all(Fate::Overrun, counters.overrun, "narrow the filter");
        self.counters.lose_in_all(Fate::NoDistributor, counters.unsent, "they are not kept");
    }

    /// Hands over to any peer, and gives the counters.
    pub async fn finish(mut self) -> String {
        self.announce(false).await;
        self.collect_losses();
        self.counters.lose(Fate::Unsent, self.queue.len() as u64, "connect is ending");
        let entities = self.subscription.entities(self.start.elapsed());
        let entities = entities.map(|count| format!("Entities followed: {count}\n"));
        format!("{}{}", self.counters, entities.unwrap_or_default())
    }
}

fn weight(payload: &[u8]) -> usize {
    size_of::<Vec<u8>>() + payload.len()
}
