//! `inherit` and the keys of `[[follow]]` that build on it, through `validate` and `match`.

use serde_json::Value;

use crate::{Folder, entity_state, first_line, pcap};

const CONFIG: &str = "auth = 'none'
interface = [{ name = 'lan0' }]
[[channel]]
name = 'exercise'
address = '239.1.2.3:3000'
space = 'dis'
[[follow]]
channel = 'exercise'
interface = 'lan0'
radius = '20km'
radios = true
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

#[test]
fn each_fault_has_its_place() {
    let valid = Folder::new().with("a.toml", CONFIG).output(&VALIDATE);
    assert!(valid.starts_with("The config is valid."), "{valid}");

    for (from, to, place, message) in [
        (
            "'dis'",
            "'dis'\ninherit = false",
            "7, column 11",
            "`radios` in `[[follow]]` needs `inherit",
        ),
        ("'dis'", "'objects'", "8, column 11", "`radios` needs an [[inheritance]] in the space"),
        (
            "auth",
            "mode = 'filter-only'\nauth",
            "9, column 11",
            "`radios` does not work in filter-only",
        ),
        ("radios = true", "emission-radius = 5", "11, column 19", "write a length"),
        ("radios = true", "engagement = '0s'", "11, column 14", "write a time"),
        (
            "radios = true",
            "only = 'exersize = 1'",
            "11, column 9",
            "the space `dis` has no dimension",
        ),
        ("radios = true", "around = 'all'\nwhere = 'all'", "11, column 10", "give `where` for"),
    ] {
        let complaint = Folder::new().with("a.toml", CONFIG.replace(from, to)).complaint(&VALIDATE);
        let start = format!("a.toml, line {place}: {message}");
        assert!(first_line(&complaint).starts_with(&start), "{complaint}");
    }
}

#[test]
fn match_estimates_what_a_follow_would_save() {
    let of = |entity: u8, kind: u8, km: f64| {
        let mut pdu = entity_state(1, km * 1e3);
        (pdu[2], pdu[17]) = (kind, entity);
        (3000, pdu)
    };
    let (own, near, far, emission) =
        (of(1, 1, 0.0), of(2, 1, 15.0), of(3, 1, 900.0), of(3, 23, 0.0));
    let folder = Folder::new().with("a.pcap", pcap([near.clone(), own, near, far, emission]));
    let counts = |more: &[&str]| {
        let command = ["match", "a.pcap", "--space", "dis", "--where", "entity = 1", "--json"];
        let report: Value = folder.output(&[&command, more].concat()).parse().unwrap();
        ["own", "datagrams", "matched"].map(|name| report[name].as_u64().unwrap())
    };
    assert_eq!(counts(&["--follow", "20km"]), [1, 4, 2]);
    assert_eq!(counts(&["--follow", "20km", "--inherit"]), [1, 4, 1]);
    assert_eq!(counts(&["--follow", "1000km", "--inherit"]), [1, 4, 3]);
    let command = ["match", "a.pcap", "--space", "dis", "--where", "all", "--follow", "20"];
    assert_eq!(first_line(&folder.complaint(&command)), "--follow: `20` is no length such as 20km");
}
