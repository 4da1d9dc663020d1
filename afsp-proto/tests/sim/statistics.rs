//! Adding up members' delivery statistics.

use afsp_proto::host::Statistics;

use crate::random::{for_seeds, key, keys};
use crate::world::{Node, TIME_OUTS, World, group, ms, strips};

/// The `lost` and `degraded` of router 0, on each link that has a row.
fn sums(world: &World) -> Vec<(String, [u64; 2])> {
    let rows = world.routers[0].running.as_ref().unwrap().summary().members.into_iter();
    rows.map(|it| (it.interface, [it.statistics.lost, it.statistics.degraded])).collect()
}

fn state(world: &mut World, host: usize, [lost, degraded]: [u64; 2]) {
    world.host(host).set_statistics(group(0), Statistics { lost, degraded, ..Default::default() });
}

#[test]
fn each_event_counts_once_while_members_and_sessions_come_and_go() {
    for_seeds(100, |mut world| {
        let router = world.add_router();
        (0..2).for_each(|_| _ = world.add_link(&[router]));
        (0..4).for_each(|host| _ = world.add_subscriber(host % 2, strips(0..1)));
        world.boot();
        let (mut totals, mut expected) = ([[0; 2]; 4], [[0; 2]; 2]);
        for _ in 0..20 {
            let (host, change) = (world.below(4), world.below(8));
            match change {
                0 => world.start(Node::Host(host)),
                1 => world.withdraw(host),
                2 => {
                    world.nics[world.hosts[host].nic].side = 1;
                    world.run(TIME_OUTS);
                    world.nics[world.hosts[host].nic].side = 0;
                }
                _ => {}
            }
            if change < 2 {
                totals[host] = [0; 2];
                world.subscribe(host, strips(0..1));
            }
            for count in 0..2 {
                let more = world.below(3) as u64;
                totals[host][count] += more;
                expected[host % 2][count] += more;
            }
            state(&mut world, host, totals[host]);
            world.run(ms(1500));
            let rows = (0..2).map(|link| (format!("l{link}"), expected[link]));
            assert_eq!(sums(&world), Vec::from_iter(rows.filter(|(_, sum)| *sum != [0; 2])));
        }
    });
}

#[test]
fn totals_that_fall_start_over_and_sums_saturate() {
    let mut world = World::chain(1);
    world.add_subscriber(0, strips(0..1));
    world.boot();
    for (totals, sum) in [([5, 1], [5, 1]), ([2, 1], [7, 2]), ([u64::MAX, 1], [u64::MAX, 2])] {
        state(&mut world, 0, totals);
        world.run(ms(100));
        assert_eq!(sums(&world), [("l0".into(), sum)]);
    }
}

#[test]
fn a_refused_member_counts_unless_its_key_may_not_use_the_channel() {
    for (rights, rows) in [("region = 'x in 0..1'", 1), ("channels = []", 0)] {
        let mut world = World::chain(1);
        world.set_router_keys(&keys(&[&key(1, "router", ""), &key(2, "host", rights)]));
        world.add_keyed_subscriber(0, keys(&[&key(2, "host", "")]), strips(0..1));
        state(&mut world, 0, [0, 3]);
        world.boot();
        assert_eq!(sums(&world).len(), rows);
    }
}
