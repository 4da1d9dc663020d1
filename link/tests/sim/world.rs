//! The path, and traffic whose every message says what it is.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use link::{Class, Counter, MAX_PACKET, Message, Record, Session};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const MS: Duration = Duration::from_millis(1);

/// Both directions are alike, but only the one from the sender has a bottleneck.
#[derive(Clone, Copy, Default)]
pub struct Path {
    pub delay: Duration,
    pub jitter: Duration,
    pub loss: f64,
    /// Bytes a second, and the longest queue.
    pub bottleneck: Option<(f64, Duration)>,
    pub mtu: Option<usize>,
    /// For so long in each second nothing arrives, and then all of it, as on a busy machine.
    pub pause: Duration,
}

/// 80 ms there and back, and 5% loss each way.
pub fn wan() -> Path {
    Path { delay: 40 * MS, loss: 0.05, ..Path::default() }
}

pub struct Sent {
    pub class: Class,
    pub entity: u64,
    pub time: Instant,
    bytes: Vec<u8>,
}

pub struct World {
    pub now: Instant,
    pub path: Path,
    /// The sender and the receiver.
    pub ends: [Session; 2],
    pub sent: Vec<Sent>,
    /// Indexes into `sent`, with the time of arrival.
    pub received: Vec<(usize, Instant)>,
    pub random: ChaCha8Rng,
    /// By time of arrival, each with the end that it goes to.
    packets: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    serial: u64,
    epoch: Instant,
    bottleneck_free: Instant,
}

impl World {
    /// One whose link is up.
    pub fn new(path: Path, seed: u64) -> Self {
        let now = Instant::now();
        let mut world = Self {
            now,
            path,
            ends: [Session::new(now), Session::new(now)],
            sent: Vec::new(),
            received: Vec::new(),
            random: ChaCha8Rng::seed_from_u64(seed),
            packets: BTreeMap::new(),
            serial: 0,
            epoch: now,
            bottleneck_free: now,
        };
        world.run(1500 * MS);
        assert!(world.ends.iter().all(|end| end.is_up(world.now)));
        world
    }

    /// Sends a message of which `noise` bytes are random, and the rest always the same for `entity`.
    pub fn send(
        &mut self,
        class: Class,
        entity: u64,
        [size, noise]: [usize; 2],
        within: Option<Duration>,
    ) {
        let mut bytes = vec![0; size];
        ChaCha8Rng::seed_from_u64(entity).fill_bytes(&mut bytes);
        bytes[..4].copy_from_slice(&(self.sent.len() as u32).to_be_bytes());
        self.random.fill_bytes(&mut bytes[size - noise..]);
        let message = Message::new(bytes.clone(), &[Record { end: size, entity, kind: 1 << 40 }]);
        let (now, sender) = (self.now, &mut self.ends[0]);
        match class {
            Class::Signalling => sender.send_signalling(bytes.clone()),
            Class::Control => assert!(sender.send_control(bytes.clone())),
            Class::Reliable(n) => sender.send_reliable(n, message, within.map(|it| now + it)),
            Class::BestEffort => sender.send(now, message, Some(entity).filter(|it| *it != 0)),
        }
        self.sent.push(Sent { class, entity, time: now, bytes });
    }

    /// Sends updates of 100 entities in turn, each of which takes about 100 bytes on the path.
    pub fn stream(
        &mut self,
        per_second: u32,
        time: Duration,
        mut also: impl FnMut(&mut Self, u32),
    ) {
        for n in 0..(time.as_secs_f64() * f64::from(per_second)) as u32 {
            self.send(Class::BestEffort, 1 + u64::from(n % 100), [176, 72], None);
            also(self, n);
            self.run(Duration::from_secs(1) / per_second);
        }
    }

    pub fn run(&mut self, time: Duration) {
        let (end, mut packet) = (self.now + time, Vec::new());
        loop {
            for from in 0..2 {
                while self.ends[from].transmit(self.now, &mut packet) {
                    self.carry(from, packet.clone());
                }
            }
            let timer = self.ends.iter().map(|it| it.deadline(self.now)).min().unwrap();
            assert!(timer > self.now, "a driver would spin");
            self.now =
                self.packets.keys().next().map_or(timer, |(time, _)| timer.min(*time)).min(end);
            while let Some(entry) = self.packets.first_entry().filter(|it| it.key().0 <= self.now) {
                let (to, packet) = entry.remove();
                let deliver = |class, bytes: &[u8]| {
                    let index = u32::from_be_bytes(*bytes.first_chunk().unwrap()) as usize;
                    assert!((class, bytes) == (self.sent[index].class, &self.sent[index].bytes));
                    self.received.push((index, self.now));
                };
                self.ends[to].receive(self.now, &packet, deliver).unwrap();
            }
            if self.now == end {
                return;
            }
        }
    }

    fn carry(&mut self, from: usize, packet: Vec<u8>) {
        assert!(packet.len() <= MAX_PACKET);
        let mut departure = self.now;
        if let Some((rate, longest)) = self.path.bottleneck.filter(|_| from == 0) {
            if self.bottleneck_free > self.now + longest {
                return;
            }
            let time = Duration::from_secs_f64((packet.len() + 80) as f64 / rate);
            departure = self.bottleneck_free.max(self.now) + time;
            self.bottleneck_free = departure;
        }
        let fits = self.path.mtu.is_none_or(|mtu| packet.len() + 66 <= mtu);
        if !self.random.random_bool(self.path.loss) && fits {
            let arrival =
                departure + self.path.delay + self.path.jitter.mul_f64(self.random.random());
            let into_second = Duration::from_nanos((arrival - self.epoch).subsec_nanos().into());
            let arrival = arrival + self.path.pause.saturating_sub(into_second).mul_f64(0.95);
            self.serial += 1;
            self.packets.insert((arrival, self.serial), (1 - from, packet));
        }
    }

    pub fn sent_in(&self, class: Class) -> Vec<usize> {
        (0..self.sent.len()).filter(|&index| self.sent[index].class == class).collect()
    }

    pub fn received_in(&self, class: Class) -> Vec<usize> {
        self.received.iter().map(|it| it.0).filter(|&it| self.sent[it].class == class).collect()
    }

    /// The delays of the messages that have arrived from `since` on, least first.
    pub fn delays(&self, class: Class, since: Instant) -> Vec<Duration> {
        let arrivals =
            self.received.iter().filter(|it| self.sent[it.0].class == class && it.1 >= since);
        let mut delays =
            Vec::from_iter(arrivals.map(|&(index, time)| time - self.sent[index].time));
        delays.sort();
        delays
    }

    /// The sum at both ends.
    pub fn count(&self, counter: Counter) -> usize {
        self.ends.iter().map(|end| end.counters[counter] as usize).sum()
    }
}
