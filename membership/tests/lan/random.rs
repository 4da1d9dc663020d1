//! Random histories.

use membership::wire::Version;
use rand::RngExt;

use crate::world::{QUERIER, World};

/// Every listener must be listed itself, or stand behind a join that may hide others.
fn assert_all_are_served(world: &World, seed: u64) {
    for (listener, lan) in
        world.hosts.iter().flat_map(|it| world.routers.iter().map(move |lan| (it, lan)))
    {
        for group in listener.groups.keys() {
            let mut members = lan.members().filter(|member| member.group == *group);
            let is_older = listener.version < Version::V3;
            assert!(
                members.any(|it| it.host == listener.host || is_older && it.may_hide_others()),
                "seed {seed}: {} has forgotten {} in {group}",
                lan.address(),
                listener.host.address,
            );
        }
    }
}

#[test]
fn no_listener_is_ever_forgotten_and_all_who_left_are() {
    use Version::{V1, V2, V3};
    for seed in 0..40 {
        let is_v6 = seed % 2 == 1;
        let hosts = [if seed % 4 == 0 { V1 } else { V2 }, V2, V2, V3, V3];
        let mut world = World::new(is_v6, seed, &[QUERIER; 3], &hosts);
        for _ in 0..200 {
            let (host, number) = (world.random.random_range(0..5), world.random.random_range(0..3));
            let group = world.group(number);
            match world.random.random_range(0..100) {
                0 if world.routers.len() > 1 => drop(world.routers.remove(0)),
                1..4 => {
                    let router = world.routers.last_mut().unwrap();
                    router.restart(world.now, router.address());
                }
                4..50 => world.join(host, group),
                _ => world.leave(host, group),
            }
            for _ in 0..1 << world.random.random_range(0..10) {
                world.step();
                assert_all_are_served(&world, seed);
            }
        }
        world.hosts.clear();
        world.run(600);
        assert!(world.routers.iter().all(|lan| lan.members().next().is_none()), "seed {seed}");
    }
}
