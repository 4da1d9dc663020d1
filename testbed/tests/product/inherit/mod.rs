//! Records that inherit, and what `[[follow]]` builds on that.

mod engagements;
mod entities;
mod radios;

use anyhow::Result;
use testbed::{CHANNEL, Config, Network, Node, Receiver, Topology};

use crate::support::pdus::{Pdu, write_capture};
use crate::support::*;

const MHZ: u64 = 1_000_000;

fn inheriting() -> Config {
    Config::default().channels(channel_table("exercise", CHANNEL, "dis") + "inherit = true")
}

fn follow(interface: &str, lines: &str) -> String {
    format!(
        "[[follow]]\nchannel = 'exercise'\ninterface = '{interface}'\nradius = '20km'\n{lines}\n"
    )
}

/// [`pair`], on which `r2` has these further tables.
fn start_pair(path: Path, base: Config, tables: &str) -> Result<Network> {
    let config = |router: &str| base.clone().append(if router == "r2" { tables } else { "" });
    let network = path.start_each(pair(), config)?;
    wait_for_trust(&network)?;
    Ok(network)
}

fn start_inheriting(topology: Topology, config: impl Fn(&str) -> Config) -> Result<Network> {
    let network = start_each(topology, config)?;
    wait_for_trust(&network).map(|()| network)
}

/// Waits until the routers know that all of them inherit, if they do.
fn wait_for_trust(network: &Network) -> Result<()> {
    network.routers().try_for_each(|router| {
        eventually("the routers to agree on inheritance", || {
            Ok(router.status()?["channels"][0]["inheritance"]["uncertain"][0].is_null())
        })
    })
}

/// Waits until a router has been asked on `interface` for a box whose text has `part`, or no longer.
fn wait_for_request(router: Node, interface: &str, part: &str, is_there: bool) -> Result<()> {
    wait_for_requests(router, interface, &[part], is_there)
}

fn wait_for_requests(router: Node, interface: &str, parts: &[&str], is_there: bool) -> Result<()> {
    eventually(&format!("{parts:?} in the request: {is_there}"), || {
        let rows = router.query(&["show", "filters", "--limit", "1000"])?;
        let row = rows.as_array().into_iter().flatten().find(|row| row["interface"] == interface);
        let boxes = row.map(|row| row["request"]["boxes"].to_string());
        Ok(boxes.is_some_and(|boxes| parts.iter().all(|part| boxes.contains(part) == is_there)))
    })
}

/// Has `h2` publish an entity, and waits until `r1` is asked for what is aimed at that.
fn publish(network: &Network, state: Pdu) -> Result<()> {
    let entity = u16::from_be_bytes([state.0[16], state.0[17]]);
    network.node("h2").sender(CHANNEL)?.send(state)?;
    wait_for_request(network.node("r1"), "r2", &format!("target_entity in {entity}.."), true)
}

/// Sends PDUs from `source`, and checks that just those marked `true` reach `receiver`.
#[track_caller]
fn check(source: Node, receiver: &Receiver, pdus: &[(bool, Pdu)]) -> Result<()> {
    let wanted = pdus.iter().filter(|(is_wanted, _)| *is_wanted).count();
    source.sender(CHANNEL)?.send_all(pdus.iter().map(|(_, pdu)| pdu))?;
    let arrived = receiver.settle(wanted);
    let verdicts = Vec::from_iter(pdus.iter().map(|(_, pdu)| arrived.contains(&pdu.0)));
    assert_eq!(verdicts, Vec::from_iter(pdus.iter().map(|(is_wanted, _)| *is_wanted)));
    assert_eq!(arrived.len(), wanted);
    Ok(())
}
