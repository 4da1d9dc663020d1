//! What a federate gets of a simulator. The encodings here follow the RPR FOM's datatypes.

use std::time::{Duration, Instant};

use rand::prelude::*;
use rti_dis::Fate;

use crate::pdus::*;
use crate::rig::{Network, Rig, Seen, VEHICLE, values};

scenarios! {
    only_what_has_changed_is_sent_unless_it_is_asked_for,
    a_pdu_that_was_overtaken_is_dropped,
    a_silent_entity_times_out_and_a_stationary_one_later,
    a_federate_with_a_region_gets_only_what_is_near,
    the_filter_and_the_exercise_choose_what_is_translated,
    damaged_pdus_are_counted_and_harm_no_other,
}

/// `SpatialVariantStruct` of an [`entity_state`].
pub fn spatial(place: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 0, 0, 0], place, &[0; 4], &floats(&[0.5, 0.25, -1.0, 1.0, 0.0, 0.0])].concat()
}

fn parts(azimuth: f32) -> Vec<u8> {
    [&[3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x10, 0, 0, 0, 0, 11][..], &floats(&[azimuth])].concat()
}

fn only_what_has_changed_is_sent_unless_it_is_asked_for() {
    let (rig, network) = (Rig::new(), Network::new());
    let (translator, federate) = (rig.translator(&network, &[]), rig.federate());
    let (here, there) = (place(36.0, -122.0), place(36.0001, -122.0));
    let (first, first_parts) = (spatial(&here), parts(0.5));
    let all: &[(&str, &[u8])] = &[
        ("EntityIdentifier", &id(1)),
        ("EntityType", &TANK),
        ("Marking", b"\x01A-1 (x)\0\0\0\0"),
        ("Spatial", &first),
        ("ArticulatedParametersArray", &first_parts),
        ("DamageState", &[0; 4]),
        ("FlamesPresent", &[0]),
        ("CamouflageType", &[0; 4]),
    ];
    federate.subscribe(&Vec::from_iter(all.iter().map(|it| it.0)), None);
    network.send(&entity_state(1, 0, &here));
    assert_eq!(federate.discovery(1), values(all));

    let halted = |stamp| with(entity_state(1, stamp, &here), 36, &[0; 12]);
    network.send(&halted(SECOND));
    assert!(federate.reflection().keys().eq(["Spatial"]));
    network.send(&halted(2 * SECOND));
    network.send(&entity_state(1, 0x00ab_cdef, &there));
    let Seen::Reflect(_, moved, tag) = federate.next() else { panic!("no reflection") };
    assert_eq!((moved, &tag[..8]), (values(&[("Spatial", &spatial(&there))]), &b"00ABCDEF"[..]));

    // An Entity State Update: destroyed, in flames, and in forest camouflage. It says that it moves.
    let motion = &entity_state(1, 0, &there)[36..84];
    network.send(&pdu(
        67,
        1,
        20 * SECOND,
        &[&id(1), &[0, 1], motion, &[0, 4, 0x80, 0x19], &turret(1.5)],
    ));
    let changed = values(&[
        ("Spatial", &spatial(&there)),
        ("DamageState", &[0, 0, 0, 3]),
        ("FlamesPresent", &[1]),
        ("CamouflageType", &[0, 0, 0, 3]),
        ("ArticulatedParametersArray", &parts(1.5)),
    ]);
    assert_eq!(federate.reflection(), changed);

    let (object, asked) = (
        federate.0.object_handle("DIS.1.2.1").unwrap(),
        federate.handles(VEHICLE, &["EntityType"]),
    );
    federate.0.request_object_update(object, &asked.1, &[]).unwrap();
    assert_eq!(federate.reflection(), values(&[("EntityType", &TANK)]));
    assert_eq!(translator.stop().get(Fate::Unchanged), 1);
}

fn a_pdu_that_was_overtaken_is_dropped() {
    let (rig, network) = (Rig::new(), Network::new());
    let (translator, federate) = (rig.translator(&network, &[]), rig.federate());
    federate.subscribe(&["Spatial"], None);
    let at = |n: u8| place(36.0 + f64::from(n) * 1e-5, -122.0);
    network.send(&entity_state(1, u32::MAX - SECOND, &at(0)));
    federate.discovery(1);
    // The hour ends; one from before that comes late; and then the simulator's clock is set back.
    for (n, stamp) in [(1, SECOND), (2, u32::MAX), (3, 100 * SECOND), (4, 50 * SECOND)] {
        network.send(&entity_state(1, stamp, &at(n)));
    }
    for n in [1, 3, 4] {
        assert_eq!(federate.reflection()["Spatial"], spatial(&at(n)));
    }
    network.send(&with(entity_state(1, 52 * SECOND, &at(4)), 84, &DEACTIVATED.to_be_bytes()));
    assert_eq!(federate.next(), Seen::Remove);
    network.send(&entity_state(1, 51 * SECOND, &at(5)));
    network.send(&entity_state(2, 0, &at(0)));
    federate.discovery(2);
    assert_eq!(translator.stop().get(Fate::OutOfOrder), 2);
}

fn a_silent_entity_times_out_and_a_stationary_one_later() {
    let (rig, network) = (Rig::new(), Network::new());
    let (translator, federate) = (rig.translator(&network, &["--timeout", "2s"]), rig.federate());
    federate.subscribe(&["Spatial"], None);
    let here = place(36.0, -122.0);
    network.send(&with(entity_state(1, 0, &here), 36, &[0; 12]));
    federate.discovery(1);
    let start = Instant::now();
    network.send(&entity_state(2, 0, &here));
    federate.discovery(2);
    assert_eq!(federate.next(), Seen::Remove);
    assert!(start.elapsed() >= Duration::from_secs(2));
    assert!(federate.0.object_handle("DIS.1.2.1").is_ok());
    network.send(&entity_state(2, 3 * SECOND, &here));
    federate.discovery(2);
    assert_eq!(translator.stop().get(Fate::TimedOut), 1);
}

fn a_federate_with_a_region_gets_only_what_is_near() {
    let (rig, network) = (Rig::new(), Network::new());
    let (_translator, federate) = (rig.translator(&network, &[]), rig.federate());
    let rti = &federate.0;
    let dimensions = ["AFSPlatitude", "AFSPlongitude"].map(|it| rti.dimension_handle(it).unwrap());
    let region = rti.create_region(&dimensions).unwrap();
    // 36.0 to 36.1 north, and 179.9 to 180 east.
    rti.set_range(region, dimensions[0], 1_260_000..1_261_000).unwrap();
    rti.set_range(region, dimensions[1], 3_599_000..3_600_000).unwrap();
    rti.commit_regions(&[region]).unwrap();
    federate.subscribe(&["Spatial", "Marking"], Some(region));

    let (near, north, west) = (place(36.05, 179.95), place(36.2, 179.95), place(36.05, 179.7));
    for (entity, place) in [(1, &north), (2, &west), (3, &near)] {
        network.send(&entity_state(entity, 0, place));
    }
    federate.discovery(3);
    network.send(&fire(1, &north));
    network.send(&fire(2, &near));
    let Seen::Interaction(fired) = federate.next() else { panic!("no interaction") };
    assert_eq!(fired["EventIdentifier"], b"\0\x02DIS.1.2.1\0");
    assert_eq!(fired["MunitionObjectIdentifier"], b"DIS.1.2.3\0");

    // One that comes in brings all its attributes.
    network.send(&entity_state(1, SECOND, &near));
    assert_eq!(federate.discovery(1).len(), 2);
    // One that is 1 km away, beyond the antimeridian, may be dead-reckoned into the region.
    network.send(&with(entity_state(4, 0, &place(36.05, -179.99)), 36, &floats(&[300.0])));
    federate.discovery(4);
    network.send(&entity_state(3, SECOND, &west));
    network.send(&fire(3, &near));
    assert!(matches!(federate.next(), Seen::Interaction(_)));
}

fn the_filter_and_the_exercise_choose_what_is_translated() {
    let (rig, network) = (Rig::new(), Network::new());
    let error = rig.start(&network, &["--where", "forse = 1"]).err().unwrap();
    assert!(format!("{error:#}").contains("forse"), "{error:#}");
    let (_translator, federate) =
        (rig.translator(&network, &["--where", "force = 1"]), rig.federate());
    federate.subscribe(&["Spatial"], None);
    let state = |entity| entity_state(entity, 0, &place(36.0, -122.0));
    network.send(&with(state(1), 18, &[2]));
    network.send(&[with(state(2), 1, &[9]), state(3)].concat());
    federate.discovery(3);
}

fn damaged_pdus_are_counted_and_harm_no_other() {
    let (rig, network) = (Rig::new(), Network::new());
    let (translator, federate) = (rig.translator(&network, &[]), rig.federate());
    federate.subscribe(&["ArticulatedParametersArray"], None);
    let here = place(36.0, -122.0);
    network.send(&with(entity_state(1, 0, &here), 48, &f64::NAN.to_be_bytes()));
    network.send(&entity_state(2, 0, &here)[..100]);
    network.send(&with(entity_state(3, 0, &here), 8, &[0, 0]));
    federate.discovery(3);
    // Its length takes in a Signal that lacks the words of its encoding class.
    let signal = with(pdu(26, 4, 0, &[&id(4), &[0, 1, 0xc0], &[0; 11]]), 0, &[6]);
    network.send(&with([entity_state(4, 0, &here), signal].concat(), 8, &[0, 192]));
    federate.discovery(4);
    network.send(&with([6, 7].map(|it| entity_state(it, 0, &here)).concat(), 8, &[0, 0]));
    let discovered = |seen| if let Seen::Discover(name) = seen { Some(name) } else { None };
    let mut names = Vec::from_iter((0..4).filter_map(|_| discovered(federate.next())));
    names.sort();
    assert_eq!(names, ["DIS.1.2.6", "DIS.1.2.7"]);
    // A separation record comes before its turret.
    let state = with(entity_state(5, 0, &here), 19, &[2]);
    network.send(&with([&state[..144], &[2; 16], &state[144..]].concat(), 8, &[0, 176]));
    assert_eq!(federate.discovery(5), values(&[("ArticulatedParametersArray", &parts(0.5))]));
    assert_eq!(translator.stop().get(Fate::MalformedPdu), 2);

    // A second translator reads whatever the first makes of them.
    let far = Network::new();
    let translators = [rig.translator(&network, &[]), rig.translator(&far, &[])];
    let update = with(entity_state(1, 0, &here), 2, &[67]);
    let samples = [events(), vec![entity_state(1, 0, &here), update, transmitter()]].concat();
    let rng = &mut SmallRng::seed_from_u64(1);
    for round in 0..5 {
        for mut pdu in samples.iter().cycle().take(100).cloned() {
            pdu.truncate(rng.random_range(20..5 * pdu.len()));
            for byte in &mut pdu[18..] {
                *byte =
                    *[*byte, 0, 0xff, rng.random()].get(rng.random_range(0..30)).unwrap_or(byte);
            }
            network.send(&pdu);
        }
        let last = with(fire(round, &here), 12, &[9, 9]);
        network.send(&last);
        while far.next() != last {}
    }
    assert!(translators.map(|it| it.stop())[0].get(Fate::MalformedPdu) > 25);
}
