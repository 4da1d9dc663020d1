//! The key `addresses`, through `afspctl validate`.

use crate::{Folder, first_line};

const CONFIG: &str = "auth = 'none'
channel = [
    { name = 'exercise', address = '239.1.2.3:3000', space = 'dis' },
    { name = 'radio', address = '239.1.2.4:3000', space = 'dis' },
]
[[interface]]
name = 'lan0'
addresses = { radio = '239.2.0.1:3000', exercise = '255.255.255.255:3001' }
[[interface]]
name = 'lan1'
addresses = { radio = '255.255.255.255:3001', exercise = '239.1.2.3:3000' }
";
const GATEWAY: &str = "[[gateway]]
channel = 'exercise'
interface = 'lan0'
first-group = '239.2.0.0'
catch-all = '239.3.0.0'
grid = [{ dimension = 'x', from = 0, size = 1, cells = 4 }]
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

#[track_caller]
fn assert_refused(config: String, (line, column): (usize, usize), message: &str) {
    let complaint = Folder::new().with("a.toml", config).complaint(&VALIDATE);
    let start = format!("a.toml, line {line}, column {column}: {message}");
    assert!(first_line(&complaint).starts_with(&start), "{complaint}");
}

#[test]
fn each_fault_in_an_entry_has_its_place() {
    let valid = Folder::new().with("a.toml", CONFIG).output(&VALIDATE);
    assert!(valid.starts_with("The config is valid."), "{valid}");

    let address = "255.255.255.255:3001";
    let cases = [
        (
            "exercise =",
            "exercize =",
            41,
            "no `[[channel]]` has this name; did you mean `exercise`?",
        ),
        (
            address,
            "[ff15::3]:3000",
            52,
            "this is of another IP version than the channel's 239.1.2.3:3000",
        ),
        (address, "192.168.1.255:3000", 52, "this is not a multicast group"),
        (address, "239.1.2.9", 52, "write a multicast group and a UDP port"),
        (address, "239.1.2.4:3000", 52, "this is the address of the channel `radio`"),
        (address, "239.2.0.1:3000", 52, "the channel `radio` has this address here too"),
    ];
    for (old, new, column, message) in cases {
        assert_refused(CONFIG.replacen(old, new, 1), (8, column), message);
    }
    let message = "only a router readdresses packets, so `mode` cannot be \"filter-only\"";
    assert_refused(format!("mode = 'filter-only'\n{CONFIG}"), (9, 15), message);
}

#[test]
fn a_gateway_may_not_clash_with_an_entry() {
    let both = [CONFIG, GATEWAY].concat();
    assert_refused(
        both.clone(),
        (14, 13),
        "the channel has an entry in this interface's `addresses`",
    );
    let others = both.replace(", exercise = '255.255.255.255:3001'", "");
    assert_refused(others, (15, 15), "one of this gateway's groups is that of `radio`");
}
