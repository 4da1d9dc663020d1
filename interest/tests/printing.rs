//! Boxes and values in the user's words, and warnings.

use std::path::Path;

use interest::{Bound, Filter, FilterExt, Hyperbox, HyperboxExt, Space, SpaceExt, describe_value};
use rand::RngExt;

use self::common::{dis, rng};

mod common;

fn assert_reads_back(hyperbox: &Hyperbox, space: &Space) {
    for printed in [hyperbox.display(space).to_string(), hyperbox.describe(space)] {
        let again = Filter::parse(&printed, space).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(again.boxes(), std::slice::from_ref(hyperbox), "{printed}");
    }
}

#[test]
fn a_box_is_described_as_it_would_be_typed() {
    for text in [
        "all",
        "id = 1:1:5 and force = friendly and frequency in 30MHz..88MHz",
        "pdu in (fire, detonation) and target = 1:2:*",
        "pdu in 1..20 and site = 7",
        "pdu = 250 and id = 1:1:5..9",
        "x <= -2812300.5m and frequency >= 243.025MHz",
        "lat in 35..36.5 and lon in -123..-122.99 and altitude >= 3048m",
        "lat >= 35.0000005 and lat <= 35",
        "marking = \"ALPHA*\"",
        "not has(force) and not has(lat) and not has(marking)",
    ] {
        let filter = Filter::parse(text, &dis()).unwrap();
        assert_eq!(Vec::from_iter(filter.boxes().iter().map(|it| it.describe(&dis()))), [text]);
        assert_reads_back(&filter.boxes()[0], &dis());
    }
    let numeric = Filter::parse("force = friendly and lat >= 35", &dis()).unwrap();
    assert_eq!(numeric.boxes()[0].display(&dis()).to_string(), "force in 1..1 and lat in 35..inf");
}

#[test]
fn the_boxes_of_every_kind_of_test_read_back() {
    for text in [
        "marking = 'A\\\"\\*\\x80'",
        "marking in ('', 'ALPHA1', 'ALPHA1234')",
        "id in (1:1:5, 2:*:7)",
        "lon in 170..180",
        "lon in -180..-170",
        "lon >= 170 and lon <= 180",
        "altitude in -1ft..1ft",
        "lat > 90.001 or lat = -90 or lon < 180.0005",
        "circle(36, -123, 5km)",
        "circle(-10, 180, 500km)",
        "circle(89, 0, 500km)",
        "has(lat)",
    ] {
        for text in [text.into(), format!("not ({text})")] {
            for hyperbox in Filter::parse(&text, &dis()).unwrap() {
                assert_reads_back(&hyperbox, &dis());
            }
        }
    }
}

#[test]
fn any_bound_reads_back_at_any_scale() {
    let space = Space::parse(
        "name = 'scales'
         byte-order = 'big'
         [dimensions]
         a = { type = 'u16', unit = 'deg', scale = 0.0054931640625 }
         b = { type = 'i32', unit = 'e1', scale = 0.3 }
         c = { type = 'u64', unit = 'kHz', scale = 0.001 }
         d = { type = 'i64', scale = 1e-12 }
         e = { type = 'f32', unit = 'm', scale = 0.3048 }
         f = { type = 'f64', unit = 'Hz', scale = 1e3 }
         g = 'text3'
         h = 'text8'
         [record]
         fields = { a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, g = 0, h = 0 }",
    )
    .unwrap();
    let rng = &mut rng(1);
    for (dimension, number) in space.dimensions().iter().zip(0..) {
        let (least, most) = dimension.scalar.keys().into_inner();
        for round in 0..600 {
            let [a, b] = [(); 2].map(|()| rng.random_range(least + 1..most));
            let ends = [(a.min(b), a.max(b)), (a, a), (0, a), (a, u64::MAX), (1, 0)][round % 5];
            assert_reads_back(&Hyperbox::new([Bound::new(number, ends.0, ends.1)]), &space);
        }
    }
}

#[test]
fn a_value_has_its_name_unit_or_text() {
    let dis = dis();
    let marking = u64::from_be_bytes(*b"TANK 1 \0");
    for (name, key, text) in [
        ("force", 2, "opposing"),
        ("force", 9, "9"),
        ("frequency", 243_025_000, "243.025MHz"),
        ("frequency", 0, "0Hz"),
        ("marking", marking, "\"TANK 1\""),
        ("altitude", (1 << 63) - 150, "-1.5m"),
    ] {
        let number = dis.dimensions().iter().position(|it| it.name == name).unwrap() as u8;
        assert_eq!(describe_value(&dis, number, key), text);
    }
    assert_eq!(describe_value(&dis, dis.geodetic().unwrap()[0], (1 << 63) + 5), "0.0000005");
}

fn warnings(text: &str) -> Vec<String> {
    let parsed = Filter::parse_in(Path::new(""), text, &dis()).unwrap();
    parsed.warnings.iter().map(ToString::to_string).collect()
}

#[test]
fn a_filter_that_passes_more_than_it_seems_to_gets_a_warning() {
    for (text, column, advice) in [
        ("frequency = 30MHz", 1, "every one with `pdu = entity_state`; add `and has(frequency)`"),
        ("site = 1 and frequency > 30MHz", 14, "has(frequency)"),
        ("force = 1 or frequency = 30MHz", 14, "has(frequency)"),
        ("target = 1:1:5", 1, "add `and has(target)`"),
        ("pdu = fire and frequency = 30MHz", 16, "no `pdu` that it applies to has `frequency`"),
        ("pdu = comment and near(0, 0, 1km)", 19, "passes everything"),
        ("has(frequency) and frequency in 30..88MHz", 33, "has no unit, so it is in Hz"),
        ("lon in -122..-123", 8, "359 degrees round the earth"),
        ("marking != 'ALPHA1234'", 12, "only 8 bytes are compared"),
    ] {
        let [warning] = &warnings(text)[..] else { panic!("{text}: {:?}", warnings(text)) };
        assert!(warning.starts_with(&format!("line 1, column {column}: ")), "{warning}");
        assert!(warning.contains(advice), "{warning}");
    }
}

#[test]
fn an_ordinary_filter_gets_none() {
    for text in [
        "near(36, -123, 5km)",
        "force = friendly and circle(36, -123, 5km) and altitude > 0",
        "id = 1:1:5 or pdu in (fire, detonation)",
        "lon in 170..-170",
        "has(frequency) and frequency in 0..88MHz",
        "pdu = transmitter and frequency = 30MHz",
        "not has(frequency) or frequency = 30MHz",
        "pdu in (entity_state, transmitter) and frequency = 30MHz",
        "near(36, -123, 5km) and frequency = 30MHz",
        "pdu in (entity_state, fire) and force = 1",
    ] {
        assert_eq!(warnings(text), [""; 0], "{text}");
    }
}
