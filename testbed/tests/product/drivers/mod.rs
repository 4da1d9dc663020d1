//! The drivers of real cards, as they come, in an emulator: `cargo xtask drivers`.

mod cards;
mod offloads;
mod recordings;
mod stacked;
mod traffic;

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Sender, Tally, wait_for, wait_until};

use crate::support::frames::Datagram;
use crate::support::*;

const C_TAG: u16 = 0x8100;
const S_TAG: u16 = 0x88a8;

/// A row of `interfaces` in the router's status.
fn row(router: Node, name: &str) -> Result<Value> {
    let status = router.status()?;
    let mut rows = status["interfaces"].as_array().into_iter().flatten();
    rows.find(|row| row["name"] == name).cloned().with_context(|| format!("no {name} in {status}"))
}

/// Waits until each interface is up on that path, and XDP can send to every one on `native`.
fn wait_for_paths(router: Node, paths: &[(&str, &str)]) -> Result<()> {
    let mut status = Value::Null;
    let outcome = wait_for("the paths", PATIENCE, || {
        status = router.status()?;
        let is_ready = |&(name, path): &(&str, &str)| {
            let mut rows = status["interfaces"].as_array().into_iter().flatten();
            rows.clone().any(|it| it["name"] == name && it["state"] == "up" && it["path"] == path)
                && (path != "native"
                    || !rows.any(|it| it["by_tc_to"].as_array().unwrap().contains(&name.into())))
        };
        Ok(paths.iter().all(is_ready).then_some(()))
    });
    outcome.with_context(|| format!("{paths:?} in {}", status["interfaces"]))?;
    router.wait_until_settled(1)
}

fn start_on(network: &Network, config: &Config, paths: &[(&str, &str)]) -> Result<()> {
    start_slowly(network.node("r1"), config)?;
    wait_for_paths(network.node("r1"), paths)
}

/// The verifier is slow in an emulator, and asking for the status meanwhile makes it slower.
fn start_slowly(router: Node, config: &Config) -> Result<()> {
    router.launch(config)?;
    router.with_daemon(|daemon| {
        let has_started = || !daemon.is_running() || daemon.stderr().contains(" is running");
        wait_until("afspd to start", 10 * PATIENCE, has_started)
    })?;
    router.wait_until_ready()
}

/// The offloads that are on, as ethtool reads them.
fn features(router: Node, device: &str) -> Result<BTreeSet<String>> {
    let text = router.run("ethtool", &["--show-features", device])?;
    Ok(text.lines().filter_map(|line| Some(line.split_once(": on")?.0.trim().into())).collect())
}

fn strips_tags(router: Node, device: &str) -> Result<bool> {
    let on = features(router, device)?;
    Ok(on.contains("rx-vlan-offload") || on.contains("rx-vlan-stag-hw-parse"))
}

/// What `status` says that the daemon has turned off for an interface, as `DEVICE OFFLOAD`.
fn reported(router: Node, name: &str) -> Result<Vec<String>> {
    let row = row(router, name)?;
    let text = |it: &Value| format!("{} {}", it["device"], it["name"]).replace('"', "");
    Ok(row["offloads_off"].as_array().context("no `offloads_off`")?.iter().map(text).collect())
}

/// Sends packets back to back, but no more at once than a card's ring holds.
fn send_in_rings<'a>(sender: &Sender, packets: impl IntoIterator<Item = &'a Packet>) -> Result<()> {
    for burst in Vec::from_iter(packets).chunks(192) {
        sender.send_bursts(burst)?;
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    Ok(())
}

/// Sends a burst from a host, checks that each subscriber gets just its part, and returns how many
/// of its 180 packets XDP has handled.
fn cross(network: &Network, source: &str, subscribers: &[&Subscriber]) -> Result<usize> {
    carry(network, source, &burst(1), subscribers)
}

fn carry(
    network: &Network,
    source: &str,
    sent: &[Packet],
    subscribers: &[&Subscriber],
) -> Result<usize> {
    let by_xdp = || anyhow::Ok(network.node("r1").counters()?.total("by_xdp"));
    let before = by_xdp()?;
    send_in_rings(&network.node(source).sender(CHANNEL)?, sent)?;
    for Subscriber { filter, receiver, .. } in subscribers {
        let wanted = filter.select(sent);
        let tally = Tally::of(&wanted, receiver.settle(wanted.len()));
        if !tally.is_exact() {
            let counters = table(network.node("r1"), &["show", "counters"])?;
            bail!("from {source} to `{filter}`: {tally:?}\n{counters}");
        }
    }
    Ok(by_xdp()? - before)
}

/// Sends a burst with each kind of tag, which a [`cross`] after it would find if it were forwarded.
fn send_tagged(host: Node, vlan: u16) -> Result<()> {
    for protocol in [C_TAG, S_TAG] {
        let tagged = |packet| {
            let mut frame = Datagram::new(host, packet)?.whole()?;
            frame.splice(12..12, [protocol, vlan].into_iter().flat_map(u16::to_be_bytes));
            Ok(frame)
        };
        let frames: Result<Vec<_>> = burst(9).iter().take(12).map(tagged).collect();
        host.interface("eth0").inject(&frames?)?;
    }
    Ok(())
}

/// Waits until so many hosts have a box in the kernel again, after their links were reset.
fn wait_for_subscribers(router: Node, count: usize) -> Result<()> {
    eventually("the subscriptions", || Ok(router.status()?["channels"][0]["boxes"] == count))
}
