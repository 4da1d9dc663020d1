//! The first pass: what requests cost, and what they say.

use std::num::NonZeroUsize;

use afsp_proto::Port;
use afsp_proto::host::Status;

use crate::world::{Datagram, Region, Wish, World, at, channel, ms, strip, strips};

fn bytes(sent: &[Datagram]) -> usize {
    sent.iter().map(|datagram| datagram.bytes.len()).sum()
}

fn await_in_force(world: &mut World, host: usize) {
    world.until(ms(60_000), |world| world.status(host) == Status::InForce).unwrap();
}

#[test]
fn an_idle_link_costs_the_same_with_ten_boxes_or_a_hundred_thousand() {
    let [few, many] = [10, 100_000].map(|boxes| {
        let mut world = World::chain(2);
        let host = world.add_subscriber(0, strips(0..boxes));
        world.start_routers();
        await_in_force(&mut world, host);
        assert_eq!(world.routers[1].planes[0].boxes.len() as u64, boxes);
        world.run(ms(1000));
        let mut sent = world.record(ms(3000));
        sent.retain(|datagram| world.nics[datagram.nic].link == 2);
        (sent.len(), bytes(&sent))
    });
    println!("between two idle routers, in 3 s: {few:?} messages and bytes");
    assert_eq!(few, many);
}

#[test]
fn a_large_set_is_paced_by_acknowledgements() {
    let mut world = World::chain(1);
    world.links[0].delay = ms(20);
    let host = world.add_host(0);
    world.boot();
    world.subscribe(host, strips(0..20_000));
    let mut chunks = world.record(ms(2000));
    assert_eq!(world.status(host), Status::InForce);
    chunks.retain(|datagram| datagram.bytes.len() > 1000);
    assert!((380..420).contains(&chunks.len()), "{} chunks for 400 kB", chunks.len());
    // Four, and one more for the chunk with which the session began.
    assert!(chunks[5].at - chunks[0].at >= ms(40), "it starts slowly");
    assert!(chunks.windows(65).all(|run| run[64].at - run[0].at >= ms(40)));
}

#[test]
fn a_slow_link_does_not_have_everything_sent_twice() {
    let mut world = World::chain(1);
    world.links[0].delay = ms(300);
    let host = world.add_subscriber(0, strips(0..10_000));
    world.start_routers();
    let sent = world.record(ms(15_000));
    assert_eq!(world.status(host), Status::InForce);
    let chunks = sent.iter().filter(|datagram| datagram.bytes.len() > 1000).count();
    assert!(chunks < 240, "{chunks} chunks for 200 kB");
}

#[test]
fn a_change_of_many_transactions_never_leaves_a_hole() {
    for except in [vec![], vec![strip(3, 3)]] {
        let mut world = World::chain(3);
        let shifted = |by: u64| (0..3000).map(|n| strip(10 * n + by, 10 * n + by + 4)).collect();
        let host = world.add_subscriber(0, Wish { regions: shifted(0), except: except.clone() });
        world.boot();
        world.set_loss(0.2);
        world.subscribe(host, Wish { regions: shifted(2), except });
        let moved = world.until(ms(60_000), |world| {
            assert!((0..3000).step_by(499).all(|n| world.delivers(2, 0, at(10 * n + 4))));
            world.status(host) == Status::InForce
        });
        assert!(moved.is_some() && world.delivers(2, 0, at(6)) && !world.delivers(2, 0, at(1)));
    }
}

fn sent_upstream(world: &World) -> Vec<String> {
    world.filters(1, 2).request.boxes
}

#[test]
fn a_contained_box_goes_upstream_only_once_the_larger_has_gone() {
    let mut world = World::chain(2);
    let large = world.add_subscriber(0, [strip(0, 100)]);
    world.add_subscriber(0, [strip(10, 20), strip(200, 300)]);
    world.boot();
    assert_eq!(sent_upstream(&world), ["x in 0..100", "x in 200..300"]);
    assert_eq!(world.neighbours(1)[0].boxes, 2);

    world.withdraw(large);
    world.watch(ms(500), |world| assert!(world.delivers(1, 0, at(15))));
    assert_eq!(sent_upstream(&world), ["x in 10..20", "x in 200..300"]);
}

#[test]
fn an_amendment_changes_only_the_boxes_that_it_names() {
    let mut world = World::chain(2);
    let host = world.add_subscriber(0, [strip(0, 1), strip(10, 11), strip(20, 21)]);
    world.boot();
    // One of each is there already or is not there, and one is in both.
    let [added, removed] =
        [[10, 20, 30], [0, 20, 40]].map(|lows| lows.map(|low| strip(low, low + 1).hyperbox()));
    let channel = channel(world.hosts[host].channel);
    world.host(host).amend(&channel, added, removed).unwrap();
    assert_eq!(world.status(host), Status::Pending);
    await_in_force(&mut world, host);
    // A wrong digest would end the session at the next refresh.
    world.run(ms(3000));
    assert_eq!(sent_upstream(&world), ["x in 10..11", "x in 20..21", "x in 30..31"]);
    assert!(world.neighbours(0).iter().all(|neighbour| neighbour.up_seconds >= 3));
}

#[test]
fn a_budget_holds_on_its_link_and_one_moving_box_changes_few() {
    let mut world = World::chain(2);
    world.routers[0].config.ports[1].max_boxes = NonZeroUsize::new(50);
    let square = |x, y| Region([Some((x, x + 20)), Some((y, y + 20)), None]);
    let corners = world.some(1000..=1000, |world| [(); 2].map(|()| world.below(10_000) as u64));
    world.add_subscriber(0, corners.iter().map(|&[x, y]| square(x, y)).collect::<Vec<_>>());
    let mover = world.add_host(0);
    world.boot();

    let before = world.routers[1].planes[0].churn;
    for step in 0..200 {
        world.subscribe(mover, [square(50 * step, 40 * step)]);
        world.run(ms(50));
        assert!(world.neighbours(1)[0].boxes <= 50);
        assert!(world.delivers(1, 0, [Some(50 * step), Some(40 * step), None]));
    }
    let churn = world.routers[1].planes[0].churn - before;
    println!("200 moves added or removed {churn} boxes upstream");
    assert!((1..200 * 4).contains(&churn));
    assert!(corners.iter().all(|&[x, y]| world.delivers(1, 0, [Some(x), Some(y), None])));
    assert_eq!(world.filters(0, 2).request_sent.unwrap().simplified_from, Some(1001));
}

#[test]
fn a_router_out_of_room_simplifies_says_so_and_recovers() {
    let mut world = World::chain(1);
    world.add_link(&[0]);
    world.routers[0].config.max_boxes = NonZeroUsize::new(8).unwrap();
    let host = world.add_subscriber(0, strips(0..100));
    world.boot();
    assert!(world.routers[0].planes[0].boxes.len() <= 8);
    assert!((0..100).all(|n| world.delivers(1, 0, at(10 * n))));
    assert_eq!(world.warnings(0, "max-boxes"), 1);

    world.subscribe(host, strips(0..8));
    world.run(ms(2000));
    assert!(!world.router(0).summary().channels[0].out_of_room);
    assert!((0..8).all(|n| !world.delivers(1, 0, at(10 * n + 5))));
}

#[test]
fn an_exclusion_goes_upstream_as_far_as_it_takes_nothing_from_others() {
    let mut world = World::chain(3);
    world.add_subscriber(0, Wish { regions: vec![strip(0, 100)], except: vec![strip(40, 60)] });
    world.add_subscriber(1, [strip(50, 70)]);
    world.boot();
    let links = |record| (0..5).filter(|&link| world.delivers(2, link, record)).collect::<Vec<_>>();
    assert_eq!(links(at(45)), [2]);
    assert_eq!(links(at(55)), [1, 2, 4]);
    assert_eq!(links(at(65)), [0, 1, 2, 3, 4]);
    assert_eq!(
        links([None; 3]),
        [0, 1, 2, 3, 4],
        "an exclusion takes only what has its dimensions"
    );
}

#[test]
fn simplification_never_widens_an_exclusion() {
    let mut world = World::chain(2);
    world.routers[0].config.ports[1].max_boxes = NonZeroUsize::new(3);
    world.add_subscriber(0, Wish { regions: vec![strip(0, 300)], except: strips(0..30) });
    world.boot();
    assert!(world.neighbours(1)[0].boxes <= 3);
    assert!((0..300).all(|x| world.delivers(1, 0, at(x)) == (x % 10 > 4)));
}

#[test]
fn a_standing_interest_holds_whichever_router_forwards_on_its_link() {
    for holder in 0..2 {
        let mut world = World::chain(2);
        let lan = world.add_link(&[0, 1]);
        world.add_interest(holder, Port(2), strip(0, 9));
        world.boot();
        assert!(
            (0..2)
                .all(|from| world.delivers(from, lan, at(5)) && !world.delivers(from, lan, at(10)))
        );
    }
}
