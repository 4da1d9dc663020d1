//! What each host sends and asks for.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use capture::Reader;
use testbed::dis::{Field, Filter, Packet, Region, Scenario};

const WEST: Region = Region { latitude: 36.0, longitude: -123.2, radius: 20_000.0 };
const MIDDLE: Region = Region { longitude: -123.0, ..WEST };
const EAST: Region = Region { longitude: -122.8, ..WEST };
const PACKETS_PER_HOST: usize = 1000;
pub const UNMODIFIED: &str = "h6";
/// How many metres its entity sees.
pub const SIGHT: f64 = 5000.0;

/// Only the start of a longer capture is replayed.
const MOST_DATAGRAMS: usize = 10_000;
const MOST_BYTES: usize = 16 << 20;
/// Coordinates beyond this many metres are nonsense, and no basis for a filter.
const FARTHEST: f64 = 1e8;

pub struct Role {
    pub host: &'static str,
    pub packets: Vec<Packet>,
    pub wish: Wish,
    /// What it plays while the demo is watched, in place of `packets` over and over.
    pub encore: Option<Scenario>,
}

pub enum Wish {
    Nothing,
    Subscribe(Filter),
    /// The host has no AFSP software. Its router follows the entity that it has published.
    Follow(Packet),
}

impl Wish {
    /// What the host must get.
    pub fn filter(&self) -> Option<Filter> {
        match self {
            Self::Nothing => None,
            Self::Subscribe(filter) => Some(filter.clone()),
            Self::Follow(entity) => {
                let around = |axis| {
                    let at: f64 = entity.records[0][&axis];
                    Filter::within(axis, at - SIGHT, at + SIGHT)
                };
                Field::AXES.map(around).into_iter().reduce(Filter::and)
            }
        }
    }
}

/// The host that only opens a UDP socket, as a simulator that cannot be modified does.
fn unmodified() -> Option<Role> {
    let region = Region { radius: 1000.0, ..MIDDLE };
    let entity =
        Scenario { site: 6, region, entities: 1, ..Scenario::default() }.packets().next()?;
    let encore = Some(Scenario { site: 7, region: MIDDLE, entities: 3, ..Scenario::default() });
    Some(Role { host: UNMODIFIED, packets: Vec::new(), wish: Wish::Follow(entity), encore })
}

/// Each host plays entities in the region of its router, and has an interest of its own.
pub fn generated() -> Vec<Role> {
    let near = |region, radius| Filter::Near(Region { radius, ..region });
    let hosts = [
        ("h1", WEST, near(WEST, 8000.0)),
        ("h2", MIDDLE, Filter::is(Field::Pdu, 2)),
        ("h3", EAST, near(EAST, 5000.0)),
        ("h4", WEST, Filter::is(Field::Force, 1).and(Filter::is(Field::Domain, 2))),
        ("h5", EAST, Filter::is(Field::Force, 2).and(near(MIDDLE, 10_000.0))),
    ];
    let role = |((host, region, filter), site)| {
        let scenario = Scenario { site, region, entities: 100, ..Scenario::default() };
        let packets = scenario.packets().take(PACKETS_PER_HOST).collect();
        Role { host, packets, wish: Wish::Subscribe(filter), encore: Some(scenario) }
    };
    hosts.into_iter().zip(1..).map(role).chain(unmodified()).collect()
}

/// h1 replays a capture, and the others each ask for a part of it.
pub fn replaying(path: &Path) -> Result<Vec<Role>> {
    let packets = read(path).with_context(|| format!("cannot replay {}", path.display()))?;
    let listeners = ["h2", "h3", "h4", "h5"].into_iter().zip(choose_filters(&packets));
    let mut roles = vec![Role { host: "h1", packets, wish: Wish::Nothing, encore: None }];
    roles.extend(listeners.map(|(host, f)| Role {
        host,
        packets: Vec::new(),
        wish: Wish::Subscribe(f),
        encore: None,
    }));
    roles.extend(unmodified());
    Ok(roles)
}

pub fn read(path: &Path) -> Result<Vec<Packet>> {
    let (mut packets, mut bytes) = (Vec::new(), 0);
    for datagram in Reader::open(path)? {
        let payload = datagram?.payload;
        if !looks_like_dis(&payload) {
            continue;
        }
        if packets.len() == MOST_DATAGRAMS || bytes >= MOST_BYTES {
            println!(
                "The capture is long; only its first {} DIS datagrams are used.",
                packets.len()
            );
            break;
        }
        bytes += payload.len();
        packets.push(Packet::read(payload));
    }
    ensure!(!packets.is_empty(), "it holds no DIS datagrams");
    Ok(packets)
}

/// A whole header with a known version and PDU type, in a datagram that IPv4 can carry.
fn looks_like_dis(payload: &[u8]) -> bool {
    (12..=65_507).contains(&payload.len()) && matches!(payload, [4..=7, _, 1..=255, ..])
}

/// Filters that each match some of `packets`; `all` where they give nothing to tell apart.
fn choose_filters(packets: &[Packet]) -> [Filter; 4] {
    let values = |field| {
        let records = packets.iter().flat_map(|packet| &packet.records);
        records.filter_map(move |record| record.get(&field).copied())
    };
    let by_frequency = |field| {
        let mut counts = BTreeMap::<u8, usize>::new();
        values(field).for_each(|value| *counts.entry(value as u8).or_default() += 1);
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|&(_, count)| Reverse(count));
        counts.into_iter().map(move |(value, _)| Filter::is(field, value))
    };
    let mut xs: Vec<_> = values(Field::X).filter(|x| x.abs() < FARTHEST).collect();
    xs.sort_by(f64::total_cmp);
    let quarter = |n: usize| {
        let last = xs.len().checked_sub(1)?;
        Some(Filter::within(Field::X, xs[last * n / 4].floor(), xs[last * (n + 1) / 4].ceil()))
    };

    [
        by_frequency(Field::Force).next(),
        quarter(0).map(|place| Filter::is(Field::Pdu, 1).and(place)),
        quarter(3),
        by_frequency(Field::Pdu).nth(1),
    ]
    .map(|filter| filter.unwrap_or(Filter::All))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_generated_host_wants_a_small_part_of_the_traffic() {
        let roles = generated();
        for role in &roles {
            let others = roles.iter().filter(|other| other.host != role.host);
            let wanted = role.wish.filter().unwrap().select(others.flat_map(|o| &o.packets));
            assert!((50..1000).contains(&wanted.len()), "{}: {}", role.host, wanted.len());
        }
    }

    #[test]
    fn filters_suit_the_capture() {
        let packets: Vec<_> = Scenario::default().packets().take(400).collect();
        for filter in choose_filters(&packets) {
            assert!((1..200).contains(&filter.select(&packets).len()), "{filter}");
        }
        let comment = Packet::read(vec![7, 1, 22, 5, 0, 0, 0, 0, 0, 12, 0, 0]);
        assert_eq!(choose_filters(&[comment]), [const { Filter::All }; 4]);
    }
}
