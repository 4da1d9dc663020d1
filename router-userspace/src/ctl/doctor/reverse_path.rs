//! Reverse-path filtering.
//!
//! A forwarded packet keeps its sender's address, to which a receiver may have no route. The kernel
//! checks that when it routes an IPv4 packet (`fib_validate_source`), which is after the programs
//! have forwarded it. So only sockets on the machine itself are affected.

use std::fs;
use std::net::Ipv4Addr;

use super::finding::{Finding, Level};
use crate::netlink::Link;

const STRICT: u8 = 1;

/// `dropped` is the kernel's count, for all interfaces.
pub fn check(links: &[&Link], dropped: u64, is_router: bool) -> Vec<Finding> {
    let (routes, groups) = (read("net/route"), read("net/igmp"));
    let defaults = default_routes(&routes);
    let mode_of = |name: &str| read(&format!("sys/net/ipv4/conf/{name}/rp_filter")).trim().parse();
    let check = |link: &&Link| {
        let name = link.name.as_str();
        let mode: u8 = mode_of(name).unwrap_or(0).max(mode_of("all").unwrap_or(0));
        // Loose mode asks for any route, but not of an interface that has no address.
        let is_strict = mode == STRICT || link.address.is_none();
        if mode == 0 || defaults.iter().any(|via| !is_strict || *via == name) {
            return None;
        }
        let listens = has_routable_group(&groups, link.index);
        let affected = match is_router {
            true => "this router's own sockets, AFSP's among them, get nothing from senders",
            false => "sockets get nothing from senders",
        };
        let text = format!(
            "rp_filter is {mode}, so {affected} to which no route leads{}. {}Packets that the kernel has dropped for this reason: {dropped}",
            if is_strict { " by this interface" } else { "" },
            if is_router { "Forwarding is not affected. " } else { "" },
        );
        let remedy = format!(
            "add routes to the other sites, or sysctl -w net/ipv4/conf/all/rp_filter=0 net/ipv4/conf/{name}/rp_filter=0"
        );
        let level = if listens && dropped > 0 { Level::Fault } else { Level::Note };
        // A host's ports of bridges and the like receive nothing themselves.
        (listens || link.address.is_some())
            .then(|| Finding::note("rp-filter", name, text, remedy).at(level))
    };
    let mut findings: Vec<_> = links.iter().filter_map(check).collect();
    if findings.is_empty() {
        findings.push(Finding::ok(
            "rp-filter",
            "rp_filter",
            "it is off, or a default route satisfies it",
        ));
    }
    findings
}

/// The packets that reverse-path filtering has dropped in this network namespace.
pub fn dropped() -> u64 {
    let text = read("net/netstat");
    let mut lines =
        text.lines().filter(|line| line.starts_with("TcpExt:")).map(str::split_whitespace);
    let mut pairs = lines.next().into_iter().flatten().zip(lines.next().into_iter().flatten());
    let count = pairs.find(|(name, _)| *name == "IPReversePathFilter");
    count.and_then(|(_, count)| count.parse().ok()).unwrap_or(0)
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{path}")).unwrap_or_default()).into_owned()
}

/// The interfaces of the best default routes in the main table.
fn default_routes(table: &str) -> Vec<&str> {
    let defaults =
        table.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, "00000000", _, _, _, _, metric, "00000000", ..] if name != "*" => {
                Some((metric.parse::<u32>().ok()?, name))
            }
            _ => None,
        });
    let best = defaults.clone().map(|(metric, _)| metric).min();
    defaults.filter(|(metric, _)| Some(*metric) == best).map(|(_, name)| name).collect()
}

/// Whether a socket has joined a group that routers forward. Each interface has a line, and then
/// an indented one for each of its groups.
fn has_routable_group(table: &str, ifindex: u32) -> bool {
    let start = format!("{ifindex}\t");
    let lines = table.lines().skip_while(|line| !line.starts_with(&start)).skip(1);
    let groups = lines.take_while(|line| line.starts_with('\t'));
    groups
        .filter_map(|line| u32::from_str_radix(line.split_whitespace().next()?, 16).ok())
        .any(|group| Ipv4Addr::from(group.to_ne_bytes()).octets()[..3] != [224, 0, 0])
}
