//! Telling senders which of their advertised boxes nobody wants.

use afsp_proto::Port;

use crate::world::{Node, World, group, ms, strip, strips};

/// Whether `host` has been told that nobody wants the strips 0..9 and 20..29.
fn unwanted(world: &mut World, host: usize) -> [bool; 2] {
    world.run(ms(500));
    let host = world.host(host);
    [strip(0, 9), strip(20, 29)].map(|offer| host.is_unwanted(group(0), &offer.hyperbox()))
}

/// Host 0 advertises those two strips on LAN 0.
fn with_sender(mut world: World) -> World {
    let sender = world.add_host(0);
    world.supply(sender, vec![strip(0, 9), strip(20, 29)]);
    world.boot();
    world
}

#[test]
fn a_box_is_wanted_while_a_request_meets_it_near_or_far() {
    for lan in 0..3 {
        let mut world = with_sender(World::chain(3));
        assert_eq!(unwanted(&mut world, 0), [true, true]);
        let subscriber = world.add_subscriber(lan, [strip(9, 19)]);
        assert_eq!(unwanted(&mut world, 0), [false, true]);
        world.subscribe(subscriber, [strip(10, 20)]);
        assert_eq!(unwanted(&mut world, 0), [true, false]);
        world.stop(Node::Host(subscriber));
        assert_eq!(unwanted(&mut world, 0), [true, true]);
    }
}

#[test]
fn a_sender_is_not_its_own_audience() {
    let mut world = with_sender(World::chain(2));
    world.subscribe(0, [strip(0, 29)]);
    assert_eq!(unwanted(&mut world, 0), [true, true]);
    world.add_subscriber(0, [strip(0, 9)]);
    assert_eq!(unwanted(&mut world, 0), [false, true]);
}

#[test]
fn a_standing_interest_is_an_audience() {
    for router in 0..2 {
        let mut world = World::chain(2);
        world.add_interest(router, Port(0), strip(25, 25));
        assert_eq!(unwanted(&mut with_sender(world), 0), [true, false]);
    }
}

#[test]
fn without_a_router_everything_may_be_wanted() {
    let mut world = with_sender(World::chain(1));
    assert_eq!(unwanted(&mut world, 0), [true, true]);
    world.stop(Node::Router(0));
    assert_eq!(unwanted(&mut world, 0), [false, false]);
}

#[test]
fn past_the_limit_on_work_everything_may_be_wanted() {
    let mut world = with_sender(World::chain(1));
    let subscriber = world.add_subscriber(0, strips(10..66_000));
    world.run(ms(20_000));
    assert_eq!(unwanted(&mut world, 0), [false, false]);
    world.subscribe(subscriber, strips(10..1000));
    world.run(ms(20_000));
    assert_eq!(unwanted(&mut world, 0), [true, true]);
}
