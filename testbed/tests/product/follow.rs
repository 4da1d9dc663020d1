//! `[[follow]]`: an interface gets what is near the entities that its hosts publish.

use std::os::fd::AsFd;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;
use testbed::{CHANNEL, Config, Network, Node, Signal};

use crate::support::frames::Datagram;
use crate::support::*;

const STATE: u8 = 1;
const DETONATION: u8 = 3;
const SIGNAL: u8 = 26;
const LAND: u8 = 1;
const AIR: u8 = 2;

on_each_path!(
    moves_with_its_entity,
    learns_each_record_of_bundles_that_go_nowhere,
    reports_few_of_many_records,
);

fn follow(interface: &str, lines: &str) -> String {
    format!("[[follow]]\nchannel = 'exercise'\ninterface = '{interface}'\n{lines}\n")
}

/// Within 20 km of the entities of `h2`.
fn minimal() -> Config {
    Config::default().append(follow("h2", "radius = '20km'"))
}

/// A PDU at so many kilometres along x.
fn pdu(kind: u8, id: u16, km: f64) -> Vec<u8> {
    let mut bytes = vec![0; 144];
    (bytes[0], bytes[1], bytes[2], bytes[9], bytes[21]) = (7, 1, kind, 144, LAND);
    bytes[16..18].copy_from_slice(&id.to_be_bytes());
    let position = [-2.8e6 + km * 1e3, -4.3e6, 3.7e6];
    bytes[48..72].copy_from_slice(position.map(f64::to_be_bytes).as_flattened());
    bytes
}

fn followed(router: Node) -> Result<Value> {
    Ok(router.query(&["show", "entities"])?[0].take())
}

fn wait_for_count(router: Node, count: usize) -> Result<()> {
    eventually(&format!("{count} entities"), || Ok(followed(router)?["count"] == count))
}

/// Waits until the boxes that `r1` has for `interface` include the first entity's of `router`.
fn wait_for_box(network: &Network, router: &str, interface: &str, km: f64) -> Result<()> {
    eventually("the entity's box", || {
        let entity = &followed(network.node(router))?["entities"][0];
        let request = &network.node("r1").filters(interface)?["request"]["boxes"];
        let is_there = request.as_array().is_some_and(|boxes| boxes.contains(&entity["box"]));
        Ok(is_there && entity["position"][0] == -2.8e6 + km * 1e3)
    })
}

/// Checks which entities of `h1` reach `h2`, by their kilometres. A Signal PDU always does.
#[track_caller]
fn assert_sees(network: &Network, near: &[f64], far: &[f64]) -> Result<()> {
    let at = |&km: &f64| pdu(STATE, 999, km);
    let wanted: Vec<_> = near.iter().map(at).chain([pdu(SIGNAL, 999, 0.0)]).collect();
    let receiver = network.node("h2").receiver(CHANNEL)?;
    network.node("h1").sender(CHANNEL)?.send_all(far.iter().map(at).chain(wanted.clone()))?;
    assert_receives(&receiver, &wanted);
    Ok(())
}

fn moves_with_its_entity(path: Path) -> Result<()> {
    let network = path.start(single(), minimal())?;
    let own = network.node("h2").sender(CHANNEL)?;
    assert_sees(&network, &[], &[0.0])?;

    own.send_all([pdu(STATE, 1, 0.0), pdu(DETONATION, 1, 500.0)])?;
    wait_for_box(&network, "r1", "h2", 0.0)?;
    assert_sees(&network, &[-20.0, 0.0, 20.0], &[-23.0, 23.0, 500.0])?;

    own.send(pdu(STATE, 1, 500.0))?;
    wait_for_box(&network, "r1", "h2", 500.0)?;
    assert_sees(&network, &[480.0, 520.0], &[0.0, 523.0])?;
    assert_eq!(network.node("r1").counters()?.on("h2", path.counter()), 3);
    Ok(())
}

fn learns_each_record_of_bundles_that_go_nowhere(path: Path) -> Result<()> {
    let network = path.start(single(), minimal())?;
    let own = network.node("h2").sender(CHANNEL)?;
    own.socket().set_multicast_ttl_v4(1)?;
    own.send((0..10).flat_map(|id| pdu(STATE, id, 100.0 * f64::from(id))).collect::<Vec<_>>())?;
    network.node("h3").sender(CHANNEL)?.send(pdu(STATE, 77, 50.0))?;
    wait_for_count(network.node("r1"), 10)?;
    assert_sees(&network, &[0.0, 400.0, 900.0], &[50.0])
}

fn reports_few_of_many_records(path: Path) -> Result<()> {
    let network = path.start(single(), minimal())?;
    let creeping = (0..1000).map(|step| pdu(STATE, 1, f64::from(step) * 1e-5));
    network.node("h2").sender(CHANNEL)?.send_all(creeping.chain([pdu(STATE, 2, 0.0)]))?;
    wait_for_count(network.node("r1"), 2)?;
    let reports = followed(network.node("r1"))?["reports"].as_u64();
    assert!(matches!(reports, Some(2..20)), "{reports:?}");
    Ok(())
}

#[test]
fn an_aircraft_sees_farther_and_ahead_across_routers() -> Result<()> {
    let tables =
        follow("h2", "radius = '2km'") + &follow("h2", "radius = '9km'\nwhere = 'domain = 2'");
    let config = |name: &str| Config::default().append(if name == "r2" { &tables } else { "" });
    let network = start_each(pair(), config)?;
    let mut aircraft = pdu(STATE, 1, 0.0);
    aircraft[21] = AIR;
    aircraft[36..40].copy_from_slice(&600f32.to_be_bytes());
    network.node("h2").sender(CHANNEL)?.send_all([pdu(STATE, 2, -200.0), aircraft])?;
    wait_for_box(&network, "r2", "r2", 0.0)?;

    // 12 km is its radius from where it will be at its next heartbeat.
    assert_sees(&network, &[-9.0, 12.0, -202.0], &[-100.0, -203.0])?;
    assert_eq!(network.node("r1").counters()?.on("h1", "drop_unwanted"), 2);
    let text = table(network.node("r2"), &["show", "entities"])?;
    assert_has(&text, "exercise on h2: 2 entities");
    assert_has(&text, "entity 1:0:0:1 -2800000, -4300000, 3700000 600 9000");
    assert_has(&table(network.node("r2"), &["show", "entities", "--limit", "1"])?, "... 1 more");
    Ok(())
}

#[test]
fn a_silent_entity_expires() -> Result<()> {
    let config = Config::default().append(follow("h2", "radius = '20km'\ntimeout = '2s'"));
    let network = start_with(single(), &config)?;
    network.node("h2").sender(CHANNEL)?.send(pdu(STATE, 1, 0.0))?;
    eventually("a box to come and go", || {
        let followed = followed(network.node("r1"))?;
        Ok(followed["boxes_made"] == 1 && followed["count"] == 0)
    })?;
    assert_sees(&network, &[], &[0.0])
}

#[test]
fn entities_that_another_router_forwards_are_not_followed() -> Result<()> {
    let tables = follow("r1", "radius = '20km'") + &interest_table("exercise", "h2", "all");
    let config = |name: &str| Config::default().append(if name == "r2" { &tables } else { "" });
    let network = start_each(pair(), config)?;
    let (sender, router) = (network.node("h1").sender(CHANNEL)?, network.node("r2"));
    eventually("a report", || {
        sender.send(pdu(STATE, 1, 0.0))?;
        Ok(followed(router)?["reports"] != 0)
    })?;
    assert_eq!(followed(router)?["count"], 0);
    Ok(())
}

#[test]
fn first_fragments_and_merged_datagrams_are_read() -> Result<()> {
    let network = start_with(single(), &minimal())?;
    let (host, router) = (network.node("h2"), network.node("r1"));
    let own = host.sender(CHANNEL)?;
    own.send((0..20).flat_map(|id| pdu(STATE, id, 0.0)).collect::<Vec<_>>())?;
    // Ten are whole, and one more has its id there.
    wait_for_count(router, 11)?;
    router.wait_for_log("h2 gets all of exercise for now: its hosts send bundles in fragments")?;
    assert_sees(&network, &[900.0], &[])?;

    // With no length in them, only the size of a segment tells these apart.
    let unmeasured = |id| [&pdu(STATE, id, 0.0)[..9], &[0], &pdu(STATE, id, 0.0)[10..]].concat();
    setsockopt(&own.socket().as_fd(), sockopt::UdpGsoSegment, &144)?;
    own.send((100..105).flat_map(unmeasured).collect::<Vec<_>>())?;
    wait_for_count(router, 16)
}

#[test]
fn lost_reports_open_the_whole_channel() -> Result<()> {
    let network = start_with(single(), &minimal())?;
    let (host, router) = (network.node("h2"), network.node("r1"));
    let bundle = |n: u16| (0..10).flat_map(|id| pdu(STATE, 10 * n + id, 0.0)).collect::<Vec<_>>();
    let frames = (0..3000).map(|n| Datagram::new(host, bundle(n))?.whole());
    let frames = frames.collect::<Result<Vec<_>>>()?;
    router.signal(Signal::SIGSTOP)?;
    let injected = host.interface("eth0").inject(&frames);
    router.signal(Signal::SIGCONT)?;
    injected?;

    router.wait_for_log("h2 gets all of exercise for now: reports of entities came faster")?;
    assert!(followed(router)?["overflow"].is_string());
    assert_sees(&network, &[900.0], &[])
}
