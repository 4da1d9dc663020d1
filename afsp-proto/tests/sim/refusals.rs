//! Requests that a router will not grant, and what it grants instead.

use afsp_proto::Reason;
use afsp_proto::host::{Channel, Status};

use crate::random::{key, keys};
use crate::world::{Node, TIME_OUTS, Wish, World, at, group, ms, other_space, strip, strips};

fn grant_rights(world: &mut World, rights: &str) {
    world.set_router_keys(&keys(&[&key(1, "router", ""), &key(2, "host", rights)]));
}

/// Two routers, and host 0 on LAN 0, which has asked for 0..4 with a key that has `rights`.
fn with_rights(rights: &str) -> World {
    let mut world = World::chain(2);
    grant_rights(&mut world, rights);
    world.auth = keys(&[&key(2, "host", "")]);
    world.add_subscriber(0, strips(0..1));
    world.boot();
    world
}

fn reason(world: &World, host: usize) -> Option<Reason> {
    let Status::Refused(refusal) = world.status(host) else { return None };
    Some(refusal.reason)
}

#[test]
fn a_refused_request_leaves_the_last_grant_until_the_key_has_the_right() {
    let excepting = Wish { regions: strips(1..3), except: strips(2..3) };
    for (rights, wish, expected) in [
        ("region = 'x in 0..20'", strips(1..3).into(), Reason::Region),
        ("max-boxes = 2", strips(1..4).into(), Reason::Boxes),
        ("max-boxes = 2", strips(1..3000).into(), Reason::Boxes),
        ("", excepting, Reason::Exclusion),
    ] {
        let mut world = with_rights(rights);
        world.subscribe(0, wish);
        let keeps_the_old = |world: &mut World| {
            assert!(world.delivers(1, 0, at(0)) && !world.delivers(1, 0, at(10)))
        };
        world.watch(ms(500), keeps_the_old);
        assert_eq!(reason(&world, 0), Some(expected));
        assert_eq!(world.warnings(0, "refused: the key `2`"), 1);

        grant_rights(&mut world, rights);
        world.watch(ms(500), keeps_the_old);

        grant_rights(&mut world, "exclude = true");
        world.until(ms(500), |world| world.status(0) == Status::InForce).unwrap();
        assert!(world.delivers(1, 0, at(10)));
    }
}

#[test]
fn a_key_is_kept_to_its_channels() {
    assert_eq!(with_rights("channels = ['c0']").status(0), Status::InForce);
    assert_eq!(with_rights("channels = ['239.1.2.0:3000']").status(0), Status::InForce);
    let world = with_rights("channels = ['c1']");
    assert_eq!(reason(&world, 0), Some(Reason::Channel));
    assert!(!world.delivers(1, 0, at(0)));
}

#[test]
fn a_grant_goes_when_its_key_loses_the_right() {
    for rights in ["channels = []", "region = 'x in 2..9'"] {
        let mut world = with_rights("");
        grant_rights(&mut world, rights);
        world.run(ms(100));
        assert!(reason(&world, 0).is_some() && !world.delivers(1, 0, at(0)));
    }
}

#[test]
fn a_quota_is_summed_over_sessions_and_what_is_freed_goes_to_those_refused() {
    let mut world = with_rights("max-boxes = 3");
    let second = world.add_subscriber(0, strips(1..4));
    world.run(ms(500));
    assert_eq!((world.status(0), reason(&world, second)), (Status::InForce, Some(Reason::Boxes)));

    world.crash(Node::Host(0));
    world.run(TIME_OUTS);
    assert_eq!(world.status(second), Status::InForce);

    let third = world.add_subscriber(0, strips(5..6));
    world.run(ms(500));
    assert_eq!(reason(&world, third), Some(Reason::Boxes));
    world.subscribe(second, strips(1..3));
    world.run(ms(100));
    assert!(world.status(third) == Status::InForce && world.delivers(1, 0, at(50)));
}

#[test]
fn a_host_with_another_space_is_told_and_so_is_the_operator() {
    let mut world = with_rights("");
    let channel = Channel { address: group(0), space: other_space() };
    world.host(0).subscribe(&channel, [strip(10, 14).hyperbox()], []).unwrap();
    world.run(ms(100));
    assert_eq!(reason(&world, 0), Some(Reason::Space));
    assert_eq!(world.warnings(0, &other_space().fingerprint().to_string()), 1);
    assert!(world.delivers(1, 0, at(0)) && !world.delivers(1, 0, at(10)));
}

#[test]
fn routers_with_different_spaces_both_say_so_and_forward_everything() {
    let mut world = World::chain(2);
    world.routers[1].config.channels[0].space = other_space();
    world.add_subscriber(0, strips(0..1));
    world.boot();
    for router in 0..2 {
        assert_eq!(world.warnings(router, "the content spaces differ"), 2, "here and there");
        assert_eq!(world.neighbours(router).pop().unwrap().problems.len(), 2);
    }
    assert!(world.delivers(1, 2, at(99)) && world.delivers(1, 0, at(0)));
    assert!(!world.delivers(1, 0, at(99)) && !world.delivers(0, 2, at(0)));
}

#[test]
fn a_routers_request_is_cut_to_fit_its_key() {
    let mut world = World::chain(2);
    world.auth = keys(&[&key(1, "router", "")]);
    world.routers[0].config.auth = world.auth.clone();
    world.routers[1].config.auth = keys(&[&key(1, "router", "max-boxes = 2\nregion = 'x < 50'")]);
    world.add_subscriber(0, strips(0..9));
    world.boot();
    assert!((0..9).all(|n| world.delivers(1, 0, at(10 * n)) == (n < 5)));
    assert!(world.routers[1].planes[0].boxes.len() <= 2);
    assert_eq!(world.warnings(0, "it refuses"), 1);
}
