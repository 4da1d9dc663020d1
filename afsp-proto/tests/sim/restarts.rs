//! Routers that restart while their data planes go on forwarding.

use afsp_proto::host::Status;

use crate::random::for_seeds;
use crate::recovery::{any_trunk, build_ring, is_whole};
use crate::world::{World, at, channel_config, ms, strip, strips};

/// For each LAN with a subscriber: from which of those LANs it gets which of their records. It
/// panics on a duplicate.
fn deliveries(world: &World) -> Vec<bool> {
    let lans = || world.hosts.iter().map(|host| world.nics[host.nic].link);
    let routes = lans().flat_map(|from| lans().map(move |to| (from, to)));
    routes
        .flat_map(|(from, to)| lans().map(move |it| world.delivers(from, to, at(it as u64))))
        .collect()
}

/// Restarts routers one after the other, and checks that no packet ever fares otherwise than before.
fn assert_unnoticed(world: &mut World, routers: &[usize]) {
    let before = deliveries(world);
    assert!(before.contains(&true) && before.contains(&false));
    let look = |world: &mut World| assert!(deliveries(world) == before, "at {:?}", world.now);
    for &router in routers {
        world.abandon(router);
        let [outage, pause] = [ms(1800), ms(2500)].map(|most| world.up_to(most));
        world.watch(outage, look);
        world.succeed(router);
        // A neighbour's hold starts again only when it hears the new run.
        world.watch(ms(400) + pause, look);
    }
    world.watch(ms(12_000), look);
    assert!(world.routers.iter().all(|router| router.standby.is_none()));
    assert!((0..world.hosts.len()).all(|host| world.status(host) == Status::InForce));
    assert!(
        world.rejections.iter().all(|(_, it)| *it == afsp_proto::Rejection::Replayed),
        "{:?}",
        world.rejections
    );
}

#[test]
fn no_packet_is_lost_duplicated_or_let_through() {
    for_seeds(40, |mut world| {
        let routers = build_ring(&mut world);
        world.install_lag = ms(50);
        let victim = world.below(routers);
        assert_unnoticed(&mut world, &[victim]);
        assert_unnoticed(&mut world, &[victim, victim]);
    });
}

#[test]
fn a_reload_is_unnoticed_and_over_at_once() {
    for_seeds(40, |mut world| {
        let routers = build_ring(&mut world);
        let (victim, before) = (world.below(routers), deliveries(&world));
        world.succeed(victim);
        world.watch(ms(200), |world| assert!(deliveries(world) == before));
        assert!(world.routers[victim].standby.is_none());
        assert_unnoticed(&mut world, &[]);
    });
}

/// `is_whole` fails on any duplicate along the way.
#[test]
fn a_link_that_changes_during_a_restart_makes_no_duplicate_and_a_reload_hardly_delays_it() {
    for_seeds(80, |mut world| {
        let routers = build_ring(&mut world);
        let (victim, trunk) = (world.below(routers), any_trunk(&mut world, routers));
        let (is_reload, goes_down) = (world.one_in(2), world.one_in(2));
        world.set_link(trunk, goes_down);
        world.run(ms(2000));
        if !is_reload {
            world.abandon(victim);
            world.install_lag = ms(500);
        }
        world.succeed(victim);
        let pause = world.up_to(ms(if is_reload { 50 } else { 2000 }));
        world.run(pause);
        world.set_link(trunk, !goes_down);
        world.watch(ms(300), |world| _ = is_whole(world));
        assert!(!(is_reload && goes_down) || is_whole(&world));
        world.watch(ms(12_000), |world| _ = is_whole(world));
        world.assert_quiet(true);
    });
}

#[test]
fn neighbours_may_restart_together() {
    for_seeds(40, |mut world| {
        let routers = build_ring(&mut world);
        let victims = [(); 3].map(|()| world.below(routers));
        assert_unnoticed(&mut world, &victims);
    });
}

#[test]
fn a_new_channel_does_not_disturb_the_others() {
    for_seeds(20, |mut world| {
        let routers = build_ring(&mut world);
        let victim = world.below(routers);
        world.routers[victim].config.channels.push(channel_config(1));
        assert_unnoticed(&mut world, &[victim]);
    });
}

#[test]
fn what_changed_meanwhile_holds_once_it_is_in_force() {
    let mut world = World::chain(3);
    let host = world.add_subscriber(2, [strip(1, 1)]);
    world.boot();
    world.abandon(1);
    world.subscribe(host, [strip(2, 2)]);
    world.run(ms(500));
    world.succeed(1);
    assert_eq!(world.status(host), Status::Pending);
    world.until(ms(5000), |world| world.status(host) == Status::InForce).unwrap();
    assert!(world.delivers(0, 2, at(2)));
    world.run(ms(100));
    // Link 3 leaves the first router, which must have forgotten the old request.
    assert!(!world.delivers(0, 3, at(1)));
}

/// A large request is merged in many jobs, and the new data plane must wait for the last.
#[test]
fn a_reload_keeps_all_of_a_large_request() {
    let mut world = World::chain(2);
    world.add_subscriber(1, strips(0..10_000));
    world.boot();
    world.job_lag = ms(20)..ms(20);
    let is_whole = |world: &World| [0, 50_000, 99_990].iter().all(|&x| world.delivers(0, 1, at(x)));
    for router in 0..2 {
        world.succeed(router);
        world.watch(ms(3000), |world| assert!(is_whole(world)));
        assert!(world.routers[router].standby.is_none());
    }
}
