//! Reassembly.

use capture::{Reader, Remarks};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::build::*;
use crate::{payloads, read};

#[test]
fn interleaved_fragments_are_reassembled_in_any_order() {
    for seed in 0..50 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let sent = [1500, 4000, 9001, 65507].map(|n| (0..n).map(|_| random.random()).collect());
        let sent: [Vec<u8>; 4] = sent;
        let mut frames = [
            fragments_v4(1, &sent[0], 1480),
            fragments_v6(1, &sent[1], 1232),
            fragments_v6(2, &sent[2], 1448),
            fragments_v4(2, &sent[3], 1480),
        ]
        .concat();
        frames.shuffle(&mut random);

        let (mut datagrams, remarks) = read(&pcap(RAW, &frames));
        datagrams.sort_by_key(|datagram| datagram.payload.len());
        assert!(payloads(&datagrams) == sent, "seed {seed}");
        assert!(datagrams.iter().all(|datagram| datagram.fragmented));
        assert_eq!(remarks, Remarks::default());
    }
}

#[test]
fn a_set_with_a_hole_is_counted_once() {
    let mut frames = fragments_v4(1, &[1; 4000], 1000);
    frames.remove(2);
    assert_eq!(
        read(&pcap(RAW, &frames)),
        (vec![], Remarks { incomplete: 1, ..Remarks::default() })
    );
}

#[test]
fn stale_fragments_do_not_join_a_later_datagram_with_their_id() {
    let [old, new] = [1, 2].map(|fill| fragments_v4(9, &[fill; 2000], 1480));
    let file = [pcap(RAW, &old[1..]), record(100, &new[0]), record(100, &new[1])];
    let (datagrams, remarks) = read(&file.concat());
    assert_eq!(payloads(&datagrams), [[2; 2000]]);
    assert_eq!(remarks.incomplete, 1);
}

#[test]
fn a_flood_of_first_fragments_is_not_hoarded() {
    let mut frames: Vec<_> = (0..5000).map(|id| fragments_v4(id, &[0; 16], 16).remove(0)).collect();
    frames.extend(fragments_v4(5000, &[7; 16], 16));
    let file = pcap(RAW, &frames);
    let mut reader = Reader::new(&file[..]).unwrap();

    assert_eq!(reader.next().unwrap().unwrap().payload, [7; 16]);
    assert!(reader.remarks().incomplete > 4400, "{:?}", reader.remarks());
    assert!(reader.next().is_none());
    assert_eq!(reader.remarks().incomplete, 5000);
}
