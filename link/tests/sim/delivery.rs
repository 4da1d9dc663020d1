//! What each class promises.

use link::{Class, Counter, MAX_MESSAGE};
use rand::RngExt;

use crate::world::*;

const RELIABLE: Class = Class::Reliable(0);

#[test]
fn reliable_classes_arrive_once_and_in_order_across_loss_reordering_and_cuts() {
    for seed in 0..12 {
        let path = Path { jitter: 30 * MS, loss: 0.02 * seed as f64, ..wan() };
        let mut world = World::new(path, seed);
        let classes = [Class::Control, RELIABLE, Class::Reliable(15), Class::BestEffort];
        for step in 0..600 {
            world.path.loss = if (200..300).contains(&step) { 1.0 } else { path.loss };
            let class = classes[world.random.random_range(0..4)];
            let size = [4, 176, 1024, 1025, 5000, MAX_MESSAGE][world.random.random_range(0..6)];
            let noise = world.random.random_range(0..=size - 4);
            world.send(class, step % 7, [size, noise], None);
            world.run(30 * MS);
        }
        world.run(30_000 * MS);
        for class in &classes[..3] {
            assert_eq!(world.received_in(*class), world.sent_in(*class), "seed {seed}");
        }
        let mut others = world.received_in(Class::BestEffort);
        others.sort();
        assert!(others.is_sorted_by(|a, b| a < b) && !others.is_empty(), "seed {seed}");
    }
}

#[test]
fn repairs_delay_nothing_else_and_every_loss_is_counted() {
    let mut world = World::new(wan(), 1);
    let start = world.now;
    world.stream(7000, 10_000 * MS, |world, n| {
        if n % 50 == 0 {
            world.send(RELIABLE, 0, [132, 60], None);
        }
    });
    world.run(2000 * MS);
    assert_eq!(world.received_in(RELIABLE), world.sent_in(RELIABLE));
    assert!(world.count(Counter::Repairs) > 30);
    let delays = world.delays(Class::BestEffort, start);
    assert!(*delays.last().unwrap() <= 41 * MS, "{:?}", delays.last());
    assert_eq!(delays.len() + world.count(Counter::Path), 70_000);
    assert!(delays.len() > 65_500, "a lost packet has spoilt others");
}

#[test]
fn the_last_message_of_a_burst_is_repaired_within_two_round_trips() {
    let mut world = World::new(Path { loss: 0.0, ..wan() }, 1);
    world.path.loss = 1.0;
    world.send(RELIABLE, 0, [132, 60], None);
    world.run(MS);
    world.path.loss = 0.0;
    world.run(160 * MS);
    assert_eq!(world.received_in(RELIABLE), [0]);
}

#[test]
fn a_deadline_bounds_the_wait_and_what_is_missed_is_counted() {
    let mut world = World::new(Path { loss: 0.2, ..wan() }, 2);
    let start = world.now;
    for n in 0..2000 {
        world.send(RELIABLE, 0, [if n % 10 == 0 { 3000 } else { 132 }, 100], Some(150 * MS));
        world.run(5 * MS);
    }
    world.run(1000 * MS);
    let (received, missed) = (world.received_in(RELIABLE), world.count(Counter::Deadline));
    assert!(received.is_sorted_by(|a, b| a < b));
    assert_eq!(received.len() + missed, 2000);
    assert!((10..200).contains(&missed), "{missed}");
    let p99 = world.delays(RELIABLE, start)[received.len() * 99 / 100];
    assert!(p99 < 220 * MS, "{p99:?}");
}

#[test]
fn an_idle_link_sends_at_once_and_a_busy_one_packs_and_compresses() {
    let mut world = World::new(Path { delay: 40 * MS, ..Path::default() }, 3);
    let start = world.now;
    world.stream(200, 1000 * MS, |_, _| {});
    world.run(100 * MS);
    assert_eq!(world.delays(Class::BestEffort, start), [40 * MS; 200]);

    // Enough to go round the history twice.
    let before = world.ends[0].counters[Counter::PacketBytes];
    for n in 0..100_000 {
        world.send(Class::BestEffort, 1 + n % 1000, [176, 24], None);
        world.run(MS / 20);
    }
    world.run(100 * MS);
    assert_eq!(world.received.len(), 100_200);
    let each = (world.ends[0].counters[Counter::PacketBytes] - before) / 100_000;
    assert!(each < 50, "{each} bytes each");
}

#[test]
fn a_sender_that_waits_for_each_answer_is_not_kept_waiting_for_more() {
    let mut world = World::new(Path { delay: MS / 20, ..Path::default() }, 3);
    let start = world.now;
    for n in 0..5000 {
        world.send(Class::BestEffort, 1, [176, 24], None);
        while world.received.len() == n {
            world.run(MS / 20);
        }
    }
    assert_eq!(world.delays(Class::BestEffort, start)[4950], MS / 20);
}

#[test]
fn paused_delivery_loses_nothing_and_a_full_class_refuses() {
    let mut world = World::new(wan(), 4);
    world.ends[1].release(0, |_, _| unreachable!());
    for _ in 0..600 {
        world.send(RELIABLE, 0, [60_000, 8], None);
        world.run(20 * MS);
    }
    let refused = world.count(Counter::ReliableFull);
    assert!(world.received.is_empty() && refused > 0);
    let mut kept = 0;
    world.ends[1].release(usize::MAX, |_, _| kept += 1);
    world.run(20_000 * MS);
    assert_eq!(kept + world.received.len() + refused, 600);
}

#[test]
fn a_cut_takes_the_link_down_and_its_queue_with_it() {
    let mut world = World::new(wan(), 5);
    world.path.loss = 1.0;
    world.stream(100, 2100 * MS, |_, _| {});
    assert!(world.ends.iter().all(|end| !end.is_up(world.now)));
    world.run(60_000 * MS);
    world.path.loss = 0.0;
    world.run(400 * MS);
    assert!(world.ends.iter().all(|end| end.is_up(world.now)) && world.received.is_empty());
    let drops = [Counter::Path, Counter::Down, Counter::Replaced].map(|it| world.count(it));
    assert_eq!(drops.iter().sum::<usize>(), 210);
}

#[test]
fn a_path_that_loses_only_large_packets_is_noticed() {
    let mut world = World::new(wan(), 6);
    world.send(RELIABLE, 0, [60_000, 50_000], None);
    world.run(5000 * MS);
    assert!(!world.ends[0].is_black_holed());
    world.path.mtu = Some(900);
    world.send(RELIABLE, 0, [5000, 4900], None);
    world.run(3000 * MS);
    assert!(world.ends[0].is_black_holed());
}
