//! `afspctl simplify`.

use crate::{Folder, as_saved_elsewhere, entity_state, first_line, pcap};

const FILTERS: &str = "# Two are close.\nx in 0..10\n\nx in 20..30 or x in 1000..1010\n";
const MERGED: &str = "x in 0..30\nx in 1000..1010\n";

fn to(count: &str) -> [&str; 5] {
    ["simplify", "--space", "dis", "--to", count]
}

fn given(input: impl AsRef<[u8]>) -> Folder {
    Folder::new().with("stdin", input)
}

#[test]
fn it_merges_the_closest_and_no_more_than_it_must() {
    assert_eq!(given(FILTERS).output(&to("1")), "x in 0..1010\n");
    assert_eq!(given(FILTERS).output(&to("2")), MERGED);
    assert_eq!(given(FILTERS).output(&to("9")), "x in 0..10\nx in 20..30\nx in 1000..1010\n");
}

#[test]
fn it_reads_its_own_output_and_that_of_any_editor() {
    assert_eq!(given(MERGED).output(&to("2")), MERGED);
    for input in as_saved_elsewhere(FILTERS) {
        assert_eq!(given(input).output(&to("2")), MERGED);
    }
}

#[test]
fn it_does_not_merge_across_forces_to_save_metres() {
    let input = "force = 1 and (x in 0..1000 or x in 1030..2000)\nforce = 2 and x in 5..1005";
    assert_eq!(
        given(input).output(&to("2")),
        "force in 1..1 and x in 0..2000\nforce in 2..2 and x in 5..1005\n"
    );
}

#[test]
fn with_traffic_it_spares_the_busy_gap() {
    let crowd = (0..100).map(|n| (3000, entity_state(1, 12.0 + f64::from(n) / 20.0)));
    let arguments = [&to("2")[..], &["--traffic", "a.pcap"]].concat();
    let folder = given(FILTERS).with("a.pcap", pcap(crowd));
    assert_eq!(folder.output(&arguments), "x in 0..10\nx in 20..1010\n");
    assert_eq!(
        folder.with("a.pcap", pcap([])).complaint(&arguments),
        "a.pcap has no UDP datagrams"
    );
}

#[test]
fn bad_input_is_explained() {
    assert_eq!(
        first_line(&given("all\n\nx in 3..\n").complaint(&to("2"))),
        "standard input, line 3, column 9: expected a number, but the filter ends"
    );
    assert_eq!(
        first_line(&given(b"all # caf\xe9").complaint(&to("2"))),
        "standard input, line 1, column 10: this is not UTF-8 text; save the file as UTF-8"
    );
    assert_eq!(
        first_line(&given(FILTERS).complaint(&to("0"))),
        "error: invalid value '0' for '--to <N>': write a whole number, 1 or more"
    );
}
