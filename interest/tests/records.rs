//! How spaces divide datagrams into records and read their fields.

use interest::{Filter, Space, SpaceExt};

use self::common::{TYPES, read};

mod common;

fn arena() -> Space {
    Space::load(concat!(env!("CARGO_MANIFEST_DIR"), "/spaces/arena.toml")).unwrap()
}

/// A space with one dimension, `v`, of type `scalar`, and `record` for the rest of `[record]`.
fn space(scalar: &str, record: &str) -> Space {
    let head = "name = 'test'\nbyte-order = 'big'";
    Space::parse(&format!("{head}\n[dimensions]\nv = '{scalar}'\n[record]\n{record}")).unwrap()
}

const HEADER: [u8; 8] = [0xa7, 0xe4, 0x02, 0x01, 9, 9, 9, 9];
const MOVE: [u8; 16] = [1, 14, 2, 0xff, 7, 1, 0, 0, 0, 0, 0xc0, 0x3f, 0, 0, 0x20, 0xc1];
const MOVED: &str = "match=258 message=1 player=263 team=2 floor=-1 x=1.5 y=-10";
const CHAT: [u8; 5] = [3, 3, 1, b'g', b'g'];
const ANIMATION: [u8; 3] = [4, 1, 0];

fn datagram(messages: &[&[u8]]) -> Vec<u8> {
    [&HEADER[..], &messages.concat()].concat()
}

#[test]
fn every_type_reads_in_both_byte_orders() {
    let values: [(&[u8], &str); 10] = [
        (&[0xfe], "254"),
        (&0xfe01_u16.to_be_bytes(), "65025"),
        (&4_000_000_001_u32.to_be_bytes(), "4000000001"),
        (&(u64::MAX - 1).to_be_bytes(), "18446744073709551614"),
        (&[0x80], "-128"),
        (&(-300_i16).to_be_bytes(), "-300"),
        (&i32::MIN.to_be_bytes(), "-2147483648"),
        (&(i64::MIN + 1).to_be_bytes(), "-9223372036854775807"),
        (&(-0.1_f32).to_be_bytes(), "-0.1"),
        (&6.02e23_f64.to_be_bytes(), "6.02e23"),
    ];
    for (scalar, (big, value)) in TYPES.iter().zip(values) {
        let little: Vec<_> = big.iter().rev().copied().collect();
        for (order, bytes) in [("", big), ("be", big), ("le", &little)] {
            let space = space(&format!("{scalar}{order}"), "fields = { v = 1 }");
            assert_eq!(read(&space, &[&[0xff], bytes, &[0xff]].concat()), [format!("v={value}")]);
        }
    }
}

#[test]
fn a_bundle_gives_each_record_its_layout_and_the_header() {
    let hit = [&[2, 14, 0xfb, 0xff], &MOVE[4..]].concat();
    assert_eq!(
        read(&arena(), &datagram(&[&MOVE, &CHAT, &[9, 1, 0], &hit])),
        [
            MOVED,
            "match=258 message=3 team=1",
            "match=258 message=9",
            "match=258 message=2 player=263 x=1.5 y=-10 damage=-5"
        ]
    );
}

#[test]
fn a_datagram_passes_if_one_record_passes_every_test() {
    let (arena, both) = (arena(), datagram(&[&MOVE, &CHAT]));
    let passes = |text, payload| Filter::parse(text, &arena).unwrap().matches(&arena, payload);
    assert!(passes("team = 1", &both) && passes("team = 2", &both) && passes("x > 9", &both));
    assert!(!passes("team = 1 and message = 1", &both) && !passes("match = 1", &both));
}

#[test]
fn a_companion_has_a_say_only_when_first() {
    assert_eq!(read(&arena(), &datagram(&[&MOVE, &ANIMATION, &MOVE])), [MOVED, MOVED]);
    assert_eq!(read(&arena(), &datagram(&[&ANIMATION, &ANIMATION])), ["match=258 message=4"]);
}

#[test]
fn a_wrong_length_means_the_rest_unless_that_may_hold_another_record() {
    for length in [31, 255] {
        let wrong = [&[1, length], &MOVE[2..]].concat();
        assert_eq!(read(&arena(), &datagram(&[&wrong])), [MOVED]);
        assert_eq!(read(&arena(), &datagram(&[&MOVE, &wrong])), [MOVED, MOVED]);
        assert_eq!(arena().records(&datagram(&[&wrong, &CHAT])), None);
        assert_eq!(arena().records(&datagram(&[&MOVE, &wrong[..15]])), None);
    }
    let plain = space("u8", "length = { offset = 0, type = 'u8' }\nfields = { v = 1 }");
    assert_eq!(read(&plain, &[0, 7]), ["v=7"]);
    assert_eq!(plain.records(&[0, 7, 2, 8]), None);
    let wide =
        space("u8", "length = { offset = 0, type = 'u64', unit = 65535 }\nfields = { v = 8 }");
    assert_eq!(read(&wide, &[0xff; 16]), ["v=255"]);
}

#[test]
fn the_keys_that_check_lengths_are_checked_and_leave_the_fingerprint_alone() {
    let parse = |record: &str, layout: &str| {
        Space::parse(&format!(
            "name = 'test'\nbyte-order = 'big'\n[dimensions]\nv = 'u8'\n[record]\n{record}
             discriminator = {{ offset = 0, type = 'u8' }}
             [[layout]]\nwhen = [1]\nfields = {{ v = 2 }}\n{layout}"
        ))
    };
    let length = "length = { offset = 1, type = 'u8' }\n";
    let first = |min| format!("{length}first-byte = {{ min = {min}, max = 3 }}");
    let checked = parse(&first(1), "min-length = { plus = 4 }").unwrap();
    assert_eq!(checked.fingerprint(), parse(length, "").unwrap().fingerprint());
    assert_eq!(read(&checked, &[1, 0, 7, 9, 0, 0, 0]), ["v=7"]);
    assert_eq!(checked.records(&[1, 8, 7, 9, 1, 4, 8, 9]), None);

    for (record, layout, complaint) in [
        (&*first(0), "", "`min` must be from 1"),
        (&first(4), "", "`min` must be from 1"),
        ("first-byte = { min = 1, max = 3 }", "", "needs a `length`"),
        ("", "min-length = { plus = 4 }", "needs a `length`"),
        (length, "min-length = { plus = 1 }", "at least 2"),
        (length, "min-length = { offset = 3, plus = 4 }", "give both"),
    ] {
        let error = parse(record, layout).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn an_empty_body_hides_no_record() {
    assert_eq!(read(&arena(), &datagram(&[&[1, 0], &MOVE])), ["match=258 message=1", MOVED]);
}

#[test]
fn a_field_is_missing_unless_it_is_whole_and_within_its_record() {
    let whole = datagram(&[&MOVE]);
    let ends = [4, 9, 16, 11, 12, 20, 24];
    for size in 0..=whole.len() {
        let fields = MOVED.split(' ').zip(ends).filter(|&(_, end)| end <= size);
        let expected = Vec::from_iter(fields.map(|(field, _)| field)).join(" ");
        assert_eq!(read(&arena(), &whole[..size]), [expected]);
    }
    let short = datagram(&[&[1, 1, 2], &MOVE]);
    assert_eq!(read(&arena(), &short), ["match=258 message=1 team=2", MOVED]);
}

#[test]
fn padding_is_skipped_only_where_it_is_sent() {
    let space = space("u8", "length = { offset = 0, type = 'u8' }\nalign = 4\nfields = { v = 1 }");
    for payload in [&[2, 7, 3, 8, 1, 2, 9][..], &[2, 7, 0, 0, 3, 8, 1, 0, 2, 9, 0, 0]] {
        assert_eq!(read(&space, payload), ["v=7", "v=8", "v=9"]);
    }
}

#[test]
fn records_are_framed_by_size_by_units_or_not_at_all() {
    let payload = [1, 10, 0, 2, 20, 0, 0, 0, 1, 30, 0];
    for (framing, expected) in [
        ("", &["v=10"][..]),
        ("size = 3", &["v=10", "v=20", "v=0", "v=0"]),
        ("length = { offset = 0, type = 'u8', unit = 2, plus = 1 }", &["v=10", "v=20", "v=30"]),
    ] {
        assert_eq!(
            read(&space("u8", &format!("{framing}\nfields = {{ v = 1 }}")), &payload),
            expected
        );
    }
}

#[test]
fn a_discriminator_may_be_wide_signed_and_sparse() {
    let listed: Vec<i32> = (-128..128).map(|n| n * 65_536).collect();
    let record = format!(
        "discriminator = {{ offset = 0, type = 'i32le' }}\n\
         [[layout]]\nwhen = {listed:?}\nfields = {{ v = 4 }}"
    );
    let space = space("u8", &record);
    for value in listed {
        let payload = |value: i32| [&value.to_le_bytes()[..], &[5]].concat();
        assert_eq!(read(&space, &payload(value)), ["v=5"]);
        assert_eq!(read(&space, &payload(value + 1)), [""]);
    }
}

#[test]
fn too_many_records_pass_any_filter_that_wants_anything() {
    let arena = arena();
    let passes = |text, records| {
        Filter::parse(text, &arena).unwrap().matches(&arena, &datagram(&vec![&MOVE[..]; records]))
    };
    assert!(!passes("team = 1", 64) && passes("team = 1", 65) && !passes("not all", 65));
}
