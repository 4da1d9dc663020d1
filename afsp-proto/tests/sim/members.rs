//! Library members across filtering routers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use afsp_proto::member::header::Parts;
use afsp_proto::member::{Class, Delivery, Event, ObjectId, Outgoing};

use crate::exercise::{CLASSES, Exercise, Position};
use crate::random::for_seeds;
use crate::world::{DataFaults, Node, TIME_OUTS, World, ms};

const HEARTBEAT: Duration = ms(200);

impl Exercise {
    /// Sends numbered interactions from any members for some seconds. Gives what each host wants.
    fn interact(&mut self, numbers: std::ops::Range<u32>) -> Vec<Vec<u32>> {
        let mut wanted = vec![Vec::new(); self.hosts().len()];
        for number in numbers {
            let from = self.any_host();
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
        exercise.world.data_faults =
            DataFaults { loss: 0.2, duplication: 0.2, jitter: ms(50), ..DataFaults::default() };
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
        exercise.world.data_faults =
            DataFaults { loss: 0.3, duplication: 0.2, jitter: ms(150), ..DataFaults::default() };
        let mut objects = BTreeMap::<ObjectId, (usize, Class, Position)>::new();
        for _ in 0..150 {
            let host = exercise.any_host();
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
                    exercise
                        .world
                        .call(host, |member, it, sockets| member.remove(it.now, object, sockets))
                        .unwrap();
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
    world.call(publisher, |member, it, _| member.publish(tank, it)).unwrap();
    world.run(ms(5000));
    world.call(subscriber, |member, it, _| member.subscribe(tank, None, it)).unwrap();
    world.run(ms(5000));
    world.crash(Node::Host(subscriber));
    world.run(TIME_OUTS + ms(5000));
    let expected = [Event::Unwanted(tank), Event::Wanted(tank), Event::Unwanted(tank)];
    assert_eq!(world.member(publisher).events, expected);
}
