//! Keys, and messages that are replayed, misdirected or damaged.

use afsp_proto::host::Host;
use afsp_proto::host::Status;
use afsp_proto::{Auth, Rejection};

use crate::random::{for_seeds, key, keys};
use crate::world::{Datagram, Node, TIME_OUTS, World, at, channel, ms, strip};

const ALICE: usize = 0;
const BOB: usize = 1;

fn host_key(id: u32, name: &str) -> String {
    key(id, "host", &format!("name = '{name}'"))
}

/// Two routers with key 1. On LAN 0, Alice has key 2 and wants 0; Bob has key 3 and wants 1.
fn keyed() -> World {
    let mut world = World::chain(2);
    let [alice, bob] = [host_key(2, "alice"), host_key(3, "bob")];
    world.set_router_keys(&keys(&[&key(1, "router", ""), &alice, &bob]));
    world.add_keyed_subscriber(0, keys(&[&alice]), [strip(0, 0)]);
    world.add_keyed_subscriber(0, keys(&[&bob]), [strip(1, 1)]);
    world
}

fn assert_served(world: &mut World) {
    assert!(world.delivers(1, 0, at(0)) && world.status(ALICE) == Status::InForce);
}

/// Hands each datagram to every interface but its sender's, whoever it was for.
fn replay(world: &mut World, recording: &[Datagram], mut look: impl FnMut(&mut World)) {
    for Datagram { nic, bytes, .. } in recording {
        for other in (0..world.nics.len()).filter(|other| other != nic) {
            world.inject(other, world.nics[*nic].address, bytes);
        }
        world.watch(ms(1), &mut look);
    }
}

#[test]
fn keys_rotate_without_an_outage() {
    let mut world = keyed();
    world.boot();
    let (old, new) = (key(1, "router", ""), key(4, "router", ""));
    let (old_alice, new_alice) = (host_key(2, "alice"), host_key(5, "alice"));
    let roll_out = |world: &mut World, auth: Auth| {
        for router in 0..2 {
            world.router(router).set_auth(auth.clone()).unwrap();
            world.watch(ms(3000), assert_served);
        }
    };
    roll_out(&mut world, keys(&[&old, &new, &old_alice, &new_alice]));
    world.host(ALICE).set_auth(keys(&[&new_alice]));
    roll_out(&mut world, keys(&[&new, &old, &old_alice, &new_alice]));
    roll_out(&mut world, keys(&[&new, &new_alice]));
    world.watch(TIME_OUTS, assert_served);
    let used: Vec<_> = world.neighbours(0).iter().map(|neighbour| neighbour.key).collect();
    assert_eq!(used, [Some(5), Some(4)]);
}

#[test]
fn a_revoked_key_loses_its_subscription_at_once() {
    for bob in [String::new(), host_key(3, "bob").replace("003\"", "bad\"")] {
        let mut world = keyed();
        world.boot();
        assert!(world.delivers(1, 0, at(1)));
        world.set_router_keys(&keys(&[&key(1, "router", ""), &host_key(2, "alice"), &bob]));
        world.watch(ms(10), assert_served);
        assert!(!world.delivers(1, 0, at(1)));
        world.watch(TIME_OUTS, assert_served);
        assert_eq!(world.status(BOB), Status::NoRouter);
    }
}

#[test]
fn a_replayed_exchange_has_no_effect_whoever_has_restarted() {
    for restarted in
        [&[][..], &[Node::Router(0)], &[Node::Host(ALICE)], &[Node::Router(0), Node::Router(1)]]
    {
        let mut world = keyed();
        world.start_routers();
        let mut recording = world.record(ms(2000));
        world.tap = Some(Vec::new());
        world.stop(Node::Host(BOB));
        recording.extend(world.tap.take().unwrap());

        restarted.iter().for_each(|&node| world.start(node));
        world.subscribe(ALICE, [strip(0, 0)]);
        world.run(ms(2000));
        let notices = world.routers[0].notices.len();
        replay(&mut world, &recording, assert_served);
        world.watch(ms(2000), assert_served);
        assert!(!world.delivers(1, 0, at(1)));
        assert_eq!(world.routers[0].notices[notices..], [], "no session came or went");
        assert!(world.rejections.contains(&(Node::Router(0), Rejection::Replayed)));
    }
}

/// A new run numbers its sessions as the last did, so here the recorded echoes would fit.
#[test]
fn a_replayed_exchange_opens_no_session_at_an_end_that_has_just_restarted() {
    let mut world = keyed();
    world.start_routers();
    let recording = world.record(ms(2000));
    for node in [Node::Router(0), Node::Host(ALICE), Node::Host(BOB), Node::Router(1)] {
        world.start(node);
    }
    world.links.iter_mut().for_each(|link| link.loss = 1.0);
    replay(&mut world, &recording, |world| {
        assert!(world.neighbours(0).is_empty() && world.neighbours(1).is_empty());
        assert!([ALICE, BOB].iter().all(|&host| world.status(host) == Status::NoRouter));
    });
}

#[test]
fn a_host_cannot_alter_or_end_the_subscription_of_another() {
    let mut world = keyed();
    world.boot();
    // Bob takes Alice's address and node id. All that he lacks is her key.
    world.stop(Node::Host(BOB));
    let (alice, nic) = (&world.hosts[ALICE], world.hosts[BOB].nic);
    world.nics[nic].address = world.nics[alice.nic].address;
    world.hosts[BOB].running = Some(Host::new(alice.node, world.hosts[BOB].auth.clone()));
    world.set_carrier(nic, true);
    world.subscribe(BOB, [strip(7, 7)]);
    world.watch(ms(2000), assert_served);
    assert_eq!(world.status(BOB), Status::InForce);

    world.withdraw(BOB);
    world.watch(ms(500), assert_served);
    world.stop(Node::Host(BOB));
    world.watch(ms(2000), assert_served);
}

#[test]
fn a_host_key_cannot_pose_as_a_router() {
    let mut world = keyed();
    world.routers[1].config.auth = keys(&[&key(3, "router", "")]);
    world.add_interest(1, afsp_proto::Port(0), strip(0, 99));
    world.boot();
    assert!(world.rejections.contains(&(Node::Router(0), Rejection::WrongRole)));
    assert!(world.neighbours(0).len() == 2 && !world.delivers(0, 2, at(0)));
}

#[test]
fn a_message_without_the_right_key_gets_no_answer_and_leaves_no_state() {
    let wrong = key(2, "host", "").replace("002\"", "bad\"");
    let right = keys(&[&key(2, "router", "")]);
    for (router, host, rejection) in [
        (right.clone(), Auth::None, Rejection::Unsigned),
        (right.clone(), keys(&[&key(9, "host", "")]), Rejection::UnknownKey),
        (right.clone(), keys(&[&wrong]), Rejection::WrongSecret),
        (Auth::None, right, Rejection::Signed),
    ] {
        let mut world = World::chain(1);
        world.set_router_keys(&router);
        world.add_keyed_subscriber(0, host, [strip(0, 0)]);
        world.start_routers();
        let sent = world.record(ms(2000));
        assert!(sent.iter().all(|datagram| datagram.to == afsp_proto::ALL_ROUTERS.into()));
        assert_eq!(world.rejections, [(Node::Router(0), rejection)].into());
    }
}

#[test]
fn every_change_to_a_signed_message_is_rejected() {
    let mut world = keyed();
    world.start_routers();
    let mut sent = world.record(ms(300));
    sent.retain(|datagram| datagram.nic == world.hosts[ALICE].nic);
    assert!(sent.len() > 3);
    let (now, from) = (world.now, world.nics[world.hosts[ALICE].nic].address);
    let mut offer = |from, bytes: &[u8]| {
        world.router(0).receive(now, afsp_proto::Port(0), from, bytes).unwrap_err()
    };
    for Datagram { bytes, .. } in sent {
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << (at % 8);
            assert_ne!(offer(from, &changed), Rejection::Replayed);
            assert_eq!(offer(from, &bytes[..at]), Rejection::Malformed);
        }
        assert_eq!(offer(channel(0).address, &bytes), Rejection::WrongSource);
    }
}

/// Without keys, a damaged message may be believed, and reaches every parser and every check.
#[test]
fn damaged_messages_cause_no_panic_and_the_digests_repair_what_they_did() {
    let mut diverged = false;
    for_seeds(100, |mut world| {
        let exact = world.small();
        world.links.iter_mut().for_each(|link| link.corruption = 0.05);
        for _ in 0..10 {
            world.run(ms(200));
            world.change_a_host();
        }
        world.links.iter_mut().for_each(|link| link.corruption = 0.0);
        world.run(2 * TIME_OUTS);
        diverged |= world.rejections.iter().any(|(_, why)| *why == Rejection::Diverged);
        world.rejections.clear();
        world.assert_quiet(exact);
    });
    assert!(diverged);
}
