//! The networks on which delivery is measured, with loss and a count of bytes on a host's link.

use std::fs;

use anyhow::{Context, Result};
use testbed::{CHANNEL, Config, Network, Node};

/// A row of routers that run afspd, with the host `sender` on the first and `receivers` on the last.
pub fn routed(routers: usize, receivers: &[String]) -> Result<Network> {
    let routers = Vec::from_iter((1..=routers).map(|n| format!("r{n}")));
    let last = routers.last().context("there is no router")?;
    let mut links = vec![["r1", "sender"]];
    links.extend(routers.windows(2).map(|pair| [&*pair[0], &pair[1]]));
    links.extend(receivers.iter().map(|host| [&**last, host]));
    let links = String::from_iter(links.iter().map(|ends| format!("[[link]]\nends = {ends:?}\n")));
    let network = build(&format!("routers = {routers:?}"), receivers, &links)?;
    let channel =
        format!("[[channel]]\nname = 'objects'\naddress = '{CHANNEL}'\nspace = 'objects'");
    network.start_routers(&Config::default().channels(channel))?;
    network.wait_until_settled()?;
    Ok(network)
}

/// The same hosts, each with a link to a Linux bridge.
pub fn bridged(receivers: &[String]) -> Result<Network> {
    let lan = format!("[[lan]]\nname = 'switch'\nmembers = {:?}", hosts(receivers));
    build("routers = []", receivers, &lan)
}

fn hosts(receivers: &[String]) -> Vec<&str> {
    receivers.iter().map(String::as_str).chain(["sender"]).collect()
}

fn build(routers: &str, receivers: &[String], segments: &str) -> Result<Network> {
    let network =
        Network::build(format!("{routers}\nhosts = {:?}\n{segments}", hosts(receivers)).parse()?)?;
    // Else a veth would carry up to 64 KB as one frame, to be counted and lost as one.
    let offloads = ["-K", "eth0", "tso", "off", "tx-udp-segmentation", "off"];
    network.node("sender").run("ethtool", &offloads)?;
    Ok(network)
}

/// From now on, loses `percent` of the IP packets each way on a host's link, at random.
///
/// Unlike a drop in the output hook, one at egress is not reported to a UDP socket.
pub fn lose(host: Node, percent: u8) -> Result<()> {
    let chain = |hook| {
        format!(
            "chain at_{hook} {{
                type filter hook {hook} device eth0 priority 0
                meta protocol ip numgen random mod 100 offset 1 <= {percent} drop
            }}\n"
        )
    };
    let rules =
        format!("flush ruleset\ntable netdev loss {{\n{}{}}}", chain("ingress"), chain("egress"));
    host.run("nft", &[&rules]).map(drop)
}

/// The bytes of all the Ethernet frames on a host's link so far, both ways.
pub fn bytes(host: Node) -> Result<u64> {
    let table = host.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let row =
        table.lines().find_map(|line| line.trim().strip_prefix("eth0:")).context("no eth0")?;
    // Each direction has eight columns, bytes first.
    row.split_whitespace().step_by(8).map(|bytes| Ok(bytes.parse::<u64>()?)).sum()
}
