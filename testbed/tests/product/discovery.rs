//! Finding routers and services, and failing over.

use std::time::Duration;

use afsp::{Service, Sighting};
use anyhow::Result;
use serde_json::Value;
use testbed::{Config, Network, Node, PATIENCE};

use crate::support::*;

/// `r1` is the root, and so forwards on both LANs.
fn two_routers() -> Result<Network> {
    start_each(shared_lan(), |router| match router {
        "r1" => Config::default().setting("qualifier = 'main'").setting("priority = 200"),
        _ => Config::default().setting("qualifier = 'spare'"),
    })
}

fn discover(host: Node, options: &[&str]) -> Result<String> {
    host.afspctl(&[&["discover", "--no-auth", "--wait", "2s"], options].concat())?.output()
}

#[test]
fn routers_are_listed_and_picked_by_qualifier() -> Result<()> {
    let network = two_routers()?;
    let all = squeeze(&discover(network.node("h2"), &[])?);
    assert_has(&all, "r1 10.0.2.1 main exercise 239.1.2.3:3000, space dis, forwarding\n");
    assert_has(&all, "r2 10.0.2.2 spare exercise 239.1.2.3:3000, space dis, ");

    let spare: Value =
        discover(network.node("h2"), &["--qualifier", "spare", "--json"])?.parse()?;
    assert_eq!(spare["routers"][0]["name"], "r2");
    assert_eq!(spare["routers"][1], Value::Null);
    Ok(())
}

#[test]
fn silence_is_explained() -> Result<()> {
    let network = Network::build(single())?;
    let complaint = network.node("h1").afspctl(&["discover", "--no-auth"])?.complaint()?;
    assert_has(&complaint, "no router answers. Is afspd running on this link");
    Ok(())
}

#[test]
fn a_host_watches_its_router_go_and_fails_over() -> Result<()> {
    let network = two_routers()?;
    let mut watch = network.node("h3").afspctl(&["discover", "--no-auth", "--watch"])?;
    watch.wait_for_line("found router r1 at 10.0.2.1", PATIENCE)?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    assert_eq!(network.node("r2").counters()?.total("sent"), 0);

    network.node("r1").kill()?;
    watch.wait_for_line("lost router r1", PATIENCE)?;
    network.node("r2").wait_until_settled(1)?;
    let wanted = subscriber.assert_exact(&send_burst(network.node("h1"))?);
    assert_eq!(network.node("r2").counters()?.on("east", "sent"), wanted);
    assert!(watch.stop()?.success());
    Ok(())
}

fn service(qualifier: &str, status: &str) -> Service {
    Service { qualifier: qualifier.into(), contact: "10.0.2.2:80".into(), status: status.into() }
}

#[test]
fn services_are_advertised_discovered_and_monitored_across_routers() -> Result<()> {
    let network = start(pair())?;
    let (server, user) =
        (Application::start(network.node("h1"))?, Application::start(network.node("h2"))?);
    let mut monitor = user.client.monitor("terrain")?;
    let _weather = server.client.advertise(service("weather", "fair"))?;
    let terrain = server.client.advertise(service("terrain", "idle"))?;

    let Sighting::Found(id, found) = user.wait(monitor.next())? else { panic!("it was not found") };
    assert_eq!(found, service("terrain", "idle"));
    eventually("the weather service alone", || {
        let found = user.wait(user.client.discover("weather", Duration::from_millis(200)))??;
        Ok(found == [service("weather", "fair")])
    })?;
    assert_has(&squeeze(&discover(network.node("h3"), &[])?), "terrain 10.0.2.2:80 idle\n");

    terrain.set_status("busy")?;
    assert_eq!(user.wait(monitor.next())?, Sighting::Changed(id, service("terrain", "busy")));
    drop(terrain);
    assert_eq!(user.wait(monitor.next())?, Sighting::Lost(id, service("terrain", "busy")));
    Ok(())
}
