//! The figures of far links, for the live page.

use afsp_proto::router::LinkFigures;
use afsp_proto::{ChannelId, Port};

use crate::random::{key, keys};
use crate::world::{World, ms};

const CHANNEL: ChannelId = ChannelId(0);

/// Does the daemons' part, with a page open at `watcher`. Gives the bytes of all signalling.
fn run(world: &mut World, seconds: u64, watcher: Option<usize>) -> usize {
    let mut bytes = 0;
    for _ in 0..10 * seconds {
        let now = world.now;
        watcher.inspect(|&it| world.router(it).survey(now, CHANNEL));
        for number in 0..world.routers.len() {
            let running = world.routers[number].running.as_ref().unwrap();
            let Some(channels) = running.survey_due(now) else { continue };
            let figures = LinkFigures { sent_bytes: number as u64, ..LinkFigures::default() };
            let ends = channels.iter().flat_map(|&it| Port::all().map(move |port| (it, port)));
            let all = ends.map(|(channel, port)| (channel, port, figures.clone())).collect();
            world.router(number).renew_survey(now, all);
        }
        bytes += world.record(ms(100)).iter().map(|it| it.bytes.len()).sum::<usize>();
    }
    bytes
}

/// The router of each end whose figures are known at `watcher`.
fn answers(world: &World, watcher: usize) -> Vec<u64> {
    let network = world.routers[watcher].running.as_ref().unwrap().network(world.now, CHANNEL);
    let figures = network.links.into_iter().flat_map(|it| it.figures).flatten();
    let mut routers = Vec::from_iter(figures.map(|it| it.sent_bytes));
    routers.sort_unstable();
    routers
}

#[test]
fn figures_flow_at_their_pace_and_only_while_a_page_is_open() {
    const LINKS: usize = 19;
    let mut world = World::chain(LINKS + 1);
    world.boot();
    run(&mut world, 3, None);
    let idle = run(&mut world, 9, None);
    run(&mut world, 20, Some(0));
    let watched = run(&mut world, 9, Some(0));
    let ends = Vec::from_iter((1..=LINKS as u64).flat_map(|router| [router; 2]));
    assert_eq!(answers(&world, 0), ends[..ends.len() - 1]);
    let rate = (watched - idle) / 9 / LINKS / 2;
    println!("a survey adds {rate} bytes a second to each direction of a link");
    assert!(rate < 2500, "{rate}");

    run(&mut world, 25, None);
    assert_eq!(answers(&world, 0), [0; 0]);
    assert!(run(&mut world, 9, None) <= idle + idle / 20);
}

#[test]
fn a_key_that_is_kept_from_some_traffic_learns_no_figures() {
    for (rights, ends) in [("max-boxes = 9", 1), ("region = 'x in 0..1'", 0), ("channels = []", 0)]
    {
        let mut world = World::chain(2);
        world.set_router_keys(&keys(&[&key(1, "router", rights)]));
        world.start_routers();
        run(&mut world, 6, Some(0));
        assert_eq!(answers(&world, 0).len(), ends, "{rights}");
    }
}
