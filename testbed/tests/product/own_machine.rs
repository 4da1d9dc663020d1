//! A simulator on the router's own machine.

use std::net::IpAddr;

use anyhow::Result;
use socket2::SockRef;
use testbed::dis::{Packet, Region, Scenario};
use testbed::{CHANNEL, Config, Ip, Network, Topology};

use crate::support::joins::*;
use crate::support::simulator::*;
use crate::support::*;

const BROADCAST: &str = "255.255.255.255:3000";
const GROUP: &str = "239.1.2.3:3000";

on_each_path!(
    broadcasts_cross_between_machines_of_one_address,
    multicasts_cross_between_machines_of_one_address,
    local_addresses_cross_between_machines_of_one_address,
);

/// `r1` with `h1` on `west`, and `r2` with `h2` on `east`.
fn two_sites() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2']
         link = [{ ends = ['r1', 'r2'] }]
         lan = [{ name = 'west', members = ['r1', 'h1'] }, { name = 'east', members = ['r2', 'h2'] }]",
    )
}

fn lan_of(router: &str) -> &'static str {
    if router == "r1" { "west" } else { "east" }
}

fn wait_for_requests(
    network: &Network,
    condition: impl Fn(&[serde_json::Value]) -> bool,
) -> Result<()> {
    [("r1", "r2"), ("r2", "r1")].into_iter().try_for_each(|(near, far)| {
        wait_for_request(network.node(near), CHANNEL.into(), far, &condition)
    })
}

/// Both routers are 192.168.1.10, and both hosts 192.168.1.20. Each of the four has a simulator.
fn all_four_hear_each_other(path: Path, channel: &str, forms: [&str; 2]) -> Result<()> {
    let network = path.start_each(two_sites(), |router| {
        let (lan, form) = (lan_of(router), forms[usize::from(router == "r2")]);
        let config = Config::default().channels(channel_table("exercise", channel, "dis"));
        let config = config.append(interest_table("exercise", lan, "all"));
        match form == channel {
            true => config,
            false => config.interface(lan, format!("addresses = {{ exercise = '{form}' }}")),
        }
    })?;
    let mut simulators = Vec::new();
    for ((router, host), form) in network.routers().zip(network.hosts()).zip(forms) {
        let lan = lan_of(router.name());
        readdress(router, lan, "192.168.1.10/24")?;
        readdress(host, "eth0", "192.168.1.20/24")?;
        eventually("the new address", || {
            Ok(router.status()?["interfaces"][1]["address"] == "192.168.1.10")
        })?;
        let [own, other] =
            [Simulator::start(router, lan, form)?, Simulator::start(host, "eth0", form)?];
        own.socket.set_multicast_loop_v4(router.name() == "r1")?;
        other.socket.set_multicast_ttl_v4(8)?;
        other.socket.set_ttl(8)?;
        simulators.extend([own, other]);
    }
    wait_for_requests(&network, is_everything)?;
    assert_each_hears_the_others(&Vec::from_iter(&simulators))?;
    let counters = network.node("r1").counters()?;
    assert_eq!(2 * counters.on("west", "own"), counters.on("r2", "sent"));
    Ok(())
}

fn broadcasts_cross_between_machines_of_one_address(path: Path) -> Result<()> {
    all_four_hear_each_other(path, BROADCAST, [BROADCAST; 2])
}

fn multicasts_cross_between_machines_of_one_address(path: Path) -> Result<()> {
    all_four_hear_each_other(path, GROUP, [GROUP; 2])
}

fn local_addresses_cross_between_machines_of_one_address(path: Path) -> Result<()> {
    all_four_hear_each_other(path, BROADCAST, [GROUP, "255.255.255.255:3001"])
}

#[test]
fn its_entities_are_followed() -> Result<()> {
    for channel in [BROADCAST, GROUP] {
        let network = start_each(two_sites(), |router| {
            let follow = format!(
                "[[follow]]\nchannel = 'exercise'\ninterface = '{}'\nradius = '20km'",
                lan_of(router)
            );
            Config::default().channels(channel_table("exercise", channel, "dis")).append(follow)
        })?;
        let [r1, r2] = ["r1", "r2"].map(|name| network.node(name));
        let [west, east] =
            [Simulator::start(r1, "west", channel)?, Simulator::start(r2, "east", channel)?];
        let around = |site, latitude| {
            let region = Region { latitude, longitude: -123.0, radius: 3000.0 };
            Vec::from_iter(
                Scenario { site, region, entities: 3, ..Scenario::default() }.packets().take(30),
            )
        };
        let (own, near) = (around(2, 36.0), around(1, 36.0));
        east.send(&own)?;
        eventually("a box for each entity", || {
            let followed = &r2.query(&["show", "entities"])?[0];
            let request = &r1.filters("r2")?["request"]["boxes"];
            let has_box =
                |n: usize| request.as_array().unwrap().contains(&followed["entities"][n]["box"]);
            Ok((0..3).all(has_box))
        })?;
        west.send(around(3, 46.0).iter().chain(&near))?;
        east.assert_hears(near.iter().chain(own.iter().filter(|_| east.hears_itself())));
        assert_eq!(r2.query(&["show", "entities"])?[0]["count"], 3);
    }
    Ok(())
}

#[test]
fn its_join_and_its_subscription_count() -> Result<()> {
    let network = start_with(two_sites().with_ip(Ip::Dual), &dual_config())?;
    let [r1, r2, far] = ["r1", "r2", "h1"].map(|name| network.node(name));
    for (channel, protocol) in BOTH.into_iter().zip(["IGMPv3", "MLDv2"]) {
        let simulator = Simulator::start(r2, "east", &channel.to_string())?;
        wait_for_joins(r2, channel, &[&format!("east {protocol} plain")])?;
        wait_for_request(r1, channel, "r2", is_everything)?;
        let sent = traffic(1);
        far.sender(channel)?.send_all(&sent)?;
        let source = [far.address().into(), IpAddr::from(far.interface("eth0").address_v6())];
        assert_eq!(simulator.assert_hears(&sent), [source[usize::from(channel.is_ipv6())]].into());

        let mut subscription = r2.subscribe_to(channel, force(1))?;
        wait_for_joins(r2, channel, &[&format!("east {protocol} subscribed")])?;
        wait_for_request(r1, channel, "r2", |boxes| !is_everything(boxes))?;
        simulator.assert_hears(force(1).select(&send_burst_to(far, channel)?));

        let (_held, receiver) = (far.subscribe_to(channel, force(2))?, far.receiver(channel)?);
        assert_receives(&receiver, force(2).select(&simulator.play(2)?));
        subscription.stop()?;
        drop(simulator);
        wait_for_request(r1, channel, "r2", <[_]>::is_empty)?;
    }
    Ok(())
}

#[test]
fn a_socket_gets_one_copy_however_many_interfaces_carry_it() -> Result<()> {
    for channel in [BROADCAST, GROUP] {
        let config = Config::default().channels(channel_table("exercise", channel, "dis"));
        let wants = |interface| interest_table("exercise", interface, "all");
        let network = start_with(single(), &config.append(wants("h2")).append(wants("h3")))?;
        let (router, to) = (network.node("r1"), channel.parse::<std::net::SocketAddr>()?);
        let (listener, bystander) = (router.receiver(to)?, network.node("h3").receiver(to)?);
        let sent = traffic(1);
        network.node("h1").sender(to)?.send_all(&sent)?;
        assert_receives(&listener, &sent);
        assert_receives(&bystander, &sent);
    }
    Ok(())
}

/// The kernel would drop these packets as they arrive, for want of a route to their source.
#[test]
fn a_socket_that_is_bound_to_its_interface_hears_despite_rp_filter() -> Result<()> {
    let network = Network::build(two_sites())?;
    let [r1, r2, far] = ["r1", "r2", "h1"].map(|name| network.node(name));
    filter_reverse_paths(r2)?;
    let [bound, unbound] =
        [Simulator::start(r2, "east", BROADCAST)?, Simulator::start(r2, "east", BROADCAST)?];
    SockRef::from(&bound.socket).bind_device(Some(b"east"))?;
    let config = Config::default().channels(channel_table("exercise", BROADCAST, "dis"));
    r1.start(&config)?;
    r2.start(&config.append(interest_table("exercise", "east", "all")))?;
    network.wait_until_settled()?;
    wait_for_request(r1, CHANNEL.into(), "r2", is_everything)?;

    let (sender, sent) = (far.sender(BROADCAST.parse::<std::net::SocketAddr>()?)?, traffic(1));
    sender.send_all(&sent)?;
    bound.assert_hears(&sent);
    unbound.assert_hears(&sent);
    drop(unbound);
    sender.send_all(&sent)?;
    bound.assert_hears(&sent);
    Ok(())
}

#[test]
fn what_the_daemon_fragments_and_other_traffic_are_not_taken_for_its_own() -> Result<()> {
    let wants = |interface| interest_table("exercise", interface, "all");
    let network = start_with(single(), &Config::default().append(wants("h2")).append(wants("h3")))?;
    let router = network.node("r1");
    ip(router, "link set h2 mtu 1000")?;
    eventually("the new MTU", || Ok(router.status()?["interfaces"][1]["mtu"] == 1000))?;
    let receivers = [network.node("h2").receiver(CHANNEL)?, network.node("h3").receiver(CHANNEL)?];
    let full = [Packet::bundle(burst(1)[..9].to_vec())];
    network.node("h1").sender(CHANNEL)?.send_all(&full)?;
    receivers.iter().for_each(|receiver| _ = assert_receives(receiver, &full));

    let other = Simulator::start(router, "h1", "239.1.2.3:3001")?;
    other.socket.set_multicast_loop_v4(true)?;
    other.assert_hears(other.play(2)?);
    let counters = router.counters()?;
    assert_eq!(["own", "received", "fragmented"].map(|name| counters.total(name)), [0, 1, 1]);
    Ok(())
}

#[test]
fn it_is_heard_and_served_on_a_tun() -> Result<()> {
    let network = Network::build(single())?;
    let [router, peer, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let _vpn = (open_vpn(router, peer, 1)?, open_vpn(peer, router, 2)?);
    let config = Config::default().replace_interface("h1", "vpn0");
    router.start(&config.append(interest_table("exercise", "vpn0", "all")))?;
    let (simulator, subscriber) =
        (Simulator::start(router, "vpn0", GROUP)?, Subscriber::new(host, force(1))?);
    simulator.socket.set_multicast_loop_v4(true)?;
    let own = simulator.play(1)?;
    subscriber.assert_exact(&own);
    simulator.assert_hears(own.iter().chain(&send_burst(host)?));
    Ok(())
}

#[test]
fn it_hears_its_own_address_from_an_interface_that_has_none() -> Result<()> {
    let network = Network::build(single())?;
    let [router, far] = ["r1", "h1"].map(|name| network.node(name));
    ip(router, "-4 address flush dev h1")?;
    readdress(router, "h2", "192.168.1.10/24")?;
    readdress(far, "eth0", "192.168.1.10/24")?;
    // The far machine is no router, and would drop its own address.
    let tap = far.interface("eth0").tap()?;
    let wants = |interface| interest_table("exercise", interface, "all");
    let config = Config::default().channels(channel_table("exercise", BROADCAST, "dis"));
    router.start(&config.append(wants("h1")).append(wants("h2")))?;
    network.wait_until_settled()?;
    let [own, other] =
        [Simulator::start(router, "h2", BROADCAST)?, Simulator::start(far, "eth0", BROADCAST)?];
    other.socket.set_ttl(8)?;

    let sent = [other.play(1)?, own.play(2)?].concat();
    assert_eq!(own.assert_hears(&sent), ["192.168.1.0".parse()?, "192.168.1.10".parse()?].into());
    let arrived = tap.take().into_iter().filter(|it| !it.outgoing && it.is_udp_to([255; 4]));
    assert_eq!(arrived.count(), router.counters()?.on("h2", "own"));
    Ok(())
}
