//! Deadlines, dead and slow members, and receivers that come, go and change their minds.

use afsp_proto::member::Cutoff;

use super::*;
use crate::random::{key, keys};
use crate::world::Node;

fn missed(world: &World, host: usize) -> Vec<Option<u64>> {
    let sequence = |event| match event {
        Event::Missed(missed) => Some(missed.message.map(|(.., sequence)| sequence)),
        _ => None,
    };
    world.failures(host).into_iter().filter_map(sequence).collect()
}

#[test]
fn the_first_and_the_last_of_a_burst_are_repaired() {
    let mut world = World::with_receivers(1, &["x = 0", "object = 0 and shard > 0"]);
    for number in [0, 100] {
        [1, 2].into_iter().for_each(|host| world.member_mut(host).is_cut[0] = true);
        world.stream(number..number + 1, 100, ms(700));
        [1, 2].into_iter().for_each(|host| world.member_mut(host).is_cut[0] = false);
        world.run(ms(3000));
    }
    assert_eq!([world.numbers(1), world.numbers(2)], [[0, 100]; 2]);
}

#[test]
fn after_a_deadline_repair_stops_and_the_receiver_is_told() {
    let mut world = World::with_receivers(2, &["all"]);
    world.stream(0..1, 100, ms(500));
    world.member_mut(1).is_cut[0] = true;
    for (number, deadline) in [(1, ms(100)), (2, ms(5000))] {
        world.push(SENDER, Outgoing::interaction(CLASS, &payload(number, 100)).deadline(deadline));
    }
    world.run(ms(300));
    world.member_mut(1).is_cut[0] = false;
    world.stream(3..4, 100, ms(1000));
    assert_eq!((world.numbers(1), missed(&world, 1)), (vec![0, 2, 3], vec![Some(2)]));
    let repairs = world.member(SENDER).sent.iter().filter(|datagram| datagram[1] == 3);
    assert_eq!(repairs.count(), 1);
}

#[test]
fn each_side_hears_of_the_others_death_within_5_s() {
    let mut world = World::with_receivers(3, &["all", "all"]);
    let [sender, dead] = [SENDER, 2].map(|host| world.id(host));
    world.stream(0..1, 100, ms(60_000));
    world.crash(Node::Host(2));
    let start = world.now;
    world.stream(1..10_000, 1000, Duration::from_micros(100));
    assert!(world.now < start + ms(1200), "it has held the sender up");
    world.run(start + ms(5000) - world.now);
    assert_eq!(world.failures(SENDER), [Event::ReceiverLost(dead, Cutoff::Silent)]);
    assert_eq!((world.numbers(1).len(), world.failures(1)), (10_000, vec![]));

    world.crash(Node::Host(SENDER));
    world.run(ms(5000));
    assert_eq!(world.failures(1), [Event::SenderLost(sender)]);
}

#[test]
fn a_receiver_that_stops_reading_is_cut_off_and_told_what_it_missed() {
    let mut world = World::with_receivers(4, &["all", "all"]);
    world.member_mut(2).is_stalled = true;
    let start = world.now;
    world.stream(0..3600, 60_000, ms(1));
    assert!(world.now < start + ms(4000), "it has held the sender up");
    assert_eq!(world.failures(SENDER), [Event::ReceiverLost(world.id(2), Cutoff::Slow)]);
    world.member_mut(2).is_stalled = false;
    world.run(ms(3000));
    world.stream(3600..3601, 4, ms(3000));
    assert!(world.numbers(1).into_iter().eq(0..=3600));
    let numbers = world.numbers(2);
    assert!(numbers.is_sorted_by(|a, b| a < b) && numbers.last() == Some(&3600));
    assert!(numbers.len() < 3600 && !missed(&world, 2).is_empty());
}

#[test]
fn a_receiver_behind_a_slow_link_holds_nobody_up_and_catches_up() {
    let mut world = World::with_receivers(5, &["all", "all"]);
    world.member_mut(2).bottleneck = Some((250_000.0, world.now));
    let start = world.now;
    world.stream(0..2000, 1000, Duration::from_micros(100));
    world.run(start + ms(600) - world.now);
    assert_eq!(world.numbers(1).len(), 2000);
    world.run(ms(20_000));
    assert!(world.numbers(2).into_iter().eq(0..2000));
}

#[test]
fn a_sender_waits_for_its_only_receiver() {
    let mut world = World::with_receivers(6, &["all"]);
    world.member_mut(1).is_stalled = true;
    let payload = payload(0, 60_000);
    let message = Outgoing::interaction(CLASS, &payload).delivery(Delivery::Reliable);
    let accepted = (0..3000).filter(|_| {
        world.run(ms(1));
        world.call(SENDER, |member, it, sockets| member.send(it.now, message, sockets)).is_ok()
    });
    let accepted = accepted.count();
    assert!((2000..2300).contains(&accepted), "{accepted}");
    world.member_mut(1).is_stalled = false;
    world.run(ms(3000));
    assert_eq!((world.numbers(1).len(), world.failures(SENDER)), (accepted, vec![]));
}

#[test]
fn nothing_is_lost_or_doubled_in_an_outage_either_way() {
    for is_cut in [[true, false], [false, true], [true, true]] {
        let mut world = World::with_receivers(7, &["all"]);
        world.data_faults.loss = 0.05;
        world.stream(0..100, 100, ms(10));
        world.run(ms(1000));
        world.member_mut(1).is_cut = is_cut;
        world.stream(100..700, 100, ms(10));
        world.member_mut(1).is_cut = [false; 2];
        world.run(ms(3000));
        assert!(world.numbers(1).into_iter().eq(0..700));
        assert_eq!(world.failures(SENDER), [Event::ReceiverLost(world.id(1), Cutoff::Silent)]);
        assert_eq!(world.counters(1).senders_lost, u64::from(is_cut[0]));
    }
}

#[test]
fn a_late_receiver_gets_all_from_its_subscription_on_and_one_that_leaves_is_no_failure() {
    let mut world = World::with_receivers(8, &["all", "all"]);
    world.crash(Node::Host(2));
    world.stream(0..500, 100, ms(10));
    world.join(2, "all");
    world.data_faults.loss = 0.2;
    world.stream(500..1000, 100, ms(10));
    world.run(ms(3000));
    let numbers = world.numbers(2);
    assert!((499..=500).contains(&numbers[0]) && numbers.iter().copied().eq(numbers[0]..1000));

    world.data_faults.loss = 0.0;
    world.call(2, |member, it, sockets| member.say_goodbye(it.now, sockets));
    world.crash(Node::Host(2));
    world.run(ms(6000));
    world.call(SENDER, |member, it, sockets| member.say_goodbye(it.now, sockets));
    assert_eq!(world.failures(SENDER), []);
    world.crash(Node::Host(SENDER));
    world.run(ms(6000));
    assert_eq!(world.failures(1), []);
}

#[test]
fn a_receiver_may_take_a_stream_as_best_effort_and_switch_back() {
    let mut world = World::with_receivers(9, &["all"]);
    world.data_faults.loss = 0.2;
    let (sender, mut requests) = (world.id(SENDER), Vec::new());
    for (first, is_reliable) in [(0, true), (200, false), (400, true)] {
        world.call(1, |member, it, _| {
            member.set_reliable(it.now, Some(sender), is_reliable, it.transport)
        });
        world.stream(first..first + 200, 100, ms(5));
        world.run(ms(2000));
        requests.push(world.counters(1).requests);
    }
    let numbers = world.numbers(1);
    let count = |first| numbers.iter().filter(|it| (first..first + 200).contains(*it)).count();
    assert!(count(0) == 200 && (130..190).contains(&count(200)) && count(400) == 200);
    assert!(numbers.is_sorted_by(|a, b| a < b) && requests[0] == requests[1]);
    assert_eq!(world.failures(1), []);
}

#[test]
fn a_directed_message_reaches_one_member_or_its_sender_is_told() {
    let mut world = World::with_receivers(10, &["x < 0", "all"]);
    world.data_faults.loss = 0.1;
    // Until the routers know that it sends control datagrams, those may reach others too.
    world.push(SENDER, Outgoing::interaction(CLASS, &payload(0, 4)).to(world.id(1)));
    world.run(ms(1000));
    let (bystander, nobody) = (world.member(2).bytes_in, MemberId(5));
    for (number, to) in [(1, world.id(1)), (0, nobody), (2, world.id(1))] {
        world.push(SENDER, Outgoing::interaction(CLASS, &payload(number, 50_000)).to(to));
    }
    world.run(ms(5000));
    assert!(world.numbers(1) == [0, 1, 2] && world.messages(1).all(|it| it.is_directed));
    assert_eq!(world.member(2).bytes_in, bystander);
    assert_eq!(world.failures(SENDER), [Event::ReceiverLost(nobody, Cutoff::Silent)]);
    let sent = world.bytes_sent(SENDER) + world.bytes_sent(1);
    world.run(ms(60_000));
    assert_eq!((world.bytes_sent(SENDER) + world.bytes_sent(1), world.failures(1)), (sent, vec![]));
}

#[test]
fn a_directed_stream_that_fails_does_not_make_a_live_sender_lost() {
    let mut world = World::with_receivers(11, &["all"]);
    world.stream(0..1, 100, ms(1000));
    (world.member_mut(1).is_cut[1], world.data_faults.loss) = (true, 0.3);
    world.push(SENDER, Outgoing::interaction(CLASS, &payload(0, 50_000)).to(world.id(1)));
    world.run(ms(100));
    world.data_faults.loss = 0.0;
    // The summary with which the sender gives the message up is lost too.
    for (numbers, is_cut) in [(1..35, false), (35..50, true), (50..120, false)] {
        world.member_mut(1).is_cut[0] = is_cut;
        world.stream(numbers, 100, ms(100));
    }
    assert!(!missed(&world, 1).is_empty() && world.messages(1).all(|it| !it.is_directed));
    assert_eq!(world.counters(1).senders_lost, 0);
}

#[test]
fn a_key_without_the_control_class_gets_best_effort_and_no_refusal() {
    for (region, is_repaired) in
        [("x in 0..99", true), ("class = 1", false), ("class = 1 or class = 4294967295", true)]
    {
        let mut world = World::chain(1);
        let own = key(2, "host", &format!("region = '{region}'"));
        world.auth = keys(&[&key(1, "router", ""), &own]);
        world.set_router_keys(&world.auth.clone());
        let lan = world.add_link(&[0]);
        let hosts = [0, lan].map(|lan| world.add_host(lan));
        world.hosts[hosts[1]].auth = keys(&[&own]);
        world.use_objects();
        world.boot();
        world.start_member(SENDER);
        world.call(SENDER, |member, it, _| member.publish(CLASS, it)).unwrap();
        world.join(1, "x in 0..99");
        world.run(ms(1500));
        assert_eq!((world.status(1), &world.member(1).events), (Status::InForce, &vec![]));
        world.data_faults.loss = 0.2;
        world.stream(0..100, 100, ms(30));
        world.run(ms(2000));
        let (count, degraded) = (world.numbers(1).len(), world.counters(1).degraded as usize);
        assert!(if is_repaired {
            count == 100 && degraded == 0
        } else {
            count > 50 && degraded == count
        });
    }
}

#[test]
fn messages_are_delivered_where_no_control_datagram_passes() {
    let mut world = World::with_receivers(11, &["x < 50"]);
    world.data_faults.bars_control = true;
    world.stream(0..1000, 100, ms(10));
    assert!(world.numbers(1).into_iter().eq((0..1000).filter(|number| number % 100 < 50)));
}
