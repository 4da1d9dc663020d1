//! `serve`, `dis` and `status` together, with keys.

use std::fs;
use std::process::Command;

use afsp::{Auth, Keys};
use serde_json::{Value, json};

use crate::client::{integer, one, text};
use crate::harness::{CHANNEL, PROGRAM, Program, Server, distributor, eventually};
use crate::rpr_fom;

const DIS: &str = "239.1.2.4:3000";

fn key(id: u8) -> String {
    let secret = format!("{id:02x}").repeat(32);
    format!("[[key]]\nid = {id}\nname = 'all'\nrole = 'router'\nsecret = '{secret}'\n")
}

fn auth(id: u8) -> Auth {
    Auth::Keys(Keys::parse(&key(id)).unwrap())
}

/// An Entity State PDU of a ground vehicle at the centre of the earth.
fn entity_state(entity: u8) -> Vec<u8> {
    let start = [7, 1, 1, 1, 0, 0, 0, 0, 0, 144, 0, 0, 0, 1, 0, 2, 0, entity, 1, 0, 1, 1];
    [&start[..], &[0; 122]].concat()
}

#[test]
fn a_served_federate_sees_dis_before_and_after_the_keys_change_and_status_lists_both() {
    let folder = tempfile::tempdir().unwrap();
    let (keys, fom) = (folder.path().join("keys"), rpr_fom::write(folder.path()));
    let [keys, fom] = [&keys, &fom].map(|path| path.to_str().unwrap());
    fs::write(keys, key(1)).unwrap();
    let mut server = Server::with(auth(1), &["--key-file", keys]);
    let (simulator, dis) = distributor(DIS, "dis", auth(1));
    let hub = server.hub.1.clone();
    let status = |more: &[&str]| {
        let flags = ["status", "--channel", CHANNEL, "--distributor", &hub, "--key-file", keys];
        let output = Command::new(PROGRAM).args(flags).args(more).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(status(&[]).starts_with("No federation answers on 239.1.2.3:3000."));

    let flags = [
        ["--key-file", keys],
        ["--distributor", &hub],
        ["--dis-distributor", &dis],
        ["--dis-channel", DIS],
        ["--federation", "rpr"],
        ["--fom", fom],
    ];
    let mut translator = Program::start(&[&["dis"], flags.as_flattened()].concat());
    translator.logs("translating exercise 1");
    let mut viewer = server.client();
    viewer.call(17, &[b"a \x1b[2J", b"viewer", b"rpr"]);
    let class = viewer.call(126, &[b"BaseEntity"]);
    let spatial = viewer.call(131, &[&class, b"Spatial"]);
    viewer.call(43, &[&class, &one(&spatial)]);
    simulator.send_datagram(&entity_state(1)).unwrap();
    assert_eq!(text(&viewer.callback(30), &[3]), "DIS.1.2.1");

    // The translator does not hold a synchronization point up.
    viewer.call(20, &[b"ready", b""]);
    viewer.callback(8);
    viewer.attempt(22, &[one(b"ready"), integer(2, 1)].concat()).unwrap();
    assert_eq!(text(&viewer.callback(9), &[1]), "ready");

    fs::write(keys, "[[key").unwrap();
    for program in [&mut *server, &mut translator] {
        program.signal("HUP");
        program.logs("the old keys stay in use");
    }
    fs::write(keys, key(2)).unwrap();
    [&*server, &translator].iter().for_each(|program| program.signal("HUP"));
    [&server.hub.0, &simulator].iter().for_each(|it| it.set_auth(auth(2)));
    eventually("the second entity", || {
        simulator.send_datagram(&entity_state(2)).unwrap();
        translator.metric("dis_objects_from_dis") == 2
    });
    assert_eq!(text(&viewer.callback(30), &[3]), "DIS.1.2.2");
    server.client().call(17, &[b"late", b"viewer", b"rpr"]);

    simulator.send_datagram(&entity_state(3)[..100]).unwrap();
    eventually("the count", || translator.metric("dis_malformed_pdu_total") == 1);
    assert_eq!(translator.metric("dis_active"), 1);
    assert!(status(&[]).contains("\n  \"a \\u{1b}[2J\", of type \"viewer\"\n"));
    let report: Value = status(&["--json"]).parse().unwrap();
    assert_eq!(report["federations"][0]["name"], "rpr");
    assert_eq!(
        report["federations"][0]["federates"][1],
        json!({"name": "a \x1b[2J", "type": "viewer"})
    );
}
