//! Reading packets.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{IpNumber, IpSlice};

use super::{
    Claim, IGMP_QUERY, MLD_QUERY, Message, Query, SUPPRESS_FLAG, Version, checksum, checksum_v6,
    decode_time,
};

/// The source and message of an IP packet, unless it is damaged or says nothing to a router.
pub fn read(packet: &[u8]) -> Option<(IpAddr, Message)> {
    let ip = IpSlice::from_slice(packet).ok().filter(|ip| !ip.payload().fragmented)?;
    let (from, body) = (ip.source_addr(), ip.payload().payload);
    let (hops, message) = match (&ip, ip.payload().ip_number) {
        (IpSlice::Ipv4(v4), IpNumber::IGMP) => {
            let is_sound =
                [v4.header().slice(), body].iter().all(|part| checksum(&[part]) == [0; 2]);
            (v4.header().ttl(), igmp(body).filter(|_| is_sound)?)
        }
        (IpSlice::Ipv6(v6), IpNumber::IPV6_ICMP) => {
            let header = v6.header();
            let is_sound = checksum_v6(header.source(), header.destination(), body) == [0; 2];
            // Hosts ignore other queries (RFC 9777, 5.1.14), so their silence would mean nothing.
            let is_local = header.source_addr().is_unicast_link_local() && header.hop_limit() == 1;
            let is_heeded = |message: &Message| is_local || !matches!(message, Message::Query(_));
            (header.hop_limit(), mld(body).filter(|message| is_sound && is_heeded(message))?)
        }
        _ => return None,
    };
    (hops == 1 || ip.destination_addr().is_multicast()).then_some((from, message))
}

fn igmp(body: &[u8]) -> Option<Message> {
    let (&[kind, code, _, _], mut rest) = body.split_first_chunk()?;
    let tenths = |tenths: u64| Duration::from_millis(100 * tenths);
    let single = |version, claim, mut rest| {
        Some(Message::Report(version, vec![(take::<4>(&mut rest)?.into(), claim)]))
    };
    match kind {
        IGMP_QUERY => {
            let group = take::<4>(&mut rest)?.into();
            // RFC 9776, 7.1.
            Some(Message::Query(match (rest.is_empty(), code) {
                (true, 0) => Query { group: None, ..older_query(Version::V1, group, tenths(100)) },
                (true, _) => older_query(Version::V2, group, tenths(code.into())),
                (false, _) => newer_query(group, tenths(decode_time(code.into(), 4)), rest)?,
            }))
        }
        0x12 => single(Version::V1, Claim::Listens, rest),
        0x16 => single(Version::V2, Claim::Listens, rest),
        0x17 => single(Version::V2, Claim::Leaves, rest),
        0x22 => records::<4>(rest),
        0x31 => Some(Message::Solicitation),
        _ => None,
    }
}

fn mld(body: &[u8]) -> Option<Message> {
    let (&[kind, _, _, _], mut rest) = body.split_first_chunk()?;
    let single = |claim| {
        let group = take::<16>(&mut body.get(8..)?)?;
        Some(Message::Report(Version::V2, vec![(group.into(), claim)]))
    };
    match kind {
        MLD_QUERY => {
            let [high, low, _, _] = take(&mut rest)?;
            let (code, group) = (u16::from_be_bytes([high, low]), take::<16>(&mut rest)?.into());
            // RFC 9777, 8.1.
            Some(Message::Query(match rest.is_empty() {
                true => older_query(Version::V2, group, Duration::from_millis(code.into())),
                false => newer_query(group, Duration::from_millis(decode_time(code, 12)), rest)?,
            }))
        }
        131 => single(Claim::Listens),
        132 => single(Claim::Leaves),
        143 => records::<16>(rest),
        152 => Some(Message::Solicitation),
        _ => None,
    }
}

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

fn older_query(version: Version, group: IpAddr, response: Duration) -> Query {
    let group = Some(group).filter(|group| !group.is_unspecified());
    Query { version, group, response, inconclusive: false, robustness: 0, interval: Duration::ZERO }
}

fn newer_query(group: IpAddr, response: Duration, mut rest: &[u8]) -> Option<Query> {
    let [flags, interval, sources @ ..] = take::<4>(&mut rest)?;
    Some(Query {
        inconclusive: flags & SUPPRESS_FLAG != 0 || sources != [0; 2],
        robustness: flags & 7,
        interval: Duration::from_secs(decode_time(interval.into(), 4)),
        ..older_query(Version::V3, group, response)
    })
}

/// The records of a report whose addresses have `N` bytes (RFC 9776, 4.2).
fn records<const N: usize>(mut rest: &[u8]) -> Option<Message>
where
    IpAddr: From<[u8; N]>,
{
    let [_, _, count @ ..] = take::<4>(&mut rest)?;
    let mut claims = Vec::new();
    for _ in 0..u16::from_be_bytes(count) {
        let [kind, extra_words, sources @ ..] = take::<4>(&mut rest)?;
        let (group, sources) = (take::<N>(&mut rest)?, usize::from(u16::from_be_bytes(sources)));
        rest = rest.get(N * sources + 4 * usize::from(extra_words)..)?;
        let claim = match (kind, sources) {
            // Is, or changes to, "include" of nothing.
            (1 | 3, 0) => Claim::Leaves,
            // Any other mode, or newly allowed sources.
            (1..=4, _) | (5, 1..) => Claim::Listens,
            // Newly blocked sources.
            (6, 1..) => Claim::Narrows,
            _ => continue,
        };
        claims.push((group.into(), claim));
    }
    Some(Message::Report(Version::V3, claims))
}
