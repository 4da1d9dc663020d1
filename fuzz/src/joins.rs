//! IGMP and MLD, with sound checksums so that they are read.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header, Ipv6Header};
use membership::{Host, Lan, Settings, wire};

pub fn run(input: &[u8]) {
    let (mut now, settings) = (Instant::now(), Settings { queries: true, advertises: true });
    let addresses = [Ipv4Addr::new(10, 0, 0, 2).into(), link_local(2).into()];
    let mut lans = addresses.map(|address| Lan::new(now, address, settings));
    for (choice, body) in crate::pieces(input) {
        let _ = wire::read(body);
        let packet = wrap(choice & 1 != 0, choice >> 1 & 3, body);
        now += Duration::from_secs(u64::from(choice >> 3).pow(2));
        for lan in &mut lans {
            if let Some((address, message)) = packet.as_deref().and_then(wire::read) {
                lan.receive(now, Host { address, mac: Some([choice & 6; 6]) }, &message, |_| true);
            }
            lan.advance(now);
        }
    }
}

fn link_local(host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into())
}

fn wrap(is_v6: bool, host: u8, body: &[u8]) -> Option<Vec<u8>> {
    let (mut body, length) = (body.to_vec(), body.len() as u16);
    body.get_mut(2..4)?.fill(0);
    let (header, sum) = if is_v6 {
        let (source, destination) =
            (link_local(host).octets(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).octets());
        let next_header = IpNumber::IPV6_ICMP;
        let header = Ipv6Header {
            payload_length: length,
            next_header,
            hop_limit: 1,
            source,
            destination,
            ..Default::default()
        };
        let sum = Sum16BitWords::new().add_16bytes(source).add_16bytes(destination);
        (
            header.to_bytes().to_vec(),
            sum.add_2bytes(length.to_be_bytes()).add_2bytes([0, next_header.0]),
        )
    } else {
        let mut header =
            Ipv4Header::new(length, 1, IpNumber::IGMP, [10, 0, 0, host], [224, 0, 0, 22]).ok()?;
        header.header_checksum = header.calc_header_checksum();
        (header.to_bytes().to_vec(), Sum16BitWords::new())
    };
    let checksum = sum.add_slice(&body).ones_complement().to_ne_bytes();
    body[2..4].copy_from_slice(&checksum);
    Some([header, body].concat())
}
