//! Forwarding as a router does, on each path.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use etherparse::Ipv4Header;
use testbed::dis::{Filter, Packet};
use testbed::{CHANNEL, Config, Network, Node};

use crate::support::frames::{Datagram, ETHERNET};
use crate::support::*;

on_each_path!(
    each_copy_is_addressed_and_none_goes_back,
    the_last_hop_of_a_ttl_is_counted,
    a_listener_on_the_router_hears_everything,
    options_are_kept_and_bad_checksums_dropped,
    jumbo_frames_fan_out_whole,
    a_packet_one_byte_over_the_mtu_is_fragmented,
    traffic_of_no_channel_is_untouched,
);

/// Sends `packet` until the path has learnt to copy it. TC stands in until it has.
fn warm_up(path: Path, network: &Network, packet: &Packet) -> Result<()> {
    let sender = network.node("h1").sender(CHANNEL)?;
    eventually("the path to take over", || {
        sender.send(packet)?;
        Ok(network.node("r1").counters()?.total(path.counter()) > 0)
    })
}

fn subscribe_all(network: &Network, filter: Filter) -> Result<Vec<Subscriber>> {
    network.hosts().map(|host| Subscriber::new(host, filter.clone())).collect()
}

fn each_copy_is_addressed_and_none_goes_back(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let (router, subscribers) = (network.node("r1"), subscribe_all(&network, force(1))?);
    warm_up(path, &network, force(1).select(&burst(1))[0])?;
    subscribers.iter().for_each(|subscriber| drop(subscriber.receiver.settle(0)));
    let taps = network.hosts().map(|host| host.interface("eth0").tap());
    let (taps, before) = (taps.collect::<Result<Vec<_>>>()?, router.counters()?);

    let sent = send_burst(network.node("h1"))?;
    let wanted = [1, 2].map(|n| subscribers[n].assert_exact(&sent))[0];
    for (host, tap) in network.hosts().zip(taps) {
        let mut copies = tap.take();
        copies.retain(|frame| !frame.outgoing && frame.is_udp_to(*CHANNEL.ip()));
        assert_eq!(copies.len(), if host.name() == "h1" { 0 } else { wanted });
        let addresses = [[0x01, 0x00, 0x5e, 1, 2, 3], router.interface(host.name()).mac()?];
        for copy in copies {
            let (ip, _) = Ipv4Header::from_slice(&copy.bytes[ETHERNET..])?;
            assert_eq!(copy.bytes[..12], addresses.concat());
            assert_eq!((ip.time_to_live, ip.header_checksum), (15, ip.calc_header_checksum()));
        }
    }
    let handled = router.counters()?.total(path.counter()) - before.total(path.counter());
    assert_eq!(handled, sent.len());
    Ok(())
}

fn the_last_hop_of_a_ttl_is_counted(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), Filter::All)?;
    let (sender, doomed, viable) = (network.node("h1").sender(CHANNEL)?, burst(1), burst(2));
    for (ttl, packets) in [(1, &doomed), (2, &viable)] {
        sender.socket().set_multicast_ttl_v4(ttl)?;
        sender.send_all(packets)?;
    }

    subscriber.assert_exact(&viable);
    let counters = network.node("r1").counters()?;
    assert_eq!(counters.on("h1", "drop_ttl"), doomed.len());
    assert_eq!(counters.total(path.counter()), doomed.len() + viable.len());
    assert_has(&table(network.node("r1"), &["show", "counters"])?, "raise the sender's");
    Ok(())
}

fn a_listener_on_the_router_hears_everything(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let listener = network.node("r1").receiver(CHANNEL)?;

    let sent = send_burst(network.node("h1"))?;
    subscriber.assert_exact(&sent);
    assert_receives(&listener, &sent);
    assert_eq!(network.node("r1").counters()?.on("h1", "local"), sent.len());
    Ok(())
}

fn options_are_kept_and_bad_checksums_dropped(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let (host, sent) = (network.node("h1"), burst(1));
    let mut frames = Vec::new();
    for (packet, words) in sent.iter().zip((1..=10).cycle()) {
        let mut datagram = Datagram::new(host, packet)?;
        // Each byte is the option No Operation.
        datagram.ip.options = [1; 40][..4 * words].try_into()?;
        frames.push(datagram.whole()?);
    }
    host.interface("eth0").inject(&frames)?;
    frames.iter_mut().for_each(|frame| frame[ETHERNET + 20] = 0);
    host.interface("eth0").inject(&frames)?;

    subscriber.assert_exact(&sent);
    let counters = network.node("r1").counters()?;
    assert_eq!(counters.total("drop_malformed"), sent.len());
    assert_eq!(counters.total("by_tc"), 2 * sent.len());
    Ok(())
}

/// Bundles of some 8,000 bytes. In every other one, the very last record is of force 1.
fn jumbos() -> Vec<Packet> {
    let (mut ones, mut others) = (entity_states(1), entity_states(2));
    let mut record = |wanted| match wanted {
        true => ones.find(|packet| force(1).wants(packet)),
        false => others.find(|packet| !force(1).wants(packet)),
    };
    let bundle = |n| Packet::bundle((1..=55).filter_map(|at| record(at == 55 && n % 2 == 0)));
    (0..40).map(bundle).collect()
}

fn jumbo_frames_fan_out_whole(path: Path) -> Result<()> {
    let network = path.start(single().with_mtu(9000), Config::default())?;
    let (subscribers, sent) = (subscribe_all(&network, force(1))?, jumbos());
    warm_up(path, &network, force(1).select(&burst(1))[0])?;
    subscribers.iter().for_each(|subscriber| drop(subscriber.receiver.settle(0)));

    network.node("h1").sender(CHANNEL)?.send_all(&sent)?;
    assert_eq!([1, 2].map(|n| subscribers[n].assert_exact(&sent)), [20, 20]);
    assert_eq!(network.node("r1").counters()?.total("drop_unwanted"), 20);
    Ok(())
}

fn set_mtu(node: Node, interface: &str, mtu: u16) -> Result<()> {
    node.run("ip", &["link", "set", interface, "mtu", &mtu.to_string()]).map(drop)
}

fn a_packet_one_byte_over_the_mtu_is_fragmented(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let (router, subscribers) = (network.node("r1"), subscribe_all(&network, Filter::All)?);
    set_mtu(router, "h3", 1000)?;
    eventually("the new MTU", || Ok(router.status()?["interfaces"][2]["mtu"] == 1000))?;

    // The largest that fits, and one byte more.
    let [fits, too_big] = [972, 973].map(|size| vec![7; size]);
    network.node("h1").sender(CHANNEL)?.send_all([&fits, &too_big])?;
    assert_receives(&subscribers[1].receiver, [&fits, &too_big]);
    assert_receives(&subscribers[2].receiver, [&fits, &too_big]);
    let counters = router.counters()?;
    assert_eq!((counters.on("h3", "fragmented"), counters.on("h3", "sent")), (1, 2));
    Ok(())
}

fn traffic_of_no_channel_is_untouched(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let (router, _subscription) = (network.node("r1"), network.node("h2").subscribe("all")?);
    let beyond = network.node("h2").interface("eth0").tap()?;
    let other_port = SocketAddrV4::new(*CHANNEL.ip(), 3001);
    let other_group = SocketAddrV4::new(Ipv4Addr::new(239, 1, 2, 4), CHANNEL.port());
    let unicast = SocketAddrV4::new(router.address(), CHANNEL.port());

    for destination in [other_port, other_group, unicast] {
        let (listener, sent) = (router.receiver(destination)?, [vec![1; 100], vec![2; 4000]]);
        network.node("h1").sender(destination)?.send_all(&sent)?;
        assert_receives(&listener, &sent);
        let is_copy = |frame: &testbed::Frame| frame.is_udp_to(*destination.ip());
        assert!(!beyond.take().iter().any(is_copy), "{destination} was forwarded");
    }
    assert_eq!(router.counters()?.total("received"), 0);
    Ok(())
}
