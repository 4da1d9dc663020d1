//! A link on which everyone hears everything. Routers' packets pass through their wire form.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use membership::wire::{self, Claim, Message, Query, Version};
use membership::{Host, Lan, Settings};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const STEP: Duration = Duration::from_millis(100);
pub const QUERIER: Settings = Settings { queries: true, advertises: true };

pub struct World {
    pub is_v6: bool,
    pub now: Instant,
    pub routers: Vec<Lan>,
    pub hosts: Vec<Listener>,
    /// Each query of a router, with its source.
    pub queries: Vec<(IpAddr, Query)>,
    pub advertisements: usize,
    /// How many of the hosts' next messages are lost.
    pub losses: usize,
    pub random: ChaCha8Rng,
}

pub struct Listener {
    pub host: Host,
    pub version: Version,
    /// Each group, and when it is to be reported.
    pub groups: BTreeMap<IpAddr, Option<Instant>>,
    /// The groups that it was the last to report.
    reported: BTreeSet<IpAddr>,
}

impl World {
    /// Routers have the addresses from 10 on, and hosts from 100 on.
    pub fn new(is_v6: bool, seed: u64, routers: &[Settings], hosts: &[Version]) -> Self {
        let mut world = Self {
            is_v6,
            now: Instant::now(),
            routers: Vec::new(),
            hosts: Vec::new(),
            queries: Vec::new(),
            advertisements: 0,
            losses: 0,
            random: ChaCha8Rng::seed_from_u64(seed),
        };
        for (&settings, number) in routers.iter().zip(10..) {
            world.routers.push(Lan::new(world.now, world.host(number).address, settings));
        }
        for (&version, number) in hosts.iter().zip(100..) {
            let (groups, reported) = Default::default();
            world.hosts.push(Listener { host: world.host(number), version, groups, reported });
        }
        world
    }

    pub fn host(&self, number: u16) -> Host {
        let [high, low] = number.to_be_bytes();
        let address = match self.is_v6 {
            true => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number).into(),
            false => Ipv4Addr::new(10, 0, high, low).into(),
        };
        Host { address, mac: Some([2, 0, 0, 0, high, low]) }
    }

    pub fn group(&self, number: u8) -> IpAddr {
        match self.is_v6 {
            true => Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, number.into()).into(),
            false => Ipv4Addr::new(239, 0, 0, number).into(),
        }
    }

    /// The hosts that the first router lists.
    pub fn listed(&self) -> Vec<Host> {
        self.routers[0].members().map(|member| member.host).collect()
    }

    pub fn join(&mut self, host: usize, group: IpAddr) {
        self.hosts[host].groups.insert(group, None);
        self.claim(host, group, Claim::Listens);
    }

    pub fn leave(&mut self, host: usize, group: IpAddr) {
        let Listener { version, groups, reported, .. } = &mut self.hosts[host];
        let was_last = reported.remove(&group);
        let says_so = *version == Version::V3 || *version == Version::V2 && was_last;
        if groups.remove(&group).is_some() && says_so {
            self.claim(host, group, Claim::Leaves);
        }
    }

    pub fn claim(&mut self, number: usize, group: IpAddr, claim: Claim) {
        if let Some(left) = self.losses.checked_sub(1) {
            self.losses = left;
            return;
        }
        let Listener { host, version, .. } = self.hosts[number];
        if version < Version::V3 && claim == Claim::Listens {
            for other in self.hosts.iter_mut().filter(|other| other.version < Version::V3) {
                other.groups.entry(group).and_modify(|due| *due = None);
                other.reported.remove(&group);
            }
            self.hosts[number].reported.insert(group);
        }
        self.tell_routers(host, &Message::Report(version, vec![(group, claim)]));
    }

    pub fn tell_routers(&mut self, from: Host, message: &Message) {
        for router in self.routers.iter_mut().filter(|router| router.address() != from.address) {
            router.receive(self.now, from, message, |_| true);
        }
    }

    pub fn query(&mut self, address: IpAddr, query: Query) {
        self.tell_routers(Host { address, mac: None }, &Message::Query(query));
        for Listener { version, groups, .. } in &mut self.hosts {
            let is_v1 = *version == Version::V1;
            let limit = if is_v1 { Duration::from_secs(10) } else { query.response };
            for (group, due) in groups {
                if is_v1 || query.group.is_none_or(|asked| asked == *group) {
                    let chosen = self.now + limit.mul_f64(self.random.random());
                    *due = Some(due.map_or(chosen, |due| due.min(chosen)));
                }
            }
        }
    }

    pub fn step(&mut self) {
        self.now += STEP;
        for number in 0..self.hosts.len() {
            let groups = self.hosts[number].groups.iter_mut();
            let due = groups
                .filter_map(|(group, due)| due.take_if(|due| *due <= self.now).map(|_| *group));
            for group in due.collect::<Vec<_>>() {
                self.claim(number, group, Claim::Listens);
            }
        }
        for number in 0..self.routers.len() {
            for packet in self.routers[number].advance(self.now) {
                match wire::read(&packet.bytes) {
                    Some((from, Message::Query(query))) => {
                        self.queries.push((from, query));
                        self.query(from, query);
                    }
                    _ => self.advertisements += 1,
                }
            }
        }
    }

    pub fn run(&mut self, seconds: u32) {
        (0..seconds * 10).for_each(|_| self.step());
    }

    /// Runs, and checks at each step that every router lists somebody.
    #[track_caller]
    pub fn run_joined(&mut self, seconds: u32) {
        for step in 0..seconds * 10 {
            self.step();
            assert!(self.routers.iter().all(|lan| lan.members().next().is_some()), "step {step}");
        }
    }
}

/// Runs a scenario in IGMP and in MLD, once the first queries are over.
pub fn in_both(routers: &[Settings], hosts: &[Version], scenario: impl Fn(&mut World, IpAddr)) {
    for is_v6 in [false, true] {
        let mut world = World::new(is_v6, 0, routers, hosts);
        world.run(50);
        let group = world.group(1);
        scenario(&mut world, group);
    }
}
