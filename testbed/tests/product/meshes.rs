//! Whatever the topology, each datagram arrives once.

use anyhow::Result;
use serde_json::json;
use testbed::{Config, Network, Topology};

use crate::support::*;

fn parallel_links() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2']
         link = [
             { ends = ['r1', 'r2'], name = 'upper' },
             { ends = ['r1', 'r2'], name = 'lower' },
             { ends = ['r1', 'h1'] },
             { ends = ['r2', 'h2'] },
         ]",
    )
}

#[test]
fn a_ring_delivers_once() -> Result<()> {
    assert_all_hear_all(&start(built_in("ring"))?)
}

#[test]
fn a_mesh_delivers_once() -> Result<()> {
    assert_all_hear_all(&start(built_in("mesh"))?)
}

#[test]
fn lans_that_two_routers_share_deliver_once() -> Result<()> {
    assert_all_hear_all(&start(shared_lan())?)
}

#[test]
fn the_cheaper_of_parallel_links_delivers_once() -> Result<()> {
    let network = start_each(parallel_links(), |router| {
        let priority = if router == "r1" { 200 } else { 100 };
        Config::default().setting(format!("priority = {priority}")).interface("upper", "cost = 50")
    })?;
    assert_all_hear_all(&network)?;
    let channel = &network.node("r2").status()?["channels"][0];
    assert_eq!((&channel["root"], &channel["blocked"]), (&json!("r1"), &json!(["upper"])));
    assert_eq!(network.node("r1").counters()?.on("upper", "sent"), 0);
    Ok(())
}

#[test]
fn a_ring_converges_with_a_fifth_of_its_signalling_lost() -> Result<()> {
    let network = Network::build(built_in("ring"))?;
    network.nodes().try_for_each(|node| node.lose_signalling(20))?;
    network.start_routers(&Config::default())?;
    network.wait_until_settled()?;

    // Its subscribers are killed at the end, so their requests must time out.
    assert_all_hear_all(&network)?;
    network.routers().try_for_each(|router| {
        eventually("every box to go", || Ok(router.status()?["channels"][0]["boxes"] == 0))
    })
}
