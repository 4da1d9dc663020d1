//! From one DIS network, through the federation, to another.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::path::Path;
use std::process::Command;

use afsp_rti::Callback;
use capture::{Datagram, Reader, Writer};
use rti_dis::Fate;

use crate::pdus::*;
use crate::rig::{Network, PATIENCE, Rig};

scenarios! {
    a_burst_of_new_entities_arrives_but_for_one_whose_name_is_taken,
    each_sort_of_pdu_arrives_as_it_was_sent,
    tshark_reads_the_same_of_the_convoy_at_both_ends,
    tshark_reads_the_same_of_the_patrol_at_both_ends,
}

fn each_sort_of_pdu_arrives_as_it_was_sent() {
    let (rig, near, far) = (Rig::new(), Network::new(), Network::new());
    let _translators = [rig.translator(&near, &[]), rig.translator(&far, &[])];
    // Each kind and domain, with all the bits of its appearance that RPR has.
    let sorts: [([u8; 2], u32); 9] = [
        ([1, 1], 0x3f6f_fbff),
        ([1, 2], 0x3161_fbfb),
        ([1, 3], 0x3060_91fb),
        ([1, 4], 0x0060_9a7b),
        ([1, 5], 0x0060_807b),
        ([2, 2], 0x0061_81f8),
        ([3, 1], 0x7f2f_11f9),
        ([5, 1], 0x0020_0018),
        ([1, 0], 0x0060_807b),
    ];
    let entities = sorts.into_iter().zip(1..).map(|((sort, appearance), algorithm)| {
        let uses = |all: &[u8]| floats(&[f32::from(all.contains(&algorithm)); 3]);
        let changes = [
            (20, sort.to_vec()),
            (36, uses(&[2, 3, 4, 5, 6, 7, 8, 9])),
            (84, appearance.to_be_bytes().into()),
            (88, vec![algorithm]),
            (104, [uses(&[4, 5, 8, 9]), uses(&[3, 4, 7, 8])].concat()),
            (143, vec![algorithm]),
        ];
        let pdu = entity_state(algorithm, SECOND, &place(36.0, -122.0));
        changes.into_iter().fold(pdu, |pdu, (offset, bytes)| with(pdu, offset, &bytes))
    });
    let store = [&[1, 0, 0, 1, 0, 0, 3, 0x80][..], &TANK].concat();
    let attached = with(entity_state(10, SECOND, &place(-90.0, 0.0)), 144, &store);
    for pdu in entities.chain([attached, transmitter()]).chain(events()) {
        near.send(&pdu);
        assert_eq!(far.next(), pdu);
    }
}

fn a_burst_of_new_entities_arrives_but_for_one_whose_name_is_taken() {
    let (rig, near, far) = (Rig::new(), Network::new(), Network::new());
    let _translators = [rig.translator(&near, &[]), rig.translator(&far, &[])];
    let federate = rig.federate();
    federate.0.reserve_names(&["DIS.1.2.0"]).unwrap();
    while !matches!(federate.0.next_callback(PATIENCE).unwrap(), Callback::NamesReserved { .. }) {}
    let state = entity_state(0, 0, &place(36.0, -122.0));
    let all = Vec::from_iter((0..500_u16).map(|n| with(state.clone(), 16, &n.to_be_bytes())));
    all.chunks(8).for_each(|bundle| near.send(&bundle.concat()));
    assert!(BTreeSet::from_iter((1..500).map(|_| far.next())).iter().eq(&all[1..]));
    federate.0.release_names(&["DIS.1.2.0"]).unwrap();
    assert_eq!(far.next(), all[0]);
}

const FIELDS: &str = "pdu_type entity_id_site entity_id_application entity_id_entity force_id \
    entityKind entityDomain country category category.land category.air subcategory specific extra \
    entity_marking entity_location.x entity_location.y entity_location.z entity_orientation.psi \
    entity_orientation.theta entity_orientation.phi event_number warhead fuse fire.location.x \
    fire.location.y fire.location.z detonation.location.x detonation.location.y \
    detonation.location.z detonation.result radio.radio_id radio.frequency antenna_location.x";

/// What tshark reads of the types that are translated, without repeats.
fn dissect(capture: &Path) -> BTreeSet<String> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-Y", "dis.pdu_type in {1, 2, 3, 25}", "-T", "fields", "-r"]).arg(capture);
    let output = tshark.args(FIELDS.split(' ').map(|it| format!("-edis.{it}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(Into::into).collect()
}

/// What a PDU is about, and a part of it whose change is sure to be passed on.
fn news(pdu: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let part = match pdu[2] {
        1 => 48..84,
        2 | 3 => 18..36,
        25 => 32..80,
        _ => return None,
    };
    Some(([&pdu[2..3], &pdu[12..20]].concat(), pdu[part].into()))
}

fn replay(name: &str, least_rows: usize) {
    let Some(recording) = testbed::shared_capture(name) else { return };
    let (rig, near, far) = (Rig::new(), Network::new(), Network::new());
    let translators = [rig.translator(&near, &[]), rig.translator(&far, &[])];
    let path = rig.folder.path().join("far.pcapng");
    let (mut writer, mut last) =
        (Writer::new(File::create(&path).unwrap()).unwrap(), HashMap::new());
    let mut all = Vec::new();
    for datagram in Reader::open(&recording).unwrap().map(Result::unwrap) {
        let old = news(&datagram.payload).map(|(id, news)| last.insert(id, news));
        let is_news =
            old.as_ref().is_some_and(|old| *old != news(&datagram.payload).map(|it| it.1));
        all.push((datagram, is_news, old == Some(None)));
    }
    let end = all.iter().rposition(|it| it.1).unwrap();
    for (n, (datagram, is_news, is_first)) in all.into_iter().enumerate() {
        near.send(&datagram.payload);
        // Only the latest state waits for its object's registration, and this is faster than real time.
        let mut must_wait = is_news && (is_first || n % 32 == 0 || n == end);
        while must_wait {
            let payload = far.next();
            must_wait = news(&payload) != news(&datagram.payload);
            // That one is dead-reckoned to when the object was deleted.
            if payload[2] != 1 || appearance(&payload) & DEACTIVATED == 0 {
                writer.write(&Datagram { payload, ..datagram.clone() }).unwrap();
            }
        }
    }
    writer.flush().unwrap();
    let (after, before) = std::thread::scope(|scope| {
        let before = scope.spawn(|| dissect(&recording));
        (dissect(&path), before.join().unwrap())
    });
    assert_eq!(Vec::from_iter(before.symmetric_difference(&after)), [""; 0]);
    assert!(before.len() >= least_rows, "{} rows", before.len());
    let [outward, inward] = translators.map(|it| it.stop());
    let unwanted =
        [outward.get(Fate::ToDis), inward.get(Fate::ToHla), outward.get(Fate::MalformedPdu)];
    assert_eq!(unwanted, [0; 3], "{outward}{inward}");
}

fn tshark_reads_the_same_of_the_convoy_at_both_ends() {
    replay("convoy-v5.pcap", 400);
}

fn tshark_reads_the_same_of_the_patrol_at_both_ends() {
    replay("patrol-v7.pcap", 100);
}
