//! `afspctl match`.

use serde_json::Value;

use crate::{Folder, as_saved_elsewhere, entity_state, pcap};

/// One datagram of each force to port 3000, and a large bundle of force 3 to port 3001.
fn capture() -> Vec<u8> {
    let singles = [1, 2, 3].map(|force| (3000, entity_state(force, 0.0)));
    pcap(singles.into_iter().chain([(3001, entity_state(3, 0.0).repeat(11))]))
}

fn folder() -> Folder {
    Folder::new().with("a.pcap", capture())
}

fn command<'a>(capture: &'a str, filter: &'a str) -> [&'a str; 6] {
    ["match", capture, "--space", "dis", "--where", filter]
}

#[test]
fn it_reports_what_passes_and_what_is_saved() {
    assert_eq!(
        folder().output(&[&command("a.pcap", "force = 1")[..], &["--limit", "0"]].concat()),
        "Matched 1 of 4 datagrams\n\
         Saved 1.83 KiB of 1.97 KiB of payload (92.9%)\n\
         1 more would pass at MTU 1500, since fragments go to every subscriber\n\
         Read the datagrams to ports 3000 (3), 3001 (1); --port picks one\n"
    );
}

#[test]
fn it_reads_one_port_of_standard_input_into_json() {
    let arguments = [&command("-", "force >= 2")[..], &["--port", "3000", "--json"]].concat();
    let report: Value = Folder::new().with("stdin", capture()).output(&arguments).parse().unwrap();
    let counts = ["datagrams", "matched", "bytes", "matched_bytes"].map(|name| &report[name]);
    assert_eq!(counts, [3, 2, 432, 288]);
}

#[test]
fn it_says_what_it_could_not_read() {
    let mut file = pcap([(3000, entity_state(2, 0.0).repeat(65)), (3000, entity_state(1, 0.0))]);
    file.pop();
    let report = Folder::new().with("a.pcap", file).output(&command("a.pcap", "force = 1"));
    assert!(report.starts_with("Matched 1 of 1 datagrams\n"), "{report}");
    assert!(report.contains("1 of them pass unread: they have too many records"), "{report}");
    assert!(report.contains("Skipped 1 last packet, which is cut off\n"), "{report}");
}

#[test]
fn it_lists_the_largest_senders() {
    let from = |site: u8, entity: u8| {
        let mut pdu = entity_state(site, 0.0);
        (pdu[13], pdu[15], pdu[17]) = (site, 1, entity);
        pdu
    };
    // An Attribute PDU counts for the entity that it follows.
    let attribute = [&[7, 1, 72, 1, 0, 0, 0, 0, 0, 32][..], &[0; 22]].concat();
    let payloads = [from(1, 1), [from(2, 5), attribute, from(2, 6)].concat(), from(2, 7)];
    let folder = Folder::new().with("a.pcap", pcap(payloads.map(|it| (3000, it))));
    let report = folder.output(&[&command("a.pcap", "force = 1")[..], &["--limit", "2"]].concat());
    let tables = "
  Application (exercise:site:application)  Records  Bytes  Share  Matched
  1:2:1                                          4  464 B  76.3%      0 B
  1:1:1                                          1  144 B  23.7%    144 B

  Entity (exercise:site:application:entity)  Records  Bytes  Share  Matched
  1:2:1:5                                          2  176 B  28.9%      0 B
  1:1:1:1                                          1  144 B  23.7%    144 B
  others                                           2  288 B  47.4%      0 B
";
    assert!(report.ends_with(tables), "{report}");
}

#[test]
fn any_space_is_listed_by_its_own_discriminator() {
    let space = concat!(env!("CARGO_MANIFEST_DIR"), "/../interest/spaces/arena.toml");
    let payload = [&[0; 8][..], &[3, 2, 1, 0], &[1, 14], &[0; 14]].concat();
    let folder = Folder::new().with("a.pcap", pcap([(3000, payload)]));
    let report = folder.output(&["match", "a.pcap", "--space", space, "--where", "all", "--json"]);
    let report: Value = report.parse().unwrap();
    let sizes = [0, 1].map(|row| &report["types"]["rows"][row]["bytes"]);
    assert_eq!(sizes, [16, 12]);
    assert_eq!((&report["types"]["by"], &report["entities"]), (&"message".into(), &Value::Null));
}

#[test]
fn it_writes_to_a_pipe_but_never_over_its_capture() {
    let writing = |file| [&command("a.pcap", "force = 3")[..], &["--write", file]].concat();
    let folder = folder();
    assert_eq!(
        folder.complaint(&writing("./a.pcap")),
        "./a.pcap is the capture that is being read; write to another file"
    );
    let piped = Folder::new().with("stdin", folder.run(&writing("-")).stdout);
    assert!(piped.output(&command("-", "all")).starts_with("Matched 2 of 2 datagrams\n"));
}

#[test]
fn other_udp_traffic_is_left_out_and_named() {
    let mut no_length = entity_state(1, 0.0);
    no_length[9] = 0;
    let others = [(3455, vec![0x10; 60]), (53, vec![1; 30]), (40_000, vec![3; 900])];
    // A port's garbled datagrams count, as they would at a router.
    let dis = [vec![9; 50], no_length, entity_state(2, 0.0)].map(|payload| (3000, payload));
    let folder = Folder::new()
        .with("a.pcap", pcap(others.iter().chain(&dis).chain(&others).cloned()))
        .with("b.pcap", pcap(others));
    let report = folder.output(&command("a.pcap", "force = 1"));
    assert!(report.starts_with("Matched 2 of 3 datagrams\n"), "{report}");
    let skipped =
        "Skipped other UDP traffic, to ports 53 (2), 3455 (2), 40000 (2); --port reads any";
    assert!(report.contains(skipped), "{report}");

    let report = folder.output(&[&command("a.pcap", "all")[..], &["--port", "300"]].concat());
    let seen = "No datagram goes to port 300; the capture has ports 3000 (3), 53 (2), 3455 (2), ";
    assert!(report.contains(seen), "{report}");
    let report = folder.output(&command("b.pcap", "all"));
    assert!(report.contains("Few or none of these are well-formed `dis`"), "{report}");
}

const TWO_FORCES: &str = "force = 1 # ours\nor force = 2\n";

#[test]
fn a_filter_file_may_come_from_any_editor() {
    for file in as_saved_elsewhere(TWO_FORCES) {
        let report = folder().with("filter", file).output(&command("a.pcap", "@filter"));
        assert!(report.starts_with("Matched 2 of 4"), "{report}");
    }
}

#[test]
fn a_bare_carriage_return_ends_a_comment() {
    let folder = folder().with("filter", TWO_FORCES.replace('\n', "\r"));
    let report = folder.output(&command("a.pcap", "@filter"));
    assert!(report.starts_with("Matched 2 of 4"), "{report}");
}

#[test]
fn bad_input_is_explained() {
    let folder = folder().with("notes", "These are notes.").with("filter", "all and\nx = ");
    let cases = [
        ("b.pcap", "all", "b.pcap: cannot be read: No such file or directory (os error 2)"),
        ("notes", "all", "notes: not a pcap or pcapng capture: it begins with \"These are no\""),
        ("a.pcap", "@absent", "absent: cannot be read: No such file or directory (os error 2)"),
        (
            "a.pcap",
            "@filter",
            "filter, line 2, column 4: expected a number, but the filter ends\n    x = \n       ^",
        ),
        (
            "a.pcap",
            "forse = 1",
            "--where, line 1, column 1: the space `dis` has no dimension `forse`; did you mean \
             `force`?\n    forse = 1\n    ^^^^^",
        ),
    ];
    for (capture, filter, message) in cases {
        assert_eq!(folder.complaint(&command(capture, filter)), message);
    }
    assert_eq!(
        folder.complaint(&["match", "a.pcap", "--space", "diss", "--where", "all"]),
        "no space is built in by this name, and there is no file diss; did you mean `dis`?"
    );
}
