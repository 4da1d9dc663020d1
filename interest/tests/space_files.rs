//! Loading space files, refusing bad ones, and their fingerprints.

use std::fs;

use interest::{Space, SpaceExt};
use sha2::{Digest, Sha256};

const ARENA: &str = include_str!("../spaces/arena.toml");

/// The arena file with one change.
fn edited(from: &str, to: &str) -> String {
    assert!(ARENA.contains(from), "{from}");
    ARENA.replacen(from, to, 1)
}

#[track_caller]
fn assert_refused(text: &str, culprit: &str, advice: &str) {
    let error = Space::parse(text).unwrap_err().to_string();
    let lines: Vec<_> = error.lines().collect();
    assert!(lines[0].contains(advice), "{error}");
    assert!(lines[1][lines[2].find('^').unwrap()..].starts_with(culprit), "{error}");
}

/// The arena, with players that can be followed.
fn with_players() -> String {
    edited("when = [1]", "when = [1]\nlocates = 'player'\nvelocity = 16")
        + "[entity]\nidentity = ['match', 'player']\nposition = ['x', 'y']\nvelocity = 'i16'\n"
}

#[test]
fn entities_are_no_part_of_the_fingerprint() {
    let [plain, followed] = [ARENA, &with_players()].map(|text| Space::parse(text).unwrap());
    assert_eq!(plain.fingerprint(), followed.fingerprint());
    assert!(plain.entities().is_none());
    let velocity = followed.entities().unwrap().locators[1].velocity;
    assert_eq!(velocity.map(|field| (field.offset, field.width)), [(16, 2), (18, 2), (0, 0)]);
}

#[test]
fn mistakes_about_entities_are_pointed_out() {
    for (from, to, culprit, advice) in [
        ("'match', 'player'", "", "[]", "1 to 4 dimensions"),
        ("'match', 'player'", "'playr'", "'playr'", "did you mean `player`?"),
        ("'match', 'player'", "'x'", "['x']", "in both"),
        ("'x', 'y'", "'x', 'x'", "'x']", "already has `x`"),
        ("'x', 'y'", "'x', 'damage'", "'player'", "without `damage`"),
        ("position = ['x', 'y']", "", "['match'", "needs a `position`"),
        ("velocity = 'i16'", "", "16", "give the type"),
        ("velocity = 16", "velocity = 65533", "65533", "ends at byte 65537"),
        ("locates = 'player'", "", "16", "needs `locates`"),
        (
            "when = [2]",
            "when = [2]\ndeactivated = { offset = 3, mask = 1 }",
            "{ offset = 3",
            "needs `locates`",
        ),
        ("velocity = 16", "deactivated = { offset = 3, mask = 0 }", "0 }", "nonzero"),
        ("locates = 'player'", "locates = ''", "''", "1 to 32 bytes"),
        ("locates = 'player'\nvelocity = 16", "", "['match'", "no layout has `locates`"),
    ] {
        assert_refused(&with_players().replacen(from, to, 1), culprit, advice);
    }
    assert_refused(&edited("when = [1]", "when = [1]\nlocates = 'a'"), "'a'", "an [entity] table");
}

#[test]
fn mistakes_are_pointed_out() {
    let length = "length = { offset = 1, type = \"u8\", plus = 2 }";
    for (from, to, culprit, advice) in [
        ("byte-order", "byte_order", "byte_order", "did you mean `byte-order`?"),
        ("\"little\"", "'litle'", "'litle'", "did you mean `little`?"),
        ("\"arena\"", "''", "''", "1 to 32 bytes"),
        ("\"i8\"", "'int8'", "'int8'", "use one of u8, u16"),
        ("floor = \"", "Floor = \"", "Floor", "lower-case"),
        ("floor = \"", "near = \"", "near", "a word of the filter language"),
        ("floor = 3", "flor = 3", "flor", "did you mean `floor`?"),
        ("floor = 3, ", "", "floor", "no `fields` says where `floor` is"),
        ("floor = 3", "floor = -3", "-3", "expected a number from 0 to 65535"),
        ("floor = 3", "match = 3", "match", "already has a place"),
        ("match = 2", "match = 7", "match", "past the `size` of 8"),
        ("0, type = \"u8\"", "0, type = 'f32'", "'f32'", "must be an integer"),
        ("1, type = \"u8\"", "1, type = 'i8'", "'i8'", "must be an unsigned integer"),
        ("plus = 2", "unit = 0", "0", "a number from 1 to 65535"),
        ("[record]", "[record]\nsize = 16", "16", "not both"),
        (length, "size = 0", "0", "cannot be 0"),
        (length, "size = 15", "y", "past the `size` of 15"),
        ("[record]", "[record]\nalign = 6", "6", "power of two"),
        ("discriminator =", "# ", "[1]", "need a `discriminator`"),
        ("when = [2]", "when = []", "[]", "lists no value"),
        ("when = [2]", "when = [2, 1]", "1", "already has a layout"),
        ("when = [2]", "when = [256]", "256", "cannot be 256"),
        ("when = [2]", "when = [-1]", "-1", "cannot be -1"),
        ("[dim", "geocentric = ['x', 'y', 'z']\n[dim", "'z'", "not in [dimensions]"),
        ("[dim", "geocentric = ['x', 'y', 'y']\n[dim", "'y']", "three different dimensions"),
    ] {
        assert_refused(&edited(from, to), culprit, advice);
    }
    let beyond = edited(length, "size = 16").replace("offset = 0", "offset = 16");
    assert_refused(&beyond, "16", "the discriminator ends at byte 17");
    assert!(Space::parse("").unwrap_err().to_string().contains("`name`"));
}

#[test]
fn limits_are_exact() {
    let file = |dimensions: usize, layouts: usize, values: usize| {
        let each = |count, line: &dyn Fn(usize) -> String| String::from_iter((0..count).map(line));
        let when = |n| Vec::from_iter(n * 1000..n * 1000 + values);
        [
            "name = 'large'\nbyte-order = 'big'\n[dimensions]\n".into(),
            each(dimensions, &|n| format!("d{n} = 'u8'\n")),
            "[record]\ndiscriminator = { offset = 0, type = 'u16' }\n[record.fields]\n".into(),
            each(dimensions, &|n| format!("d{n} = {n}\n")),
            each(layouts, &|n| format!("[[layout]]\nwhen = {:?}\n", when(n))),
        ]
        .concat()
    };
    assert!(
        Space::parse(&file(16, 31, 8))
            .unwrap()
            .record_types()
            .iter()
            .map(|it| it.fields)
            .eq([0xffff; 32])
    );
    assert_eq!(Space::parse(&file(1, 1, 256)).unwrap().dimensions().len(), 1);
    assert_refused(&file(17, 1, 1), "d16", "at most 16 dimensions");
    assert_refused(&file(1, 32, 1), "[31000]", "at most 31 layouts");
    assert_refused(&file(1, 1, 257), "256", "at most 256 values");
    assert_refused(&file(1, 300, 1), "[31000]", "at most 31 layouts");
}

#[test]
fn files_load_as_editors_save_them() {
    let folder = tempfile::tempdir().unwrap();
    let load = |bytes: &[u8]| {
        fs::write(folder.path().join("a.toml"), bytes).unwrap();
        Space::load_in(folder.path(), "a.toml").map(|space| space.fingerprint())
    };
    let windows = format!("\u{feff}{}", ARENA.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(windows.encode_utf16().flat_map(unit));
    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(load(&bytes), Ok(Space::parse(ARENA).unwrap().fingerprint()));
    }
    let latin1 = load(b"\n# caf\xe9").unwrap_err().to_string();
    assert!(latin1.contains("a.toml, line 2, column 6: this is not UTF-8"), "{latin1}");
    assert!(load(b"\xff\xfen").unwrap_err().to_string().contains("broken UTF-16"));
}

#[test]
fn a_space_that_cannot_be_found_or_read_is_explained() {
    let folder = tempfile::tempdir().unwrap();
    let error = |name| Space::load_in(folder.path(), name).unwrap_err().to_string();
    assert!(error("DIS").ends_with("did you mean `dis`?"));
    assert!(error(".").contains("cannot be read"));
}

#[test]
fn the_fingerprint_is_as_documented() {
    let page = include_str!("../../docs/reference/spaces.md");
    let listing = page.split("```hex\n").nth(1).unwrap().split("```").next().unwrap();
    let digits = listing.lines().flat_map(|line| line.split('#').next().unwrap().split(' '));
    let digits = String::from_iter(digits);
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let hash = Sha256::digest(Vec::from_iter((0..digits.len()).step_by(2).map(byte)));

    let [arena, dis] = [Space::parse(ARENA), Space::load("dis")].map(|s| s.unwrap().fingerprint());
    assert_eq!(arena.0.to_be_bytes(), hash[..8]);
    assert!(
        page.contains(&format!("`{arena}`")) && page.contains(&format!("`{dis}`")),
        "{arena} {dis}"
    );
}

#[test]
fn the_fingerprint_follows_the_meaning_and_not_the_spelling() {
    let fingerprint = |text: &str| Space::parse(text).unwrap().fingerprint();
    let chat = "[[layout]]\nwhen = [3]\nfields = { team = 2 }\n";
    for same in [
        ARENA.replace("team", "side").replace("arena", "game"),
        edited("team = \"u8\"", "team = 'u8be'"),
        edited("plus = 2", "plus = 2, unit = 1"),
        edited(chat, "") + chat,
    ] {
        assert_eq!(fingerprint(&same), fingerprint(ARENA));
    }
    for (from, to) in [
        ("\"little\"", "'big'"),
        ("size = 8", "size = 10"),
        ("plus = 2", "plus = 3"),
        ("[record]", "[record]\nalign = 2"),
        ("floor = \"i8\"", "floor = 'u8'"),
        ("floor = 3", "floor = 5"),
        ("when = [4]", "when = [5]"),
        ("companion = true", ""),
        ("x = \"f32\"\ny = \"f32\"", "y = 'f32'\nx = 'f32'"),
    ] {
        assert_ne!(fingerprint(&edited(from, to)), fingerprint(ARENA), "{to}");
    }
}
