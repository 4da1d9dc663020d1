//! Datagrams that are over the MTU of the link that they leave by.

use std::collections::BTreeSet;

use anyhow::Result;
use etherparse::Ipv4Header;
use nix::sys::socket::{setsockopt, sockopt};
use testbed::dis::Packet;
use testbed::{CHANNEL, Ip, Network, Node};

use crate::support::frames::{ETHERNET, with_options};
use crate::support::joins::{BOTH, dual_config};
use crate::support::*;

on_each_path!(each_router_on_the_way_fragments_them);

/// Bundles of 1,440 bytes, or with more records of more.
fn bundles(count: usize, records: usize) -> Vec<Packet> {
    let mut states = entity_states(records as u16);
    (0..count).map(|_| Packet::bundle(states.by_ref().take(records))).collect()
}

fn set_mtu(router: Node, name: &str, mtu: u32) -> Result<()> {
    ip(router, &format!("link set {name} mtu {mtu}"))?;
    eventually("the new MTU", || {
        let status = router.status()?;
        let mut all = status["interfaces"].as_array().into_iter().flatten();
        Ok(all.any(|it| it["name"] == name && it["mtu"] == mtu))
    })
}

fn each_router_on_the_way_fragments_them(path: Path) -> Result<()> {
    let network = path.start(pair().with_ip(Ip::Dual), dual_config())?;
    let [r1, r2, source, h2, h3] = ["r1", "r2", "h1", "h2", "h3"].map(|name| network.node(name));
    set_mtu(r1, "r2", 1420)?;
    set_mtu(r2, "h3", 1280)?;
    // The last ones come in fragments already.
    let sent = [bundles(20, 10), bundles(20, 9), bundles(5, 30)].concat();
    for channel in BOTH {
        let _held = (h2.subscribe_to(channel, force(1))?, h3.subscribe_to(channel, force(1))?);
        let (receivers, sender) =
            ([h2.receiver(channel)?, h3.receiver(channel)?], source.sender(channel)?);
        let assert_arrive = |sent| receivers.iter().for_each(|it| _ = assert_receives(it, sent));
        sender.send_all(&sent)?;
        assert_arrive(&sent[..]);

        setsockopt(sender.socket(), sockopt::UdpGsoSegment, &1440)?;
        sender.send(Packet::bundle(sent[17..21].to_vec()))?;
        assert_arrive(&sent[17..21]);

        if channel.is_ipv6() {
            source.interface("eth0").inject(&[with_options(source, &sent[20])?])?;
            assert_arrive(&sent[20..21]);
        }
    }
    for (router, name) in [(r1, "r2"), (r2, "h3")] {
        let counters = router.counters()?;
        assert!(counters.on(name, "fragmented") >= 2 * 30);
        assert_eq!(counters.total("drop_mtu") + counters.total("drop_send_failed"), 0);
    }
    Ok(())
}

#[test]
fn a_burst_arrives_whole_with_an_id_for_each_datagram() -> Result<()> {
    let network = start(single())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    set_mtu(router, "h2", 1280)?;
    let (subscriber, tap) = (Subscriber::new(host, force(1))?, host.interface("eth0").tap()?);
    let sent = bundles(2000, 10);
    // The daemon does nothing until all have come.
    let send_at_once = |packets: &[Packet]| {
        router.signal(testbed::Signal::SIGSTOP)?;
        let sending = source.sender(CHANNEL).and_then(|sender| sender.send_bursts(packets));
        router.signal(testbed::Signal::SIGCONT).and(sending)
    };
    send_at_once(&sent)?;
    assert_eq!(subscriber.assert_exact(&sent), 2000);

    let mut ids = BTreeSet::new();
    for frame in tap.take().iter().filter(|frame| frame.is_udp_to(*CHANNEL.ip())) {
        let (header, _) = Ipv4Header::from_slice(&frame.bytes[ETHERNET..])?;
        assert!(!header.dont_fragment && header.total_len <= 1280);
        ids.insert(header.identification);
    }
    let counters = router.counters()?;
    assert_eq!([ids.len(), counters.on("h2", "fragmented"), counters.on("h2", "sent")], [2000; 3]);

    // Each comes as a fragment that must be cut again, and a short one that must not overtake it.
    let sent = bundles(500, 11);
    send_at_once(&sent)?;
    assert_eq!(subscriber.assert_exact(&sent), 500);
    assert_eq!(router.counters()?.on("h2", "fragmented"), 2500);
    Ok(())
}

#[test]
fn what_is_lost_in_fragmenting_is_counted() -> Result<()> {
    let network = start_with(single().with_ip(Ip::Dual), &dual_config())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let _held = (h2.subscribe("all")?, h3.subscribe_to(BOTH[1], "all")?);
    set_mtu(router, "h2", 1280)?;
    // This refuses every packet over 1,000 bytes.
    router.run(
        "tc",
        &Vec::from_iter("qdisc add dev h2 root tbf rate 1gbit burst 1000 limit 9000".split(' ')),
    )?;
    source.sender(CHANNEL)?.send_all(bundles(7, 10))?;
    eventually("seven failures", || Ok(router.counters()?.on("h2", "drop_send_failed") == 7))?;
    assert_eq!(router.counters()?.on("h2", "sent"), 0);

    set_mtu(router, "h3", 70)?;
    source.interface("eth0").inject(&[with_options(source, &burst(1)[0])?])?;
    eventually("headers that fill the MTU", || Ok(router.counters()?.on("h3", "drop_mtu") == 1))?;
    let run_dir = router.run_dir().display().to_string();
    let mut doctor = router.afspctl(&["doctor", "--json", "--run-dir", &run_dir])?;
    doctor.wait(testbed::PATIENCE)?;
    ["drop_mtu", "drop_send_failed"].iter().for_each(|check| assert_has(&doctor.stdout(), check));
    Ok(())
}

#[test]
fn they_cross_a_tun() -> Result<()> {
    let network = Network::build(pair().with_ip(Ip::Dual))?;
    let [r1, r2, source, host] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    let _vpn = (open_vpn(r1, r2, 1)?, open_vpn(r2, r1, 2)?);
    r1.launch(&dual_config().replace_interface("r2", "vpn0"))?;
    r2.start(&dual_config().replace_interface("r1", "vpn0"))?;
    network.wait_until_settled()?;
    set_mtu(r1, "vpn0", 1420)?;
    set_mtu(r2, "h2", 1280)?;
    for channel in BOTH {
        let (_held, sent) = (host.subscribe_to(channel, force(1))?, bundles(20, 10));
        let receiver = host.receiver(channel)?;
        source.sender(channel)?.send_all(&sent)?;
        assert_receives(&receiver, &sent);
    }
    Ok(())
}
