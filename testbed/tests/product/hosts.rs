//! afspd on an end host.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use testbed::dis::{Filter, Packet};
use testbed::{CHANNEL, Config, Ip, Network, Node, Signal, Tap, Topology};

use crate::support::joins::*;
use crate::support::keys::*;
use crate::support::marks::*;
use crate::support::*;
use crate::top::{assert_lists, top};

/// `h1`, `h2` and `h3` on a LAN, and `far` beyond its router.
fn office() -> Topology {
    topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3', 'far']
         link = [{ ends = ['r1', 'far'] }]
         lan = [{ name = 'office', members = ['r1', 'h1', 'h2', 'h3'] }]",
    )
}

fn on_host(config: Config) -> Config {
    config.setting("mode = 'host'")
}

/// Waits until just these of a host's two ports let all of a channel through.
fn wait_for_open(host: Node, channel: SocketAddr, ports: &[&str]) -> Result<()> {
    eventually(&format!("{ports:?} to be open on {}", host.name()), || {
        let status = host.status()?;
        let mut channels = status["channels"].as_array().unwrap().iter();
        let channel = channels.find(|it| it["address"] == channel.to_string()).unwrap();
        Ok(channel["settled"] == true && channel["unfiltered"] == serde_json::json!(ports))
    })
}

/// Checks what has reached a LAN.
#[track_caller]
fn assert_on_wire(tap: &Tap, channel: SocketAddr, expected: Vec<&Packet>) {
    let frames = tap.take();
    let seen = frames.iter().filter(|frame| frame.is_udp_to(channel.ip()));
    let seen = seen.filter_map(|frame| Some(frame.payload_and_class()?.0));
    let tally = testbed::Tally::of(&expected, seen);
    assert_eq!((tally.missed, tally.unwanted), (0, 0));
}

#[test]
fn what_nobody_wants_never_leaves_the_sender() -> Result<()> {
    let network = start_with(office().with_ip(Ip::Dual), &dual_config())?;
    let [host, neighbour, bystander, far] = ["h1", "h2", "h3", "far"].map(|it| network.node(it));
    host.start(&on_host(dual_config()))?;
    for channel in BOTH {
        let (sender, sent) = (host.sender(channel)?, burst(1));
        // The sender must not be told of a drop, even if it asks for errors.
        if channel.is_ipv4() {
            sender.socket().set_multicast_loop_v4(true)?;
            setsockopt(sender.socket(), sockopt::Ipv4RecvErr, &true)?;
        } else {
            sender.socket().set_multicast_loop_v6(true)?;
            setsockopt(sender.socket(), sockopt::Ipv6RecvErr, &true)?;
        }
        let (own, tap) = (host.receiver(channel)?, bystander.interface("eth0").tap()?);
        wait_for_joins(network.node("r1"), channel, &[plain_join(channel)])?;
        wait_for_open(host, channel, &["local"])?;
        sender.send_all(&sent)?;
        assert_receives(&own, &sent);
        assert_on_wire(&tap, channel, Vec::new());

        let _held =
            [far.subscribe_to(channel, force(1))?, neighbour.subscribe_to(channel, force(2))?];
        let (there, next_door) = (far.receiver(channel)?, neighbour.receiver(channel)?);
        sender.send_all(&sent)?;
        assert_receives(&there, force(1).select(&sent));
        assert_receives(&next_door, force(1).or(force(2)).select(&sent));
        assert_on_wire(&tap, channel, force(1).or(force(2)).select(&sent));

        let plain = bystander.receiver(channel)?;
        wait_for_open(host, channel, &["eth0", "local"])?;
        sender.send_all(&sent)?;
        assert_receives(&plain, &sent);
    }
    Ok(())
}

fn plain_join(channel: SocketAddr) -> &'static str {
    if channel.is_ipv4() { "office IGMPv3 plain" } else { "office MLDv2 plain" }
}

#[test]
fn what_only_a_neighbour_wants_wakes_no_application() -> Result<()> {
    // Over IPv6 alone too, since an application must reach its own host's daemon either way.
    for (ip, channel) in [Ip::V4, Ip::V6].into_iter().zip(BOTH) {
        let network = start_with(office().with_ip(ip), &dual_config())?;
        let [near, host, neighbour, far] = ["h1", "h2", "h3", "far"].map(|it| network.node(it));
        host.launch(&on_host(dual_config()))?;
        neighbour.start(&on_host(dual_config()))?;
        host.wait_until_ready()?;
        host.wait_until_settled(3)?;
        let _held =
            [host.subscribe_to(channel, force(1))?, neighbour.subscribe_to(channel, force(2))?];
        let receivers = [host.receiver(channel)?, neighbour.receiver(channel)?];
        [host, neighbour].into_iter().try_for_each(|it| wait_for_open(it, channel, &[]))?;
        for source in [far, near] {
            let sent = send_burst_to(source, channel)?;
            assert_receives(&receivers[0], force(1).select(&sent));
            assert_receives(&receivers[1], force(2).select(&sent));
        }
        let mut sent = Vec::new();
        let report = top(host, || {
            sent = send_burst_to(host, channel)?;
            assert_receives(&receivers[1], force(2).select(&sent));
            Ok(())
        })?;
        if channel.is_ipv4() {
            assert_lists(&report["eth0"]["sent"], force(2).select(&sent));
        }
        let [two, three] = [2, 3].map(|number| force(number).select(&sent).len());
        let counters = host.counters()?;
        assert_eq!(counters.on("local", "drop_filtered"), 2 * two + three);
        assert_eq!(counters.on("eth0", "drop_filtered"), three + force(1).select(&sent).len());

        // It cannot be read, so it passes.
        let large = Packet::bundle(force(2).select(&sent).into_iter().cloned());
        near.sender(channel)?.send(&large)?;
        assert_receives(&receivers[0], [large]);

        host.stop()?;
        let sent = send_burst_to(near, channel)?;
        assert_receives(&receivers[0], &sent);
    }
    Ok(())
}

#[test]
fn a_hosts_config_subscribes_for_an_unmodified_simulator() -> Result<()> {
    let network = Network::build(office())?;
    let keys = key_file(&network, "all", &[&key(1, "site", "router")])?;
    network.start_routers(&keyed(&keys).every_interface("trust-joins = true"))?;
    let (router, host) = (network.node("r1"), network.node("h2"));
    let receiver = host.receiver(CHANNEL)?;
    host.start(&on_host(keyed(&keys)).append(interest_table("exercise", "local", force(1))))?;
    wait_for_joins(router, BOTH[0], &["office IGMPv3 subscribed"])?;
    wait_for_open(host, BOTH[0], &[])?;
    assert_has(&table(router, &["show", "neighbours"])?, "host h2");

    let sent = send_burst(network.node("far"))?;
    let wanted = assert_receives(&receiver, force(1).select(&sent));
    assert_eq!(router.counters()?.on("office", "sent"), wanted);
    assert_receives(&receiver, force(1).select(&send_burst(network.node("h1"))?));
    assert_has(&table(host, &["explain", "--from", "eth0", "force=2"])?, "no filter matches");
    table(host, &["doctor"])?;

    mark(&network, "r1", true)?;
    wait_for_marking(host, true)?;
    let audit = Audit::on_host(host, BOTH[0], force(1))?;
    let sent = send_burst(network.node("h1"))?;
    assert_receives(&receiver, &sent);
    let wanted = force(1).select(&sent).len();
    assert_eq!(classes(&audit.finish()?.0), [wanted, sent.len() - wanted, 0, 0]);
    Ok(())
}

#[test]
fn a_neighbour_whose_key_the_host_lacks_still_hears_it() -> Result<()> {
    let (site, guest, network) =
        (key(1, "site", "router"), key(2, "guest", "host"), Network::build(office())?);
    start_keyed(&network, &[&site, &guest])?;
    let host = network.node("h1");
    host.start(&on_host(keyed(&key_file(&network, "host", &[&site])?)))?;
    wait_for_open(host, BOTH[0], &["local"])?;

    let (neighbour, keys) = (network.node("h2"), key_file(&network, "guest", &[&guest])?);
    let _held = hold(neighbour, "subscribe", force(1), &["--key-file", &keys])?;
    let receiver = neighbour.receiver(CHANNEL)?;
    wait_for_joins(network.node("r1"), BOTH[0], &["office IGMPv3 subscribed"])?;
    wait_for_open(host, BOTH[0], &["eth0", "local"])?;
    assert_receives(&receiver, send_burst(host)?);
    Ok(())
}

#[test]
fn a_router_that_follows_still_sees_the_hosts_entities() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'office'\nradius = '1m'";
    let network = start_with(office(), &Config::default().append(follow))?;
    let (router, host, sent) = (network.node("r1"), network.node("h1"), burst(1));
    host.start(&on_host(Config::default()).append(interest_table("exercise", "eth0", force(9))))?;
    host.wait_until_settled(2)?;
    host.sender(CHANNEL)?.send(&sent[0])?;
    eventually("an entity", || Ok(router.query(&["show", "entities"])?[0]["count"] == 1))?;
    let receiver = host.receiver(CHANNEL)?;
    network.node("far").sender(CHANNEL)?.send_all(&sent[..10])?;
    assert_receives(&receiver, &sent[..1]);
    Ok(())
}

#[test]
fn everything_leaves_while_the_listeners_are_unknown() -> Result<()> {
    let broadcast = SocketAddr::from((Ipv4Addr::BROADCAST, 3001));
    let config = Config::default().append(channel_table("all", broadcast, "dis"));
    let network = start_with(office(), &config)?;
    let [router, host, other] = ["r1", "h1", "h3"].map(|name| network.node(name));
    host.start(&on_host(config.clone()))?;
    wait_for_open(host, BOTH[0], &["local"])?;

    // No join gives away who listens to a broadcast.
    let listener = other.receiver(broadcast)?;
    assert_receives(&listener, send_burst_to(host, broadcast)?);

    // Nor is there anyone to hear joins once the router has gone.
    router.stop()?;
    wait_for_open(host, BOTH[0], &["eth0", "local"])?;
    let receiver = other.receiver(CHANNEL)?;
    assert_receives(&receiver, send_burst(host)?);

    // The config can speak for them, for as long as the daemon runs.
    host.stop()?;
    host.start(&on_host(config).append(interest_table("all", "eth0", force(2))))?;
    wait_for_open(host, broadcast, &["local"])?;
    assert_receives(&listener, force(2).select(&send_burst_to(host, broadcast)?));
    host.signal(Signal::SIGSTOP)?;
    std::thread::sleep(afsp_proto::limits::LEASE.mul_f64(1.1));
    let sent = send_burst_to(host, broadcast);
    host.signal(Signal::SIGCONT)?;
    assert_receives(&listener, Filter::All.select(&sent?));
    Ok(())
}
