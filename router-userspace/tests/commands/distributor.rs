//! The `[distributor]` table, and the options and config of `afspctl distributor`.

use crate::{Folder, first_line};

const CHANNEL: &str = "[[channel]]\nname = 'exercise'\naddress = '239.1.2.3:3000'\nspace = 'dis'\n";

fn folder(top: &str, rest: &str) -> Folder {
    let host = Folder::new().output(&["keygen", "--role", "host"]);
    Folder::new().with("host", host).with("a.toml", format!("{top}\n{CHANNEL}{rest}"))
}

#[test]
fn a_router_may_have_only_a_distributor() {
    let text = folder("auth = 'none'", "[distributor]").output(&["validate", "a.toml"]);
    assert_eq!(first_line(&text), "The config is valid. Its interfaces are distributor.");
}

#[test]
fn mistakes_in_the_table_are_named_with_their_place() {
    let open = "auth = 'none'";
    for (top, rest, expected) in [
        (
            open,
            "[distributor]\nlisten = 'hub'",
            "line 7, column 10: write an IP address and a port",
        ),
        (
            open,
            "[distributor]\nlisten = '0.0.0.0:0'",
            "line 7, column 10: write an IP address and a port",
        ),
        (open, "[distributor]\ncontact = 'a b'", "line 7, column 11: write a host and a port"),
        (open, "[distributor]\nlisen = ''", "did you mean `listen`?"),
        (
            open,
            "[[interface]]\nname = 'distributor'\n[distributor]",
            "line 8, column 1: an interface has the name",
        ),
        (
            "auth = 'none'\nmode = 'host'",
            "[distributor]",
            "line 7, column 1: a distributor must forward",
        ),
        ("key-file = 'host'", "[distributor]", "line 6, column 1: this needs a router's key"),
    ] {
        let complaint = folder(top, rest).complaint(&["validate", "a.toml"]);
        assert!(first_line(&complaint).contains(expected), "{complaint}");
    }
}

#[test]
fn the_command_refuses_what_takes_the_kernel_or_makes_no_sense() {
    for rest in
        ["[[interface]]\nname = 'lan0'", "inherit = true", "remember = true", "marking = true"]
    {
        let complaint =
            folder("auth = 'none'", rest).complaint(&["distributor", "--config", "a.toml"]);
        assert!(
            first_line(&complaint).ends_with("is for afspd, which takes `[distributor]` too"),
            "{complaint}"
        );
    }
    let flags = ["distributor", "--channel", "239.1.2.3:3000", "--space", "dis"];
    for (more, expected) in [
        (&[][..], "--key-file"),
        (&["--no-auth", "--config", "a.toml"], "cannot be used with"),
        (&["--no-auth", "--link", "hub"], "a link needs a router's key"),
        (&["--key-file", "host", "--link", "hub"], "a link needs a router's key"),
        (&["--no-auth", "--listen", "hub"], "write an IP address and a port"),
    ] {
        let complaint = folder("", "").complaint(&[&flags, more].concat());
        assert!(complaint.contains(expected), "{complaint}");
    }
}
