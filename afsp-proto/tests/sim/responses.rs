//! The second pass: responses, and the searches that they save.

use crate::world::{Sender, World, at, ms, strip};

#[test]
fn with_identical_subscribers_only_the_first_router_searches() {
    let mut world = World::chain(5);
    (1..5).for_each(|lan| _ = world.add_subscriber(lan, [strip(0, 9), strip(20, 29)]));
    world.boot();
    let journey = world.trace(Sender::bare(0, (0, 0)), at(5));
    assert!((1..5).all(|lan| journey.reaches((lan, 0))));
    assert_eq!(journey.searchers, [0]);
    assert_eq!(world.filters(2, 2).prefiltered_from, ["l6", "l7"]);
    assert_eq!(world.filters(2, 2).supplementary.count, 0);
}

#[test]
fn a_router_still_searches_for_a_subscriber_that_wants_less() {
    let mut world = World::chain(3);
    world.add_subscriber(1, [strip(0, 4)]);
    world.add_subscriber(2, [strip(0, 9)]);
    world.boot();
    assert_eq!(world.trace(Sender::bare(0, (0, 0)), at(7)).searchers, [0, 1]);
    assert!(!world.delivers(0, 1, at(7)));
    assert_eq!(world.filters(1, 1).supplementary.boxes, ["x in 0..4"]);
}

/// Host 0 advertises 0..20 on LAN 0. LAN 1 wants 10..30, and LAN 2 wants 10..50.
fn advertised() -> World {
    let mut world = World::chain(3);
    let sender = world.add_host(0);
    world.supply(sender, vec![strip(0, 20)]);
    world.add_subscriber(1, [strip(10, 30)]);
    world.add_subscriber(2, [strip(10, 50)]);
    world.boot();
    world
}

#[test]
fn a_response_is_the_request_cut_to_the_advertisement() {
    let world = advertised();
    assert_eq!(world.filters(0, 3).response_sent.unwrap().boxes, ["x in 10..20"]);
    assert_eq!(world.filters(1, 3).response.unwrap().boxes, ["x in 10..20"]);
    assert_eq!(world.trace(world.sender(0).unwrap(), at(15)).searchers, [0]);
}

#[test]
fn a_sender_that_has_not_advertised_is_delivered_at_once_and_filtered_once_noticed() {
    let mut world = advertised();
    assert!(!world.send(world.sender(0).unwrap(), at(15)), "the advertiser is a known sender");
    assert!(world.delivers(0, 2, at(40)) && world.delivers(0, 1, at(40)));

    assert!(world.send(Sender::bare(0, (0, 0)), at(40)));
    world.watch(ms(100), |world| assert!(world.delivers(0, 2, at(40))));
    assert!(!world.delivers(0, 1, at(40)));
    assert_eq!(world.filters(1, 3).response.unwrap().boxes, ["x in 10..50"]);

    world.run(ms(181_000));
    assert_eq!(world.filters(1, 3).response.unwrap().boxes, ["x in 10..20"]);
}

#[test]
fn a_stale_response_costs_no_wanted_packet() {
    let mut world = advertised();
    world.links[3].loss = 1.0;
    world.supply(0, vec![strip(25, 45)]);
    world.run(ms(1000));
    assert_eq!(world.filters(1, 3).response.unwrap().boxes, ["x in 10..20"]);
    assert!(world.delivers(0, 1, at(28)) && world.delivers(0, 2, at(44)));
}
