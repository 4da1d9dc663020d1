//! Links that are too small, and paths that only seem so.

use std::collections::BTreeMap;

use link::{Class, Counter};

use crate::world::*;

/// 2 Mbit/s, in bytes.
const RATE: f64 = 250_000.0;
const DETONATION: Class = Class::Reliable(0);

/// Offers ten times [`RATE`] for 12 s. Returns the share of that rate that messages got in the last 8.
fn overload(world: &mut World) -> f64 {
    let (start, settled) = (world.now, world.now + 4000 * MS);
    world.stream(25_000, 12_000 * MS, |world, n| match n % 2500 {
        0 => world.send(Class::Signalling, 0, [120, 40], None),
        1 => world.send(DETONATION, 0, [132, 60], None),
        n if n % 10 == 2 => world.send(Class::BestEffort, 0, [176, 72], None),
        _ => {}
    });
    let end = world.now;
    world.run(3000 * MS);
    assert_eq!(world.received_in(DETONATION), world.sent_in(DETONATION));
    let longest = *world.delays(Class::Signalling, start).last().unwrap();
    assert!(longest < 2000 * MS, "{longest:?}");
    let signalling = world.delays(Class::Signalling, settled);
    assert!(signalling[signalling.len() / 2] < 80 * MS, "{signalling:?}");

    // Every entity stays fresh, and has its turn.
    let (mut last, mut count) = (BTreeMap::new(), 0);
    for &(index, time) in world.received.iter().filter(|it| (settled..end).contains(&it.1)) {
        let Sent { entity, time: sent, .. } = world.sent[index];
        count += 1;
        if entity != 0 {
            assert!(time - sent < 300 * MS, "{:?}", time - sent);
            assert!(time - last.insert(entity, time).unwrap_or(settled) < 1000 * MS);
        }
    }
    assert_eq!(last.len(), 100);
    let drops = [Counter::Replaced, Counter::Congested, Counter::Path].map(|it| world.count(it));
    let arrived = world.received_in(Class::BestEffort).len();
    assert_eq!(arrived + drops.iter().sum::<usize>(), world.sent_in(Class::BestEffort).len());
    f64::from(count) * 100.0 / 8.0 / RATE
}

#[test]
fn a_rate_is_kept_and_used() {
    let mut world = World::new(wan(), 1);
    world.ends[0].rate = Some(RATE);
    assert!(overload(&mut world) > 0.85);
    assert!((world.ends[0].counters[Counter::PacketBytes] as f64) < 12.6 * RATE);
}

#[test]
fn a_bottleneck_is_found_whatever_its_queue() {
    for (seed, queue) in [(1, 5 * MS), (2, 50 * MS), (3, 400 * MS), (4, 1500 * MS)] {
        let mut world = World::new(Path { bottleneck: Some((RATE, queue)), ..wan() }, seed);
        let share = overload(&mut world);
        assert!(share > 0.7, "{share} with a queue of {queue:?}");
    }
}

#[test]
fn the_limit_goes_once_the_bottleneck_has() {
    let mut world = World::new(Path { bottleneck: Some((RATE, 100 * MS)), ..wan() }, 5);
    world.stream(10_000, 3000 * MS, |_, _| {});
    assert!(world.ends[0].limit().is_some_and(|limit| limit < 1.3 * RATE));
    world.path.bottleneck = None;
    world.stream(10_000, 4000 * MS, |_, _| {});
    assert_eq!(world.ends[0].limit(), None);
}

#[test]
fn neither_random_loss_nor_a_longer_route_throttles() {
    let changes = [wan(), Path { loss: 0.3, ..wan() }, Path { delay: 150 * MS, ..wan() }];
    for (seed, path) in (0..).zip(changes) {
        let mut world = World::new(wan(), seed);
        world.stream(10_000, 1000 * MS, |_, _| {});
        world.path = path;
        world.stream(10_000, 3000 * MS, |_, _| {});
        let since = world.now;
        world.stream(10_000, 10_000 * MS, |_, _| {});
        let delays = world.delays(Class::BestEffort, since);
        assert!(delays.len() as f64 > 97_000.0 * (1.0 - path.loss), "{}", delays.len());
        let p99 = delays[delays.len() * 99 / 100];
        assert!(p99 <= path.delay + MS, "{p99:?} on path {seed}");
    }
}

#[test]
fn a_receiver_that_pauses_throttles_nothing() {
    let mut world = World::new(Path { pause: 150 * MS, ..wan() }, 6);
    world.stream(2000, 20_000 * MS, |world, _| assert_eq!(world.ends[0].limit(), None));
    assert!(world.received.len() > 36_000);
}

#[test]
fn a_few_entities_that_fill_the_link_stay_fresh() {
    let mut world = World::new(wan(), 7);
    world.ends[0].rate = Some(RATE);
    let start = world.now;
    for n in 0..100_000 {
        world.send(Class::BestEffort, 1 + n % 60, [176, 72], None);
        world.run(MS / 25);
    }
    let delays = world.delays(Class::BestEffort, start);
    let (median, longest) = (delays[delays.len() / 2], delays[delays.len() - 1]);
    assert!(median < 45 * MS && longest < 150 * MS, "{median:?}, {longest:?}");
}

#[test]
fn a_burst_that_overflows_a_queue_is_not_taken_for_a_small_mtu() {
    let mut world = World::new(Path { bottleneck: Some((RATE, 20 * MS)), ..wan() }, 8);
    (0..200).for_each(|_| world.send(Class::BestEffort, 0, [1000, 990], None));
    world.run(2000 * MS);
    assert!(world.count(Counter::PacketsLost) > 150);
    assert!(!world.ends[0].is_black_holed());
}

#[test]
fn acknowledgements_leave_room_on_a_slow_way_back() {
    let mut world = World::new(wan(), 9);
    world.ends[1].rate = Some(4000.0);
    world.stream(10_000, 5000 * MS, |_, _| {});
    assert!(world.ends[1].counters[Counter::PacketBytes] < 4000 * 5);
}

#[test]
fn a_sender_that_was_not_scheduled_takes_that_for_no_full_link() {
    let mut world = World::new(Path { delay: MS, ..Path::default() }, 1);
    for pause in [150 * MS, 600 * MS] {
        (0..200).for_each(|n| world.send(Class::BestEffort, n % 10, [176, 72], None));
        world.now += pause;
        world.run(500 * MS);
    }
    assert_eq!(world.received_in(Class::BestEffort), world.sent_in(Class::BestEffort));
}
