//! Hosts that join groups, and what routers make of that.

use std::fs;
use std::net::SocketAddr;

use anyhow::Result;
use serde_json::Value;
use testbed::dis::Packet;
use testbed::{CHANNEL, CHANNEL_V6, Config, Node};

use super::{burst, channel_table, eventually};

/// The channels of [`dual_config`].
pub const BOTH: [SocketAddr; 2] = [SocketAddr::V4(CHANNEL), SocketAddr::V6(CHANNEL_V6)];

/// The default config, with the IPv6 channel `six` as well.
pub fn dual_config() -> Config {
    Config::default().append(channel_table("six", CHANNEL_V6, "dis"))
}

/// Makes a node's kernel speak IGMPv2 and MLDv1.
pub fn force_older_versions(node: Node) -> Result<()> {
    node.enter(|| {
        fs::write("/proc/sys/net/ipv4/conf/all/force_igmp_version", "2")?;
        Ok(fs::write("/proc/sys/net/ipv6/conf/all/force_mld_version", "1")?)
    })
}

/// One of the lists in `afspctl show joins`.
pub fn listed(router: Node, list: &str) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(router.query(&["show", "joins"])?[list].take())?)
}

/// Waits until the joins of a group are just these, each as `INTERFACE PROTOCOL REASON`.
pub fn wait_for_joins(router: Node, group: SocketAddr, expected: &[&str]) -> Result<()> {
    let mut seen = Vec::new();
    let outcome = eventually(&format!("the joins {expected:?} of {group}"), || {
        let joins = listed(router, "joins")?;
        let of_group = joins.iter().filter(|join| join["group"] == group.ip().to_string());
        let words = |join: &Value| {
            ["interface", "protocol", "reason"].map(|key| join[key].as_str().unwrap()).join(" ")
        };
        seen = of_group.map(words).collect();
        Ok(seen == expected)
    });
    outcome.map_err(|error| error.context(format!("there are {seen:?}")))
}

/// Waits until the boxes that are asked for on an interface satisfy `condition`.
pub fn wait_for_request(
    router: Node,
    channel: SocketAddr,
    interface: &str,
    condition: impl Fn(&[Value]) -> bool,
) -> Result<()> {
    let name = if channel.is_ipv4() { "exercise" } else { "six" };
    eventually(&format!("the request for {channel} on {interface}"), || {
        let rows: Vec<Value> = serde_json::from_value(router.query(&["show", "filters"])?)?;
        let row = rows.iter().find(|row| row["channel"] == name && row["interface"] == interface);
        Ok(row.and_then(|row| row["request"]["boxes"].as_array()).is_some_and(|it| condition(it)))
    })
}

pub fn is_everything(boxes: &[Value]) -> bool {
    boxes.contains(&"all".into())
}

/// Sends a [`burst`], and returns it.
pub fn send_burst_to(host: Node, channel: SocketAddr) -> Result<Vec<Packet>> {
    let packets = burst(1);
    host.sender(channel)?.send_all(&packets)?;
    Ok(packets)
}
