//! Who queries, and what switches are told.

use std::net::Ipv4Addr;
use std::time::Duration;

use membership::Settings;
use membership::wire::{Message, Query, Version};

use crate::world::{QUERIER, World, in_both};

const OLDER: Query = Query {
    version: Version::V2,
    group: None,
    response: Duration::from_secs(10),
    inconclusive: false,
    robustness: 0,
    interval: Duration::ZERO,
};

#[test]
fn the_lowest_address_queries_and_the_next_takes_over_without_a_break() {
    in_both(&[QUERIER; 3], &[Version::V3], |world, group| {
        world.join(0, group);
        for number in [10, 11] {
            let elected = world.host(number).address;
            world.queries.clear();
            world.run_joined(500);
            assert_eq!(Vec::from_iter(world.queries.iter().map(|query| query.0)), [elected; 4]);
            assert!(world.routers.iter().all(|lan| lan.querier() == Some(elected)));
            world.routers.remove(0);
            world.run_joined(300);
        }
    });
}

#[test]
fn a_newcomer_learns_the_querier_and_the_members_at_once() {
    in_both(&[QUERIER], &[Version::V3], |world, group| {
        world.join(0, group);
        world.routers.push(membership::Lan::new(world.now, world.host(11).address, QUERIER));
        world.run(2);
        assert_eq!(world.routers[1].querier(), Some(world.host(10).address));
        assert_eq!(world.routers[1].members().count(), 1);
    });
}

#[test]
fn a_switch_without_an_address_is_not_elected() {
    let mut world = World::new(false, 0, &[QUERIER], &[]);
    world.query(Ipv4Addr::UNSPECIFIED.into(), OLDER);
    assert!(world.routers[0].is_querier());
    assert_eq!(world.routers[0].version(), Version::V3);
}

#[test]
fn queries_are_of_an_older_routers_version_while_it_is_there() {
    in_both(&[QUERIER], &[], |world, _| {
        world.query(world.host(20).address, OLDER);
        let last = |world: &World| world.queries.last().unwrap().1.version;
        world.run(2);
        assert_eq!(last(world), Version::V2);
        world.run(400);
        assert_eq!(last(world), Version::V3);
    });
}

#[test]
fn a_slow_querier_sets_the_pace() {
    in_both(&[QUERIER], &[Version::V3], |world, group| {
        let interval = Duration::from_secs(1000);
        world.join(0, group);
        world.losses = 1;
        for _ in 0..3 {
            world.query(world.host(1).address, Query { version: Version::V3, interval, ..OLDER });
            world.run_joined(1000);
            assert!(!world.routers[0].is_querier());
        }
    });
}

#[test]
fn a_router_advertises_itself_and_answers_solicitations_sparingly() {
    in_both(&[QUERIER, Settings { advertises: false, ..QUERIER }], &[], |world, _| {
        // At 0, 1, 2, 22 and 42 s.
        assert_eq!(world.advertisements, 5);
        for _ in 0..25 {
            world.tell_routers(world.host(1), &Message::Solicitation);
            world.step();
        }
        assert_eq!(world.advertisements, 5 + 3);
    });
}
