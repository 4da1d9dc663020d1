//! Joins and leaves.

use membership::wire::Version::{V1, V2, V3};
use membership::wire::{Claim, Message};
use membership::{MAX_MEMBERS, Settings};

use crate::world::{QUERIER, World, in_both};

#[test]
fn a_leave_ends_that_hosts_join_at_once_and_no_other() {
    in_both(&[QUERIER], &[V3, V3], |world, group| {
        (0..2).for_each(|host| world.join(host, group));
        assert_eq!(world.listed(), [world.host(100), world.host(101)]);
        world.queries.clear();
        world.leave(0, group);
        assert_eq!(world.listed(), [world.host(101)]);

        world.losses = 2;
        world.run_joined(10);
        // Snooping switches need these.
        let asked: Vec<_> = world.queries.iter().map(|(_, query)| query.group).collect();
        assert_eq!(asked, [Some(group); 2]);
    });
}

#[test]
fn a_silent_host_is_forgotten_after_the_membership_interval() {
    in_both(&[QUERIER], &[V3], |world, group| {
        world.join(0, group);
        world.hosts.clear();
        world.run_joined(269);
        world.run(2);
        assert_eq!(world.listed(), []);
    });
}

#[test]
fn one_lost_answer_costs_nothing() {
    in_both(&[QUERIER], &[V3], |world, group| {
        world.join(0, group);
        world.losses = 1;
        world.run_joined(600);
        assert_eq!(world.losses, 0);
    });
}

#[test]
fn without_a_querier_nobody_is_forgotten() {
    in_both(&[Settings { queries: false, ..QUERIER }], &[V3], |world, group| {
        world.join(0, group);
        world.run_joined(1000);
        assert_eq!((world.routers[0].querier(), world.queries.len()), (None, 0));
    });
}

#[test]
fn giving_up_sources_ends_a_join_only_if_they_were_the_last() {
    in_both(&[QUERIER, QUERIER], &[V3], |world, group| {
        world.join(0, group);
        world.claim(0, group, Claim::Narrows);
        world.run_joined(10);

        world.hosts[0].groups.clear();
        world.claim(0, group, Claim::Narrows);
        world.run(3);
        assert!(world.routers.iter().all(|lan| lan.members().next().is_none()));
    });
}

#[test]
fn a_suppressed_host_outlasts_the_one_that_spoke_for_it() {
    in_both(&[QUERIER, QUERIER], &[V2, V2], |world, group| {
        world.losses = 1;
        (0..2).for_each(|host| world.join(host, group));
        assert_eq!(world.listed(), [world.host(101)]);
        world.leave(1, group);
        world.run_joined(5);
        assert_eq!(world.listed(), [world.host(100)]);

        world.leave(0, group);
        world.run(3);
        assert!(world.routers.iter().all(|lan| lan.members().next().is_none()));
    });
}

#[test]
fn an_older_join_outlasts_its_hosts_change_of_version() {
    in_both(&[QUERIER], &[V2], |world, group| {
        world.join(0, group);
        world.hosts[0].version = V3;
        world.join(0, group);
        let hides = |world: &World| world.routers[0].members().any(|it| it.may_hide_others());
        assert!(hides(world));
        world.run_joined(271);
        assert!(!hides(world));
    });
}

#[test]
fn a_leave_does_not_hurry_an_igmpv1_host() {
    let mut world = World::new(false, 0, &[QUERIER], &[V1, V2]);
    let group = world.group(1);
    world.run(50);
    (0..2).for_each(|host| world.join(host, group));
    world.leave(1, group);
    world.losses = usize::MAX;
    world.run_joined(30);
    assert_eq!(world.listed(), [world.host(100)]);
}

#[test]
fn a_host_that_the_routers_own_machine_suppresses_stays_until_it_leaves() {
    in_both(&[QUERIER], &[V2], |world, group| {
        world.join(0, group);
        let run = |world: &mut World, seconds| {
            for _ in 0..seconds {
                world.routers[0].excuse(world.now, group);
                world.run(1);
            }
        };
        world.losses = usize::MAX;
        run(world, 600);
        assert_eq!(world.listed(), [world.host(100)]);
        world.losses = 0;
        world.leave(0, group);
        run(world, 3);
        assert_eq!(world.listed(), []);
    });
}

#[test]
fn a_flood_is_bounded_and_shuts_nobody_out() {
    in_both(&[QUERIER], &[V3, V3], |world, flooded| {
        let report = Message::Report(V3, vec![(flooded, Claim::Listens)]);
        (1000..60_000).for_each(|number| world.tell_routers(world.host(number), &report));
        let group = world.group(2);
        (0..2).for_each(|host| world.join(host, group));
        assert_eq!(world.listed().len(), MAX_MEMBERS + 2);

        world.leave(0, group);
        for _ in 0..400 {
            world.run(1);
            assert!(world.routers[0].members().last().is_some_and(|last| last.group == group));
        }
        assert!(world.listed().len() <= 2 && world.listed().contains(&world.host(101)));
    });
}

#[test]
fn groups_that_do_not_matter_are_not_tracked() {
    in_both(&[QUERIER], &[], |world, wanted| {
        let claims = (0..=255).map(|number| (world.group(number), Claim::Listens));
        let (host, report) = (world.host(100), Message::Report(V3, claims.collect()));
        world.routers[0].receive(world.now, host, &report, |group| group == wanted);
        assert_eq!(Vec::from_iter(world.routers[0].members().map(|it| it.group)), [wanted]);
    });
}
