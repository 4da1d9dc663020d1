//! The `[[link]]` and `[[reliable]]` tables, through `afspctl validate`.

use crate::{Folder, first_line};

const CONFIG: &str = "key-file = 'keys'
channel = [{ name = 'exercise', address = '239.1.2.3:3000', space = 'dis' }]

[[link]]
name = 'hub'
connect = 'hub.example.org:1666'
rate = '2Mbit'
allow = 'force = 1'

[[link]]
name = 'sites'
listen = '0.0.0.0:1666'

[[reliable]]
channel = 'exercise'
where = 'pdu = 2'
within = '1km'
deadline = '300ms'
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

fn folder(old: &str, new: &str) -> Folder {
    let keys = |role| Folder::new().output(&["keygen", "--role", role]);
    let folder = Folder::new().with("keys", keys("router")).with("host", keys("host"));
    folder.with("a.toml", CONFIG.replacen(old, new, 1))
}

#[test]
fn a_router_may_have_only_links() {
    for (old, new) in [
        ("", ""),
        ("hub.example.org:1666", "hub"),
        ("hub.example.org:1666", "[2001:db8::1]:443"),
        ("hub.example.org:1666", "2001:db8::1"),
        ("0.0.0.0:1666", "[::]:1666"),
        ("2Mbit", "1.5 mbit/s"),
        ("'force = 1'", "{ exercise = 'all' }"),
        ("where = 'pdu = 2'", ""),
    ] {
        let report = folder(old, new).output(&VALIDATE);
        assert_eq!(first_line(&report), "The config is valid. Its interfaces are hub, sites.");
    }
}

#[test]
fn mistakes_are_explained_where_they_are() {
    let class = "[[reliable]]\nchannel = 'exercise'\n";
    let many = format!("{class}where = 'all'\n").repeat(16) + "[[reliable]]";
    let twice = format!("{class}within = '5km'\n[[reliable]]");
    for (old, new, message) in [
        ("key-file = 'keys'", "auth = 'none'", "line 5, column 8: a link needs a `key-file`"),
        ("'keys'", "'host'", "line 5, column 8: a link needs a `key-file` that has a router's key"),
        (
            "channel = [",
            "mode = 'filter-only'\nchannel = [",
            "line 6, column 8: a link must forward",
        ),
        ("rate =", "listen = '[::]:1'\nrate =", "line 5, column 8: a link has either `listen` or"),
        ("listen = '0.0.0.0:1666'", "", "line 11, column 8: a link has either `listen` or"),
        ("0.0.0.0:1666", "1666", "line 12, column 10: write an IP address and a port"),
        ("0.0.0.0:1666", "0.0.0.0:0", "line 12, column 10: write an IP address and a port"),
        ("hub.example.org:1666", "quic://hub", "line 6, column 11: write a host and a port"),
        ("hub.example.org:1666", "10.0.0.256:1", "line 6, column 11: write a host and a port"),
        (
            "'sites'",
            "'hub'",
            "line 11, column 8: an interface or an earlier link has the name `hub`",
        ),
        ("'hub'", "'sites.9'", "line 11, column 8: an interface or an earlier link has the name"),
        ("'2Mbit'", "2000000", "line 7, column 8: write a rate from"),
        ("2Mbit", "NaNMbit", "line 7, column 8: write a rate from"),
        ("force = 1", "forse = 1", "line 8, column 10: "),
        ("'force = 1'", "{ exercize = 'all' }", "line 8, column 9: no `[[channel]]` has this name"),
        ("'force = 1'", "true", "line 8, column 9: write a filter, or a table"),
        ("where = 'pdu = 2'\nwithin = '1km'", "", "line 15, column 11: say what is reliable"),
        ("'1km'", "1000", "line 17, column 10: write a length"),
        ("300ms", "0s", "line 18, column 12: write a time from"),
        ("[[reliable]]", &many, "line 63, column 11: a router has at most 16"),
        (
            "[[reliable]]",
            &twice,
            "line 20, column 10: an earlier table of this channel has `within`",
        ),
    ] {
        let complaint = folder(old, new).complaint(&VALIDATE);
        assert!(first_line(&complaint).contains(message), "{new}: {complaint}");
    }
}
