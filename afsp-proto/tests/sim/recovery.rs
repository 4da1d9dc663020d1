//! How long delivery takes to resume, in virtual time. `--nocapture` prints the worst cases.

use std::time::Duration;

use afsp_proto::host::Status;

use crate::random::for_seeds;
use crate::world::{Node, TIME_OUTS, World, at, ms, strip};

/// A ring of 3 to 8 routers with router 0 for root. Each has a subscriber on its LAN. A last LAN,
/// with the last subscriber, is shared by routers 0 and 1.
pub fn build_ring(world: &mut World) -> usize {
    let routers = 3 + world.below(6);
    for _ in 0..routers {
        let router = world.add_router();
        let lan = world.add_link(&[router]);
        world.add_subscriber(lan, [strip(lan as u64, lan as u64)]);
    }
    (0..routers).for_each(|router| _ = world.add_link(&[router, (router + 1) % routers]));
    let shared = world.add_link(&[0, 1]);
    world.add_subscriber(shared, [strip(shared as u64, shared as u64)]);
    for link in 0..world.links.len() {
        world.links[link].delay = world.up_to(ms(10));
    }
    world.boot();
    let phase = world.up_to(ms(300));
    world.run(phase);
    routers
}

/// Every LAN but the root's own gets what it wants from every other.
pub fn is_whole(world: &World) -> bool {
    let lans = || world.hosts[1..].iter().map(|host| world.nics[host.nic].link);
    lans().all(|to| lans().all(|from| world.delivers(from, to, at(to as u64))))
}

/// The longest time from `fault` to the end of the last gap in delivery.
fn worst_outage(name: &str, fault: impl Fn(&mut World, usize)) -> Duration {
    let mut worst = Duration::ZERO;
    for_seeds(20, |mut world| {
        let routers = build_ring(&mut world);
        assert!(is_whole(&world));
        fault(&mut world, routers);
        let (start, mut was_whole) = (world.now, is_whole(&world));
        world.watch(ms(4500), |world| {
            if !std::mem::replace(&mut was_whole, is_whole(world)) {
                worst = worst.max(world.now - start);
            }
        });
        assert!(was_whole);
    });
    println!("{name}: {} ms", worst.as_millis());
    worst
}

pub fn any_trunk(world: &mut World, routers: usize) -> usize {
    routers + world.below(routers)
}

#[test]
fn after_a_carrier_goes_down_delivery_resumes_within_a_second() {
    let link = worst_outage("a link goes down", |world, routers| {
        let trunk = any_trunk(world, routers);
        world.set_link(trunk, false);
    });
    let lan = worst_outage("a LAN's forwarder is unplugged", |world, _| {
        world.set_carrier(*world.routers[0].nics.last().unwrap(), false);
    });
    let root = worst_outage("the root stops", |world, _| world.stop(Node::Router(0)));
    assert!([link, lan, root].iter().all(|worst| (ms(1)..ms(1000)).contains(worst)));
}

#[test]
fn after_a_silent_failure_delivery_resumes_within_four_seconds() {
    let link = worst_outage("a link is cut silently", |world, routers| {
        let trunk = any_trunk(world, routers);
        world.nics[world.links[trunk].nics[0]].side = 1;
    });
    let lan = worst_outage("a LAN's forwarder is cut off silently", |world, _| {
        world.nics[*world.routers[0].nics.last().unwrap()].side = 1;
    });
    let root = worst_outage("the root dies", |world, _| world.crash(Node::Router(0)));
    assert!(
        [link, lan, root].iter().all(|worst| (afsp_proto::limits::LEASE..ms(4000)).contains(worst))
    );
}

#[test]
fn heavy_loss_of_signalling_ends_no_session_and_delays_recovery_by_seconds() {
    let lossy = |world: &mut World| world.links.iter_mut().for_each(|link| link.loss = 0.4);
    let worst = worst_outage("a link goes down, with 40% of signalling lost", |world, routers| {
        lossy(world);
        world.watch(ms(60_000), |world| assert!(is_whole(world)));
        let trunk = any_trunk(world, routers);
        world.set_link(trunk, false);
    });
    assert!(worst < ms(3000));
}

/// `delivers` fails on any duplicate along the way.
#[test]
fn a_link_that_comes_back_causes_no_storm() {
    let worst = worst_outage("a link comes back", |world, routers| {
        let trunk = any_trunk(world, routers);
        world.set_link(trunk, false);
        world.run(ms(500));
        world.set_link(trunk, true);
    });
    assert!(worst < ms(1000));
}

#[test]
fn a_host_is_in_force_with_a_standby_router_only_once_that_delivers() {
    let mut world = World::chain(3);
    let lan = world.add_link(&[0, 1]);
    world.install_lag = ms(100);
    let host = world.add_subscriber(lan, [strip(0, 9)]);
    world.boot();
    let forwarding = |world: &mut World| {
        let routers = world.host(host).routers("");
        routers.iter().map(|router| router.channels[0].forwarding).collect::<Vec<_>>()
    };
    assert_eq!(forwarding(&mut world), [true, false]);

    world.stop(Node::Router(0));
    world.until(ms(100), |world| world.status(host) == Status::Pending).unwrap();
    world.until(ms(1000), |world| world.status(host) == Status::InForce).unwrap();
    assert!(world.delivers(2, lan, at(0)));
    assert_eq!(forwarding(&mut world), [true]);
}

#[test]
fn a_port_listens_again_however_briefly_its_carrier_was_gone() {
    let mut world = World::chain(2);
    world.boot();
    let nic = world.routers[0].nics[1];
    world.set_carrier(nic, false);
    world.set_carrier(nic, true);
    world.run(ms(300));
    assert_eq!(world.router(0).summary().channels[0].forwarding, ["l0"]);
    world.run(ms(200));
    assert_eq!(world.router(0).summary().channels[0].forwarding, ["l0", "l2"]);
}

#[test]
fn two_ports_of_one_router_on_one_lan_make_no_loop() {
    let mut world = World::chain(1);
    let lan = world.add_link(&[0, 0]);
    world.add_subscriber(lan, [strip(0, 9)]);
    world.boot();
    assert!(world.delivers(0, lan, at(0)));
    assert_eq!(world.router(0).summary().channels[0].blocked.len(), 1);
}

#[test]
fn the_last_router_forgets_all_others() {
    let mut world = World::new(0);
    let routers = build_ring(&mut world);
    (0..world.hosts.len()).for_each(|host| world.crash(Node::Host(host)));
    (1..routers).for_each(|router| world.crash(Node::Router(router)));
    world.run(TIME_OUTS);
    world.assert_deserted();
    assert!(world.neighbours(0).is_empty() && world.router(0).summary().routers == 1);
}
