//! The generator and the judge of who wants what.

use std::collections::HashSet;

use testbed::dis::{Field, Filter, Packet, Record, Region, Scenario};
use testbed::shared_capture;

fn generate(scenario: Scenario, count: usize) -> Vec<Packet> {
    scenario.packets().take(count).collect()
}

#[test]
fn payloads_say_what_the_generator_meant() {
    let packets = generate(Scenario::default(), 1000);
    for packet in &packets {
        assert_eq!(&Packet::read(packet.payload.clone()), packet);
    }
    let bundle = Packet::bundle(packets.into_iter().take(40));
    assert_eq!(Packet::read(bundle.payload.clone()), bundle);
}

#[test]
fn payloads_are_repeatable_and_unique() {
    let of_site = |site| generate(Scenario { site, ..Scenario::default() }, 5000);
    assert!(of_site(1) == of_site(1));
    let payloads = [of_site(1), of_site(2)].concat().into_iter().map(|packet| packet.payload);
    assert_eq!(payloads.collect::<HashSet<_>>().len(), 10_000);
}

#[test]
fn entities_move_but_stay_in_their_region() {
    let scenario = Scenario { entities: 4, ..Scenario::default() };
    let packets = generate(scenario, 8000);
    let within = |radius| Filter::Near(Region { radius, ..scenario.region }).select(&packets).len();
    assert_eq!(within(20_100.0), 8000);
    assert!((1..8000).contains(&within(10_000.0)));
    let places: HashSet<_> = packets.iter().map(|p| p.records[0][&Field::X].to_bits()).collect();
    assert!(places.len() > 7000);
}

#[test]
fn a_missing_field_passes_and_any_record_suffices() {
    let wants = |records: &[&[(Field, f64)]]| {
        let records = records.iter().map(|r| Record::from_iter(r.iter().copied())).collect();
        Filter::is(Field::Force, 1).wants(&Packet { payload: Vec::new(), records })
    };
    assert!(!wants(&[&[(Field::Force, 2.0)]]));
    assert!(wants(&[&[(Field::Pdu, 2.0)]]));
    assert!(wants(&[&[(Field::Force, 2.0)], &[(Field::Force, 1.0)]]));
}

#[test]
fn filters_print_in_the_filter_language() {
    let place = Filter::within(Field::X, -2.5, 3e6).or(Filter::Near(Scenario::default().region));
    assert_eq!(
        Filter::is(Field::Force, 1).and(place).to_string(),
        "force = 1 and (x in -2.5..3000000 or near(36, -122.99, 20km))"
    );
}

#[test]
fn real_captures_get_their_known_verdicts() {
    let x = |low, high| Filter::within(Field::X, low, high);
    let state = || Filter::is(Field::Pdu, 1);
    let y = Filter::within(Field::Y, -4_333_500, -4_333_000);
    let cases = [
        ("convoy-v5.pcap", Filter::All, 759),
        ("convoy-v5.pcap", Filter::is(Field::Force, 1), 569),
        ("convoy-v5.pcap", Filter::within(Field::Pdu, 2, 3), 28),
        ("convoy-v5.pcap", x(-2_812_300, -2_811_800), 514),
        ("convoy-v5.pcap", state().and(x(-2_812_300, -2_811_800)).and(y), 232),
        ("patrol-v7.pcap", Filter::All, 231),
        ("patrol-v7.pcap", x(0, 1), 94),
        ("patrol-v7.pcap", x(-5_506_330, -5_506_000), 159),
        ("patrol-v7.pcap", state().and(x(-5_506_330, -5_506_000)), 65),
    ];
    for (name, filter, expected) in cases {
        let Some(path) = shared_capture(name) else { return };
        let datagrams = capture::Reader::open(path).unwrap().map(Result::unwrap);
        let packets: Vec<_> = datagrams.map(|datagram| Packet::read(datagram.payload)).collect();
        assert_eq!(filter.select(&packets).len(), expected, "{name}: {filter}");
    }
}
