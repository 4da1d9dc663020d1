//! IGMP and MLD messages, in whole IP packets. MLD is IGMP with longer addresses, so the two
//! share their types.

mod read;
mod write;

use std::net::IpAddr;
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;

pub use self::read::read;
pub use self::write::{Packet, advertisement, mac, query};

/// A version of IGMP, and the one of MLD that matches it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Version {
    /// IGMPv1, which has no leaves.
    V1,
    /// IGMPv2 or MLDv1. As in IGMPv1, a host keeps quiet if another reports its group first.
    V2,
    /// IGMPv3 or MLDv2, in which every host answers for itself.
    V3,
}

impl Version {
    /// Its name in the IP version of `address`.
    pub fn name(self, address: IpAddr) -> &'static str {
        match (address, self) {
            (IpAddr::V4(_), Self::V1) => "IGMPv1",
            (IpAddr::V4(_), Self::V2) => "IGMPv2",
            (IpAddr::V4(_), Self::V3) => "IGMPv3",
            (IpAddr::V6(_), Self::V1 | Self::V2) => "MLDv1",
            (IpAddr::V6(_), Self::V3) => "MLDv2",
        }
    }
}

/// What a router acts on.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Message {
    /// Another router asks who listens.
    Query(Query),
    /// A host says what it listens to.
    Report(Version, Vec<(IpAddr, Claim)>),
    /// A switch asks where the routers are.
    Solicitation,
}

/// What a host says of one group.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Claim {
    /// It listens, to some sources or to all.
    Listens,
    /// It has given up some sources, which may have been its last.
    Narrows,
    /// It listens no more.
    Leaves,
}

/// A membership query.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Query {
    /// The version that hosts are to answer in.
    pub version: Version,
    /// The group that it is about, or `None` for all.
    pub group: Option<IpAddr>,
    /// How long hosts may take.
    pub response: Duration,
    /// Whether silence proves nothing: it has the S flag, or names only some sources.
    pub inconclusive: bool,
    /// The querier's robustness variable, or 0 if that is not stated.
    pub robustness: u8,
    /// The time between its general queries, or 0 if that is not stated.
    pub interval: Duration,
}

const IGMP_QUERY: u8 = 0x11;
const MLD_QUERY: u8 = 130;
const SUPPRESS_FLAG: u8 = 0x08;

/// The Internet checksum. Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let sum = parts.iter().fold(Sum16BitWords::new(), |sum, part| sum.add_slice(part));
    sum.ones_complement().to_ne_bytes()
}

/// The same for ICMPv6, which covers a pseudo-header too (RFC 8200, 8.1).
fn checksum_v6(from: [u8; 16], to: [u8; 16], body: &[u8]) -> [u8; 2] {
    let protocol = [0, etherparse::IpNumber::IPV6_ICMP.0];
    checksum(&[&from, &to, &(body.len() as u32).to_be_bytes(), &protocol, body])
}

/// Large times are coded as a flag, 3 bits of exponent, and a mantissa of `bits` (RFC 9776, 4.1.1).
fn decode_time(code: u16, bits: u32) -> u64 {
    let code = u64::from(code);
    if code < 8 << bits {
        return code;
    }
    (code & ((1 << bits) - 1) | 1 << bits) << ((code >> bits & 7) + 3)
}

/// The least code that stands for `time` or more, or else the greatest.
fn encode_time(time: u64, bits: u32) -> u16 {
    let greatest = ((16_u32 << bits) - 1) as u16;
    let plain = time.min(8 << bits) as u16;
    (plain..greatest).find(|&code| decode_time(code, bits) >= time).unwrap_or(greatest)
}
