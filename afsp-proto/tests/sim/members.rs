//! Library members across filtering routers. The oracle compares numbers, and knows no boxes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use afsp_proto::host::Status;
use afsp_proto::member::header::Parts;
use afsp_proto::member::{Class, Delivery, Event, Extent, ObjectId, Outgoing, RegionId};

use crate::random::for_seeds;
use crate::world::{DataFaults, Node, TIME_OUTS, World, ms};

const CLASSES: u32 = 3;
const HEARTBEAT: Duration = ms(200);

type Position = [f64; 2];

/// A class in a rectangle.
struct Interest {
    class: Class,
    sides: [RangeInclusive<f64>; 2],
    region: RegionId,
}

/// A random network, in which each member has a LAN to itself and so hears only what routers pass.
struct Exercise {
    world: World,
    /// By host.
    interests: Vec<Vec<Interest>>,
}

fn extent([x, y]: &[RangeInclusive<f64>; 2]) -> Extent {
    Extent::ranges([("x", x.clone()), ("y", y.clone())])
}

impl Exercise {
    fn new(mut world: World, signalling_loss: f64) -> Self {
        let (routers, members) = (2 + world.below(4), 3 + world.below(4));
        world.wire(routers);
        world.use_objects();
        let lans = Vec::from_iter((0..members).map(|n| world.add_link(&[n % routers])));
        lans.into_iter().for_each(|lan| _ = world.add_host(lan));
        world.boot();
        world.set_loss(signalling_loss);
        let mut exercise = Self { world, interests: (0..members).map(|_| Vec::new()).collect() };
        exercise.hosts().for_each(|host| exercise.join(host));
        exercise.wait_until_in_force();
        exercise
    }

    fn hosts(&self) -> std::ops::Range<usize> {
        0..self.interests.len()
    }

    fn any_class(&mut self) -> Class {
        Class(self.world.below(CLASSES as usize) as u32)
    }

    fn any_position(&mut self) -> Position {
        [(); 2].map(|()| self.world.below(8) as f64)
    }

    fn any_sides(&mut self) -> [RangeInclusive<f64>; 2] {
        let (a, b) = (self.any_position(), self.any_position());
        [0, 1].map(|axis| a[axis].min(b[axis])..=a[axis].max(b[axis]))
    }

    /// Starts a member that publishes every class, and subscribes in a few regions.
    fn join(&mut self, host: usize) {
        self.world.start_member(host);
        self.world.call(host, |member, it, _| member.publish(Class::ANY, it.host)).unwrap();
        self.interests[host].clear();
        for _ in 0..=self.world.below(3) {
            let class = if self.world.one_in(3) { Class::ANY } else { self.any_class() };
            let sides = self.any_sides();
            let region = self.world.call(host, |member, context, _| {
                let region = member.create_region(extent(&sides)).unwrap();
                member.subscribe(class, Some(region), context).map(|()| region).unwrap()
            });
            self.interests[host].push(Interest { class, sides, region });
        }
    }

    fn move_a_region(&mut self, host: usize) {
        let sides = self.any_sides();
        let Interest { region, .. } = self.interests[host][0];
        let new = extent(&sides);
        self.world.call(host, |member, it, _| member.modify_region(region, new, it)).unwrap();
        self.interests[host][0].sides = sides;
    }

    fn wait_until_in_force(&mut self) {
        let hosts = self.hosts();
        let is_done =
            |world: &mut World| hosts.clone().all(|it| world.status(it) == Status::InForce);
        assert!(is_done(&mut self.world) || self.world.until(ms(60_000), is_done).is_some());
    }

    fn wants(&self, host: usize, class: Class, [x, y]: Position) -> bool {
        self.interests[host].iter().any(|Interest { class: own, sides, .. }| {
            [Class::ANY, class].contains(own) && sides[0].contains(&x) && sides[1].contains(&y)
        })
    }

    fn send(&mut self, host: usize, message: Outgoing) {
        self.world.call(host, |member, it, sockets| member.send(it.now, message, sockets)).unwrap();
    }

    /// Sends numbered interactions from any members for some seconds. Gives what each host wants.
    fn interact(&mut self, numbers: std::ops::Range<u32>) -> Vec<Vec<u32>> {
        let mut wanted = vec![Vec::new(); self.interests.len()];
        for number in numbers {
            let from = self.world.below(self.interests.len());
            let (class, position, payload) =
                (self.any_class(), self.any_position(), number.to_be_bytes());
            self.send(from, Outgoing::interaction(class, &payload).at(&position));
            let hosts = self.hosts().filter(|&to| to != from && self.wants(to, class, position));
            hosts.for_each(|host| wanted[host].push(number));
            self.world.run(ms(20));
        }
        self.world.run(ms(100));
        wanted
    }

    /// The numbers of the messages that a member has received from `first` on, in order.
    fn received(&self, host: usize, first: u32) -> Vec<u32> {
        let numbers = self.world.member(host).events.iter().filter_map(|event| match event {
            Event::Message(message) => Some(number(&message.payload)),
            _ => None,
        });
        let mut numbers = Vec::from_iter(numbers.filter(|number| *number >= first));
        numbers.sort_unstable();
        numbers
    }

    /// The objects in a member's scope, each at its last position. Events must come in order.
    fn scope(&self, host: usize) -> BTreeMap<ObjectId, Vec<f64>> {
        let mut scope = BTreeMap::new();
        for event in &self.world.member(host).events {
            match event {
                Event::Entered(_, object) => assert!(scope.insert(*object, Vec::new()).is_none()),
                Event::Left(_, object, _) => assert!(scope.remove(object).is_some()),
                Event::Message(update) if !update.is_late => {
                    *scope.get_mut(&update.object.unwrap()).unwrap() = update.position.clone();
                }
                _ => {}
            }
        }
        scope
    }
}

fn number(payload: &[u8]) -> u32 {
    u32::from_be_bytes(payload.try_into().unwrap())
}

#[test]
fn each_gets_exactly_what_it_asked_for_while_regions_move_and_routers_restart() {
    let mut total = 0;
    for_seeds(30, |world| {
        let mut exercise = Exercise::new(world, 0.2);
        exercise.world.data_faults.jitter = ms(50);
        for round in 0..3 {
            exercise.hosts().for_each(|host| exercise.move_a_region(host));
            exercise.wait_until_in_force();
            let router = exercise.world.below(exercise.world.routers.len());
            if exercise.world.routers[router].standby.is_none() {
                // After a reload it knows its hosts. After a restart it must hear them within 1.5 s.
                let is_reload = round % 2 == 0;
                exercise.world.set_loss(if is_reload { 0.2 } else { 0.0 });
                if !is_reload {
                    exercise.world.abandon(router);
                }
                exercise.world.succeed(router);
            }
            let wanted = exercise.interact(round * 200..(round + 1) * 200);
            for (host, wanted) in wanted.into_iter().enumerate() {
                assert_eq!(exercise.received(host, round * 200), wanted);
                total += wanted.len();
            }
        }
    });
    assert!(total > 100);
}

#[test]
fn routers_pass_nothing_else() {
    for_seeds(20, |world| {
        let mut exercise = Exercise::new(world, 0.0);
        exercise.world.run(ms(1000));
        exercise.interact(0..200);
        for host in exercise.hosts() {
            assert_eq!(exercise.world.member(host).member.counters().unwanted, 0);
        }
    });
}

#[test]
fn a_lossy_network_costs_only_what_it_loses() {
    let mut losses = 0;
    for_seeds(20, |world| {
        let mut exercise = Exercise::new(world, 0.2);
        exercise.world.data_faults = DataFaults { loss: 0.2, duplication: 0.2, jitter: ms(50) };
        for (host, wanted) in exercise.interact(0..200).into_iter().enumerate() {
            let lost = exercise.world.member(host).lost.iter();
            let lost = BTreeSet::from_iter(lost.map(|it| number(Parts::read(it).unwrap().payload)));
            let arrived = &BTreeSet::from_iter(wanted) - &lost;
            assert_eq!(BTreeSet::from_iter(exercise.received(host, 0)), arrived);
            losses += lost.len();
        }
    });
    assert!(losses > 10);
}

#[test]
fn scopes_converge_after_loss_reordering_duplication_and_crashes() {
    let mut in_scope = 0;
    for_seeds(30, |world| {
        let mut exercise = Exercise::new(world, 0.2);
        exercise.world.data_faults = DataFaults { loss: 0.3, duplication: 0.2, jitter: ms(150) };
        let mut objects = BTreeMap::<ObjectId, (usize, Class, Position)>::new();
        for _ in 0..150 {
            let host = exercise.world.below(exercise.interests.len());
            let object = ObjectId(1 + 8 * host as u64 + exercise.world.below(8) as u64);
            match exercise.world.below(40) {
                0 => {
                    objects.retain(|_, (owner, ..)| *owner != host);
                    exercise.join(host);
                }
                1 => {
                    let router = exercise.world.below(exercise.world.routers.len());
                    exercise.world.start(Node::Router(router));
                }
                2..6 => exercise.move_a_region(host),
                6..10 if objects.remove(&object).is_some() => {
                    exercise.world.call(host, |member, _, it| member.remove(object, it)).unwrap();
                }
                _ => {
                    let (class, position) =
                        (Class(object.0 as u32 % CLASSES), exercise.any_position());
                    let update = Outgoing::update(class, object, &[]).at(&position);
                    exercise.send(host, update.delivery(Delivery::MinimumRate(HEARTBEAT)));
                    objects.insert(object, (host, class, position));
                }
            }
            exercise.world.run(ms(30));
        }
        exercise.world.data_faults.loss = 0.0;
        exercise.world.set_loss(0.0);
        exercise.world.run(TIME_OUTS);
        for host in exercise.hosts() {
            let wanted = objects.iter().filter(|(_, (owner, class, position))| {
                *owner != host && exercise.wants(host, *class, *position)
            });
            let wanted = BTreeMap::from_iter(wanted.map(|(id, (.., at))| (*id, at.to_vec())));
            assert_eq!(exercise.scope(host), wanted);
            in_scope += wanted.len();
        }
    });
    assert!(in_scope > 0);
}

#[test]
fn a_publisher_hears_whether_anyone_beyond_the_routers_wants_its_class() {
    let mut world = World::chain(3);
    world.use_objects();
    let ([publisher, subscriber], tank) = ([0, 2].map(|lan| world.add_host(lan)), Class(1));
    world.boot();
    world.set_loss(0.2);
    [publisher, subscriber].into_iter().for_each(|host| world.start_member(host));
    world.call(publisher, |member, it, _| member.publish(tank, it.host)).unwrap();
    world.run(ms(5000));
    world.call(subscriber, |member, it, _| member.subscribe(tank, None, it)).unwrap();
    world.run(ms(5000));
    world.crash(Node::Host(subscriber));
    world.run(TIME_OUTS + ms(5000));
    let expected = [Event::Unwanted(tank), Event::Wanted(tank), Event::Unwanted(tank)];
    assert_eq!(world.member(publisher).events, expected);
}
