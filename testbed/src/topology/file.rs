//! Topology files, and their checks.

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::{Ip, Offloads, Port, Segment, Topology};
use crate::Impairment;

const DEFAULT_MTU: u16 = 1500;
/// The least that IPv4 allows.
const LEAST_MTU: u16 = 68;
const LEAST_MTU_V6: u16 = 1280;
/// The longest name that Linux gives an interface.
const LONGEST_NAME: usize = 15;
const HOST_INTERFACE: &str = "eth0";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct TopologyFile {
    routers: Vec<String>,
    hosts: Vec<String>,
    offloads: Offloads,
    ip: Ip,
    link: Vec<Link>,
    lan: Vec<Lan>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Link {
    ends: Vec<String>,
    name: Option<String>,
    mtu: Option<u16>,
    ip: Option<Ip>,
    #[serde(default)]
    ip_of: BTreeMap<String, Ip>,
    #[serde(default)]
    bridged: bool,
    impair: Option<Impairment>,
    #[serde(default)]
    impair_toward: BTreeMap<String, Impairment>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Lan {
    name: String,
    members: Vec<String>,
    mtu: Option<u16>,
    ip: Option<Ip>,
    #[serde(default)]
    ip_of: BTreeMap<String, Ip>,
}

impl TopologyFile {
    pub fn plan(self) -> Result<Topology> {
        let Self { routers, hosts, offloads, ip: usual, link: links, lan: lans } = self;
        let mut topology = Topology { routers, hosts, offloads, segments: Vec::new() };
        ensure!(topology.nodes().next().is_some(), "there are no `routers` and no `hosts`");
        topology.nodes().try_for_each(check_name)?;

        for Link { ends, name, mtu, ip, ip_of, bridged, impair, impair_toward } in links {
            let [a, b] = &ends[..] else {
                bail!("a link has two ends, not {ends:?}; for more, make a [[lan]]");
            };
            name.as_deref().map(check_name).transpose()?;
            let members = [(a, b), (b, a)].map(|(end, peer)| (end, name.as_ref().unwrap_or(peer)));
            let name = name.clone().unwrap_or(format!("{a}-{b}"));
            add_segment(&mut topology, &name, mtu, bridged, members.into())
                .and_then(|segment| set_impairments(segment, impair, impair_toward))
                .and_then(|segment| set_ip(segment, ip.unwrap_or(usual), ip_of))
                .with_context(|| format!("link `{name}`"))?;
        }
        for Lan { name, members, mtu, ip, ip_of } in lans {
            check_name(&name)?;
            let members = members.iter().map(|member| (member, &name)).collect();
            add_segment(&mut topology, &name, mtu, true, members)
                .and_then(|segment| set_ip(segment, ip.unwrap_or(usual), ip_of))
                .with_context(|| format!("LAN `{name}`"))?;
        }
        check_whole(&topology)?;
        Ok(topology)
    }
}

/// Each member is a node, and what its interface is called if the node is a router.
fn add_segment<'a>(
    topology: &'a mut Topology,
    name: &str,
    mtu: Option<u16>,
    bridged: bool,
    mut members: Vec<(&String, &String)>,
) -> Result<&'a mut Segment> {
    let mtu = mtu.unwrap_or(DEFAULT_MTU);
    ensure!(mtu >= LEAST_MTU, "an MTU is at least {LEAST_MTU}");
    ensure!((1..=254).contains(&members.len()), "it must have from 1 to 254 members");
    if let Some(node) = repeated(members.iter().map(|(node, _)| node.as_str())) {
        bail!("`{node}` is on it twice");
    }
    let number = u16::try_from(topology.segments.len() + 1).context("there are too many links")?;
    let [high, low] = number.to_be_bytes();

    // Routers first, so that a host's gateway is always the first port.
    members.sort_by_key(|(node, _)| !topology.is_router(node));
    let mut ports = Vec::new();
    for ((node, interface), place) in members.into_iter().zip(1..=254) {
        ensure!(topology.nodes().any(|n| n == node), "`{node}` is not in `routers` or `hosts`");
        ports.push(Port {
            node: node.clone(),
            interface: if topology.is_router(node) { interface } else { HOST_INTERFACE }.into(),
            ip: Ip::default(),
            address: Ipv4Addr::new(10, high, low, place),
        });
    }
    let segment = Segment { name: name.into(), mtu, bridged, ports, impairments: None };
    Ok(topology.segments.push_mut(segment))
}

fn set_impairments(
    link: &mut Segment,
    usual: Option<Impairment>,
    mut exceptions: BTreeMap<String, Impairment>,
) -> Result<&mut Segment> {
    if usual.is_some() || !exceptions.is_empty() {
        let toward = |end: usize| exceptions.remove(&link.ports[end].node).or(usual);
        let impairments = [0, 1].map(toward).map(Option::unwrap_or_default);
        impairments.iter().try_for_each(Impairment::check)?;
        (link.bridged, link.impairments) = (true, Some(impairments));
    }
    match exceptions.keys().next() {
        Some(node) => bail!("`{node}` is in `impair-toward`, but is not on it"),
        None => Ok(link),
    }
}

fn set_ip(segment: &mut Segment, usual: Ip, mut exceptions: BTreeMap<String, Ip>) -> Result<()> {
    for port in &mut segment.ports {
        port.ip = exceptions.remove(&port.node).unwrap_or(usual);
        let fits = !port.ip.has_v6() || segment.mtu >= LEAST_MTU_V6;
        ensure!(fits, "IPv6 needs an MTU of at least {LEAST_MTU_V6}");
    }
    exceptions.keys().try_for_each(|node| bail!("`{node}` is in `ip-of`, but is not on it"))
}

fn check_whole(topology: &Topology) -> Result<()> {
    for router in &topology.routers {
        let interfaces = topology.ports(router).map(|(_, port)| port.interface.as_str());
        if let Some(name) = repeated(interfaces) {
            bail!("`{router}` has two interfaces called `{name}`; give each link its own `name`");
        }
    }
    let segments = topology.segments.iter().map(|segment| segment.name.as_str());
    if let Some(name) = repeated(topology.nodes().chain(segments)) {
        bail!("the name `{name}` is used twice");
    }
    for node in topology.nodes() {
        let links = topology.ports(node).count();
        ensure!(links > 0, "`{node}` is on no link or LAN");
        ensure!(links == 1 || topology.is_router(node), "the host `{node}` is on {links} links");
    }
    Ok(())
}

fn repeated<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(*name))
}

/// Names become those of interfaces, namespaces and files.
pub fn check_name(name: &str) -> Result<()> {
    ensure!(
        name.len() <= LONGEST_NAME
            && name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-')),
        "`{name}` is not a name: a-z, then a-z, 0-9 or `-`, at most {LONGEST_NAME} in all"
    );
    ensure!(!["lo", "all", "default"].contains(&name), "Linux reserves the name `{name}`");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interfaces_are_named_after_the_link_or_else_the_peer() {
        let mesh = Topology::load("mesh").unwrap();
        let ports = |node| -> Vec<_> {
            mesh.ports(node).map(|(_, p)| format!("{} {}", p.interface, p.address)).collect()
        };
        assert_eq!(ports("r1")[..3], ["upper 10.0.1.1", "lower 10.0.2.1", "r3 10.0.3.1"]);
        assert_eq!(ports("r4"), ["r1 10.0.4.2", "r2 10.0.6.2", "lan 10.0.9.2"]);
        assert_eq!(ports("h4"), ["eth0 10.0.9.4"]);
    }

    #[test]
    fn mistakes_are_explained() {
        let cases = [
            ("links = []", "unknown field `links`"),
            ("link = [{ ends = ['a', 'b'], speed = 1 }]", "unknown field `speed`"),
            ("link = [{ ends = ['a', 'b', 'h'] }]", "a link has two ends"),
            ("link = [{ ends = ['a', 'x'] }]", "link `a-x`: `x` is not in `routers` or `hosts`"),
            ("link = [{ ends = ['a', 'a'] }]", "`a` is on it twice"),
            ("link = [{ ends = ['a', 'b'], mtu = 9 }]", "at least 68"),
            ("link = [{ ends = ['a', 'b'], mtu = 900, ip = 'dual' }]", "at least 1280"),
            ("link = [{ ends = ['a', 'b'], ip-of = { h = 'v6' } }]", "`h` is in `ip-of`"),
            ("link = [{ ends = ['a', 'b'], impair.loss = 101 }]", "`loss` is a percentage"),
            ("link = [{ ends = ['a', 'b'], impair.reorder = 1 }]", "`reorder` needs a `delay`"),
            ("link = [{ ends = ['a', 'b'], impair.rate = '0Mbit' }]", "write a rate such as"),
            ("link = [{ ends = ['a', 'b'], impair-toward.h = {} }]", "`h` is in `impair-toward`"),
            ("link = [{ ends = ['a', 'b'] }, { ends = ['b', 'a'] }]", "its own `name`"),
            ("link = [{ ends = ['a', 'b'] }]", "`h` is on no link"),
            ("link = [{ ends = ['a', 'h'] }, { ends = ['b', 'h'] }]", "`h` is on 2 links"),
            ("lan = [{ name = 'h', members = ['a', 'b', 'h'] }]", "`h` is used twice"),
            ("lan = [{ name = '../x', members = ['a'] }]", "`../x` is not a name"),
        ];
        for (text, expected) in cases {
            let text = format!("routers = ['a', 'b']\nhosts = ['h']\n{text}");
            let message = format!("{:#}", text.parse::<Topology>().unwrap_err());
            assert!(message.contains(expected), "{message}");
        }
    }
}
