//! Making the packets that a router sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use etherparse::{IpNumber, Ipv4Header, Ipv6Header};

use super::{
    IGMP_QUERY, MLD_QUERY, Query, SUPPRESS_FLAG, Version, checksum, checksum_v6, encode_time,
};

/// The last bytes of 224.0.0.1 and ff02::1, and of the snooping switches' groups.
const ALL_HOSTS: u8 = 1;
const ALL_SNOOPERS: u8 = 106;
/// RFC 2113.
const ROUTER_ALERT_V4: [u8; 4] = [0x94, 4, 0, 0];
/// A hop-by-hop header with the option of RFC 2711, and padding.
const ROUTER_ALERT_V6: [u8; 8] = [IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0];
/// DSCP CS6, network control.
const TOS: u8 = 0xc0;

/// An IP packet to send.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Packet {
    /// The group that it is for.
    pub to: IpAddr,
    /// All of it, from the IP header on.
    pub bytes: Vec<u8>,
}

/// The Ethernet address of a group (RFC 1112, 6.4; RFC 2464, 7).
pub fn mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [1, 0, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

/// A query. Its group must be of the same IP version as `from`.
pub fn query(from: IpAddr, query: &Query) -> Packet {
    let millis = query.response.as_millis() as u64;
    let mut body = match (from, query.version) {
        (IpAddr::V4(_), Version::V1) => vec![IGMP_QUERY, 0, 0, 0],
        (IpAddr::V4(_), Version::V2) => vec![IGMP_QUERY, (millis / 100).clamp(1, 255) as u8, 0, 0],
        (IpAddr::V4(_), Version::V3) => vec![IGMP_QUERY, encode_time(millis / 100, 4) as u8, 0, 0],
        (IpAddr::V6(_), version) => {
            let plain = millis.try_into().unwrap_or(u16::MAX);
            let code = if version == Version::V3 { encode_time(millis, 12) } else { plain };
            let [high, low] = code.to_be_bytes();
            vec![MLD_QUERY, 0, 0, 0, high, low, 0, 0]
        }
    };
    match query.group {
        Some(IpAddr::V4(group)) => body.extend(group.octets()),
        Some(IpAddr::V6(group)) => body.extend(group.octets()),
        None => body.resize(if from.is_ipv4() { 8 } else { 24 }, 0),
    }
    if query.version == Version::V3 {
        let flags = if query.inconclusive { SUPPRESS_FLAG } else { 0 } | query.robustness.min(7);
        body.extend([flags, encode_time(query.interval.as_secs(), 4) as u8, 0, 0]);
    }
    ip_packet(from, query.group.unwrap_or(on_link(from, ALL_HOSTS)), body)
}

/// Tells snooping switches of a router, which will do so again after `period` (RFC 4286, 3.2).
pub fn advertisement(from: IpAddr, period: Duration, interval: Duration, robustness: u8) -> Packet {
    let kind = if from.is_ipv4() { 0x30 } else { 151 };
    let [high, low] = u16::try_from(interval.as_secs()).unwrap_or(u16::MAX).to_be_bytes();
    let period = period.as_secs().try_into().unwrap_or(u8::MAX);
    ip_packet(from, on_link(from, ALL_SNOOPERS), vec![kind, period, 0, 0, high, low, 0, robustness])
}

fn on_link(like: IpAddr, last: u8) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::new(224, 0, 0, last).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, last.into()).into(),
    }
}

fn ip_packet(from: IpAddr, to: IpAddr, mut body: Vec<u8>) -> Packet {
    let (header, sum) = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (header_v4(from, to, &body), checksum(&[&body])),
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            (header_v6(from, to, &body), checksum_v6(from.octets(), to.octets(), &body))
        }
        _ => panic!("{from} and {to} are of different IP versions"),
    };
    body[2..4].copy_from_slice(&sum);
    Packet { to, bytes: [header, body].concat() }
}

fn header_v4(from: Ipv4Addr, to: Ipv4Addr, body: &[u8]) -> Vec<u8> {
    let mut header = Ipv4Header {
        dscp: (TOS >> 2).try_into().expect("it has six bits"),
        total_len: (Ipv4Header::MIN_LEN + ROUTER_ALERT_V4.len() + body.len()) as u16,
        time_to_live: 1,
        protocol: IpNumber::IGMP,
        source: from.octets(),
        destination: to.octets(),
        options: ROUTER_ALERT_V4.into(),
        ..Ipv4Header::default()
    };
    header.header_checksum = header.calc_header_checksum();
    header.to_bytes().to_vec()
}

fn header_v6(from: Ipv6Addr, to: Ipv6Addr, body: &[u8]) -> Vec<u8> {
    let header = Ipv6Header {
        traffic_class: TOS,
        payload_length: (ROUTER_ALERT_V6.len() + body.len()) as u16,
        next_header: IpNumber::IPV6_HEADER_HOP_BY_HOP,
        hop_limit: 1,
        source: from.octets(),
        destination: to.octets(),
        ..Ipv6Header::default()
    };
    [&header.to_bytes()[..], &ROUTER_ALERT_V6].concat()
}
