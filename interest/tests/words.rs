//! Names, lists, ids, units, texts and `has`.

use interest::{Filter, Space};
use rand::RngExt;
use rand::seq::IndexedRandom;

use self::common::pdus::{Uses, entity_at, pdu};
use self::common::{dis, rng};

mod common;

fn assert_same(space: &Space, pairs: &[(&str, &str)]) {
    for (written, plain) in pairs {
        let [a, b] = [written, plain].map(|text| Filter::parse(text, space).unwrap());
        assert_eq!(a, b, "{written}");
    }
}

#[test]
fn words_stand_for_numbers() {
    assert_same(
        &dis(),
        &[
            ("force = Friendly", "force = 1"),
            ("pdu = EntityState or pdu = entity-state or pdu = 'entity state'", "pdu = 1"),
            ("pdu in (detonation, fire)", "pdu in 2..3"),
            ("pdu in (fire, 3..5, 9,)", "pdu in 2..5 or pdu = 9"),
            ("pdu not in (fire, 4)", "pdu < 2 or pdu = 3 or pdu > 4"),
            ("domain == air && !(country ≠ 225) || !all", "domain = 2 and country = 225"),
            ("TargetSite = 1", "target_site = 1"),
            ("id = 1:1:5", "site = 1 and application = 1 and entity = 5"),
            ("id in (1:*:6, 1:*:5)", "site = 1 and entity in 5..6"),
            ("id = *:*:*", "all"),
            ("frequency in 30MHz..88 mhz", "frequency in 30e6..88e6"),
            ("frequency = 243.025MHz", "frequency = 243025000"),
            ("frequency = 18446744073.709551614GHz", "frequency = 18446744073709551614"),
            ("altitude > 10000ft", "altitude > 3048"),
            ("x ≥ −2.8e3km", "x >= -2.8e6"),
            ("x in\u{a0}–5…5\u{200b}", "x in -5..5"),
            ("x in-5..5or y=1and z=2", "x in -5..5 or y = 1 and z = 2"),
            ("near(36.0N, 122.99°W, 3nm)", "near(36.0, -122.99, 5556m)"),
            ("near(36°30'S, 10°15′36″E, 1mi)", "near(-36.5, 10.26, 5280ft)"),
            ("lat in 10S..10N and lon in 123W..122 deg W", "lat in -10..10 and lon in -123..-122"),
            ("lon in 170..-170", "lon >= 170 or lon <= -170"),
            ("lon in 170..190", "lon in 170E..170W"),
            ("lon in 237..238", "lon in -123..-122"),
            ("lon in 0..360", "all"),
            ("marking = “A*”", "marking = \"A*\""),
        ],
    );
}

#[test]
fn a_space_declares_its_own_units_and_may_use_any_name() {
    let space = Space::parse(
        "name = 'own'
         byte-order = 'big'
         [dimensions]
         has = 'u8'
         circle = 'u8'
         id = 'u8'
         i_d = 'u8'
         heading = { type = 'u16', unit = 'deg', scale = 0.0054931640625 }
         speed = { type = 'u16', unit = 'kt', scale = 0.1 }
         power = { type = 'f32', unit = 'dBm' }
         age = { type = 'u32', unit = 'ms' }
         [record]
         fields = { has = 0, circle = 1, id = 2, i_d = 3, heading = 4, speed = 6, power = 8, age = 12 }",
    )
    .unwrap();
    assert_same(
        &space,
        &[
            ("has = 1 and circle in (2) and has(has)", "has in 1..1 and circle in 2..2"),
            ("heading = 90°", "heading in 89.999..90.001"),
            ("speed = 18.52km/h", "speed = 10"),
            ("power > -3 dBm", "power > -3"),
            ("age < 1.5min", "age < 90000"),
        ],
    );
    let first = |text| Filter::parse(text, &space).unwrap().boxes()[0].bounds()[0];
    assert_eq!([first("id = 1").dimension, first("i_d = 1").dimension], [2, 3]);
    assert_eq!([first("heading = 90").low, first("speed = 0.3").low], [16384, 3]);
}

#[test]
fn lists_of_ids_are_exact() {
    let (dis, rng) = (dis(), &mut rng(1));
    let parts = [
        ("*", 0..=65535),
        ("0", 0..=0),
        ("1", 1..=1),
        ("2", 2..=2),
        ("1..3", 1..=3),
        ("65535", 65535..=65535),
    ];
    for _ in 0..200 {
        let count = rng.random_range(1..8);
        let ids = Vec::from_iter((0..count).map(|_| [(); 3].map(|()| parts.choose(rng).unwrap())));
        let list = Vec::from_iter(ids.iter().map(|id| id.map(|part| part.0).join(":"))).join(", ");
        let uses = Uses::new(&format!("id in ({list})"), &dis);
        for _ in 0..50 {
            let id: [u16; 3] = [(); 3].map(|()| *[0, 1, 2, 3, 4, 65535].choose(rng).unwrap());
            let holds = ids.iter().any(|it| it.iter().zip(id).all(|(part, n)| part.1.contains(&n)));
            let payload = pdu(1, &[(12, id.map(u16::to_be_bytes).as_flattened())]);
            assert!(uses.is_exact(&payload, holds), "{id:?} in ({list})");
        }
        // A type that has no id.
        assert!(uses.delivers(&pdu(200, &[]), true));
        assert!(list.contains("*:*:*") || uses.delivers(&pdu(200, &[]), false), "{list}");
    }
}

#[test]
fn a_long_list_of_ids_can_be_negated() {
    let ids = Vec::from_iter((0..2000).map(|n| format!("{}:1:{}", 1 + n % 8, 1 + n)));
    let filter = Filter::parse(&format!("id not in ({})", ids.join(",")), &dis()).unwrap();
    assert!(filter.boxes().len() < 2100, "{}", filter.boxes().len());
}

#[test]
fn a_text_matches_however_it_is_padded() {
    let marked = |marking: &[u8]| pdu(1, &[(129, marking)]);
    let check = |test, marking: &[u8], holds, is_exact| {
        let uses = Uses::new(&format!("marking {test}"), &dis());
        assert!(uses.delivers(&marked(marking), holds), "{test} on {marking:?}");
        assert_eq!(uses.is_exact(&marked(marking), holds), is_exact, "{test} on {marking:?}");
    };
    check("= 'ALPHA1'", b"ALPHA1", true, true);
    check("= 'ALPHA1'", b"ALPHA1\0junk", true, true);
    check("= 'ALPHA1'", b"ALPHA1 ", true, true);
    check("= 'ALPHA1'", b"ALPHA10", false, true);
    check("= 'ALPHA1'", b"ALPHA", false, true);
    check("= 'ALPHA*'", b"ALPHA10", true, true);
    check("= 'ALPHA*'", b"ALPHB", false, true);
    check("= 'ALPHA123*'", b"ALPHA1234", true, true);
    check("in ('A'..'C*', 'Z')", b"CHARLIE", true, true);
    check("< 'CHARLIE'", b"CHARLIE", false, true);
    // The dimension has 8 of the marking's 11 bytes.
    check("= 'ALPHA1'", b"ALPHA1     ", true, false);
    check("= 'COMPANY'", b"COMPANY A", false, false);
    check("= 'ALPHA123'", b"ALPHA1234", false, false);
    check("= 'ALPHA1234'", b"ALPHA1234", true, false);
    check("= 'ALPHA1234'", b"ALPHA1235", false, false);
    check("= 'ALPHA1234'", b"ALPHA1244", false, true);
    check("< 'ALPHA1235'", b"ALPHA1234", true, false);
}

#[test]
fn has_picks_the_records_with_a_dimension() {
    let (entity, fire, transmitter) = (entity_at(1.0, 2.0, 3.0), pdu(2, &[]), pdu(25, &[]));
    let [frequency, target, every] =
        ["has(frequency)", "has(target)", "has(exercise)"].map(|text| Uses::new(text, &dis()));
    assert!(frequency.is_exact(&transmitter, true) && frequency.is_exact(&entity, false));
    assert!(frequency.is_exact(&pdu(200, &[]), false));
    assert!(target.is_exact(&fire, true) && target.is_exact(&entity, false));
    assert!(every.is_exact(&entity, true));
}

#[test]
fn has_needs_the_discriminator_as_a_dimension() {
    let space = Space::parse(
        "name = 'own'\nbyte-order = 'big'\n[dimensions]\na = 'u8'\n[record]
         discriminator = { offset = 0, type = 'u8' }\n[[layout]]\nwhen = [1]\nfields = { a = 1 }",
    )
    .unwrap();
    let error = Filter::parse("has(a)", &space).unwrap_err();
    assert!(error.message().contains("discriminator, which is no dimension"), "{error}");
    let lacking = Filter::parse("not has(a)", &space).unwrap();
    assert!(lacking.matches(&space, &[2, 5]) && !lacking.matches(&space, &[1, 5]));
}

#[test]
fn a_derived_value_at_its_bound_is_never_lost() {
    let (dis, rng) = (dis(), &mut rng(2));
    for _ in 0..300 {
        let place = [89.0, 179.0, 30_000.0].map(|most: f64| rng.random_range(-most..most));
        let payload = entity_at(place[0], place[1], place[2]);
        let scales = [("lat", 1e-8, 1e-4), ("lon", 1e-8, 1e-4), ("altitude", 1e-3, 2.0)];
        for ((name, hair, clear), value) in scales.into_iter().zip(place) {
            for (operator, side) in [("<", 1.0), ("<=", 1.0), (">", -1.0), (">=", -1.0)] {
                let uses =
                    |by: f64| Uses::new(&format!("{name} {operator} {}", value + side * by), &dis);
                let context = format!("{name} {operator} at {place:?}");
                assert!(uses(hair).delivers(&payload, true), "{context}");
                assert!(uses(-hair).delivers(&payload, false), "{context}");
                assert!(uses(clear).is_exact(&payload, true), "{context}");
                assert!(uses(-clear).is_exact(&payload, false), "{context}");
            }
        }
    }
    for (range, lon) in [("170..180", -180.0), ("-180..-170", 180.0), ("170..-170", 180.0)] {
        let uses = Uses::new(&format!("lon in {range}"), &dis);
        assert!(uses.filter.matches(&dis, &entity_at(10.0, lon, 0.0)), "{range}");
        assert!(uses.is_exact(&entity_at(10.0, 0.0, 0.0), false), "{range}");
    }
}
