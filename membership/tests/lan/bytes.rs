//! Messages as bytes.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header};
use membership::wire::{self, Claim, Message, Query, Version};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const QUERY: Query = Query {
    version: Version::V3,
    group: None,
    response: Duration::from_secs(10),
    inconclusive: false,
    robustness: 2,
    interval: Duration::from_secs(125),
};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// An IGMP message in a packet, with sound checksums.
fn igmp(body: &[u8]) -> Vec<u8> {
    let mut body = body.to_vec();
    body[2..4].fill(0);
    let sum = Sum16BitWords::new().add_slice(&body).ones_complement();
    body[2..4].copy_from_slice(&sum.to_ne_bytes());
    let length = body.len() as u16;
    let header = Ipv4Header::new(length, 1, IpNumber::IGMP, [10, 0, 0, 2], [224, 0, 0, 22]);
    let mut packet = Vec::new();
    header.unwrap().write(&mut packet).unwrap();
    [packet, body].concat()
}

#[test]
fn a_general_query_has_the_bytes_of_the_rfc() {
    let packet = wire::query(ip("10.0.0.1"), &QUERY);
    assert_eq!(wire::mac(packet.to), [1, 0, 0x5e, 0, 0, 1]);
    assert_eq!(packet.bytes[16..24], [224, 0, 0, 1, 0x94, 4, 0, 0]);
    assert_eq!(packet.bytes[24..], [0x11, 100, 0xec, 0x1e, 0, 0, 0, 0, 2, 125, 0, 0]);
}

#[test]
fn queries_read_as_they_were_written() {
    // The times are beyond the plain range of their codes.
    let (response, interval) = (Duration::from_millis(51_200), Duration::from_secs(992));
    for (from, group) in [("10.0.0.1", "239.1.2.3"), ("fe80::1", "ff15::3")] {
        let group = Some(ip(group));
        let slow = Query { group, response, interval, inconclusive: true, robustness: 7, ..QUERY };
        let older =
            Query { version: Version::V2, robustness: 0, interval: Duration::ZERO, ..QUERY };
        for query in [QUERY, slow, older, Query { group, ..older }] {
            let read = wire::read(&wire::query(ip(from), &query).bytes);
            assert_eq!(read, Some((ip(from), Message::Query(query))));
        }
    }
}

#[test]
fn an_mld_query_from_off_the_link_is_ignored() {
    assert_eq!(wire::read(&wire::query(ip("2001:db8::1"), &QUERY).bytes), None);
}

#[test]
fn any_source_filter_that_lets_something_in_is_a_join() {
    use Claim::{Leaves, Listens, Narrows};
    let records = [
        (1, 0, Some(Leaves)),
        (1, 2, Some(Listens)),
        (2, 0, Some(Listens)),
        (2, 1, Some(Listens)),
        (3, 0, Some(Leaves)),
        (3, 1, Some(Listens)),
        (4, 0, Some(Listens)),
        (5, 0, None),
        (5, 1, Some(Listens)),
        (9, 1, None),
        (6, 1, Some(Narrows)),
    ];
    let (mut body, mut claims) = (vec![0x22, 0, 0, 0, 0, 0, 0, records.len() as u8], Vec::new());
    for ((kind, sources, claim), number) in records.into_iter().zip(0..) {
        // Each ends in one word of auxiliary data.
        body.extend([kind, 1, 0, sources, 239, 0, 0, number]);
        body.extend([10, 9, 9, 9].repeat(usize::from(sources) + 1));
        claims.extend(claim.map(|claim| (IpAddr::from([239, 0, 0, number]), claim)));
    }
    let report = Message::Report(Version::V3, claims);
    assert_eq!(wire::read(&igmp(&body)), Some((ip("10.0.0.2"), report)));
    for length in 4..body.len() {
        assert_eq!(wire::read(&igmp(&body[..length])), None, "cut to {length}");
    }
}

#[test]
fn damage_is_noticed() {
    // Of IPv6's headers, the checksum covers just the addresses.
    for (from, covered) in [("10.0.0.1", 0), ("fe80::1", 48)] {
        let sound = wire::query(ip(from), &QUERY).bytes;
        for bit in 8 * covered..8 * sound.len() {
            let mut damaged = sound.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(wire::read(&damaged), None, "bit {bit}");
        }
    }
}

#[test]
fn nonsense_yields_no_more_claims_than_it_has_room_for() {
    let (mut random, mut reports) = (ChaCha8Rng::seed_from_u64(0), 0);
    for _ in 0..50_000 {
        let byte = |random: &mut ChaCha8Rng| [0, 0, 0, 1, 2, 6, 255][random.random_range(0..7)];
        let mut body: Vec<u8> =
            (0..random.random_range(4..60)).map(|_| byte(&mut random)).collect();
        body[0] = [0x11, 0x12, 0x16, 0x17, 0x22, 0x31][random.random_range(0..6)];
        if let Some((_, Message::Report(_, claims))) = wire::read(&igmp(&body)) {
            assert!(claims.len() <= body.len() / 8, "{body:?}");
            reports += 1;
        }
    }
    assert!(reports > 10_000);
}
