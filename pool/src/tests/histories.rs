//! Seeded histories of joins, deaths and partitions. Half of the entities are parked, and are heard
//! just once. `POOL_SEEDS` is the number of histories of each kind.

use rand::RngExt;

use super::world::{HOST, World};
use super::*;
use crate::Own;
use crate::protocol::Reception;

fn for_each_seed(history: impl Fn(World)) {
    for seed in 0..std::env::var("POOL_SEEDS").map_or(3, |it| it.parse().unwrap()) {
        println!("seed {seed}");
        history(World::new(seed, 2 + seed as usize % 4, 300));
    }
}

fn assert_whole_and_current(world: &mut World) {
    world.assert_whole();
    assert!(world.is_current(), "at {:?} an entity is out of date", world.now);
}

#[test]
fn handovers_leave_no_gap_and_miss_no_report() {
    for_each_seed(|mut world| {
        let mut staying = Vec::from_iter(world.workers.keys().copied());
        for _ in 0..12 {
            if staying.len() < 3 || world.random.random_bool(0.5) {
                staying.push(world.join());
            } else {
                // The oldest, so that one who stays has always been heard.
                world.workers.get_mut(&staying.remove(0)).unwrap().core.leave();
            }
            let time = world.random.random_range(0.05..1.5);
            world.run(time, |world| {
                assert_whole_and_current(world);
                let number = world.random.random_range(0..150) * 2;
                world.entities[number].appearance += 1;
                world.report(number);
            });
        }
        world.run(3.0, assert_whole_and_current);
        assert_eq!(world.workers.len(), staying.len());
        world.assert_settled();
    });
}

#[test]
fn a_dead_workers_entities_are_taken_over_within_a_second() {
    for_each_seed(|mut world| {
        for _ in 0..4 {
            world.join();
            let time = world.random.random_range(0.0..2.0);
            world.run(time, assert_whole_and_current);
            let dead = world.any_worker();
            world.workers.remove(&dead);
            world.run(0.8, |world| world.assert_whole());
            // Longer than the host holds an entity that no worker sends.
            world.run(4.0, |world| {
                assert_whole_and_current(world);
                assert!(world.viewer.is_complete());
            });
            world.assert_settled();
        }
    });
}

#[test]
fn after_partitions_one_way_faults_and_loss_the_pool_settles_with_every_entity() {
    for_each_seed(|mut world| {
        world.loss = 0.1;
        for _ in 0..8 {
            let all = Vec::from_iter(world.workers.keys().copied().chain([HOST]));
            let (near, far): (Vec<_>, Vec<_>) =
                all.iter().partition(|_| world.random.random_bool(0.5));
            let is_two_way = world.random.random_bool(0.5);
            for (a, b) in near.iter().flat_map(|a| far.iter().map(move |b| (*a, *b))) {
                world.cuts.extend([(a, b)].into_iter().chain(is_two_way.then_some((b, a))));
            }
            if world.random.random_bool(0.25) {
                world.join();
            }
            let [apart, together] = [3.0, 1.0].map(|most| world.random.random_range(0.0..most));
            world.run(apart, |_| {});
            world.cuts.clear();
            world.run(together, |_| {});
        }
        world.run(1.0, |_| {});
        assert!(world.viewer.troubles(HOST).concat().contains("changes are being lost"));
        world.loss = 0.0;
        world.run(3.0, |_| {});
        world.run(1.0, assert_whole_and_current);
        world.assert_settled();
    });
}

/// A worker that was cut off owns every shard, and most of them are empty.
#[test]
fn a_death_just_as_a_partition_ends_loses_no_entity() {
    for_each_seed(|mut world| {
        let [lonely, _] = [world.join(), world.join()];
        world.run(2.0, |_| {});
        let others = Vec::from_iter(world.workers.keys().copied().filter(|it| *it != lonely));
        world.cuts.extend(others.iter().flat_map(|it| [(*it, lonely), (lonely, *it)]));
        world.run(2.0, assert_whole_and_current);
        world.cuts.clear();
        world.workers.remove(&others[0]);
        world.run(4.5, |world| world.assert_whole());
        world.assert_settled();
    });
}

#[test]
fn the_picture_holds_while_workers_hear_the_host_and_not_each_other() {
    for_each_seed(|mut world| {
        let all = Vec::from_iter(world.workers.keys().copied());
        world.cuts.extend(all.iter().flat_map(|a| all.iter().map(move |b| (*a, *b))));
        world.run(5.0, assert_whole_and_current);
        world.cuts.clear();
        world.run(3.0, assert_whole_and_current);
        world.assert_settled();
    });
}

#[test]
fn a_parked_picture_costs_only_its_refresh_and_follows_the_range() {
    let mut world = World::new(0, 2, 3000);
    world.entities.iter_mut().for_each(|it| it.velocity = [0.0; 3]);
    world.run(2.0, |_| {});
    let before = world.viewer.counters.pool_datagrams;
    world.run(1.0, assert_whole_and_current);
    // Each entity's pose in each frame would take 3,700.
    assert!(world.viewer.counters.pool_datagrams - before < 300);

    let own = Own { position: parked(0, 0.0).position, ..Own::default() };
    world.view = View { own: vec![own], range: 1000.5, ..geocentric_view() };
    world.run(0.1, |_| {});
    let in_range = (0..3000).filter(|it| distance(world.position(*it), own.position) < 1000.5);
    assert_eq!(world.viewer.entities.len(), in_range.count());
}

#[test]
fn a_slow_worker_is_given_less() {
    let mut world = World::new(0, 2, 400);
    let slow = world.any_worker();
    world.workers.values_mut().for_each(|it| it.cost = Duration::from_micros(50));
    world.workers.get_mut(&slow).unwrap().cost = Duration::from_micros(150);
    world.run(20.0, assert_whole_and_current);
    let status = world.workers[&slow].core.status();
    assert!((25..45).contains(&status.shards) && status.load < 0.6, "{status:?}");
}

#[test]
fn an_overloaded_pool_says_so_sheds_the_furthest_and_recovers() {
    let mut world = World::new(0, 1, 3000);
    world.view.own = vec![Own { position: parked(0, 0.0).position, ..Own::default() }];
    world.workers.values_mut().for_each(|it| it.cost = Duration::from_micros(20));
    world.run(4.0, |_| {});
    let shown = Vec::from_iter(world.viewer.entities.iter().map(|it| usize::from(it.id.entity)));
    assert!((1000..1600).contains(&shown.len()), "{}", shown.len());
    assert_eq!(world.viewer.shed(), 3000 - shown.len());
    let east = |number| world.position(number)[1];
    let horizon = shown.iter().map(|it| east(*it)).fold(0.0, f64::max);
    assert!((0..3000).all(|it| shown.contains(&it) || east(it) > horizon - 1.0));
    assert!(world.viewer.troubles(HOST)[0].contains("overloaded"));

    for _ in 0..2 {
        let id = world.join();
        world.workers.get_mut(&id).unwrap().cost = Duration::from_micros(20);
    }
    world.run(3.0, |_| {});
    world.assert_whole();
    world.assert_settled();
}

#[test]
fn a_worker_is_handed_no_shard_until_it_hears_the_exercise() {
    let mut world = World::new(0, 2, 400);
    let new = world.join();
    world.workers.get_mut(&new).unwrap().reception = Reception::CutOff;
    world.run(3.0, assert_whole_and_current);
    assert_eq!(world.workers[&new].core.status().shards, 0);
    world.workers.get_mut(&new).unwrap().reception = Reception::Good;
    world.run(3.0, assert_whole_and_current);
    world.assert_settled();
}
