//! Virtual time: datagrams in flight, timers, and updates on their way into data planes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use afsp_proto::router::{Job, Update};
use afsp_proto::{ALL_ROUTERS, Transmit};
use rand::RngExt;

use super::{Nic, Node, RouterBox, World};

/// A message as it was sent.
#[derive(Clone, Debug)]
pub struct Datagram {
    pub at: Instant,
    pub nic: usize,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

enum Event {
    Arrival {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    /// A member's datagram, from one host to another.
    Data {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    Wake(Node),
    Install(usize, Update),
    Finish(usize, Job),
}

/// When something happens, and its place among the others of that instant.
type Slot = (Instant, u64);

#[derive(Default)]
pub struct Agenda {
    events: BTreeMap<Slot, Event>,
    serial: u64,
    wakes: BTreeMap<Node, Slot>,
    last_installs: BTreeMap<usize, Instant>,
}

impl Agenda {
    fn add(&mut self, at: Instant, event: Event) -> Slot {
        self.serial += 1;
        self.events.insert((at, self.serial), event);
        (at, self.serial)
    }

    pub fn deliver(&mut self, at: Instant, from: usize, to: usize, bytes: Vec<u8>) {
        self.add(at, Event::Data { from, to, bytes });
    }

    fn wake_by(&mut self, node: Node, at: Instant) {
        if self.wakes.get(&node).is_none_or(|slot| at < slot.0) {
            let slot = self.add(at, Event::Wake(node));
            self.wakes.insert(node, slot).map(|later| self.events.remove(&later));
        }
    }

    /// Drops what a node was about to do.
    pub fn forget(&mut self, node: Node) {
        self.wakes.remove(&node).map(|slot| self.events.remove(&slot));
        if let Node::Router(router) = node {
            self.events.retain(|_, event| {
                !matches!(event, Event::Install(at, _) | Event::Finish(at, _) if *at == router)
            });
        }
    }
}

impl World {
    pub fn run(&mut self, span: Duration) {
        self.watch(span, |_| {});
    }

    /// Runs, and calls `look` after each change to a data plane or to what a host knows.
    pub fn watch(&mut self, span: Duration, mut look: impl FnMut(&mut Self)) {
        self.until(span, |world| {
            look(world);
            false
        });
    }

    /// Runs for `span` or until `done`, and in that case says how long it took.
    pub fn until(
        &mut self,
        span: Duration,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> Option<Duration> {
        let (start, end) = (self.now, self.now + span);
        while let Some(next) = self.agenda.events.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            let event = next.remove();
            if self.happen(event) && done(self) {
                return Some(self.now - start);
            }
        }
        self.now = end;
        None
    }

    /// Runs, and gives all that was sent meanwhile.
    pub fn record(&mut self, span: Duration) -> Vec<Datagram> {
        self.tap = Some(Vec::new());
        self.run(span);
        self.tap.take().unwrap()
    }

    pub fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_micros(self.rng.random_range(0..=most.as_micros() as u64))
    }

    pub(super) fn prod(&mut self, node: Node) {
        let at = self.now + self.up_to(self.lag);
        self.agenda.wake_by(node, at);
    }

    /// Says whether the event is worth a look.
    fn happen(&mut self, event: Event) -> bool {
        match event {
            Event::Arrival { from, to, bytes } => {
                let is_joined =
                    self.segment(from).is_some() && self.segment(from) == self.segment(to);
                if is_joined && !self.nics[to].is_firewalled {
                    self.inject(to, self.nics[from].address, &bytes);
                }
                false
            }
            Event::Data { from, to, bytes } => {
                self.receive_data(from, to, &bytes);
                false
            }
            Event::Wake(node) => self.wake(node),
            Event::Finish(router, job) => {
                self.router(router).finish(job.run());
                false
            }
            Event::Install(router, update) => {
                self.router(router).installed(update.channel, update.epoch);
                let RouterBox { planes, standby, .. } = &mut self.routers[router];
                standby.as_mut().unwrap_or(planes)[update.channel.0].install(update);
                true
            }
        }
    }

    /// Hands a datagram to an interface.
    pub fn inject(&mut self, nic: usize, from: SocketAddr, bytes: &[u8]) {
        let (now, Nic { node, port, .. }) = (self.now, self.nics[nic].clone());
        let result = match node {
            _ if !self.is_running(node) => return,
            Node::Router(router) => self.router(router).receive(now, port, from, bytes),
            Node::Host(host) => self.host(host).receive(now, port, from, bytes),
        };
        self.rejections.extend(result.err().map(|rejection| (node, rejection)));
    }

    fn wake(&mut self, node: Node) -> bool {
        self.agenda.wakes.remove(&node);
        let (transmits, deadline, news) = match node {
            Node::Router(router) => self.advance_router(router),
            Node::Host(number) => {
                let member_due = self.wake_member(number);
                let host = self.hosts[number].running.as_mut().unwrap();
                let (transmits, due, news) =
                    (host.advance(self.now), host.deadline(), host.take_changed());
                let member_due = if news { self.wake_member(number) } else { member_due };
                (transmits, due.into_iter().chain(member_due).min(), news)
            }
        };
        self.transmit(node, transmits);
        if let Some(deadline) = deadline {
            assert!(deadline > self.now, "{node:?} would spin");
            self.agenda.wake_by(node, deadline);
        }
        news
    }

    fn advance_router(&mut self, number: usize) -> (Vec<Transmit>, Option<Instant>, bool) {
        let router = &mut self.routers[number];
        let running = router.running.as_mut().unwrap();
        let (output, deadline) = (running.advance(self.now), running.deadline());
        let news = !output.forwarding.is_empty() || output.take_over;
        for (channel, forwarding) in output.forwarding {
            router.standby.as_mut().unwrap_or(&mut router.planes)[channel.0].forwarding =
                forwarding;
        }
        if output.take_over {
            router.planes = router.standby.take().unwrap();
            router.running.as_mut().unwrap().taken_over();
        }
        router.notices.extend(output.notices);
        for job in output.jobs {
            let at =
                self.now + self.job_lag.start + self.up_to(self.job_lag.end - self.job_lag.start);
            self.agenda.add(at, Event::Finish(number, job));
        }
        for update in output.updates {
            let at = self.now + self.up_to(self.install_lag);
            let last = self.agenda.last_installs.entry(number).or_insert(at);
            *last = at.max(*last);
            let at = *last;
            self.agenda.add(at, Event::Install(number, update));
        }
        (output.transmits, deadline, news)
    }

    pub(super) fn transmit(&mut self, node: Node, transmits: Vec<Transmit>) {
        for Transmit { port, to, bytes, .. } in transmits {
            assert!(bytes.len() <= 1200, "a message has {} bytes", bytes.len());
            let nic = match node {
                Node::Router(router) => self.routers[router].nics[usize::from(port.0)],
                Node::Host(host) => self.hosts[host].nic,
            };
            let link = self.nics[nic].link;
            for n in 0..self.links[link].nics.len() {
                let other = self.links[link].nics[n];
                let Nic { node, address, .. } = self.nics[other];
                let hears_all = to == ALL_ROUTERS.into() && matches!(node, Node::Router(_));
                if other != nic && (hears_all || to == address) {
                    self.carry(nic, other, &bytes);
                }
            }
            self.tap
                .iter_mut()
                .for_each(|tap| tap.push(Datagram { at: self.now, nic, to, bytes: bytes.clone() }));
        }
    }

    fn carry(&mut self, from: usize, to: usize, bytes: &[u8]) {
        let super::Link { delay, jitter, loss, duplication, corruption, .. } =
            self.links[self.nics[from].link];
        for _ in 0..=u8::from(self.rng.random_bool(duplication)) {
            let mut bytes = bytes.to_vec();
            if self.rng.random_bool(corruption) {
                let at = self.rng.random_range(0..bytes.len());
                bytes[at] =
                    [0, 0xff, bytes[at] ^ 1, self.rng.random()][self.rng.random_range(0..4)];
            }
            if !self.rng.random_bool(loss) {
                let at = self.now + delay + self.up_to(jitter);
                self.agenda.add(at, Event::Arrival { from, to, bytes });
            }
        }
    }
}
