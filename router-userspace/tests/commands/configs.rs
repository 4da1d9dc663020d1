//! Configs and key files, through `afspctl validate`, which reads them as afspd does.

use serde_json::{Value, json};

use crate::{Folder, as_saved_elsewhere, first_line};

const CONFIG: &str = "key-file = 'keys'

[[interface]]
name = 'lan0'
max-boxes = 1000

[[channel]]
name = 'exercise'
address = '239.1.2.3:3000'
space = 'dis'

[[interest]]
channel = 'exercise'
interface = 'lan0'
where = 'force = 1'
";
const VALID: &str = "The config is valid. Its interfaces are lan0.

Channel   Address         Space
exercise  239.1.2.3:3000  dis
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

fn keys() -> String {
    Folder::new().output(&["keygen"])
}

fn folder(config: impl AsRef<[u8]>, keys: impl AsRef<[u8]>) -> Folder {
    Folder::new().with("a.toml", config).with("keys", keys)
}

/// Checks the message for each change to the config, given as old text, new text and message.
#[track_caller]
fn assert_explained(cases: &[[&str; 3]]) {
    for [old, new, message] in cases {
        let complaint = folder(CONFIG.replacen(old, new, 1), keys()).complaint(&VALIDATE);
        assert_eq!(first_line(&complaint).trim_start_matches("a.toml, "), *message);
    }
}

#[test]
fn a_valid_config_is_described_in_json() {
    let text = folder(CONFIG, keys()).output(&["validate", "a.toml", "--json"]);
    let channel = json!({ "name": "exercise", "address": "239.1.2.3:3000", "space": "dis" });
    assert_eq!(
        text.parse::<Value>().unwrap(),
        json!({ "interfaces": ["lan0"], "channels": [channel] })
    );
}

#[test]
fn a_host_has_one_interface_and_follows_nothing() {
    let host =
        format!("mode = 'host'\n{}", CONFIG.replace("interface = 'lan0'", "interface = 'local'"));
    assert!(folder(&host, keys()).output(&VALIDATE).contains("lan0, local"));
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'lan0'\nradius = '1km'";
    for (config, message) in [
        (
            format!("{host}[[interface]]\nname = 'lan1'"),
            "line 18, column 8: a host has one interface",
        ),
        (format!("{host}{follow}"), "line 18, column 11: only a router follows entities"),
        (host.replace("'lan0'", "'local'"), "line 5, column 8: on a host, this name stands for"),
        (format!("page = 3455\n{host}"), "line 1, column 8: write an IP address and a port"),
    ] {
        let complaint = folder(config, keys()).complaint(&VALIDATE);
        assert!(complaint.contains(message), "{complaint}");
    }
}

#[test]
fn a_good_config_may_come_from_any_editor() {
    assert_eq!(folder(CONFIG, keys()).output(&VALIDATE), VALID);
    for (config, keys) in as_saved_elsewhere(CONFIG).into_iter().zip(as_saved_elsewhere(&keys())) {
        assert_eq!(folder(config, keys).output(&VALIDATE), VALID);
    }
}

#[test]
fn characters_that_only_look_right_are_named() {
    assert_explained(&[
        [
            "= 1000",
            "=\u{a0}1000",
            "line 5, column 12: the character U+00A0 only looks like a space; type one",
        ],
        [
            "'lan0'",
            "“lan0”",
            "line 4, column 8: the character U+201C is a curly quote; type a straight one",
        ],
        [
            "'dis'",
            "'dis'\u{200b}",
            "line 10, column 14: the character U+200B is invisible; delete it",
        ],
        [
            "max-boxes = 1000",
            "'a\u{a0}b' # \u{a0}",
            "line 5, column 7: key with no value, expected `=`",
        ],
    ]);
}

#[test]
fn a_mistyped_key_is_pointed_at() {
    assert_eq!(
        folder(CONFIG.replace("max-boxes", "max-boxs"), keys()).complaint(&VALIDATE),
        "a.toml, line 5, column 1: unknown key `max-boxs`, expected one of `name`, `max-boxes`, \
         `path`, `cost`, `trust-joins`, `querier`, `uplink`, `addresses`; \
         did you mean `max-boxes`?\n    max-boxs = 1000\n    ^^^^^^^^"
    );
}

#[test]
fn mistakes_in_following_are_explained() {
    let follow = |lines: &str| {
        format!("{CONFIG}[[follow]]\nchannel = 'exercise'\ninterface = 'lan0'\n{lines}")
    };
    let good = follow("radius = '20 km'\nmargin = '0.5nmi'\ntimeout = '3min'\nwhere = 'kind = 1'");
    assert_eq!(folder(&good, keys()).output(&VALIDATE), VALID);
    for (lines, message) in [
        ("radius = 20", "line 19, column 10: write a length in `m`, `km` or `nmi`"),
        ("radius = '20 leagues'", "line 19, column 10: write a length in"),
        ("radius = '-1km'", "line 19, column 10: a length is more than 0"),
        ("radius = '1m'\nmargin = 'NaN m'", "line 20, column 10: a length is more than 0"),
        ("radius = '1m'\ntimeout = 150", "line 20, column 11: write a time from"),
        ("radius = '1m'\nwhere = 'knd = 1'", "did you mean `kind`?"),
    ] {
        let complaint = folder(follow(lines), keys()).complaint(&VALIDATE);
        assert!(complaint.contains(message), "{complaint}");
    }
    let space = "name = 'bare'\nbyte-order = 'big'\n\
                 dimensions = { force = 'u8' }\nrecord.fields = { force = 0 }";
    let bare = folder(good.replace("'dis'", "'bare'"), keys()).with("bare", space);
    let complaint = bare.complaint(&VALIDATE);
    assert!(complaint.contains("space `bare` has no [entity] table"), "{complaint}");
}

#[test]
fn authentication_must_be_chosen_once() {
    assert_explained(&[
        [
            "key-file = 'keys'",
            "",
            "a.toml: say how neighbours are authenticated. Make a key with `afspctl keygen > FILE` \
             and set `key-file = \"FILE\"`, or on a network that you trust set `auth = \"none\"`",
        ],
        ["\n", "\nauth = 'none'", "line 2, column 8: remove either this or `key-file`"],
        ["'keys'", "'lost'", "lost: cannot be read: No such file or directory (os error 2)"],
    ]);
}

#[test]
fn bad_addresses_are_explained() {
    let cases = [
        (
            "239.1.2.3",
            "write a multicast group and a UDP port, such as 239.1.2.3:3000 or [ff15::3]:3000; for broadcast, 255.255.255.255:3000",
        ),
        (
            "10.1.2.3:3000",
            "this is not a multicast group (224.0.1.0 to 239.255.255.255); for broadcast on any subnet, write 255.255.255.255",
        ),
        (
            "[ff02::3]:3000",
            "groups of link-local scope must not be forwarded; use one in ff15::/16",
        ),
        ("[2001:db8::3]:3000", "this is not a multicast group (ff00::/8)"),
        ("224.0.0.5:3000", "groups in 224.0.0.0/24 must not be forwarded; use one in 239.0.0.0/8"),
        ("239.1.2.3:0", "the UDP port cannot be 0"),
    ];
    for (address, message) in cases {
        assert_explained(&[["239.1.2.3:3000", address, &format!("line 9, column 11: {message}")]]);
    }
}

#[test]
fn bad_names_are_explained() {
    assert_explained(&[
        [
            "interface = 'lan0'",
            "interface = 'lan1'",
            "line 14, column 13: no `[[interface]]` has this name; did you mean `lan0`?",
        ],
        [
            "'lan0'",
            "'lan0:1'",
            "line 4, column 8: no interface has a space, `/` or `:` in its name; see `ip link`",
        ],
        [
            "max-boxes = 1000",
            "[[interface]]\nname = 'lan0'",
            "line 6, column 8: an earlier interface has this name",
        ],
        [
            "'dis'",
            "'diss'",
            "line 10, column 9: no space is built in by this name, and there is no file diss; did \
             you mean `dis`?",
        ],
        [
            "'dis'",
            "'dis'\ntraffic = 'lost'",
            "line 11, column 11: lost: cannot be read: No such file or directory (os error 2)",
        ],
    ]);
}

#[test]
fn a_fault_in_a_filter_has_its_place_in_the_file() {
    let fault = "the space `dis` has no dimension `forse`; did you mean `force`?";
    assert_explained(&[
        ["force = 1", "forse = 1", &format!("line 15, column 10: {fault}")],
        ["'force = 1'", "'''\nx = 1\nor forse = 1'''", &format!("line 17, column 4: {fault}")],
    ]);
}

#[test]
fn a_fault_in_a_key_file_is_explained_without_the_secret() {
    let complaint = |keys: String| folder(CONFIG, keys).complaint(&VALIDATE);
    assert_eq!(complaint(String::new()), "keys: there is no `[[key]]`; `afspctl keygen` makes one");
    assert_eq!(
        complaint(keys().replace("secret = \"", "secret = \"0")),
        "keys: line 3, column 10: a secret is 64 hexadecimal digits; `afspctl keygen` makes one"
    );
    let region = complaint(keys() + "region = 'forse = 1'");
    assert!(region.starts_with("the region of key ") && region.contains("`force`?"), "{region}");
}
