//! Bit fields, texts, names, editions and inheritance in space files.

use interest::{Space, SpaceExt};

const DIS: &str = include_str!("../spaces/dis.toml");

fn value(declaration: &str, payload: &[u8]) -> f64 {
    let text = format!(
        "name = 'a'\nbyte-order = 'big'\nrecord.fields.v = 1\ndimensions.v = {declaration}"
    );
    let space = Space::parse(&text).unwrap();
    space.dimensions()[0].scalar.value(space.records(payload).unwrap()[0][0].unwrap())
}

#[test]
fn odd_widths_and_bit_fields_are_read_in_either_order() {
    let payload = [0xff, 0x81, 0x23, 0xc5, 0xff];
    for (declaration, expected) in [
        ("'u24'", 0x81_23c5),
        ("'u24le'", 0xc5_2381),
        ("'i24'", 0x81_23c5 - 0x100_0000),
        ("'i24le'", 0xc5_2381 - 0x100_0000),
        ("'text3'", 0x81_23c5),
        ("{ type = 'u8', mask = 0x80 }", 1),
        ("{ type = 'u16', mask = 0x0ff0 }", 0x12),
        ("{ type = 'u16le', mask = 0x0ff0 }", 0x38),
        ("{ type = 'i24', mask = 0x00_03c0 }", -1),
        ("{ type = 'i24le', mask = 0x07_0000 }", -3),
    ] {
        assert_eq!(value(declaration, &payload), f64::from(expected), "{declaration}");
    }
}

#[test]
fn a_later_edition_leaves_the_earlier_fingerprints_alone() {
    let (dis, radio) = (
        Space::load("dis").unwrap(),
        "fields = { site = 12, application = 14, entity = 16, radio = 18 }",
    );
    let grown = DIS.replace("\n[ids]", "encoding = { type = 'u16', since = 3 }\n[ids]");
    let grown =
        Space::parse(&grown.replacen(radio, &radio.replace(" }", ", encoding = 20 }"), 1)).unwrap();
    assert_eq!(grown.editions()[..2], *dis.editions());
    assert_eq!(grown.editions()[2].dimensions, 27);

    let altered = Space::parse(&DIS.replace("mask = 0x18", "mask = 0x0c")).unwrap();
    assert_eq!(altered.fingerprint(), dis.fingerprint());
    assert_ne!(altered.editions()[1], dis.editions()[1]);
}

#[test]
fn a_fault_is_named_on_its_line() {
    for (from, to, message) in [
        ("mask = 0x18", "mask = 0x14", "the bits of a `mask` must be adjacent"),
        ("mask = 0x18", "mask = 0x180", "more bits than a u8"),
        ("mask = 0x18", "msak = 0x18", "did you mean `mask`?"),
        ("\"text8\"", "\"text9\"", "text1 to text8"),
        ("unit = \"Hz\"", "unit = \"1/s\"", "a `unit` is a word"),
        ("unit = \"Hz\"", "scale = -1.0", "a `scale` is more than 0"),
        ("\"text8\", since = 2", "\"text8\"", "list the dimensions by `since`"),
        ("friendly = 1", "friendly = 256", "`force` is a u8, which cannot be 256"),
        ("[names.force]", "[names.farce]", "did you mean `force`?"),
        ("id = [", "site = [", "`site` is already a dimension"),
        ("marking = 129", "lat = 129", "`lat` is derived"),
        ("inherits = \"radio\"", "inherits = \"radios\"", "did you mean `radio`?"),
        ("seconds = 144", "seconds = 0", "from 0.1 to 86400"),
        ("[\"frequency\"]", "[\"lat\"]", "comes with the position"),
        ("length = 32, points = [8]", "length = 32, points = [9]", "within `length`"),
        ("munition = [24, 26, 28]", "munition = []", "the last 1 to 3 parts"),
    ] {
        let line = DIS[..DIS.find(from).unwrap()].matches('\n').count() + 1;
        let error = Space::parse(&DIS.replacen(from, to, 1)).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line {line},")) && error.contains(message), "{error}");
    }
}
