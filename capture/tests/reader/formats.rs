//! File formats and framings.

use std::io::{self, Read};
use std::time::Duration;

use capture::{Datagram, Reader, Remarks};

use crate::build::Order::{Big, Little};
use crate::build::*;
use crate::{payloads, read};

#[test]
fn pcap_in_both_byte_orders_and_time_units() {
    for order in [Little, Big] {
        for (magic, nanoseconds) in [(0xa1b2_c3d4, 250_000), (0xa1b2_3c4d, 250)] {
            let record = order.pcap_record((7, 250), &packet(b"hello"), usize::MAX);
            let expected = Datagram {
                ttl: 16,
                time: Duration::new(7, nanoseconds),
                source: "192.0.2.1:4000".parse().unwrap(),
                destination: "239.1.2.3:3000".parse().unwrap(),
                payload: b"hello".to_vec(),
                fragmented: false,
            };
            let file = [order.pcap_header(magic, RAW), record].concat();
            assert_eq!(read(&file), (vec![expected], Remarks::default()));
        }
    }
}

#[test]
fn each_pcapng_section_has_its_own_byte_order_interfaces_and_clocks() {
    let file = [
        Little.section(),
        Little.interface(ETHERNET, None),
        Little.interface(RAW, Some((9, 100))),
        Little.interface(189, None), // USB, but idle
        Little.enhanced_packet(1, 5_000_000_001, &packet(b"a")),
        Little.block(0x7777, b"of an unknown type"),
        Little.enhanced_packet(0, 2_000_003, &ethernet(&[0x0800], &packet(b"b"))),
        Big.section(),
        Big.interface(RAW, Some((0x80 | 10, 60))),
        Big.enhanced_packet(0, 1024 + 512, &packet(b"c")),
        Big.simple_packet(&packet(b"d")),
    ];
    let (datagrams, remarks) = read(&file.concat());
    assert_eq!(payloads(&datagrams), [b"a", b"b", b"c", b"d"]);
    let times: Vec<_> = datagrams.iter().map(|datagram| datagram.time.as_nanos()).collect();
    assert_eq!(times, [105_000_000_001, 2_000_003_000, 61_500_000_000, 61_500_000_000]);
    assert_eq!(remarks, Remarks::default());
}

#[test]
fn every_framing_carries_both_ip_versions() {
    let versions = [
        (packet(b"x"), 0x0800_u16, 2, "239.1.2.3:3000"),
        (ipv6(UDP, &udp(b"x")), 0x86dd, 30, "[ff15::3]:3000"),
    ];
    for (ip, protocol, family, destination) in versions {
        let frames = [
            (ETHERNET, ethernet(&[protocol], &ip)),
            (ETHERNET, [ethernet(&[protocol], &ip), vec![0xee; 21]].concat()),
            (ETHERNET, ethernet(&[0x8100, 5, protocol], &ip)),
            (ETHERNET, ethernet(&[0x88a8, 5, 0x8100, 6, protocol], &ip)),
            (113, [&[0; 14][..], &protocol.to_be_bytes(), &ip].concat()),
            (276, [&protocol.to_be_bytes()[..], &[0; 18], &ip].concat()),
            (0, [&[family, 0, 0, 0][..], &ip].concat()),
            (108, [&[0, 0, 0, family][..], &ip].concat()),
            (RAW, ip.clone()),
        ];
        for (link_type, frame) in frames {
            let (datagrams, _) = read(&pcap(link_type, &[frame]));
            assert_eq!(payloads(&datagrams), [b"x"], "link type {link_type}");
            assert_eq!(datagrams[0].destination.to_string(), destination);
        }
    }
}

#[test]
fn what_is_passed_over_is_counted() {
    let ip = |packet: &[u8]| ethernet(&[0x0800], packet);
    let file = [
        pcap(ETHERNET, &[ethernet(&[0x88cc], b"LLDP"), ip(&ipv4(UDP, 0, 0, b"short"))]),
        Little.pcap_record((0, 0), &ip(&ipv4(TCP, 0, 0, &[0; 200])), 96),
        Little.pcap_record((0, 0), &ip(&packet(&[0; 200])), 96),
        record(0, &ip(&packet(b""))),
    ];
    let (datagrams, remarks) = read(&file.concat());
    assert_eq!(payloads(&datagrams), [b""]);
    assert_eq!(remarks, Remarks { not_udp: 2, snapped: 1, malformed: 1, ..Remarks::default() });
}

/// A stream that never ends, and gives a byte at a time.
struct Trickle<I>(I);

impl<I: Iterator<Item = u8>> Read for Trickle<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(buffer.iter_mut().zip(&mut self.0).take(1).map(|(slot, byte)| *slot = byte).count())
    }
}

#[test]
fn datagrams_come_before_the_stream_ends() {
    let packets = Big.enhanced_packet(0, 0, &packet(b"again")).into_iter().cycle();
    let reader = Reader::new(Trickle(pcapng(Big, RAW, &[]).into_iter().chain(packets))).unwrap();
    let datagrams: Vec<_> = reader.take(1000).map(Result::unwrap).collect();
    assert_eq!(payloads(&datagrams), [b"again"; 1000]);
}
