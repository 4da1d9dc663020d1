//! Calls and callbacks.

use std::fs;
use std::io::{Cursor, Write};
use std::process::Command;

use crate::client::{at, field, fields, integer, message, one, text};
use crate::harness::{FOM, PROGRAM, Server, module};

#[test]
fn two_users_chat_and_see_each_other_come_and_go() {
    let mut server = Server::start(&[]);
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| server.user(name).subscribed());
    ann.client.call(56, &[b"Ann"]);
    assert_eq!(ann.client.callback(26), one(b"Ann"));
    bob.client.call(56, &[b"Ann"]);
    assert_eq!(bob.client.callback(27), one(b"Ann"));
    bob.client.call(58, &[b"Bob"]);
    assert_eq!(bob.client.callback(28), one(b"Bob"));

    let object = ann.client.call(61, &[&ann.class, b"Ann"]);
    assert_eq!(bob.client.callback(30), message(&[&object, &bob.class, b"Ann", &ann.federate]));
    bob.client.call(71, &[&object, &one(&bob.mood), b"how?"]);
    assert_eq!(ann.client.callback(41), message(&[&object, &one(&ann.mood), b"how?"]));
    ann.update(&object, "fine");
    let (values, reliable) = (one(&message(&[&bob.mood, b"fine"])), one(&[0, 0, 0, 1]));
    let reflection = message(&[&object, &values, b"tag", &reliable, &ann.federate]);
    assert_eq!(bob.client.callback(31), reflection);

    bob.client.call(75, &[&object, &bob.mood]);
    assert_eq!(bob.client.callback(46), message(&[&object, &bob.mood, &reliable]));
    bob.client.call(77, &[&ann.federate, &bob.say]);
    assert_eq!(bob.client.callback(48), message(&[&ann.federate, &bob.say, &reliable]));

    let long = "long ".repeat(4000);
    ann.say(&long);
    assert_eq!(bob.hear(), long);
    let stamped = bob.saying("stamped");
    let retraction = bob.client.call(65, &[&bob.say, &stamped, b"", &one(&[0; 8])]);
    assert_eq!((retraction, ann.hear()), (integer(1, 0), "stamped".into()));
    ann.client.call(52, &[&ann.class, &one(&ann.say)]);
    bob.client.call(40, &[&bob.class, &one(&bob.say)]);
    let secret = bob.saying("secret");
    bob.client.call(66, &[&bob.say, &object, &secret]);
    let directed = message(&[&ann.say, &object, &secret, b"", &reliable, &bob.federate]);
    assert_eq!(ann.client.callback(35), directed);

    ann.client.call(20, &[b"ready", b"go"]);
    assert_eq!(ann.client.callback(6), one(b"ready"));
    for user in [&mut ann, &mut bob] {
        assert_eq!(user.client.callback(8), message(&[b"ready", b"go"]));
        user.client.attempt(22, &[one(b"ready"), integer(2, 1)].concat()).unwrap();
    }
    assert_eq!(bob.client.callback(9), message(&[b"ready", b""]));
    ann.client.call(14, &[b"chat"]);
    let members = ["ann", "bob"].map(|name| one(&message(&[name.as_bytes(), b"user"]))).concat();
    assert_eq!(ann.client.callback(3), message(&[b"chat", &members]));

    assert_eq!(ann.client.exception(5, &[]), "FederateIsExecutionMember");
    ann.client.attempt(19, &integer(1, 1)).unwrap();
    assert_eq!(at(&bob.client.callback(37), &[1]), object);
    assert_eq!(ann.client.exception(12, &[b"chat"]), "FederatesCurrentlyJoined");
    ann.client.call(5, &[]);
    assert_eq!(ann.client.exception(13, &[]), "NotConnected");
    // Clients differ in their number for the end of a session.
    for (mut user, terminate) in [(ann, 5), (bob, 6)] {
        user.client.send(terminate, &[]);
        assert_eq!(user.client.reply(), (terminate + 1, Vec::new()));
    }
    assert_eq!((server.metric("sessions"), server.metric("sessions_started_total")), (0, 2));
    server.logs(r#"joined federation="chat" federate="bob""#);
}

#[test]
fn regions_choose_what_arrives() {
    let server = Server::start(&[]);
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| server.user(name));
    let (wanted, near, far) = (bob.rooms(10, 20), ann.rooms(19, 30), ann.rooms(20, 30));
    let pairs = |region: &[u8]| one(&message(&[&one(&bob.mood), &one(region)]));
    let [wanted_pairs, near_pairs, far_pairs] = [&wanted, &near, &far].map(|it| pairs(it));
    for switch in [161, 165] {
        bob.client.attempt(switch, &integer(1, 1)).unwrap();
        assert_eq!(bob.client.call(switch - 1, &[]), [1]);
    }
    bob.client.call(116, &[&bob.class, &wanted_pairs]);
    bob.client.attempt(119, &[field(1, &bob.say), field(3, one(&wanted))].concat()).unwrap();

    let [unseen, seen] =
        [&far_pairs, &near_pairs].map(|it| ann.client.call(112, &[&ann.class, it]));
    ann.update(&unseen, "far");
    ann.update(&seen, "near");
    for (region, words) in [(&far, "far"), (&near, "near")] {
        let values = ann.saying(words);
        ann.client.call(121, &[&ann.say, &values, &one(region)]);
    }
    assert_eq!(bob.hear(), "near");
    assert_eq!(at(&bob.client.callback(30), &[1]), seen);
    let reflection = bob.client.callback(31);
    assert_eq!(text(&reflection, &[2, 1, 2]), "near");
    assert_eq!(fields(&at(&reflection, &[6, 1, 1, 2])), [(1, vec![19]), (2, vec![30])]);

    ann.client.call(114, &[&seen, &far_pairs]);
    ann.client.call(115, &[&seen, &near_pairs]);
    assert_eq!(bob.client.callback(40), message(&[&seen, &one(&bob.mood)]));
    assert!(bob.client.callbacks.iter().all(|it| ![30, 31, 33].contains(&it.0)));
}

fn zipped(xml: &[u8]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file("zipped.xml", zip::write::SimpleFileOptions::default()).unwrap();
    archive.write_all(xml).unwrap();
    field(2, archive.finish().unwrap().into_inner())
}

#[test]
fn modules_come_as_files_archives_or_names_in_one_folder() {
    let folder = tempfile::tempdir().unwrap();
    let [inside, outside] = ["foms/a b.xml", "outside.xml"].map(|name| folder.path().join(name));
    fs::create_dir(inside.parent().unwrap()).unwrap();
    fs::write(&inside, FOM).and(fs::write(&outside, FOM)).unwrap();
    let server = Server::start(&["--fom-dir", inside.parent().unwrap().to_str().unwrap()]);
    let mut client = server.client();
    client.call(6, &[b"zipped", &zipped(FOM)]);
    client.call(6, &[b"named", &field(3, "file:///any/where/a%20b.xml")]);
    let absolute = format!("file://{}", outside.display());
    for url in ["../outside.xml", "..%2Foutside.xml", &absolute, "http://localhost/a b.xml", ""] {
        assert_eq!(client.exception(6, &[b"f", &field(3, url)]), "CouldNotOpenFOM", "{url}");
    }
    assert_eq!(client.exception(6, &[b"f", &field(2, "no archive")]), "CouldNotOpenFOM");
    let (name, details) = client.attempt(6, &message(&[b"f", &zipped(b"\n<a")])).unwrap_err();
    assert!(name == "ErrorReadingFOM" && details.starts_with("zipped.xml:"), "{name}: {details}");

    let other = str::from_utf8(FOM).unwrap().replace("100", "99");
    let both = [one(&module(FOM)), one(&module(other.as_bytes()))].concat();
    assert_eq!(client.exception(8, &[b"f", &both]), "InconsistentFOM");
    client.call(5, &[]);
    client.call(3, &[&field(3, "API.version=IEEE 1516-2010\n")]);
    assert_eq!(client.exception(8, &[b"f", &both]), "InconsistentFDD");

    let check = || Command::new(PROGRAM).arg("check").args([&inside, &outside]).output().unwrap();
    assert!(check().status.success());
    fs::write(&outside, other).unwrap();
    let conflict = check();
    assert!(!conflict.status.success());
    assert!(String::from_utf8_lossy(&conflict.stderr).contains("outside.xml:26"), "{conflict:?}");
}

#[test]
fn the_manual_says_which_services_are_not_supported() {
    let server = Server::start(&[]);
    let (mut unconnected, mut user) = (server.client(), server.user("ann"));
    unconnected.call(5, &[]);
    let mut numbers = Vec::new();
    for line in include_str!("../../../docs/reference/rti-services.md").lines() {
        let cells = Vec::from_iter(line.split('|').map(str::trim));
        let ["", calls, name, status, note, ""] = cells[..] else { continue };
        for service in calls.split(", ").filter_map(|number| number.parse().ok()) {
            numbers.push(service);
            // These would end the test's connection or its federate, or wait for a federation.
            if service <= 5 || (15..=19).contains(&service) {
                continue;
            }
            let called = unconnected.attempt(service, &[]).unwrap_err().1.to_lowercase();
            let name = name.trim_matches('`').to_lowercase();
            assert!(called.starts_with(&name), "{line}: {called}");
            let outcome = user.client.attempt(service, &[]);
            let refusal = outcome.as_ref().err().filter(|it| it.1.contains("is not supported"));
            assert_eq!(refusal.is_some(), status == "Not supported", "{line}: {outcome:?}");
            if let Some((exception, _)) = refusal {
                assert_eq!(note, format!("`{exception}`"));
            }
        }
    }
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(1..=178));
    assert_eq!(user.client.exception(179, &[]), "RTIinternalError");
}
