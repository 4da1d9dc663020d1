//! What happens past the limits on neighbours and state.

use afsp_proto::host::Status;
use afsp_proto::router::Router;
use afsp_proto::{NodeId, Reason, Rejection, limits};

use crate::random::{key, keys};
use crate::world::{Node, Region, Wish, World, at, channel, channel_config, ms, strip, strips};

#[test]
fn hosts_past_the_limit_wait_until_one_leaves() {
    let mut world = World::chain(1);
    (1..64).for_each(|_| _ = world.add_link(&[0]));
    world.boot();
    (0..limits::HOSTS).for_each(|host| _ = world.add_host(host % 64));
    world.run(ms(10));
    assert_eq!(world.neighbours(0).len(), limits::OPENING);
    world.run(ms(300));
    assert_eq!(world.neighbours(0).len(), limits::HOSTS);

    world.rejections.clear();
    let late = world.add_subscriber(0, [strip(0, 0)]);
    world.run(ms(100));
    assert_eq!(world.status(late), Status::NoRouter);
    assert_eq!(world.rejections, [(Node::Router(0), Rejection::TooManyNeighbours)].into());

    world.stop(Node::Host(0));
    world.run(ms(400));
    assert_eq!(world.status(late), Status::InForce);
}

#[test]
fn a_host_that_states_far_more_than_its_quota_loses_only_its_own_session() {
    let mut world = World::chain(2);
    world.auth = keys(&[&key(2, "host", "max-boxes = 10")]);
    world.set_router_keys(&keys(&[&key(1, "router", ""), &key(2, "host", "max-boxes = 10")]));
    let modest = world.add_subscriber(0, [strip(0, 0)]);
    world.boot();
    world.add_subscriber(0, strips(1..2 * limits::AFTER_EXCLUSION as u64 + 2));
    world.watch(ms(120), |world| assert!(!world.delivers(1, 0, at(10))));
    assert!(world.rejections.contains(&(Node::Router(0), Rejection::TooMuchState)));
    assert!(world.status(modest) == Status::InForce && world.delivers(1, 0, at(0)));
}

#[test]
fn exclusions_that_cut_a_filter_too_fine_are_refused() {
    let mut world = World::chain(1);
    let across = (0..300).map(|n| Region([None, Some((10 * n, 10 * n + 4)), None]));
    let wish = Wish { regions: strips(0..300), except: across.collect() };
    let host = world.add_subscriber(0, wish);
    world.boot();
    assert!(
        matches!(world.status(host), Status::Refused(refusal) if refusal.reason == Reason::Boxes)
    );
}

#[test]
fn settings_and_calls_past_the_limits_are_errors() {
    let mut world = World::chain(1);
    let usual = world.routers[0].config.clone();
    let mut configs = [usual.clone(), usual.clone(), usual];
    configs[0].name = "n".repeat(limits::NAME + 1);
    configs[1].ports = vec![configs[1].ports[0].clone(); 65];
    configs[2].channels = vec![channel_config(0); limits::CHANNELS + 1];
    assert!(configs.into_iter().all(|config| Router::new(NodeId(1), config).is_err()));

    let host = world.add_host(0);
    let too_many = strips(0..limits::RESPONSE as u64 + 1);
    assert!(world.host(host).supply(&channel(0), too_many.iter().map(Region::hyperbox)).is_err());
    let taken = (0..1000).filter(|&port| {
        let mut channel = channel(0);
        channel.address.set_port(port);
        world.host(host).subscribe(&channel, [], []).is_ok()
    });
    assert_eq!(taken.count(), limits::CHANNELS);
}
