//! Turning a topology into namespaces, veths and bridges.

use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::net::IpAddr;

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

use crate::Site;
use crate::namespace::Namespace;
use crate::programs::{command, run};
use crate::relay::{self, Relay};
use crate::site::custody;
use crate::topology::{Offloads, Port, Segment, Topology};
use crate::wait::{PATIENCE, wait_for};

/// The bridge in a segment's namespace. Its ports are named after nodes, which have no `_`.
pub const BRIDGE: &str = "bridge_";
/// The bridge of a link's second end, where a relay keeps the two apart.
const FAR_BRIDGE: &str = "bridge_far";

/// Set to 0 in each namespace, where the kernel has them, whatever the machine's own values are.
const SWITCHED_OFF: [&str; 4] = [
    "ipv4/ip_forward",
    // Routers have no routes to distant senders.
    "ipv4/conf/all/rp_filter",
    "ipv4/conf/default/rp_filter",
    // A bridge that stands for a wire must pass malformed packets too.
    "bridge/bridge-nf-call-iptables",
];

/// A namespace, with its veths and the `ip` commands that set them up.
struct Plan<'a> {
    namespace: Namespace,
    veths: Vec<&'a str>,
    batch: String,
}

/// Returns the relays, by the names of their links.
pub fn build(topology: &Topology, site: &Site) -> Result<HashMap<String, Relay>> {
    let nodes = topology.nodes().map(|node| plan_node(topology, site, node));
    let bridged = topology.segments.iter().filter(|segment| segment.bridged);
    let plans: Vec<_> = nodes.chain(bridged.map(|segment| plan_bridge(site, segment))).collect();

    add_namespaces(&plans)?;
    for plan in &plans {
        plan.namespace.enter(set_sysctls)?;
    }
    // Both ends of each veth are created in place, and never exist in the machine's namespace.
    plans[0].namespace.ip(&veths(topology, site))?;
    for port in topology.segments.iter().flat_map(|segment| &segment.ports) {
        if port.ip.has_v6() {
            site.namespace(&port.node)
                .enter(|| ["lo", &port.interface].into_iter().try_for_each(enable_ipv6))?;
        }
    }
    let mut relays = HashMap::new();
    for Segment { name, impairments, .. } in &topology.segments {
        if let Some(impairments) = *impairments {
            relays.insert(name.clone(), Relay::start(site.namespace(name), impairments)?);
        }
    }
    for Plan { namespace, veths, batch } in &plans {
        namespace.ip(batch)?;
        // Not before: only a veth that is up tells its peer that it now takes redirected frames.
        if topology.offloads == Offloads::NicLike {
            for veth in veths {
                run(namespace.command("ethtool").args(["-K", veth, "tx", "off", "gro", "on"]), "")?;
            }
        }
    }
    plans.iter().try_for_each(|plan| wait_for_carrier(&plan.namespace, &plan.veths))?;
    Ok(relays)
}

fn add_namespaces(plans: &[Plan]) -> Result<()> {
    let batch: String =
        plans.iter().map(|plan| format!("netns add {}\n", plan.namespace.name)).collect();
    let _custody = custody::lock();
    run(command("ip").args(["-batch", "-"]), &batch).map(drop)
}

fn set_sysctls() -> Result<()> {
    let no_ipv6 = ["ipv6/conf/all/disable_ipv6", "ipv6/conf/default/disable_ipv6"];
    let settings = SWITCHED_OFF.map(|key| (key, "0")).into_iter().chain(no_ipv6.map(|k| (k, "1")));
    for (key, value) in settings {
        match fs::write(format!("/proc/sys/net/{key}"), value) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            outcome => outcome.with_context(|| format!("cannot set net/{key}"))?,
        }
    }
    Ok(())
}

/// The interface gets no address of the kernel's choosing, and solicits no routers.
fn enable_ipv6(interface: &str) -> Result<()> {
    let settings = [("addr_gen_mode", "1"), ("accept_ra", "0"), ("disable_ipv6", "0")];
    settings.into_iter().try_for_each(|(key, value)| {
        fs::write(format!("/proc/sys/net/ipv6/conf/{interface}/{key}"), value)
            .with_context(|| format!("cannot set {key} for IPv6 on {interface}"))
    })
}

/// The commands that create every veth pair.
fn veths(topology: &Topology, site: &Site) -> String {
    // The kernel takes up to a second to report the carrier of a veth whose peer has the same
    // index as itself. So all differ, and lie above those of any devices that it adds itself.
    let mut index = 100;
    let mut batch = String::new();
    for segment in &topology.segments {
        let mut end = |namespace: &str, name: &str| {
            index += 1;
            let namespace = site.namespace(namespace).name;
            format!("name {name} index {index} mtu {} netns {namespace}", segment.mtu)
        };
        let mut pair = |near: &Port, namespace: &str, name: &str| {
            let (near, far) = (end(&near.node, &near.interface), end(namespace, name));
            batch += &format!("link add {near} type veth peer {far}\n");
        };
        match &segment.ports[..] {
            [a, b] if !segment.bridged => pair(a, &b.node, &b.interface),
            ports => ports.iter().for_each(|port| pair(port, &segment.name, &port.node)),
        }
    }
    batch
}

fn plan_node<'a>(topology: &'a Topology, site: &Site, node: &'a str) -> Plan<'a> {
    let mut batch = String::from("link set dev lo up\n");
    let mut veths = Vec::new();
    for (segment, port) in topology.ports(node) {
        if port.ip.has_v4() {
            batch +=
                &format!("address add {}/24 broadcast + dev {}\n", port.address, port.interface);
        }
        batch += &bring_up(topology, segment, port);
        veths.push(port.interface.as_str());
    }
    Plan { namespace: site.namespace(node), veths, batch }
}

/// The commands that bring up a node's interface and, on a host, the default route through it.
pub fn bring_up(topology: &Topology, segment: &Segment, port: &Port) -> String {
    let interface = &port.interface;
    let mut batch = format!("link set dev {interface} up\n");
    let first = &segment.ports[0];
    let gateway = Some(first).filter(|first| topology.is_router(&first.node));
    let route = |everywhere: &str, via: Option<IpAddr>| match via {
        _ if topology.is_router(&port.node) => String::new(),
        Some(via) => format!("route replace {everywhere} via {via} dev {interface}\n"),
        None => format!("route replace {everywhere} dev {interface}\n"),
    };
    if port.ip.has_v4() {
        batch += &route("0.0.0.0/0", gateway.map(|gateway| gateway.address.into()));
    }
    if port.ip.has_v6() {
        // An interface that goes down loses its IPv6 addresses.
        for address in [port.link_local(), port.address_v6()] {
            batch += &format!("address replace {address}/64 dev {interface} nodad\n");
        }
        batch += &route("::/0", gateway.map(|gateway| gateway.link_local().into()));
    }
    batch
}

fn plan_bridge<'a>(site: &Site, segment: &'a Segment) -> Plan<'a> {
    let veths: Vec<_> = segment.ports.iter().map(|port| port.node.as_str()).collect();
    let mut batch = format!("link add name {BRIDGE} up type bridge mcast_snooping 0\n");
    if segment.impairments.is_some() {
        batch += &format!("link add name {FAR_BRIDGE} up type bridge mcast_snooping 0\n");
        for (device, bridge) in relay::DEVICES.into_iter().zip([BRIDGE, FAR_BRIDGE]) {
            batch += &format!("link set dev {device} mtu {} master {bridge} up\n", segment.mtu);
        }
    }
    for veth in &veths {
        batch += &format!("link set dev {veth} master {} up\n", bridge_of(segment, veth));
    }
    Plan { namespace: site.namespace(&segment.name), veths, batch }
}

/// The bridge that `node` is on.
pub fn bridge_of(segment: &Segment, node: &str) -> &'static str {
    if segment.impairments.is_some() && segment.ports[1].node == node { FAR_BRIDGE } else { BRIDGE }
}

/// Waits until the kernel has noticed that `interfaces` are up. Until then it drops their frames.
pub fn wait_for_carrier(namespace: &Namespace, interfaces: &[&str]) -> Result<()> {
    namespace.enter(|| {
        wait_for(&format!("a carrier in {}", namespace.name), PATIENCE, || {
            let mut ours = getifaddrs()?.filter(|i| interfaces.contains(&&*i.interface_name));
            Ok(ours.all(|i| i.flags.contains(InterfaceFlags::IFF_RUNNING)).then_some(()))
        })
    })
}
