//! Packets inside tunnels, packets that were captured twice, and compressed files.

use std::io::Write;

use capture::{Reader, Remarks, find};
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::build::Order::Little;
use crate::build::*;
use crate::{payloads, read};

const GRE: u8 = 47;

fn udp_to(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut datagram = udp(payload);
    datagram[2..4].copy_from_slice(&port.to_be_bytes());
    datagram
}

fn vxlan(port: u16, ip: &[u8]) -> Vec<u8> {
    udp_to(port, &[&[8, 0, 0, 0, 0, 0, 42, 0], &ethernet(&[0x0800], ip)[..]].concat())
}

#[test]
fn every_tunnel_gives_the_datagram_inside() {
    let (ip, frame) = (packet(b"inside"), ethernet(&[0x0800], &packet(b"inside")));
    let gre = |header: &[u8], inner: &[u8]| ipv4(GRE, 9, 0, &[header, inner].concat());
    let geneve = [&[1, 0, 0x65, 0x58, 0, 0, 42, 0, 1, 2, 3, 0], &frame[..]].concat();
    let tunnelled = [
        ipv4(UDP, 9, 0, &vxlan(4789, &ip)),
        ipv6(UDP, &vxlan(8472, &ip)),
        ipv4(UDP, 9, 0, &vxlan(14_789, &ip)),
        ipv4(UDP, 9, 0, &udp_to(6081, &geneve)),
        gre(&[0, 0, 8, 0], &ip),
        gre(&[&[0xb0, 0, 0x65, 0x58][..], &[7; 12]].concat(), &frame),
        gre(&[&[0x10, 0, 0x88, 0xbe][..], &[0x10; 12]].concat(), &frame),
        gre(&[&[0x10, 0, 0x22, 0xeb][..], &[0x21; 24]].concat(), &frame),
        ipv4(4, 9, 0, &ip),
        gre(&[0, 0, 8, 0], &ipv4(UDP, 9, 0, &vxlan(4789, &ip))),
    ];
    let clean = read(&pcap(RAW, &[ip])).0;
    for (number, outer) in tunnelled.into_iter().enumerate() {
        let remarks = Remarks { tunnelled: 1, ..Remarks::default() };
        assert_eq!(read(&pcap(RAW, &[outer])), (clean.clone(), remarks), "tunnel {number}");
    }
    // A payload may happen to begin as VXLAN does.
    let lookalike = [&[8, 0, 0, 0, 0, 0, 42, 0][..], &[0; 40]].concat();
    assert_eq!(payloads(&read(&pcap(RAW, &[packet(&lookalike)])).0), [lookalike]);
}

#[test]
fn fragments_are_joined_outside_a_tunnel_and_inside_it() {
    let mut frames = Vec::new();
    for (id, inner) in (1..).zip(fragments_v4(7, &[5; 100], 64)) {
        let outer = vxlan(4789, &inner);
        frames.extend([ipv4(UDP, id, 1 << 13, &outer[..48]), ipv4(UDP, id, 6, &outer[48..])]);
    }
    let file = pcap(RAW, &frames);
    let (datagrams, _) = read(&file);
    assert_eq!(payloads(&datagrams), [[5; 100]]);
    for (number, length) in [(1, 84), (2, 84), (3, 64), (4, 64)] {
        let (envelope, datagram) = find(&file[..], number).unwrap();
        assert_eq!((envelope.length, &datagram), (length, &datagrams[0]));
    }
}

#[test]
fn a_copy_at_another_place_is_skipped_but_a_repeat_is_not() {
    let cooked = |index: u8, ip: &[u8]| [&[8, 0, 0, 0, 0, 0, 0, index][..], &[0; 12], ip].concat();
    let mut routed = packet(b"same");
    // Its TTL, and as in a broadcast its destination.
    (routed[8], routed[18]) = (routed[8] - 1, routed[18] ^ 1);
    let round = [cooked(2, &packet(b"same")), cooked(3, &packet(b"same")), cooked(4, &routed)];
    let (datagrams, remarks) = read(&pcap(276, &[round.clone(), round].concat()));
    assert_eq!((datagrams.len(), remarks.duplicates), (2, 4));

    // The older header is the same on a bridge and on its port.
    let old = |ip: &Vec<u8>| [&[0; 14][..], &[8, 0], ip].concat();
    let mut file = pcap(113, &[]);
    for seconds in [1, 2] {
        for fragment in fragments_v4(0, &[5; 100], 64) {
            file.extend(record(seconds, &old(&fragment)).repeat(2));
        }
    }
    let (datagrams, remarks) = read(&file);
    assert_eq!((datagrams.len(), remarks), (2, Remarks { duplicates: 4, ..Remarks::default() }));
}

#[test]
fn an_interface_of_an_unknown_kind_costs_only_its_own_packets() {
    let mut file =
        [Little.section(), Little.interface(105, None), Little.interface(RAW, None)].concat();
    file.extend(Little.enhanced_packet(0, 0, b"a beacon"));
    file.extend(Little.enhanced_packet(1, 0, &packet(b"wanted")));
    let (datagrams, remarks) = read(&file);
    assert_eq!(payloads(&datagrams), [b"wanted"]);
    assert_eq!(remarks, Remarks { unknown_link: Some((105, 1)), ..Remarks::default() });
    assert_eq!(find(&file[..], 2).unwrap().1, datagrams[0]);
}

#[test]
fn gzip_is_read_to_where_it_is_cut_off_or_corrupt() {
    let file = pcap(RAW, &Vec::from_iter((0..200).map(|n| packet(&[n; 50]))));
    let pack = |bytes: &[u8]| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
        encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
    };
    let mut packed = [pack(&file[..999]), pack(&file[999..])].concat();
    assert_eq!(read(&packed), read(&file));

    let (datagrams, remarks) = read(&packed[..packed.len() - 20]);
    assert_eq!((datagrams.len(), remarks.cut_off), (199, true));

    *packed.iter_mut().nth_back(20).unwrap() ^= 1;
    let error = Reader::new(&packed[..]).unwrap().find_map(Result::err).unwrap().to_string();
    assert!(error.contains("corrupt gzip stream"), "{error}");
}
