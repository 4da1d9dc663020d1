//! Random histories on random networks.

use afsp_proto::host::Status;
use afsp_proto::{Rejection, Service};

use crate::random::for_seeds;
use crate::world::{Node, Record, Sender, TIME_OUTS, World, at, ms, strip};

impl World {
    /// Starts a small network. Says whether its filtering is exact.
    pub fn small(&mut self) -> bool {
        let (routers, hosts) = (1 + self.below(6), 1 + self.below(5));
        self.wire(routers);
        let exact = self.configure();
        self.populate(hosts);
        self.start_routers();
        exact
    }

    pub fn change_a_host(&mut self) {
        let host = self.below(self.hosts.len());
        if !self.is_running(Node::Host(host)) {
            self.start(Node::Host(host));
        }
        match self.below(8) {
            0 => self.withdraw(host),
            1..=3 => {
                let regions = self.some(0..=2, Self::any_region);
                self.supply(host, regions);
            }
            _ => {
                let wish = self.any_wish();
                self.subscribe(host, wish);
            }
        }
    }

    /// Pulls a cable or a switch's plug, or puts one back.
    fn change_a_carrier(&mut self) {
        let down: Vec<_> = (0..self.nics.len()).filter(|&nic| !self.nics[nic].carrier).collect();
        let restore = !down.is_empty() && self.one_in(2);
        let nic = if restore { down[self.below(down.len())] } else { self.below(self.nics.len()) };
        match self.one_in(2) {
            true => self.set_carrier(nic, restore),
            false => self.set_link(self.nics[nic].link, restore),
        }
    }

    pub fn change_anything(&mut self) {
        let node = match self.one_in(2) {
            true => Node::Router(self.below(self.routers.len())),
            false => Node::Host(self.below(self.hosts.len())),
        };
        match self.below(14) {
            0 => self.crash(node),
            1 => self.stop(node),
            2 | 3 => self.start(node),
            4 | 5 => self.change_a_carrier(),
            6 => {
                let nic = self.below(self.nics.len());
                self.nics[nic].side ^= 1;
            }
            7 => {
                let sides = [self.routers.len(), self.hosts.len()]
                    .map(|n| self.some(n..=n, |world| world.below(2) as u8));
                for nic in &mut self.nics {
                    nic.side = match nic.node {
                        Node::Router(router) => sides[0][router],
                        Node::Host(host) => sides[1][host],
                    };
                }
            }
            8 => self.nics.iter_mut().for_each(|nic| nic.side = 0),
            9 if let (Node::Host(host), true) = (node, self.is_running(node)) => {
                let [qualifier, contact, status] = ["q", "c", "s"].map(String::from);
                self.host(host).advertise(Service { qualifier, contact, status }).unwrap();
            }
            _ => self.change_a_host(),
        }
    }

    pub fn assert_quiet(&mut self, exact: bool) {
        let records = self.some(12..=12, Self::any_record);
        for channel in self.channels() {
            self.assert_loop_free(channel);
            self.assert_complete(channel, &records);
        }
        self.assert_reports();
        if exact {
            self.assert_exact(&records);
        }
        // The digests are a last resort: a fault that they repair is still a fault.
        assert!(self.rejections.iter().all(|(_, rejection)| *rejection != Rejection::Diverged));
    }

    fn assert_all_can_leave(&mut self) {
        let crash = self.one_in(8);
        for host in (0..self.hosts.len()).map(Node::Host) {
            if crash { self.crash(host) } else { self.stop(host) }
        }
        let jobs = self.job_lag.end * 3 * self.routers.len() as u32;
        self.run(jobs + if crash { TIME_OUTS } else { ms(600) });
        self.assert_deserted();

        (1..self.routers.len()).for_each(|router| self.stop(Node::Router(router)));
        self.run(ms(300));
        if let Some(last) = &self.routers[0].running {
            assert_eq!(last.summary().routers, 1);
        }
    }
}

#[test]
fn every_history_ends_in_exact_delivery_and_leaves_no_state() {
    for_seeds(1000, |mut world| {
        let exact = world.small();
        let loss = [0.0, 0.05, 0.2, 0.5][world.below(4)];
        world.set_loss(loss);
        for _ in 0..world.below(16) {
            let pause = [5, 100, 800, 3000][world.below(4)];
            let pause = world.up_to(ms(pause));
            world.run(pause);
            world.change_anything();
        }
        world.set_loss(0.0);
        world.run(TIME_OUTS);
        world.assert_quiet(exact);
        world.assert_all_can_leave();
    });
}

#[test]
fn nothing_loops_while_carriers_come_and_go() {
    for_seeds(500, |mut world| {
        world.small();
        let loss = [0.0, 0.05][world.below(2)];
        world.set_loss(loss);
        let look = |world: &mut World| {
            world.channels().for_each(|channel| world.assert_loop_free(channel))
        };
        for _ in 0..12 {
            let pause = [5, 60, 1200][world.below(3)];
            let pause = world.up_to(ms(pause));
            world.watch(pause, look);
            world.change_a_carrier();
        }
        world.watch(ms(1000), look);
    });
}

/// For each host, the records that it has wanted without a break since it was last in force.
struct Promises {
    records: Vec<Record>,
    owed: Vec<Vec<Record>>,
    checked: usize,
}

impl Promises {
    fn check(&mut self, world: &mut World) {
        for host in 0..world.hosts.len() {
            let (wish, owed) = (&world.hosts[host].wish, &mut self.owed[host]);
            if world.status(host) == Status::InForce {
                owed.clone_from(&self.records);
            }
            owed.retain(|&record| wish.includes(record));
            let Some(Sender { channel, segment, .. }) = world.sender(host) else { continue };
            if owed.is_empty() {
                continue;
            }
            let record = owed[world.below(owed.len())];
            for from in world.island(channel, segment) {
                let journey = world.trace(Sender::bare(channel, from), record);
                assert!(journey.reaches(segment), "host {host} misses {record:?}: {journey:?}");
                self.checked += 1;
            }
        }
    }
}

/// The senders here have not advertised and are never noticed, so responses are wrong as well as
/// stale.
#[test]
fn what_is_in_force_is_delivered_at_every_instant_while_regions_move() {
    let mut checked = 0;
    for_seeds(500, |mut world| {
        world.small();
        let loss = [0.0, 0.05][world.below(2)];
        world.set_loss(loss);
        let records = world.some(16..=16, World::any_record);
        let mut promises =
            Promises { records, owed: vec![Vec::new(); world.hosts.len()], checked: 0 };
        world.watch(ms(1000), |world| promises.check(world));
        world.set_loss(4.0 * loss);
        for _ in 0..10 {
            world.change_a_host();
            promises.check(&mut world);
            let pause = [5, 60, 600][world.below(3)];
            let pause = world.up_to(ms(pause));
            world.watch(pause, |world| promises.check(world));
        }
        checked += promises.checked;
    });
    assert!(checked > 0);
}

#[test]
fn fifty_routers_serve_a_thousand_hosts() {
    for_seeds(1, |mut world| {
        world.wire(50);
        for router in 0..50 {
            let other = world.below(50);
            world.add_link(&[router, other][..1 + usize::from(router % 3 == 0)]);
        }
        for _ in 0..1000 {
            let (link, low) = (world.below(world.links.len()), world.below(2000) as u64);
            world.add_subscriber(link, [strip(low, low + 9)]);
        }
        world.start_routers();
        world.set_loss(0.05);
        world.run(ms(1500));
        world.stop(Node::Router(0));
        for _ in 0..5 {
            world.change_a_carrier();
            world.run(ms(100));
        }
        world.set_loss(0.0);
        world.run(TIME_OUTS);
        let records = world.some(40..=40, |world| at(world.below(2000) as u64));
        world.assert_complete(0, &records);
        world.assert_exact(&records[..4]);
        world.assert_reports();
        world.assert_all_can_leave();
    });
}
