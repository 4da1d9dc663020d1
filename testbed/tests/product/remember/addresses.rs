//! A replay is addressed as a live packet would be.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use testbed::{CHANNEL_V6, Ip};

use super::*;
use crate::support::simulator::*;

fn on(address: impl std::fmt::Display) -> Config {
    config().channels(channel_table("exercise", address, "dis"))
}

#[test]
fn ipv6_and_broadcast_channels_reach_each_host_of_a_lan_once() -> Result<()> {
    let broadcast = SocketAddr::from((Ipv4Addr::BROADCAST, 3000));
    for (ip, channel) in [(Ip::V6, CHANNEL_V6.into()), (Ip::V4, broadcast)] {
        let network = start_with(shared_lan().with_ip(ip), &on(channel))?;
        network.node("h1").sender(channel)?.send_all(parked(0..100))?;
        eventually("the forwarder to have them", || {
            let count = |it: Node| Ok(it.status()?["remembered"][0]["entities"] == 100);
            Ok(network.routers().map(count).collect::<Result<Vec<_>>>()?.contains(&true))
        })?;
        let mut all = Vec::new();
        for host in ["h2", "h3"].map(|name| network.node(name)) {
            let (receiver, held) =
                (host.receiver(channel)?, host.subscribe_to(channel, region(0..50))?);
            assert_receives(&receiver, parked(0..50));
            all.push((receiver, held));
        }
        assert_silent(&all[0].0);
    }
    Ok(())
}

#[test]
fn local_addresses_and_shared_subnets_apply() -> Result<()> {
    let network = Network::build(pair())?;
    let [r1, r2, h1, h2] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    for (router, host) in [(r1, h1), (r2, h2)] {
        readdress(router, host.name(), "192.168.1.1/24")?;
        readdress(host, "eth0", "192.168.1.10/24")?;
    }
    let local =
        |name, address| config().interface(name, format!("addresses.exercise = '{address}'"));
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1km'";
    r1.start(&local("h1", "239.9.9.9:4000"))?;
    r2.start(&local("h2", "255.255.255.255:3001").append(follow))?;
    network.wait_until_settled()?;
    Simulator::start(h1, "eth0", "239.9.9.9:4000")?.send(parked(0..100))?;
    wait_for_entities(r1, 100)?;

    // The first time they come from `r1`, and the second from `r2`.
    let simulator = Simulator::start(h2, "eth0", "255.255.255.255:3001")?;
    for (x, wanted) in [(0, parked(0..100)), (90_000, Vec::new()), (0, parked(0..100))] {
        let own = [Entity::at(999, x).state()];
        simulator.send(&own)?;
        let sources = simulator.assert_hears(wanted.iter().chain(&own));
        assert_eq!(sources.contains(&IpAddr::from([192, 168, 1, 1])), !wanted.is_empty());
    }
    assert_eq!(r1.counters()?.on("r2", "replayed"), 100);
    // It also replays those of the first time that came before its own filter was installed.
    assert!(r2.counters()?.on("h2", "replayed") >= 100);
    Ok(())
}

#[test]
fn the_routers_own_machine_is_remembered_and_replayed_to() -> Result<()> {
    let network = start_with(single(), &config())?;
    let (router, address) = (network.node("r1"), CHANNEL.to_string());
    park(&network, 50)?;
    let (bystander, _held) = assert_gets(network.node("h2"), 0..25)?;
    let simulator = Simulator::start(router, "h2", &address)?;
    eventually("its join to be noticed", || {
        Ok(table(router, &["show", "joins"])?
            .contains(&router.interface("h2").address().to_string()))
    })?;
    let _held = hold(router, "subscribe", region(0..50), &["--no-auth", "--interface", "h2"])?;
    simulator.assert_hears(parked(0..50));
    assert_receives(&bystander, parked(25..50));

    simulator.send(parked(50..60))?;
    wait_for_entities(router, 60)?;
    assert_gets(network.node("h3"), 40..60).map(drop)
}

#[test]
fn a_gateway_replays_on_the_group_of_the_cell() -> Result<()> {
    let gateway = "[[gateway]]\nchannel = 'exercise'\ninterface = 'h2'\nfirst-group = '239.2.0.0'\n\
                   catch-all = '239.3.0.0'\ngrid = [{ dimension = 'x', from = 0, size = 10, cells = 4 }]";
    let network =
        start_with(single(), &Config::default().append("remember = true").append(gateway))?;
    park(&network, 40)?;
    let cell = network.node("h2").receiver(SocketAddr::from(([239, 2, 0, 2], 3000)))?;
    assert_receives(&cell, parked(20..30));
    Ok(())
}

#[test]
fn a_record_over_the_mtu_is_fragmented() -> Result<()> {
    let network = start_with(single(), &config())?;
    let mut large = Entity::at(0, 0).state().payload;
    large.resize(144 + 16 * 200, 0);
    (large[8], large[9], large[19]) = (0x0d, 0x10, 200);
    network.node("h1").sender(CHANNEL)?.send(&large)?;
    wait_for_entities(network.node("r1"), 1)?;
    assert_receives(&watch(network.node("h2"), &Filter::All)?.0, [large]);
    Ok(())
}
