//! Objects that have a state.

use afsp_proto::member::Departure;

use super::*;
use crate::world::Node;

#[test]
fn parked_objects_reach_a_new_subscriber_within_a_second_and_are_not_repeated() {
    for others in ["all", "x < 0"] {
        let mut world = World::with_receivers(1, &[others, "x < 0"]);
        (world.data_faults.delay, _) = (ms(5), world.crash(Node::Host(2)));
        (1..=10_000).for_each(|object| world.set_state(object, object as f64, 1));
        world.run(ms(15_000));
        world.join(2, "x >= 0");
        world.run(ms(1000));
        assert_eq!(world.values(2).len(), 10_000, "beside {others}");

        world.run(ms(3000));
        let before = world.bytes_sent(SENDER) + world.bytes_sent(2);
        world.run(ms(60_000));
        assert!(world.bytes_sent(SENDER) + world.bytes_sent(2) - before < 60 * 200);
        assert_eq!((world.messages(2).count(), world.values(2).len()), (10_000, 10_000));
    }
}

#[test]
fn nothing_is_sent_of_an_object_that_nobody_wants() {
    let mut world = World::with_receivers(2, &["x < 0"]);
    let (region, tank) = (world.join(1, "x in 100..200"), ObjectId(1));
    world.set_state(tank.0, 0.0, 1);
    world.run(ms(15_000));
    let (before, is_wanted) = (world.bytes_sent(SENDER), |world: &mut World| {
        world.call(SENDER, |member, _, _| member.is_object_wanted(tank))
    });
    for number in 2..50 {
        world.set_state(tank.0, number.into(), number);
        world.run(ms(100));
    }
    assert_eq!((world.bytes_sent(SENDER), is_wanted(&mut world)), (before, false));
    assert_eq!(world.counters(SENDER).withheld, 48);

    world.call(1, |member, it, _| member.modify_region(region, "x in 40..50".into(), it)).unwrap();
    world.run(ms(300));
    assert!(is_wanted(&mut world));
    assert_eq!(world.values(1), [(tank, (vec![49.0], 49, 49))].into());
    assert_eq!(
        world.member(SENDER).events,
        [Event::ObjectUnwanted(tank), Event::ObjectWanted(tank)]
    );
}

#[test]
fn an_object_that_was_repaired_while_it_was_kept_back_is_seen_to_leave() {
    let mut world = World::with_receivers(7, &["x = 0", "x = 5"]);
    let region = world.join(1, "x = 0 or x = 9");
    [(1, 0.0), (2, 9.0)].into_iter().for_each(|(object, x)| world.set_state(object, x, 1));
    world.run(ms(2000));
    world.call(1, |member, it, _| member.modify_region(region, "x = 9".into(), it)).unwrap();
    world.run(ms(500));
    world.set_state(1, 1.0, 2);
    // The routers' word of the new subscriber is slower than its request.
    let lan = world.nics[world.hosts[SENDER].nic].link;
    world.links[lan].delay = ms(1200);
    world.join(2, "x = 1");
    world.run(ms(1000));
    assert_eq!((world.values(2).len(), world.counters(SENDER).withheld), (1, 1));
    world.set_state(1, 2.0, 3);
    world.run(ms(3000));
    assert_eq!(world.values(2), [].into());
}

#[test]
fn frequent_updates_refer_to_a_state_that_is_sent_once() {
    let mut world = World::with_receivers(3, &["x in 0..9", "x in 500..1000"]);
    world.set_state(1, 0.0, 1);
    for number in 2..=1000 {
        let (payload, position) = (payload(number, 12), [f64::from(number)]);
        world.push(SENDER, Outgoing::update(CLASS, ObjectId(1), &payload).at(&position));
        world.run(ms(50));
    }
    assert!(world.messages(1).chain(world.messages(2)).all(|it| it.state == Some(1)));
    assert_eq!(
        [world.values(1), world.values(2)],
        [[].into(), [(ObjectId(1), (vec![1000.0], 1, 1000))].into()]
    );
    // Once at first, and once for the subscriber that it drives toward.
    let states = world.member(SENDER).sent.iter().filter(|datagram| datagram[28] == 2);
    assert_eq!(states.count(), 2);
}

#[test]
fn an_object_that_leaves_unseen_and_never_stops_is_dropped() {
    for was_parked in [false, true] {
        let mut world = World::with_receivers(4, &["x in 0..9", "all"]);
        for number in 1..60 {
            world.member_mut(1).is_cut[0] = number == 10;
            world.set_state(1, number.into(), number);
            world.run(if was_parked && number == 9 { ms(5000) } else { ms(30) });
        }
        assert_eq!(
            world.member(1).events.last(),
            Some(&Event::Left(CLASS, ObjectId(1), Departure::Moved))
        );
    }
}

#[test]
fn objects_go_with_their_sender_and_come_back_after_an_outage() {
    let mut world = World::with_receivers(5, &["all"]);
    (1..=3).for_each(|object| world.set_state(object, 0.0, 1));
    world.run(ms(1000));
    world.member_mut(1).is_cut = [true; 2];
    world.call(SENDER, |member, it, sockets| member.remove(it.now, ObjectId(2), sockets)).unwrap();
    world.run(ms(5000));
    assert_eq!(
        (world.values(1).len(), world.failures(1)),
        (0, vec![Event::SenderLost(world.id(SENDER))])
    );
    world.run(ms(60_000));
    world.member_mut(1).is_cut = [false; 2];
    world.run(ms(2000));
    assert!(world.values(1).into_keys().eq([1, 3].map(ObjectId)));
}

#[test]
fn a_removal_is_noticed_by_a_receiver_that_long_could_not_ask() {
    let mut world = World::with_receivers(6, &["all"]);
    (1..=2).for_each(|object| world.set_state(object, 0.0, 1));
    world.run(ms(1000));
    world.member_mut(1).is_cut = [true; 2];
    world.call(SENDER, |member, it, sockets| member.remove(it.now, ObjectId(2), sockets)).unwrap();
    world.run(ms(1000));
    world.member_mut(1).is_cut[0] = false;
    world.run(ms(60_000));
    world.member_mut(1).is_cut[1] = false;
    world.run(ms(2000));
    assert!(world.values(1).into_keys().eq([ObjectId(1)]));
}
