//! Routers whose jobs take far longer than any time-out.

use std::time::Duration;

use afsp_proto::host::Status;

use crate::random::for_seeds;
use crate::recovery::{any_trunk, build_ring, is_whole};
use crate::world::{World, at, ms, strip, strips};

const JOB: Duration = ms(10_000);
/// For a cover to be due, and to cross one router.
const HOP: Duration = ms(120);

#[test]
fn a_region_that_moves_is_covered_until_its_exact_form_is_installed() {
    let mut world = World::chain(3);
    let (host, bystander) = (world.add_subscriber(2, [strip(0, 9)]), 1);
    world.add_subscriber(bystander, [strip(50, 50)]);
    world.boot();
    world.job_lag = JOB..JOB;
    world.subscribe(host, [strip(20, 22), strip(28, 29)]);
    world.run(3 * HOP);
    assert!(world.delivers(0, 2, at(25)) && !world.delivers(0, 2, at(30)));
    assert_eq!(world.router(2).summary().channels[0].widened, ["l2"]);
    assert_eq!(world.status(host), Status::Pending);

    world.watch(10 * JOB, |world| {
        assert!([20, 29].iter().all(|&x| world.delivers(0, 2, at(x))));
        assert!(world.delivers(0, bystander, at(50)));
    });
    assert_eq!(world.status(host), Status::InForce);
    assert!([0, 25].iter().all(|&x| !world.delivers(0, 3, at(x))));
    assert!(world.routers.iter().all(|router| router.planes[0].boxes.values().all(|n| *n == 1)));
    assert_eq!(world.warnings(2, ""), 0);
}

#[test]
fn a_new_tree_delivers_before_its_filters_are_merged() {
    for_seeds(20, |mut world| {
        let routers = build_ring(&mut world);
        world.job_lag = JOB..JOB;
        let trunk = any_trunk(&mut world, routers);
        world.set_link(trunk, false);
        world.run(ms(200) + HOP * routers as u32);
        world.watch(20 * JOB, |world| assert!(is_whole(world)));
        world.job_lag = ms(0)..ms(0);
        world.run(2 * JOB);
        world.assert_quiet(true);
    });
}

#[test]
fn a_small_subscription_does_not_wait_for_a_large_one_to_leave() {
    let mut world = World::chain(2);
    let large = world.add_subscriber(1, strips(10..100_000));
    world.boot();
    assert_eq!(world.status(large), Status::InForce);
    world.job_lag = ms(40)..ms(40);
    world.withdraw(large);
    let small = world.add_subscriber(0, [strip(0, 0)]);
    world.until(ms(300), |world| world.status(small) == Status::InForce).unwrap();
    assert!(world.delivers(1, 0, at(0)) && world.routers[1].planes[0].boxes.len() > 50_000);
    world.run(ms(3000));
    assert!(world.routers.iter().all(|router| router.planes[0].boxes.len() == 1));
}
