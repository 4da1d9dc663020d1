//! `[[gateway]]` tables and the keys about joins, through `afspctl validate`.

use crate::{Folder, first_line};

const CONFIG: &str = "auth = 'none'
interface = [{ name = 'lan0' }]
channel = [
    { name = 'exercise', address = '239.1.2.3:3000', space = 'dis' },
    { name = 'radio', address = '239.1.2.4:3000', space = 'dis' },
]
";
const GATEWAY: &str = "[[gateway]]
channel = 'exercise'
interface = 'lan0'
first-group = '239.2.0.0'
catch-all = '239.3.0.0'
grid = [
    { dimension = 'x', from = -3e6, size = 1e4, cells = 16 },
    { dimension = 'y', from = -5e6, size = 2e4, cells = 8 },
]
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

#[track_caller]
fn assert_refused(config: String, line: usize, message: &str) {
    let complaint = Folder::new().with("a.toml", config).complaint(&VALIDATE);
    let (place, said) = first_line(&complaint).split_once(": ").unwrap();
    assert!(place.starts_with(&format!("a.toml, line {line},")) && said == message, "{complaint}");
}

#[test]
fn each_fault_in_a_gateway_has_its_line() {
    let valid = Folder::new().with("a.toml", [CONFIG, GATEWAY].concat()).output(&VALIDATE);
    assert!(valid.starts_with("The config is valid."), "{valid}");

    let axis = |name| format!("{{ dimension = '{name}', from = 0, size = 1, cells = 256 }},");
    let [three, four] = [axis("site"), axis("site") + &axis("z")].map(|it| format!("grid = [{it}"));
    let cases = [
        ("'exercise'", "'exercize'", 8, "no `[[channel]]` has this name; did you mean `exercise`?"),
        ("'lan0'", "'lan1'", 9, "no `[[interface]]` has this name; did you mean `lan0`?"),
        ("2.0.0", "2.0.0:3000", 10, "write a multicast group with no port, such as 239.2.0.0"),
        ("239.2.0.0", "ff15::1", 10, "this is of another IP version than the channel"),
        ("239.2.0.0", "239.255.255.200", 10, "there are not 128 groups from here on"),
        ("239.2.0.0", "239.1.2.0", 10, "one of this gateway's groups is that of `exercise`"),
        ("239.3", "10.3", 11, "this is not a multicast group (224.0.1.0 to 239.255.255.255)"),
        ("239.3.0.0", "239.2.0.127", 11, "this is the group of cell 127"),
        ("grid = [", &four, 12, "a grid has 1 to 3 dimensions"),
        ("'x'", "'forse'", 13, "the space has no such dimension; did you mean `force`?"),
        ("'y'", "'x'", 14, "the grid has this dimension already"),
        ("16", "0", 13, "write a number from 1 to 256"),
        ("16", "257", 13, "write a number from 1 to 256"),
        ("-3e6", "nan", 13, "write a finite number"),
        ("1e4", "-1e4", 13, "with this size some cell holds no value of `x`, a f64"),
        ("'x'", "'force'", 13, "with this size some cell holds no value of `force`, a u8"),
    ];
    for (old, new, line, message) in cases {
        assert_refused([CONFIG, &GATEWAY.replacen(old, new, 1)].concat(), line, message);
    }
    let large = GATEWAY.replace("grid = [", &three).replace("16", "64");
    assert_refused(
        [CONFIG, &large].concat(),
        12,
        "this makes 131072 cells, and the limit is 65536",
    );
}

#[test]
fn gateways_on_one_interface_must_be_told_apart() {
    let with = |second: &str| [CONFIG, GATEWAY, second].concat();
    assert_refused(with(GATEWAY), 18, "the channel has a gateway here already");
    let overlapping = GATEWAY.replace("exercise", "radio").replace("2.0.0", "2.0.100");
    assert_refused(with(&overlapping), 19, "an earlier gateway here has some of these groups");
}

#[test]
fn a_mere_filter_has_no_uplink_and_no_gateway() {
    let config = format!("mode = 'filter-only'\n{CONFIG}");
    let with = |value| config.replace("'lan0'", &format!("'lan0', uplink = {value}"));
    assert_refused(with(true), 3, "an uplink must forward, so `mode` cannot be \"filter-only\"");
    Folder::new().with("a.toml", with(false)).output(&VALIDATE);
    assert_refused(
        config + GATEWAY,
        9,
        "a gateway must forward, so `mode` cannot be \"filter-only\"",
    );
}
