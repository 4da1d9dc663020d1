//! A channel with a local address on each interface, and sites that share a subnet.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use etherparse::{Ipv4Header, UdpHeader};
use serde_json::json;
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Ip, Network, Node, Tap, Topology};

use crate::support::frames::{Datagram, ETHERNET};
use crate::support::joins::*;
use crate::support::simulator::*;
use crate::support::*;

const BROADCAST: &str = "255.255.255.255:3000";
const GROUP: &str = "239.1.2.3:3000";
const OTHER_PORT: &str = "255.255.255.255:3001";
const OTHER_GROUP: &str = "239.7.7.7:4000";

on_each_path!(each_site_hears_the_others_in_its_own_form, sites_with_one_subnet_hear_each_other);

fn entry(address: &str) -> String {
    format!("addresses = {{ exercise = '{address}' }}")
}

fn wants_all(config: Config, interfaces: &[&str]) -> Config {
    interfaces.iter().fold(config, |it, name| it.append(interest_table("exercise", name, "all")))
}

fn wait_for_all(network: &Network, requests: &[(&str, &str)]) -> Result<()> {
    requests.iter().try_for_each(|(router, interface)| {
        wait_for_request(network.node(router), CHANNEL.into(), interface, is_everything)
    })
}

/// Checks the checksums of the whole IPv4 datagrams that a host has received, and counts them.
fn count_sound_datagrams(tap: &Tap) -> Result<usize> {
    let mut count = 0;
    for frame in tap.take().iter().filter(|it| !it.outgoing && !it.is_signalling()) {
        if frame.payload_and_class().is_some() {
            let (ip, rest) = Ipv4Header::from_slice(&frame.bytes[ETHERNET..])?;
            let (udp, payload) = UdpHeader::from_slice(rest)?;
            let [first, a, b, c] = ip.destination;
            let mac = if first == 239 { [1, 0, 0x5e, a & 0x7f, b, c] } else { [0xff; 6] };
            assert_eq!(frame.bytes[..6], mac);
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            assert_eq!(udp.checksum, udp.calc_checksum_ipv4(&ip, payload)?);
            count += 1;
        }
    }
    Ok(count)
}

/// A veth vouches for checksums, so the router is made to finish them.
fn tap_with_checksums(router: Node, host: Node) -> Result<Tap> {
    router.run("ethtool", &["-K", host.name(), "tx", "off"])?;
    host.interface("eth0").tap()
}

/// `h1` on `r1`, and `h2` to `h4` on `r2`.
fn four_sites() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3', 'h4']
         link = [
             { ends = ['r1', 'r2'] },
             { ends = ['r1', 'h1'] },
             { ends = ['r2', 'h2'] },
             { ends = ['r2', 'h3'] },
             { ends = ['r2', 'h4'] },
         ]",
    )
}

fn each_site_hears_the_others_in_its_own_form(path: Path) -> Result<()> {
    let network = path.start_each(four_sites(), |router| match router {
        "r1" => wants_all(Config::default().interface("h1", entry(BROADCAST)), &["h1"]),
        _ => wants_all(
            Config::default().interface("h2", entry(GROUP)).interface("h3", entry(OTHER_PORT)),
            &["h3"],
        ),
    })?;
    let [r2, h1, h2, h3, h4] = ["r2", "h1", "h2", "h3", "h4"].map(|name| network.node(name));
    let start = |host, to| Simulator::start(host, "eth0", to);
    let sites = [start(h1, BROADCAST)?, start(h2, GROUP)?, start(h3, OTHER_PORT)?];
    let bystander = Subscriber::new(h4, force(1))?;
    let stray = start(h3, BROADCAST)?;
    wait_for_joins(r2, GROUP.parse()?, &["h2 IGMPv3 plain", "h4 IGMPv3 subscribed"])?;
    wait_for_all(&network, &[("r1", "r2"), ("r2", "r1")])?;
    let taps = [tap_with_checksums(r2, h2)?, tap_with_checksums(r2, h3)?];

    assert_each_hears_the_others(&sites.each_ref())?;
    bystander.assert_exact(&[1, 2, 3].map(traffic).concat());
    stray.assert_hears([""; 0]);
    for tap in &taps {
        assert_eq!(count_sound_datagrams(tap)?, 2 * burst(1).len());
    }

    // An interface with no entry keeps its TTL rule, and its address.
    let (sent, late) = (send_burst(h4)?, start(h4, GROUP)?);
    late.send(burst(9))?;
    sites.iter().for_each(|site| _ = site.assert_hears(&sent));
    assert_eq!(r2.counters()?.total("drop_ttl"), burst(9).len());
    Ok(())
}

fn sites_with_one_subnet_hear_each_other(path: Path) -> Result<()> {
    let network = path.start_each(pair(), |router| match router {
        "r1" => wants_all(Config::default().interface("h1", entry(BROADCAST)), &["h1"]),
        _ => wants_all(Config::default(), &["h2"]),
    })?;
    let [r1, r2, h1, h2, h3] = ["r1", "r2", "h1", "h2", "h3"].map(|name| network.node(name));
    for (router, host) in [(r1, h1), (r2, h2)] {
        readdress(router, host.name(), "192.168.1.1/24")?;
        readdress(host, "eth0", "192.168.1.10/24")?;
        filter_reverse_paths(host)?;
        eventually("the new address", || {
            Ok(router.status()?["interfaces"][1]["address"] == "192.168.1.1")
        })?;
    }
    let [west, east] =
        [Simulator::start(h1, "eth0", BROADCAST)?, Simulator::start(h2, "eth0", GROUP)?];
    east.socket.set_multicast_ttl_v4(8)?;
    let (_held, bystander) = (h3.subscribe(force(1))?, Simulator::start(h3, "eth0", GROUP)?);
    wait_for_all(&network, &[("r1", "r2"), ("r2", "r1")])?;
    let tap = tap_with_checksums(r2, h2)?;

    let (from_west, from_east) = (west.play(1)?, east.play(2)?);
    let both = [from_west.clone(), from_east].concat();
    let [router, sender]: [IpAddr; 2] = ["192.168.1.1".parse()?, "192.168.1.10".parse()?];
    assert_eq!(west.assert_hears(&both), [router, sender].into());
    assert_eq!(east.assert_hears(&from_west), [router].into());
    assert_eq!(bystander.assert_hears(force(1).select(&both)), [sender].into());
    assert_eq!(count_sound_datagrams(&tap)?, burst(1).len());
    let counters = r2.counters()?;
    assert_eq!(counters.total("source_replaced"), counters.on("h2", "sent"));
    assert_has(&table(r2, &["doctor"])?, "left with another source address");

    // Other sources stay on the fast path.
    let before = r2.counters()?.on("h3", path.counter());
    ip(h2, "route add default dev eth0")?;
    let sent = send_burst(h3)?;
    assert_eq!(east.assert_hears(&sent), [h3.address().into()].into());
    assert!(r2.counters()?.on("h3", path.counter()) > before);
    Ok(())
}

#[test]
fn fragments_of_senders_that_come_to_share_a_source_stay_apart() -> Result<()> {
    let network = start_with(single(), &wants_all(Config::default(), &["h2"]))?;
    let [source, host] = ["h1", "h2"].map(|name| network.node(name));
    let (receiver, packets) = (host.receiver(CHANNEL)?, &burst(1)[..2]);
    let fragments = |packet: &Packet, last| {
        let mut datagram = Datagram::new(source, packet)?;
        datagram.ip.source = host.address().octets();
        datagram.ip.source[3] = last;
        datagram.fragments(7)
    };
    let pairs = fragments(&packets[0], 2)?.into_iter().zip(fragments(&packets[1], 3)?);
    source.interface("eth0").inject(&Vec::from_iter(pairs.flat_map(<[_; 2]>::from)))?;
    assert_receives(&receiver, packets);
    Ok(())
}

#[test]
fn the_daemon_fragments_for_a_local_address_in_either_version_of_ip() -> Result<()> {
    let config = dual_config()
        .interface(
            "h2",
            format!("addresses = {{ exercise = '{OTHER_GROUP}', six = '[ff15::77]:4000' }}"),
        )
        .interface("h1", "addresses = { six = '[ff15::3]:3001' }");
    let network = start_with(single().with_ip(Ip::Dual), &config)?;
    let [router, far, near] = ["r1", "h1", "h2"].map(|name| network.node(name));
    ip(router, "link set h2 mtu 1280")?;
    ip(near, "link set eth0 mtu 1280")?;
    eventually("the new MTU", || Ok(router.status()?["interfaces"][1]["mtu"] == 1280))?;
    let full = Packet::bundle(burst(5)[..9].to_vec());
    let pairs = [(GROUP, OTHER_GROUP, "IGMPv3"), ("[ff15::3]:3001", "[ff15::77]:4000", "MLDv2")];
    for (there, here, protocol) in pairs {
        let [far_site, near_site] =
            [Simulator::start(far, "eth0", there)?, Simulator::start(near, "eth0", here)?];
        if protocol == "IGMPv3" {
            far_site.socket.set_multicast_ttl_v4(8)?;
        }
        wait_for_joins(router, there.parse()?, &[&format!("h1 {protocol} plain")])?;
        wait_for_joins(router, here.parse()?, &[&format!("h2 {protocol} plain")])?;
        assert_each_hears_the_others(&[&far_site, &near_site])?;
        far_site.send([&full])?;
        near_site.assert_hears([&full]);
    }
    assert!(router.counters()?.on("h2", "fragmented") > 0);
    Ok(())
}

#[test]
fn a_host_at_the_channels_own_address_is_served_too() -> Result<()> {
    let config = Config::default().setting("metrics = true").interface("h2", entry(OTHER_PORT));
    let network = start_with(single(), &config)?;
    let [router, far, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let row = |also_own| json!([{ "interface": "h2", "channel": "exercise", "address": OTHER_PORT, "also_own": also_own, "router_differs": false }]);
    let (_held, local) = (host.subscribe(force(1))?, Simulator::start(host, "eth0", OTHER_PORT)?);
    let wanted = local.assert_hears(force(1).select(&send_burst(far)?)).len();
    assert_eq!((wanted, &router.status()?["local_addresses"]), (1, &row(false)));
    assert_has(&table(router, &["status"])?, &format!("h2 exercise {OTHER_PORT} no"));
    let explained = router.query(&["explain", "force=1", "--from", "h1"])?;
    assert_eq!(
        explained["interfaces"][1]["to"],
        json!([format!("{}:3001", host.interface("eth0").broadcast())])
    );
    let explained = router.query(&[
        "explain",
        "force=1",
        "--channel",
        OTHER_PORT,
        "--from",
        "h2",
        "--ttl",
        "1",
    ])?;
    assert_eq!(explained["channel"], "exercise");

    let (own, other_end) = (host.receiver(CHANNEL)?, Subscriber::new(far, force(2))?);
    eventually("the join", || Ok(router.status()?["local_addresses"] == row(true)))?;
    let sent = send_burst(network.node("h3"))?;
    assert_receives(&own, force(1).select(&sent));
    local.assert_hears(force(1).select(&sent));
    other_end.assert_exact(&sent);
    other_end.assert_exact(&send_burst(host)?);
    assert_has(&table(router, &["doctor"])?, "and to the channel's own address");
    let scrape = http::http(router, "GET /metrics", http::ADDRESS)?;
    assert_has(
        &scrape,
        &format!(
            r#"afspd_local_address_copies{{address="{OTHER_PORT}",channel="exercise",interface="h2"}} 2"#
        ),
    );
    Ok(())
}

#[test]
fn a_router_across_the_lan_gets_each_packet_once_with_or_without_the_entry() -> Result<()> {
    for has_entry in [true, false] {
        let chain = "routers = ['r1', 'r2']
             hosts = ['h1', 'h2', 'h3']
             link = [{ ends = ['r1', 'h1'] }, { ends = ['r2', 'h2'] }]
             lan = [{ name = 'site', members = ['r1', 'r2', 'h3'] }]";
        let network = start_each(topology(chain), |router| match router == "r1" || has_entry {
            true => Config::default().interface("site", entry(OTHER_PORT)),
            false => Config::default(),
        })?;
        let [r1, h1, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
        let (far, site) =
            (Subscriber::new(h2, force(1))?, Simulator::start(h3, "eth0", OTHER_PORT)?);
        let sent = send_burst(h1)?;
        let wanted = far.assert_exact(&sent);
        site.assert_hears(force(1).select(&sent));
        assert_eq!(r1.counters()?.on("site", "sent"), if has_entry { wanted } else { 2 * wanted });
        assert_eq!(r1.status()?["local_addresses"][0]["router_differs"], !has_entry);
        assert_eq!(table(r1, &["doctor"]).is_ok(), has_entry);

        // The other router must not take this for a packet that `r1` has sent itself.
        let mut datagram = Datagram::new(h1, force(1).select(&sent)[0])?;
        datagram.ip.source = h3.address().octets();
        h1.interface("eth0").inject(&[datagram.whole()?])?;
        let lowest = IpAddr::from(h3.address() & std::net::Ipv4Addr::new(255, 255, 255, 0));
        assert_eq!(site.assert_hears(&force(1).select(&sent)[..1]), [lowest].into());
    }
    Ok(())
}

#[test]
fn an_uplink_joins_its_local_address() -> Result<()> {
    let config =
        Config::default().interface("h1", "uplink = true").interface("h1", entry(OTHER_GROUP));
    let network = start_with(single(), &config)?;
    let (router, subscriber) = (network.node("r1"), Subscriber::new(network.node("h2"), force(1))?);
    eventually("the join", || {
        Ok(listed(router, "interfaces")?[0]["drawn"] == json!(["239.7.7.7"]))
    })?;
    assert_has(
        &router.run("ip", &["maddress", "show", "dev", "h1"])?,
        "01:00:5e:07:07:07 users 2 static",
    );
    let to: SocketAddr = OTHER_GROUP.parse()?;
    subscriber.assert_exact(&send_burst_to(network.node("h1"), to)?);
    assert_eq!(router.counters()?.total("local"), 0);
    Ok(())
}

/// The `[[interest]]` has the channel's own address served beside the cell's group.
#[test]
fn one_socket_hears_both_forms_of_a_gateway_but_only_one_of_a_local_address() -> Result<()> {
    let gateway = "[[gateway]]\nchannel = 'exercise'\ninterface = 'h2'\nfirst-group = '239.1.2.3'\n\
                   catch-all = '239.3.0.0'\ngrid = [{ dimension = 'x', from = 0, size = 1, cells = 1 }]";
    let config = Config::default().channels(channel_table("exercise", BROADCAST, "dis"));
    let config = wants_all(config, &["h2", "h3"]).append(gateway).interface("h3", entry(GROUP));
    let network = start_with(single(), &config)?;
    let start = |host| Simulator::start(network.node(host), "eth0", GROUP);
    let (twice, once) = (start("h2")?, start("h3")?);
    let sent = send_burst_to(network.node("h1"), BROADCAST.parse()?)?;
    twice.assert_hears(sent.iter().chain(&sent));
    once.assert_hears(&sent);
    Ok(())
}
