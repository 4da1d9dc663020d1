//! Links, LANs, sockets, taps and faults.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use etherparse::PacketBuilder;
use testbed::dis::Scenario;
use testbed::{CHANNEL, CHANNEL_V6, Ip, Network, Node, Offloads, SIGNALLING_PORT, Tally, Topology};

use crate::pair;

/// How many of ten datagrams get from one node to another.
fn crossing(from: Node, to: Node) -> Result<usize> {
    let receiver = to.receiver(CHANNEL)?;
    from.sender(CHANNEL)?.send_all(["probe"; 10])?;
    Ok(receiver.settle(0).len())
}

#[test]
fn every_link_of_every_topology_carries_traffic_at_once() -> Result<()> {
    for name in ["single", "chain", "ring", "mesh"] {
        let network = Network::build(Topology::load(name)?)?;
        let mut receivers = Vec::new();
        for link in network.links() {
            let ends: Vec<_> = link.interfaces().collect();
            let receiver = ends[1].receiver(CHANNEL)?;
            ends[0].sender(CHANNEL)?.send(link.name())?;
            receivers.push((link.name(), receiver));
        }
        for (link, receiver) in receivers {
            let arrived = || receiver.payloads().iter().any(|payload| payload == link.as_bytes());
            testbed::wait_until(link, testbed::PATIENCE, arrived)?;
        }
    }
    Ok(())
}

#[test]
fn a_lan_floods_and_a_router_alone_forwards_nothing() -> Result<()> {
    let network = Network::build(Topology::load("mesh")?)?;
    let receivers = ["h4", "r3", "h3", "h1"].map(|n| network.node(n).receiver(CHANNEL).unwrap());
    let tap = network.link("lan").tap()?;
    let packets: Vec<_> = Scenario::default().packets().take(2000).collect();
    network.node("h3").sender(CHANNEL)?.send_all(&packets)?;

    for on_the_lan in &receivers[..2] {
        assert!(Tally::of(&packets, on_the_lan.settle(2000)).is_exact());
    }
    assert_eq!([receivers[2].count(), receivers[3].count()], [0, 0]);
    let frames: Vec<_> = tap.take().into_iter().filter(|f| f.is_udp_to(*CHANNEL.ip())).collect();
    assert_eq!(frames.len(), 2000);
    assert!(frames.iter().all(|frame| frame.interface == "h3" && frame.bytes[22] == 16));
    assert_eq!(network.node("r3").run("cat", &["/proc/sys/net/ipv4/ip_forward"])?, "0\n");
    assert_eq!(network.node("r3").run("ip", &["-6", "address"])?, "");
    Ok(())
}

#[test]
fn ipv6_works_at_once_and_after_a_flap() -> Result<()> {
    for ip in [Ip::V6, Ip::Dual] {
        let network = Network::build(pair().with_ip(ip))?;
        let (a, b) = (network.node("a"), network.node("b"));
        assert_eq!(a.run("ip", &["-4", "address", "show", "eth0"])?.is_empty(), ip == Ip::V6);
        for _ in 0..2 {
            let receiver = b.receiver(CHANNEL_V6)?;
            a.sender(CHANNEL_V6)?.send("probe")?;
            assert_eq!(receiver.settle(1), [b"probe"]);
            network.link("a-b").down()?;
            network.link("a-b").up()?;
        }
    }
    Ok(())
}

#[test]
fn a_broadcast_receiver_hears_limited_and_subnet_broadcasts() -> Result<()> {
    let network = Network::build(pair())?;
    let (a, to) = (network.node("a"), |address| SocketAddrV4::new(address, 3000));
    let receiver = network.node("b").receiver(to(Ipv4Addr::BROADCAST))?;
    a.sender(to(Ipv4Addr::BROADCAST))?.send("all")?;
    a.sender(to(a.interface("eth0").broadcast()))?.send("net")?;
    assert_eq!(receiver.settle(2), [b"all", b"net"]);
    Ok(())
}

#[test]
fn the_mtu_decides_fragmentation() -> Result<()> {
    for (mtu, fragments) in [(1500, 6), (9000, 1)] {
        let network = Network::build(pair().bridged().with_mtu(mtu))?;
        let (receiver, tap) = (network.node("b").receiver(CHANNEL)?, network.link("a-b").tap()?);
        network.node("a").sender(CHANNEL)?.send([7; 8000])?;
        assert_eq!(receiver.settle(1), [[7; 8000]]);
        assert_eq!(tap.take().iter().filter(|f| f.is_udp_to(*CHANNEL.ip())).count(), fragments);
    }
    Ok(())
}

#[test]
fn offloads_change_only_on_request() -> Result<()> {
    for (offloads, tx, gro) in [(Offloads::Default, "on", "off"), (Offloads::NicLike, "off", "on")]
    {
        let network = Network::build(pair().bridged().with_offloads(offloads))?;
        let features = network.node("a").run("ethtool", &["-k", "eth0"])?;
        assert!(features.contains(&format!("tx-checksumming: {tx}")), "{features}");
        assert!(features.contains(&format!("generic-receive-offload: {gro}")), "{features}");
        assert_eq!(crossing(network.node("a"), network.node("b"))?, 10);
    }
    Ok(())
}

#[test]
fn a_cut_loses_frames_both_ways_and_keeps_the_carrier() -> Result<()> {
    let network = Network::build(pair().bridged())?;
    let (a, b, link) = (network.node("a"), network.node("b"), network.link("a-b"));
    link.cut()?;
    assert_eq!([crossing(a, b)?, crossing(b, a)?], [0, 0]);
    assert!(a.run("ip", &["link", "show", "eth0"])?.contains("LOWER_UP"));
    link.mend()?;
    assert_eq!([crossing(a, b)?, crossing(b, a)?], [10, 10]);

    let refusal = Network::build(pair())?.link("a-b").cut().unwrap_err();
    assert!(refusal.to_string().contains("bridged = true"));
    Ok(())
}

#[test]
fn one_member_can_be_cut_off_a_lan() -> Result<()> {
    let network = Network::build(Topology::load("mesh")?)?;
    network.link("lan").cut_off("r3")?;
    assert_eq!(crossing(network.node("h3"), network.node("r3"))?, 0);
    assert_eq!(crossing(network.node("h3"), network.node("r4"))?, 10);
    Ok(())
}

#[test]
fn a_link_comes_back_up_with_its_routes() -> Result<()> {
    for topology in [Topology::load("single")?, Topology::load("single")?.bridged()] {
        let network = Network::build(topology)?;
        let (host, link) = (network.node("h1"), network.link("r1-h1"));
        link.down()?;
        assert!(host.sender(CHANNEL)?.send("lost").is_err());
        link.up()?;
        assert_eq!(crossing(host, network.node("r1"))?, 10);
        assert!(host.run("ip", &["route"])?.contains("default via 10.0.1.1"));
    }
    Ok(())
}

#[test]
fn an_injected_frame_arrives_unchanged() -> Result<()> {
    let network = Network::build(pair())?;
    let [a, b] = ["a", "b"].map(|node| network.node(node).interface("eth0"));
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(a.mac()?, [1, 0, 0x5e, 1, 2, 3])
        .ipv4(a.address().octets(), CHANNEL.ip().octets(), 1)
        .udp(9, CHANNEL.port())
        .write(&mut frame, b"raw")?;

    let (receiver, taps) = (b.receiver(CHANNEL)?, [a.tap()?, b.tap()?]);
    a.inject(&[&frame])?;
    assert_eq!(receiver.settle(1), [b"raw"]);
    for (tap, outgoing) in taps.iter().zip([true, false]) {
        let copies = tap.take().into_iter().filter(|seen| seen.bytes == frame);
        assert_eq!(copies.map(|seen| seen.outgoing).collect::<Vec<_>>(), [outgoing]);
    }
    Ok(())
}

#[test]
fn only_signalling_is_lost() -> Result<()> {
    let network = Network::build(pair())?;
    let (a, b) = (network.node("a"), network.node("b"));
    let signalling = SocketAddrV4::new(b.address(), SIGNALLING_PORT);
    let (sender, receiver) = (a.sender(signalling)?, b.receiver(signalling)?);
    // The middle range is over seven standard deviations wide on each side.
    for (percent, expected) in [(100, 0..=0), (20, 700..=900), (0, 1000..=1000)] {
        b.lose_signalling(percent)?;
        sender.send_all(["hello"; 1000])?;
        let arrived = receiver.settle(0).len();
        assert!(expected.contains(&arrived), "{arrived} arrived at {percent}% loss");
        assert_eq!(crossing(a, b)?, 10);
    }
    Ok(())
}
