//! What reliable delivery sends, and how fast.

use afsp_proto::member::Settings;
use afsp_proto::member::control::{Control, Echo, Need, Report};
use afsp_proto::member::header::Parts;

use super::*;
use crate::world::DataFaults;

fn wan(shared_loss: f64) -> DataFaults {
    DataFaults { delay: ms(40), shared_loss, ..DataFaults::default() }
}

#[test]
fn what_is_filtered_out_is_never_asked_for_or_sent() {
    let mut world = World::with_receivers(1, &["x = 7", "x < 0"]);
    world.data_faults = wan(0.0);
    world.stream(0..5000, 1000, ms(1));
    world.stream(5000..5100, 100_000, ms(10));
    world.run(ms(5000));
    assert_eq!(world.numbers(1), Vec::from_iter((7..5100).step_by(100)));
    for host in [1, 2] {
        let Counters { requests, unwanted, lost, .. } = world.counters(host);
        assert_eq!((requests, unwanted, lost), (0, 0, 0));
    }
    assert_eq!(world.counters(SENDER).repairs, 0);
    assert!(world.member(2).bytes_in < world.bytes_sent(SENDER) / 100);
}

#[test]
fn a_filtered_message_waits_for_no_summary() {
    let mut world = World::with_receivers(2, &["x in 0..9"]);
    world.stream(0..1, 100, ms(500));
    for number in 1..1000 {
        world.stream(number..number + 1, 100, Duration::from_micros(1500));
        assert!(number % 100 > 9 || world.numbers(1).last() == Some(&number));
    }
}

/// The bytes of the repairs and of the requests for them.
fn repair_traffic(receivers: usize) -> usize {
    let mut world = World::with_receivers(3, &vec!["all"; receivers]);
    world.data_faults = wan(0.05);
    world.stream(0..3000, 500, ms(5));
    world.run(ms(5000));
    assert!((1..=receivers).all(|host| world.numbers(host).into_iter().eq(0..3000)));
    let is_repair = |datagram: &&Vec<u8>| match Control::read(datagram) {
        Some((_, _, Control::Report(report))) => !report.requests.is_empty(),
        Some((_, _, Control::Summary(summary))) => summary.requester.is_some(),
        _ => Parts::read(datagram).unwrap().segment.is_some(),
    };
    let all = (0..=receivers).flat_map(|host| &world.member(host).sent);
    all.filter(is_repair).map(|datagram| datagram.len() + 42).sum()
}

#[test]
fn a_hundred_receivers_behind_one_lossy_link_draw_less_than_twice_the_repair_of_one() {
    let [one, hundred] = [1, 100].map(repair_traffic);
    println!("repair traffic: {one} bytes for one receiver, {hundred} for a hundred");
    assert!(one > 0 && hundred < 2 * one);
}

#[test]
fn the_longest_message_crosses_a_lossy_path_with_selective_repair() {
    let mut world = World::with_receivers(4, &["all"]);
    world.data_faults = wan(0.1);
    world.stream(0..1, 16 << 20, ms(0));
    world.stream(1..2, 4, ms(20_000));
    assert_eq!(world.numbers(1), [0, 1]);
    assert!(world.bytes_sent(SENDER) < (16 << 20) * 7 / 5, "{}", world.bytes_sent(SENDER));
    assert!(world.member(SENDER).sent.iter().all(|datagram| datagram.len() <= 1232));
}

#[test]
fn the_longest_message_is_paced_and_kept_for_a_receiver_that_has_had_none_before() {
    let mut world = World::with_receivers(4, &["all"]);
    world.data_faults = wan(0.01);
    world.member_mut(1).bottleneck = Some((1e6, world.now));
    world.stream(0..1, 16 << 20, ms(30_000));
    assert_eq!((world.failures(1), world.numbers(1)), (vec![], vec![0]));
    assert!(world.bytes_sent(SENDER) < (16 << 20) * 3 / 2, "{}", world.bytes_sent(SENDER));
}

#[test]
fn a_sender_slows_to_a_bottleneck_and_fills_it() {
    let mut world = World::with_receivers(5, &["all"]);
    world.data_faults = wan(0.01);
    world.member_mut(1).bottleneck = Some((250_000.0, world.now));
    let start = world.now;
    world.stream(0..5000, 1000, ms(0));
    while world.numbers(1).len() < 5000 {
        world.run(ms(100));
        assert!(world.now < start + ms(28_000), "{}", world.numbers(1).len());
    }
    assert!(world.bytes_sent(SENDER) < 7_500_000, "{}", world.bytes_sent(SENDER));
}

#[test]
fn a_rate_is_kept() {
    let mut world = World::with_receivers(6, &["all"]);
    world.start_member_with(SENDER, Settings { rate: Some(8_000_000), ..Settings::default() });
    world.call(SENDER, |member, it, _| member.publish(CLASS, it)).unwrap();
    world.stream(0..1, 4_000_000, ms(2000));
    assert!(
        (1_800_000..2_010_000).contains(&world.bytes_sent(SENDER)),
        "{}",
        world.bytes_sent(SENDER)
    );
}

#[test]
fn the_least_rate_is_left_to_the_messages() {
    let mut world = World::with_receivers(8, &["all"]);
    world.start_member_with(SENDER, Settings { rate: Some(32_000), ..Settings::default() });
    world.call(SENDER, |member, it, _| member.publish(CLASS, it)).unwrap();
    world.stream(0..20, 1000, ms(0));
    for number in 1..=1000 {
        world.call(SENDER, |member, it, sockets| member.flush(it.now, sockets));
        world.set_state(1, 0.0, number);
        world.run(ms(7));
    }
    assert_eq!(world.numbers(1).len(), 20);
}

#[test]
fn forged_requests_draw_a_bounded_answer() {
    let mut world = World::with_receivers(7, &["all"]);
    (1..=100).for_each(|object| world.set_state(object, 0.0, 1));
    world.stream(0..500, 1000, ms(1));
    let (honest, sender) = (world.bytes_sent(SENDER), world.id(SENDER));
    for forger in 0..20_000 {
        let needs = [Need::Entries, Need::Segments, Need::Listing, Need::Objects];
        let report = Report {
            echo: Some(Echo { clock: 0, offset: 0, arrival: 0, delay: u64::MAX }),
            next: Some(u64::from(forger % 3) << 40),
            is_probe: true,
            requests: needs.map(|need| (need, 0, u64::MAX)).into(),
            ..Report::default()
        };
        let datagram = Control::Report(report).write(MemberId(forger % 200), Some(sender));
        world.receive_data(1, SENDER, &datagram);
        world.run(Duration::from_micros(250));
    }
    assert!(world.bytes_sent(SENDER) < 10 * honest, "{} after {honest}", world.bytes_sent(SENDER));
    assert!(world.counters(SENDER).throttled > 0);
    world.stream(500..600, 1000, ms(10));
    assert!(world.numbers(1).into_iter().eq(0..600));
}

#[test]
fn what_is_sent_on_demand_stays_back_and_still_reaches_a_new_subscriber() {
    let mut world = World::with_receivers(3, &["x < 10", "x < 0"]);
    let send = |world: &mut World, numbers: std::ops::Range<u32>| {
        for number in numbers {
            let (payload, position) = (payload(number, 3000), [f64::from(number % 100)]);
            world.push(SENDER, Outgoing::interaction(CLASS, &payload).at(&position).on_demand());
            world.run(ms(1));
        }
    };
    // The first has it ask the routers.
    send(&mut world, 0..1);
    world.run(ms(5000));
    let before = world.bytes_sent(SENDER);
    send(&mut world, 1..200);
    world.run(ms(5000));
    assert_eq!((world.counters(SENDER).withheld, world.counters(1).lost), (180, 0));
    assert!(world.bytes_sent(SENDER) - before < 25 * 3000);

    // The routers' word of the new subscription is slower than the messages.
    let lan = world.nics[world.hosts[SENDER].nic].link;
    world.links[lan].delay = ms(300);
    world.call(2, |member, context, _| {
        let region = member.create_region("x >= 90".into()).unwrap();
        member.subscribe(CLASS, Some(region), context).unwrap()
    });
    world.run(ms(100));
    assert_eq!(world.status(2), Status::InForce);
    send(&mut world, 200..300);
    world.run(ms(5000));
    assert_eq!(world.counters(SENDER).withheld, 270);
    assert_eq!(world.numbers(1), Vec::from_iter((0..300).filter(|it| it % 100 < 10)));
    assert_eq!(world.numbers(2), Vec::from_iter(290..300));
    assert!((0..3).all(|host| world.failures(host).is_empty()));
}
