//! The guide "Connect two DIS sites", with its own config.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use testbed::dis::{Packet, Region, Scenario};
use testbed::{Config, Network, Node, PATIENCE};

use crate::support::*;

const GUIDE: &str = include_str!("../../../docs/guide/two-sites.md");
const SIMULATOR: &str = include_str!("../opendis/simulator.py");
const EVERYONE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::BROADCAST, 3000);

/// The guide's block of code that has `text` in it.
fn block(text: &str) -> &'static str {
    let block = GUIDE.split("```").skip(1).step_by(2).find(|block| block.contains(text));
    block.and_then(|block| block.split_once('\n')).unwrap().1
}

/// `h1 ─ r1 ─ carrier ─ r2 ─ h2`, where the carrier only routes unicast.
fn follow_the_guide() -> Result<Network> {
    let network = Network::build(topology(
        "routers = ['carrier', 'r1', 'r2']
         hosts = ['h1', 'h2']
         link = [{ ends = ['carrier', 'r1'] }, { ends = ['carrier', 'r2'] }]
         lan = [{ name = 'west', members = ['r1', 'h1'] }, { name = 'east', members = ['r2', 'h2'] }]",
    ))?;
    let [carrier, r1, r2] = ["carrier", "r1", "r2"].map(|name| network.node(name));
    carrier.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?))?;
    let keys = network.write_file("keys", r1.afspctl(&["keygen"])?.output()?)?;

    let config = block("[[link]]").replace("/etc/afspd/keys", &keys.to_string_lossy());
    let (listen, connect) = config.split_once("# at the other site: ").unwrap();
    let connect = listen.rsplit_once("listen").unwrap().0.to_owned()
        + &connect.replace("first.example.org", &r1.address().to_string());
    for (router, lan, config) in [(r1, "west", listen), (r2, "east", &connect)] {
        ip(
            router,
            &format!("route add default via {}", carrier.interface(router.name()).address()),
        )?;
        router.start(&Config::verbatim(config.replace("lan0", lan)))?;
    }
    [r1, r2].iter().try_for_each(|router| router.wait_until_settled(2))?;
    Ok(network)
}

fn wait_for_boxes(router: Node, count: u64) -> Result<()> {
    eventually("the other site's request", || {
        Ok(router.filters("wan")?["request"]["count"].as_u64() >= Some(count))
    })
}

#[test]
fn each_site_gets_what_is_near_its_entities() -> Result<()> {
    let network = follow_the_guide()?;
    let [r1, r2, h1, h2] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    let around = |site, latitude| {
        let region = Region { latitude, longitude: -123.0, radius: 3000.0 };
        let packets = Scenario { site, region, entities: 3, ..Scenario::default() }.packets();
        Vec::from_iter(packets.take(30))
    };
    let subnet = |host: Node| SocketAddrV4::new(host.interface("eth0").broadcast(), 3000);
    h2.sender(subnet(h2))?.send_all(around(2, 36.0))?;
    wait_for_boxes(r1, 3)?;

    // A full frame, marked Don't Fragment as Linux does it, must cross too.
    let mut near = around(1, 36.0);
    let mut full = Packet::bundle(near[..10].to_vec());
    full.payload.resize(1472, 0);
    near.push(full);
    let receiver = h2.receiver(EVERYONE)?;
    h1.sender(subnet(h1))?.send_all(around(3, 46.0).iter().chain(&near))?;
    assert_receives(&receiver, &near);
    assert_eq!(r2.counters()?.on("wan", "received"), near.len());
    assert_has(&table(r1, &["doctor"])?, "No fault was found");
    Ok(())
}

#[test]
fn simulators_written_on_opendis_see_each_other() -> Result<()> {
    let (python, network) = (python::interpreter()?, follow_the_guide()?);
    let run = |host: &str, entities: &[&str]| {
        let host = network.node(host);
        host.spawn("opendis", host.command(&python).args(["-Buc", SIMULATOR]).args(entities))
    };
    // Only 11 and 21 are within 20 km of each other.
    let west = run("h1", &["11,36.0,-123.0", "12,40.0,-123.0"])?;
    let east = run("h2", &["21,36.1,-123.0", "22,36.1,-118.0"])?;
    for (mut simulator, seen) in [(west, "21\n"), (east, "11\n")] {
        simulator.wait(PATIENCE)?;
        assert_eq!(simulator.output()?, seen);
    }
    Ok(())
}
