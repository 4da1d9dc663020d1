//! One publisher and many members, all on one thread, and the check of what each gets.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time;

use crate::tools::quantile;

/// Updates go to so many groups in turn, and each member wants one. One group more is the bulk.
pub const GROUPS: usize = 10;
const LENGTH: usize = 144;
const DURATION: Duration = Duration::from_secs(5);
/// The most updates that are on their way, and how many are written at once.
const WINDOW: u64 = 2000;
const BATCH: u64 = 500;
/// For latency: the time between updates, and the bytes of bulk that go with each.
const GAP: Duration = Duration::from_millis(4);
const BULK: usize = 32_000;

pub trait Protocol {
    type Subscriber: Subscriber + 'static;
    type Publisher: Publisher;

    /// Connects, subscribes to a group, and waits until the server has that.
    async fn subscriber(&self, group: usize) -> Result<Self::Subscriber>;
    async fn publisher(&self) -> Result<Self::Publisher>;
}

pub trait Publisher {
    /// Sends payloads, each to its group, in as few writes as it can.
    async fn publish(&mut self, updates: &[(usize, Vec<u8>)]) -> Result<()>;
}

pub trait Subscriber {
    /// Reads once, and passes on each payload that is complete.
    async fn receive(&mut self, each: impl FnMut(&[u8]) -> Result<()>) -> Result<()>;
}

pub struct Load<P: Protocol> {
    protocol: P,
    publisher: P::Publisher,
    /// The members in each group.
    fan_out: u64,
    sent: u64,
    shared: Rc<Shared>,
}

struct Shared {
    start: Instant,
    tally: RefCell<Tally>,
    progress: Notify,
}

#[derive(Default)]
struct Tally {
    deliveries: u64,
    /// In microseconds, while they are measured.
    latencies: Option<Vec<f64>>,
    failure: Option<anyhow::Error>,
}

/// An Entity State PDU. Its exercise is its group, and its marking and dead reckoning parameters
/// hold its number and time.
fn update(group: usize, length: usize, words: [u64; 2]) -> (usize, Vec<u8>) {
    let mut pdu = vec![0; length];
    pdu[..4].copy_from_slice(&[7, group as u8 + 1, 1, 1]);
    pdu[8..10].copy_from_slice(&(length as u16).to_be_bytes());
    pdu[120..136].copy_from_slice(words.map(u64::to_be_bytes).as_flattened());
    (group, pdu)
}

impl Shared {
    /// Ends only if the member does not get just its group's updates, in order.
    async fn check(&self, mut connection: impl Subscriber, group: usize) -> Result<()> {
        let mut next = group as u64;
        loop {
            let check = |pdu: &[u8]| {
                ensure!(pdu.len() == LENGTH, "an update has {} bytes", pdu.len());
                let [number, sent] =
                    [0, 1].map(|n| u64::from_be_bytes(pdu[120..].as_chunks().0[n]));
                ensure!(number == next, "a member got update {number} in place of {next}");
                next += GROUPS as u64;
                let tally = &mut *self.tally.borrow_mut();
                tally.deliveries += 1;
                if let Some(latencies) = &mut tally.latencies {
                    latencies.push(
                        (self.start.elapsed() - Duration::from_nanos(sent)).as_secs_f64() * 1e6,
                    );
                }
                Ok(())
            };
            connection.receive(check).await?;
            self.progress.notify_one();
        }
    }
}

impl<P: Protocol> Load<P> {
    pub async fn start(protocol: P, members: usize) -> Result<Self> {
        let (tally, progress) = Default::default();
        let shared = Rc::new(Shared { start: Instant::now(), tally, progress });
        for group in (0..GROUPS).cycle().take(members) {
            let (connection, shared) = (protocol.subscriber(group).await?, shared.clone());
            spawn_local(async move {
                let failure = shared.check(connection, group).await.err();
                shared.tally.borrow_mut().failure = failure;
                shared.progress.notify_one();
            });
        }
        let publisher = protocol.publisher().await?;
        Ok(Self { protocol, publisher, fan_out: (members / GROUPS) as u64, sent: 0, shared })
    }

    fn next_update(&mut self) -> (usize, Vec<u8>) {
        let (number, now) = (self.sent, self.shared.start.elapsed().as_nanos() as u64);
        self.sent += 1;
        update(number as usize % GROUPS, LENGTH, [number, now])
    }

    /// Waits until all but so many updates have been delivered.
    async fn catch_up(&self, updates: u64) -> Result<()> {
        loop {
            let missing = {
                let mut tally = self.shared.tally.borrow_mut();
                tally.failure.take().map_or(Ok(()), Err)?;
                self.sent * self.fan_out - tally.deliveries
            };
            if missing <= updates * self.fan_out {
                return Ok(());
            }
            let progress = time::timeout(testbed::PATIENCE, self.shared.progress.notified());
            progress.await.with_context(|| format!("{missing} deliveries never came"))?;
        }
    }

    /// Sends as fast as all is delivered. Gives the deliveries, and the time that they took.
    pub async fn flood(&mut self) -> Result<(u64, Duration)> {
        let start = Instant::now();
        while start.elapsed() < DURATION {
            let batch = Vec::from_iter((0..BATCH).map(|_| self.next_update()));
            self.publisher.publish(&batch).await?;
            self.catch_up(WINDOW - BATCH).await?;
        }
        self.catch_up(0).await?;
        Ok((self.sent * self.fan_out, start.elapsed()))
    }

    /// The median and the 99th percentile while one more member reads the bulk, and then while it
    /// does not.
    pub async fn latencies(&mut self) -> Result<[[f64; 2]; 2]> {
        let mut reader = self.protocol.subscriber(GROUPS).await?;
        let (stop, mut stopped) = oneshot::channel::<()>();
        let reading = spawn_local(async move {
            while stopped.try_recv().is_err() {
                reader.receive(|_| Ok(())).await?;
            }
            anyhow::Ok(reader)
        });
        let before = self.paced().await?;
        let _ = stop.send(());
        self.publisher.publish(&[update(GROUPS, BULK, [0; 2])]).await?;
        let _open = reading.await??;
        Ok([before, self.paced().await?])
    }

    async fn paced(&mut self) -> Result<[f64; 2]> {
        self.shared.tally.borrow_mut().latencies = Some(Vec::new());
        let mut ticks = time::interval(GAP);
        for _ in 0..DURATION.as_millis() / GAP.as_millis() {
            ticks.tick().await;
            let updates = [self.next_update(), update(GROUPS, BULK, [0; 2])];
            self.publisher.publish(&updates).await?;
        }
        self.catch_up(0).await?;
        let mut latencies = self.shared.tally.borrow_mut().latencies.take().unwrap_or_default();
        Ok([0.5, 0.99].map(|share| quantile(&mut latencies, share)))
    }
}
