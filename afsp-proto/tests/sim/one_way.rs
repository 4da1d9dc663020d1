//! Links on which signalling fails, in one direction or both, while data still passes.

use std::time::Duration;

use afsp_proto::Port;

use crate::random::for_seeds;
use crate::recovery::{any_trunk, build_ring, is_whole};
use crate::world::{Node, Region, Sender, TIME_OUTS, World, at, ms, strip};

/// How often a daemon asks its data plane which routers it has seen.
const TICK: Duration = ms(100);
/// Longer than data keeps a session alive.
const LONG: Duration = ms(40_000);

#[derive(Clone, Copy, Debug)]
enum Fault {
    OneWayPort,
    OneWayRouter,
    /// Nor do its neighbours hear it.
    IsolatedRouter,
    BlockedLink,
    NoAddress,
    HalfLost,
}

const FAULTS: [Fault; 6] = {
    use Fault::*;
    [OneWayPort, OneWayRouter, IsolatedRouter, BlockedLink, NoAddress, HalfLost]
};

impl World {
    fn inflict(&mut self, fault: Fault, nic: usize) {
        let (node, link) = (self.nics[nic].node, self.nics[nic].link);
        match fault {
            Fault::OneWayPort => self.nics[nic].is_firewalled = true,
            Fault::OneWayRouter => {
                self.nics.iter_mut().for_each(|it| it.is_firewalled |= it.node == node)
            }
            Fault::IsolatedRouter => {
                let own = self.nics.iter().filter(|it| it.node == node);
                let links = Vec::from_iter(own.map(|it| it.link));
                self.nics.iter_mut().for_each(|it| it.is_firewalled |= links.contains(&it.link));
            }
            Fault::BlockedLink => {
                self.nics.iter_mut().for_each(|it| it.is_firewalled |= it.link == link)
            }
            Fault::HalfLost => self.links.iter_mut().for_each(|link| link.loss = 0.5),
            Fault::NoAddress => {
                self.nics[nic].has_address = false;
                self.set_carrier(nic, true);
            }
        }
    }

    fn mend(&mut self) {
        self.set_loss(0.0);
        for nic in 0..self.nics.len() {
            (self.nics[nic].is_firewalled, self.nics[nic].has_address) = (false, true);
            self.set_carrier(nic, true);
        }
    }

    /// What each LAN sends to each.
    fn packets(&self) -> Vec<(Sender, u64)> {
        let lans = || self.hosts.iter().map(|host| self.nics[host.nic].link);
        let from = |lan| lans().map(move |to| (Sender::bare(0, (lan, 0)), to as u64));
        lans().flat_map(from).collect()
    }

    /// Runs with traffic, or with none that a router could notice.
    fn play(&mut self, span: Duration, has_traffic: bool, mut look: impl FnMut(&mut Self)) {
        for _ in 0..span.as_millis() / TICK.as_millis() {
            let packets = self.packets().into_iter().filter(|_| has_traffic);
            packets.for_each(|(sender, x)| _ = self.send(sender, at(x)));
            self.watch(TICK, &mut look);
        }
    }

    fn assert_no_loop(&self) {
        for (sender, x) in self.packets() {
            let journey = self.trace(sender, at(x));
            assert!(!journey.loops, "{sender:?} to {x}: {journey:?}");
        }
    }

    fn assert_no_duplicate(&self) {
        for (sender, x) in self.packets() {
            let journey = self.trace(sender, at(x));
            assert!(!journey.repeats, "{sender:?} to {x}: {journey:?}");
        }
    }

    fn shared_lan(&self) -> usize {
        self.links.len() - 1
    }
}

#[test]
fn a_link_between_two_routers_never_makes_a_duplicate() {
    for fault in FAULTS {
        for_seeds(8, |mut world| {
            let routers = build_ring(&mut world);
            // The routers of the shared LAN must go on hearing each other.
            let router = 2 + world.below(routers - 2);
            let (trunk, has_traffic) = (1 + world.below(2), world.one_in(2));
            world.inflict(fault, world.routers[router].nics[trunk]);
            world.play(LONG, has_traffic, |world| world.assert_no_duplicate());
            assert!(
                matches!(fault, Fault::OneWayRouter | Fault::IsolatedRouter) || is_whole(&world),
                "{fault:?}"
            );
            world.mend();
            world.play(TIME_OUTS, has_traffic, |world| world.assert_no_duplicate());
            world.assert_quiet(true);
        });
    }
}

#[test]
fn one_router_serves_a_lan_on_which_another_is_firewalled() {
    for fault in [Fault::OneWayPort, Fault::NoAddress] {
        for_seeds(12, |mut world| {
            build_ring(&mut world);
            let (router, has_traffic) = (world.below(2), world.one_in(2));
            world.inflict(fault, world.links[world.shared_lan()].nics[router]);
            world.play(LONG, has_traffic, |world| world.assert_no_duplicate());
            assert!(is_whole(&world));
            let is_heard = world.router(1 - router).summary().one_way.iter().any(|it| it.is_heard);
            assert_eq!(is_heard, matches!(fault, Fault::OneWayPort));
            world.mend();
            world.play(TIME_OUTS, has_traffic, |world| world.assert_no_loop());
            world.assert_quiet(true);
        });
    }
}

/// Neither hears the other, so only their data shows that they share the LAN.
#[test]
fn one_of_two_firewalled_routers_yields_on_seeing_the_others_data() {
    for_seeds(12, |mut world| {
        build_ring(&mut world);
        let (lan, has_traffic) = (world.shared_lan(), world.one_in(2));
        for router in 0..2 {
            let port = world.nics[world.links[lan].nics[router]].port;
            world.add_interest(router, port, strip(lan as u64, lan as u64));
        }
        world.boot();
        world.run(TIME_OUTS);
        world.inflict(Fault::BlockedLink, world.links[lan].nics[0]);
        world.play(ms(6000), has_traffic, |world| world.assert_no_loop());
        world.play(3 * TICK, true, |world| world.assert_no_loop());
        world.play(LONG, true, |world| world.assert_no_duplicate());
        assert!(is_whole(&world));
    });
}

/// Standing interests draw traffic onto the links whether or not any session is up.
#[test]
fn nothing_circles_where_every_link_wants_everything() {
    for fault in FAULTS {
        for_seeds(6, |mut world| {
            let routers = build_ring(&mut world);
            for router in 0..routers {
                (1..3).for_each(|port| world.add_interest(router, Port(port), Region::default()));
            }
            world.boot();
            world.run(TIME_OUTS);
            let (trunk, has_traffic) = (any_trunk(&mut world, routers), world.one_in(2));
            world.inflict(fault, world.links[trunk].nics[0]);
            if let Fault::IsolatedRouter = fault {
                // It and its neighbours do not time out at the same instant.
                world.play(ms(2900), has_traffic, |_| {});
            }
            world.play(LONG, has_traffic, |world| world.assert_no_loop());
            world.mend();
            if let Fault::IsolatedRouter = fault {
                // Nor do its sessions come back at the same instant.
                world.run(ms(300));
            }
            world.play(TIME_OUTS, has_traffic, |world| world.assert_no_loop());
            world.assert_quiet(true);
        });
    }
}

#[test]
fn a_router_whose_data_arrives_keeps_its_session_for_thirty_seconds() {
    let mut world = World::chain(2);
    (0..2).for_each(|lan| _ = world.add_subscriber(lan, [strip(lan as u64, lan as u64)]));
    world.boot();
    world.inflict(Fault::BlockedLink, world.links[2].nics[0]);
    let both_ways = |world: &World| world.delivers(0, 1, at(1)) && world.delivers(1, 0, at(0));
    world.play(ms(29_000), true, |world| assert!(both_ways(world)));
    assert!(both_ways(&world));
    world.play(ms(2000), true, |_| {});
    assert_eq!(world.router(0).summary().routers, 1);
}

/// One of its sessions times out, and data keeps the other.
#[test]
fn a_firewalled_router_does_not_hold_up_the_next_tree() {
    for_seeds(12, |mut world| {
        let routers = build_ring(&mut world);
        let firewalled = 2 + world.below(routers - 2);
        world.inflict(Fault::OneWayRouter, world.routers[firewalled].nics[0]);
        let sender = world.packets()[0].0;
        for _ in 0..80 {
            (0..routers as u64).for_each(|x| _ = world.send(sender, at(x)));
            world.watch(TICK, &mut |world: &mut World| world.assert_no_duplicate());
        }
        assert!(world.router(0).summary().channels[0].settled);
    });
}

#[test]
fn a_dead_daemons_lease_does_not_keep_its_session() {
    let mut world = World::chain(2);
    (0..2).for_each(|lan| _ = world.add_subscriber(lan, [strip(lan as u64, lan as u64)]));
    world.boot();
    world.abandon(1);
    world.play(afsp_proto::limits::LEASE, true, |_| {});
    world.run(ms(500));
    assert_eq!(world.router(0).summary().routers, 1);
}

/// Data keeps the firewalled router's session with the last run alive, and with it that run's request.
#[test]
fn a_firewalled_routers_neighbour_restarts() {
    for_seeds(40, |mut world| {
        // The firewalled router serves a LAN, which a third can take over, and reaches the rest by the root.
        let [neighbour, firewalled, third] = [(); 3].map(|()| world.add_router());
        for ends in [&[neighbour][..], &[firewalled, third]] {
            let lan = world.add_link(ends);
            world.add_subscriber(lan, [strip(lan as u64, lan as u64)]);
        }
        [firewalled, third].into_iter().for_each(|router| _ = world.add_link(&[neighbour, router]));
        world.boot();
        world.inflict(Fault::OneWayRouter, world.routers[firewalled].nics[0]);
        let (wait, is_reload) = (world.up_to(ms(6000)), world.one_in(2));
        world.play(wait, true, |world| world.assert_no_duplicate());
        if !is_reload {
            world.abandon(neighbour);
        }
        world.succeed(neighbour);
        world.play(TIME_OUTS, true, |world| world.assert_no_duplicate());
    });
}

/// The new run hears nobody, so it takes every link for its own. Its Hellos show that it is there.
#[test]
fn a_firewalled_router_restarts_and_then_hears_again() {
    for_seeds(40, |mut world| {
        let [root, forwarder, firewalled] = [(); 3].map(|()| world.add_router());
        for ends in [&[root][..], &[forwarder, firewalled]] {
            let lan = world.add_link(ends);
            world.add_subscriber(lan, [strip(lan as u64, lan as u64)]);
        }
        [forwarder, firewalled].into_iter().for_each(|router| _ = world.add_link(&[root, router]));
        for router in [root, forwarder, firewalled] {
            world.start(Node::Router(router));
            let phase = world.up_to(ms(300));
            world.run(phase);
        }
        world.run(ms(2000));
        let [before, after] = [ms(300), ms(100)].map(|most| world.up_to(most));
        world.inflict(Fault::OneWayRouter, world.routers[firewalled].nics[0]);
        world.play(before, true, |_| {});
        world.abandon(firewalled);
        world.succeed(firewalled);
        // It hears again just after the forwarder has given it up.
        while world.neighbours(forwarder).len() > 2 {
            world.run(ms(1));
        }
        world.run(after);
        world.mend();
        world.play(TIME_OUTS, true, |world| world.assert_no_duplicate());
    });
}
