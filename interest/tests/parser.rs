//! Spelling, `near`, errors and limits of the filter language.

use interest::{DiagnosticExt, Filter, Scalar, Space};
use rand::RngExt;
use rand::seq::IndexedRandom;

use self::common::{dis, every_type, rng};

mod common;

fn error(text: &str) -> String {
    Filter::parse(text, &dis()).unwrap_err().to_string()
}

#[test]
fn spellings_of_one_filter() {
    let space = every_type();
    for (written, plain) in [
        ("U8 = 1 AND Not u16 IN 2..3", "u8 = 1 and not u16 in 2..3"),
        ("u8 = 1 # friendly\r\n\tor u8 = 3 # neutral", "u8 = 1 or u8 = 3"),
        ("u32 = +1_000 and u16 = 0XfF", "u32 = 1000 and u16 = 255"),
        ("f64 in -.5..1E3", "f64 in -0.5..1000"),
        ("f64 = -0", "f64 = 0"),
        ("f32 = 0.1", "f32 = 0.10000000149011612"),
        ("f32 < 1e39", "f32 < inf"),
        ("f64 > -1e999", "f64 > -inf"),
        ("u8 in -5..1.9", "u8 <= 1"),
        ("i64 in -inf..1e30000", "all"),
        ("u64 > 0e30000", "u64 >= 1"),
    ] {
        let [written, plain] = [written, plain].map(|text| Filter::parse(text, &space).unwrap());
        assert_eq!(written, plain);
    }
}

#[test]
fn near_is_the_box_around_a_known_point() {
    // The WGS 84 axes, the usual worked example at 45 degrees, and its mirror image.
    for (place, centre) in [
        ("0, 0", [6_378_137.0, 0.0, 0.0]),
        ("0, 90", [0.0, 6_378_137.0, 0.0]),
        ("0, -180", [-6_378_137.0, 0.0, 0.0]),
        ("90, 12", [0.0, 0.0, 6_356_752.314]),
        ("45, 45", [3_194_419.145, 3_194_419.145, 4_487_348.409]),
        ("-45, -135", [-3_194_419.145, -3_194_419.145, -4_487_348.409]),
    ] {
        for (radius, metres) in [("0m", 0.0), ("5km", 5000.0), ("1.5 nmi", 2778.0)] {
            let filter = Filter::parse(&format!("near({place}, {radius})"), &dis()).unwrap();
            assert_eq!(filter.boxes()[0].dimensions(), 0b111 << 8);
            for (bound, centre) in filter.boxes()[0].bounds().iter().zip(centre) {
                let [low, high] = [bound.low, bound.high].map(|key| Scalar::F64.value(key));
                assert!((low - (centre - metres)).abs() < 0.002, "{place}: {low}");
                assert!((high - (centre + metres)).abs() < 0.002, "{place}: {high}");
            }
        }
    }
}

#[test]
fn an_error_points_at_its_place() {
    let error = Filter::parse("pdu = 1\r\n  and froce = 2\r\n", &dis()).unwrap_err();
    let lines = [
        "wanted.txt, line 11, column 7: the space `dis` has no dimension `froce`; did you mean `force`?",
        "      and froce = 2",
        "          ^^^^^",
    ];
    assert_eq!(error.starting_at_line(10).within("wanted.txt").to_string(), lines.join("\n"));
}

#[test]
fn errors_say_what_to_write() {
    for (text, column, advice) in [
        (" # nothing", 1, "write `all`"),
        ("freq = 1", 1, "did you mean `frequency`?"),
        ("naer(1, 2, 3km)", 1, "did you mean `near`?"),
        ("humidity > 1", 1, "it has exercise, pdu, site"),
        ("latitude > 1", 1, "did you mean `lat`?"),
        ("q > 1", 1, "it has exercise, pdu, site"),
        ("x > 1 & y > 1", 7, "write `and`"),
        ("x > 1 | y > 1", 7, "write `or`"),
        ("x > 1 and", 10, "but the filter ends"),
        ("x > 1 and or y > 1", 11, "expected a test"),
        ("x > 1 and (y > 1", 11, "never closed"),
        ("x > 1)", 6, "expected `and` or `or`"),
        ("x = nan", 5, "expected a number"),
        ("x > \u{b1}5", 5, "not `\\u{b1}`"),
        ("x in 1-2", 7, "expected `..`"),
        ("x in -1..-2", 6, "write the lower end first"),
        ("force = 256", 9, "its type is u8, from 0 to 255"),
        ("force != 1.5", 10, "is never this"),
        ("near(91, 0, 1km)", 6, "a latitude is"),
        ("near(0, 181, 1km)", 9, "a longitude is"),
        ("near(0, 0, -1km)", 12, "a radius is"),
        ("near(0, 0, 1)", 13, "`m`, `km` or `nmi`"),
        ("near(0, 0, 1kms)", 13, "`kms` is no unit of a radius; did you mean `km`?"),
        ("near(122W, 36N, 1km)", 9, "this is a latitude, which is N or S"),
        ("near(36N, -122W, 1km)", 11, "a sign or a letter, not both"),
        ("near(36°75'N, 0, 1km)", 9, "below 60"),
        ("cirlce(0, 0, 1km)", 1, "did you mean `circle`?"),
        ("circle(0, 0, 1km, 1%)", 19, "3% or more"),
        ("circle(0, 0, 1km, 10)", 21, "expected `%`"),
        ("inside(range.kml)", 8, "a file's name in quotes"),
        ("inside(\"range.kml)", 8, "this quote is never closed"),
        ("force = freindly", 9, "did you mean `friendly`?"),
        ("force = blue", 9, "one of other, friendly, opposing, neutral"),
        ("pdu in (fire, detonatoin)", 15, "did you mean `detonation`?"),
        ("pdu in (fire detonation)", 14, "expected `,` or `)`"),
        ("pdu in (fire, 3", 8, "never closed"),
        ("pdu in ()", 9, "expected a number"),
        ("frequency = 30MHZz", 15, "did you mean `MHz`?"),
        ("frequency = 30 km", 16, "`km` is no unit of `frequency`; use Hz, kHz, MHz, GHz"),
        ("frequency = 0.5Hz", 13, "is never this"),
        ("altitude > 100feet", 15, "did you mean `ft`?"),
        ("site = 5km", 9, "`site` has no unit"),
        ("lat > 95", 7, "a latitude is"),
        ("lon > 237", 7, "a longitude is"),
        ("lat in 36..35", 8, "write the lower end first"),
        ("id = 1:1", 6, "write `id` as site:application:entity"),
        ("id = 1.1.5", 6, "write `id` as site:application:entity"),
        ("id = 1:1:5:2", 6, "write `id` as site:application:entity"),
        ("id = 1:1:70000", 10, "`entity` is never this"),
        ("id > 1:1:5", 4, "has no order"),
        ("marking = 101", 11, "a text in quotes"),
        ("marking = \"A*B\"", 11, "can only end a text"),
        ("has(frequncy)", 5, "did you mean `frequency`?"),
    ] {
        let error = error(text);
        assert!(error.starts_with(&format!("line 1, column {column}: ")), "{error}");
        assert!(error.contains(advice), "{error}");
    }
    let flat = Filter::parse("near(0, 0, 1m)", &every_type()).unwrap_err();
    assert!(flat.to_string().contains("needs `geocentric`"), "{flat}");
    let flat = Filter::parse("lat > 5", &every_type()).unwrap_err();
    assert!(flat.message().contains("no dimension `lat`; it has u8, u16"), "{flat}");
    let flat = Filter::parse("circle(0, 0, 1m)", &every_type()).unwrap_err();
    assert!(flat.message().contains("needs dimensions of the types `latitude`"), "{flat}");
}

#[test]
fn an_error_is_short_and_safe_to_show() {
    let long = "x > 1 or ".repeat(1000);
    let text = format!("{long}\x1b[2J {long}");
    let shown = Filter::parse(&text, &dis()).unwrap_err().within("a\x1b[2J").to_string();
    assert!(shown.len() < 400 && !shown.contains('\x1b'), "{shown}");
    assert!(error(&"x".repeat(100_000)).len() < 600);
}

#[test]
fn any_text_is_read_or_refused_with_a_place() {
    let (dis, rng) = (dis(), &mut rng(1));
    let pieces: Vec<_> =
        "x|force| |\n|#|(|)|,|.|..|-|+|=|<|!|1|0x|e|_|inf|é|９|\0| in | and |not |near(|km|all|circle(|°|\"|'|\\|:|*|−|N|%|has(|MHz|fire"
            .split('|')
            .collect();
    for _ in 0..30_000 {
        let start = *["", "x = ", "force in 1", "near(1", "id != 1", "lon in 1", "marking < \""]
            .choose(rng)
            .unwrap();
        let rest = (0..rng.random_range(0..7)).map(|_| *pieces.choose(rng).unwrap());
        if let Err(error) = Filter::parse(&String::from_iter([start].into_iter().chain(rest)), &dis)
        {
            assert!(error.to_string().starts_with("line "), "{error}");
        }
    }
}

#[test]
fn nesting_is_limited() {
    for (open, close) in [("(", ")"), ("not ", "")] {
        let nest = |depth| format!("{}x = 1{}", open.repeat(depth), close.repeat(depth));
        assert_eq!(Filter::parse(&nest(Filter::MAX_DEPTH), &dis()), Filter::parse("x = 1", &dis()));
        for depth in [Filter::MAX_DEPTH + 1, 100_000] {
            assert!(error(&nest(depth)).contains("nests more than 64 deep"));
        }
    }
}

fn any_of(name: &str, values: usize) -> String {
    format!("({})", Vec::from_iter((0..values).map(|n| format!("{name} = {n}"))).join(" or "))
}

fn count(text: &str, space: &Space) -> usize {
    Filter::parse(text, space).unwrap().boxes().len()
}

#[test]
fn boxes_are_limited() {
    let most = format!("{} and {}", any_of("site", 256), any_of("entity", 256));
    assert_eq!(count(&most, &dis()), Filter::MAX_BOXES);
    for text in [
        format!("{most} or x = 1"),
        format!("{most} and x != 1"),
        ["x", "y", "z", "site", "entity"].map(|name| any_of(name, 200)).join(" and "),
    ] {
        assert!(error(&text).contains("expands to more than 65536 boxes"));
    }
}

#[test]
fn work_is_limited_even_if_few_boxes_result() {
    let none_of = |values| format!("not {}", any_of("x", values));
    assert_eq!(count(&none_of(500), &dis()), 501);
    assert!(error(&none_of(5000)).contains("takes more than 524288 steps to expand"));
}
