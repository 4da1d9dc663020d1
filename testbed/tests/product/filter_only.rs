//! Filter-only mode, in which a bridge forwards.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use testbed::dis::{Filter, Packet};
use testbed::{CHANNEL, Config, Ip, Network, Node, Signal, Topology};

use crate::support::joins::*;
use crate::support::marks::*;
use crate::support::*;

fn filtering(config: Config) -> Config {
    config.setting("mode = 'filter-only'")
}

/// Makes a router into a switch, which has all its addresses.
fn make_bridge(router: Node) -> Result<()> {
    ip(router, "link add br0 up type bridge mcast_snooping 0")?;
    for port in router.interfaces() {
        let (name, address) = (port.name(), port.address());
        ip(router, &format!("address flush {name}\nlink set {name} master br0"))?;
        ip(router, &format!("address add {address}/16 dev br0"))?;
    }
    Ok(())
}

fn start_bridges(topology: Topology, config: Config) -> Result<Network> {
    let network = Network::build(topology)?;
    network.routers().try_for_each(make_bridge)?;
    network.start_routers(&filtering(config))?;
    network.wait_until_settled()?;
    Ok(network)
}

#[test]
fn top_shows_what_a_bridge_lets_out() -> Result<()> {
    let network = start_bridges(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let mut sent = Vec::new();
    let report = crate::top::top(network.node("r1"), || {
        sent = send_burst(network.node("h1"))?;
        subscriber.assert_exact(&sent);
        Ok(())
    })?;
    crate::top::assert_lists(&report["h2"]["sent"], force(1).select(&sent));
    Ok(())
}

#[test]
fn a_bridge_lets_out_what_is_wanted_and_what_is_in_doubt() -> Result<()> {
    let network = start_bridges(single().with_ip(Ip::Dual), dual_config())?;
    let [router, source, host, silent] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    for channel in BOTH {
        let _held = host.subscribe_to(channel, force(1))?;
        let (receiver, tap) = (host.receiver(channel)?, silent.interface("eth0").tap()?);
        let sent = send_burst_to(source, channel)?;
        assert_receives(&receiver, force(1).select(&sent));
        assert_eq!(tap.take().iter().filter(|it| it.is_udp_to(channel.ip())).count(), sent.len());
    }

    let subscriber = Subscriber::new(host, force(9))?;
    let large = Packet::bundle(entity_states(1).take(30));
    source.sender(CHANNEL)?.send(&large)?;
    assert_receives(&subscriber.receiver, [large]);
    let explained = table(router, &["explain", "--channel", "exercise", "force=1"])?;
    assert_has(&explained, "nobody here has said what they want");

    router.signal(Signal::SIGSTOP)?;
    let opened = eventually("the lease to run out", || {
        source.sender(CHANNEL)?.send(&burst(1)[0])?;
        Ok(subscriber.receiver.count() > 0)
    });
    router.signal(Signal::SIGCONT)?;
    opened
}

/// A bridge's copies share their bytes until one is written to.
#[test]
fn each_port_of_a_bridge_gets_its_own_marks() -> Result<()> {
    let network = start_bridges(single().with_ip(Ip::Dual), dual_config())?;
    mark(&network, "r1", true)?;
    for channel in BOTH {
        let mut ends = Vec::new();
        for (host, filter) in [(network.node("h2"), force(1)), (network.node("h3"), force(2))] {
            let held = host.subscribe_to(channel, &filter)?;
            ends.push((filter, held, host.receiver(channel)?, host.interface("eth0").tap()?));
        }
        let sent = send_burst_to(network.node("h1"), channel)?;
        for (filter, _, receiver, tap) in &ends {
            assert_receives(receiver, &sent);
            assert_marks(tap, channel, &sent, filter, 0);
        }
    }
    Ok(())
}

#[test]
fn requests_cross_two_bridges() -> Result<()> {
    // A bridge passes on its subscribers' joins, which the next would take for plain hosts'.
    let network = start_bridges(pair(), Config::default().every_interface("trust-joins = false"))?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let other = Subscriber::new(network.node("h3"), force(2))?;
    wait_for_request(network.node("r1"), BOTH[0], "r2", |boxes| !is_everything(boxes))?;
    let sent = send_burst(network.node("h1"))?;
    let wanted = subscriber.assert_exact(&sent) + other.assert_exact(&sent);
    assert_eq!(network.node("r1").counters()?.on("r2", "sent"), wanted);
    Ok(())
}

#[test]
fn an_earlier_join_beside_a_subscriber_gets_everything() -> Result<()> {
    let network = Network::build(topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3']
         link = [{ ends = ['r1', 'h1'] }]
         lan = [{ name = 'office', members = ['r1', 'h2', 'h3'] }]",
    ))?;
    let router = network.node("r1");
    make_bridge(router)?;
    let plain = network.node("h3").receiver(CHANNEL)?;
    // By then it has stopped reporting unasked.
    sleep(Duration::from_millis(1200));
    router.start(&filtering(Config::default()))?;
    let _subscriber = Subscriber::new(network.node("h2"), force(1))?;
    wait_for_joins(router, BOTH[0], &["office IGMPv3 subscribed", "office IGMPv3 plain"])?;
    wait_for_request(router, BOTH[0], "office", is_everything)?;
    assert_receives(&plain, send_burst(network.node("h1"))?);
    Ok(())
}

/// A general query from 0.0.0.0 would make the switches prune, with no router port between them.
#[test]
fn other_groups_still_cross_between_snooping_switches() -> Result<()> {
    let network = Network::build(topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3']
         lan = [
             { name = 'west', members = ['r1', 'h1'] },
             { name = 'east', members = ['r1', 'h2', 'h3'] },
         ]",
    ))?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    make_bridge(router)?;
    for lan in network.links() {
        lan.set_switch("mcast_snooping 1")?;
        // Linux would make it a router port even for 0.0.0.0, against RFC 4541, 2.1.1.
        lan.set_switch_port("r1", "mcast_router 0")?;
    }
    force_older_versions(h2)?;
    let plain = h3.receiver(CHANNEL)?;
    // By then it has stopped reporting unasked.
    sleep(Duration::from_millis(1200));
    router.start(&filtering(Config::default()))?;
    wait_for_joins(router, BOTH[0], &["east IGMPv3 plain"])?;
    // A switch starts to prune once the time for answers is over.
    sleep(Duration::from_millis(2200));

    let other = SocketAddr::from(([239, 9, 9, 9], 5000));
    let listener = h2.receiver(other)?;
    sleep(Duration::from_millis(200));
    assert_receives(&listener, send_burst_to(source, other)?);
    assert_receives(&plain, send_burst(source)?);

    ip(h3, "link add br0 type bridge mcast_query_use_ifaddr 1 mcast_igmp_version 3")?;
    ip(h3, "address add 10.0.2.250/24 dev br0\nlink set eth0 master br0")?;
    ip(h3, "link set br0 up type bridge mcast_querier 1")?;
    eventually("it to yield to a querier", || {
        let east = &listed(router, "interfaces")?[1];
        Ok(east["querier"] == "10.0.2.250" && east["is_querier"] == false)
    })
}

#[test]
fn an_old_versions_join_opens_the_ports_that_it_silences() -> Result<()> {
    let network = start_bridges(single(), Config::default())?;
    let _subscription = network.node("h2").subscribe(force(1))?;
    force_older_versions(network.node("h3"))?;
    let _old = network.node("h3").receiver(CHANNEL)?;
    wait_for_request(network.node("r1"), BOTH[0], "h2", is_everything)
}

#[test]
fn routers_that_met_across_a_bridge_part_when_its_daemon_starts() -> Result<()> {
    let network = Network::build(built_in("chain"))?;
    let [first, bridge, last] = ["r1", "r2", "r3"].map(|name| network.node(name));
    make_bridge(bridge)?;
    for (router, host) in [(first, "1.9"), (last, "1.8")] {
        ip(router, &format!("address flush r2\naddress add 10.0.{host}/16 dev r2"))?;
        router.start(&Config::default())?;
    }
    first.wait_until_settled(2)?;
    bridge.start(&filtering(Config::default()))?;
    eventually("them to part", || Ok(first.neighbours()?.iter().all(|it| it["name"] == "r2")))?;
    network.wait_until_settled()?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    eventually("the filters to hold", || {
        Ok(subscriber.tally(&send_burst(network.node("h1"))?).is_exact())
    })
}

#[test]
fn entities_are_followed() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1m'";
    let network = start_bridges(single(), Config::default().append(follow))?;
    let (router, host, sent) = (network.node("r1"), network.node("h2"), burst(1));
    host.sender(CHANNEL)?.send(&sent[0])?;
    eventually("an entity", || Ok(router.query(&["show", "entities"])?[0]["count"] == 1))?;
    let receiver = host.receiver(CHANNEL)?;
    network.node("h1").sender(CHANNEL)?.send_all(&sent[..10])?;
    assert_receives(&receiver, &sent[..1]);
    Ok(())
}

/// The other forwarder's way round a loop is not known.
#[test]
fn a_loop_opens_the_filters() -> Result<()> {
    let network = start_with(built_in("ring"), &filtering(Config::default()))?;
    let (router, sent) = (network.node("r1"), burst(1));
    let subscriber = Subscriber::new(network.node("h1"), force(1))?;
    let sender = router.interface("h1").sender(CHANNEL)?;
    router.wait_for_log("make a loop")?;
    sender.send_all(&sent)?;
    assert_receives(&subscriber.receiver, Filter::All.select(&sent));
    assert_has(&table(router, &["explain", "force=2"])?, "make a loop");

    network.link("r3-r4").down()?;
    router.wait_for_log("the loop is gone")?;
    sender.send_all(&sent)?;
    subscriber.assert_exact(&sent);
    Ok(())
}

#[test]
fn a_bridges_port_cannot_be_routed() -> Result<()> {
    let network = Network::build(single())?;
    make_bridge(network.node("r1"))?;
    let error = network.node("r1").start(&Config::default()).unwrap_err();
    assert_has(&format!("{error:#}"), "filter-only");

    let network = start(single())?;
    ip(network.node("r1"), "link add br0 type bridge\nlink set h2 master br0")?;
    network.node("r1").wait_for_log("h2 is not in use: it is a port of a bridge")
}
