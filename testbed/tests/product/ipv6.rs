//! IPv6 channels, and signalling over either version of IP.

use std::net::SocketAddr;

use anyhow::Result;
use etherparse::Ipv6Header;
use testbed::dis::Packet;
use testbed::{Ip, Network};

use crate::support::frames::{ETHERNET, with_options};
use crate::support::joins::{BOTH, dual_config, send_burst_to, wait_for_joins};
use crate::support::*;

const V6: SocketAddr = BOTH[1];

on_each_path!(is_filtered_and_forwarded_as_ipv4_is);

fn is_filtered_and_forwarded_as_ipv4_is(path: Path) -> Result<()> {
    let network = path.start(single().with_ip(Ip::V6), dual_config())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let _held = (h2.subscribe_to(V6, force(1))?, h3.subscribe_to(V6, force(1).or(force(2)))?);
    let (narrow, wide, tap) = (h2.receiver(V6)?, h3.receiver(V6)?, h2.interface("eth0").tap()?);

    let sent = send_burst_to(source, V6)?;
    let wanted = assert_receives(&narrow, force(1).select(&sent));
    assert_receives(&wide, force(1).or(force(2)).select(&sent));
    assert!(router.counters()?.total(path.counter()) >= 2 * wanted);
    let mut copies = tap.take();
    copies.retain(|frame| frame.is_udp_to(V6.ip()));
    assert_eq!(copies.len(), wanted);
    for copy in copies {
        let addresses = [[0x33, 0x33, 0, 0, 0, 3], router.interface("h2").mac()?];
        assert_eq!(copy.bytes[..12], addresses.concat());
        assert_eq!(Ipv6Header::from_slice(&copy.bytes[ETHERNET..])?.0.hop_limit, 15);
    }

    let frames = sent.iter().map(|packet| with_options(source, packet));
    source.interface("eth0").inject(&frames.collect::<Result<Vec<_>>>()?)?;
    assert_receives(&narrow, force(1).select(&sent));

    let (sender, large) = (source.sender(V6)?, Packet::bundle(entity_states(1).take(30)));
    sender.send(&large)?;
    sender.socket().set_multicast_hops_v6(1)?;
    sender.send(force(1).select(&sent)[0])?;
    assert_receives(&narrow, [&large]);
    let counters = router.counters()?;
    assert_eq!([counters.total("unread_fragment"), counters.total("drop_ttl")], [3, 1]);
    Ok(())
}

fn assert_crosses(network: &Network, channel: SocketAddr, from: &str, to: &str) -> Result<()> {
    let _held = network.node(to).subscribe_to(channel, force(2))?;
    let receiver = network.node(to).receiver(channel)?;
    assert_receives(&receiver, force(2).select(&send_burst_to(network.node(from), channel)?));
    Ok(())
}

#[test]
fn a_link_of_either_version_carries_channels_of_both() -> Result<()> {
    let topology = topology(
        "routers = ['r1', 'r2', 'r3']
         hosts = ['h1', 'h2', 'h3', 'h4']
         ip = 'dual'
         link = [
             { ends = ['r1', 'r2'], ip = 'v6' },
             { ends = ['r2', 'r3'], ip = 'v4' },
             { ends = ['r1', 'h1'] },
         ]
         lan = [{ name = 'mixed', members = ['r3', 'h2', 'h3', 'h4'], ip-of = { h3 = 'v4', h4 = 'v6' } }]",
    );
    let network = start_with(topology, &dual_config())?;
    for (channel, single_stack) in BOTH.into_iter().zip(["h3", "h4"]) {
        assert_crosses(&network, channel, "h2", "h1")?;
        assert_crosses(&network, channel, "h1", "h2")?;
        assert_crosses(&network, channel, "h1", single_stack)?;
    }
    Ok(())
}

#[test]
fn routers_with_both_versions_meet_once() -> Result<()> {
    let network = start_with(shared_lan().with_ip(Ip::Dual), &dual_config())?;
    assert_eq!(network.node("r1").neighbours()?.len(), 2);

    // The host signals over IPv4, so its join draws everything until a router has its MAC address.
    let host = network.node("h2");
    let _held = (host.subscribe_to(V6, force(2))?, host.receiver(V6)?);
    for router in ["r1", "r2"] {
        wait_for_joins(network.node(router), V6, &["east MLDv2 subscribed"])?;
    }
    assert_crosses(&network, V6, "h1", "h2")
}

#[test]
fn a_ring_with_no_ipv4_delivers_once() -> Result<()> {
    let network = start_with(built_in("ring").with_ip(Ip::V6), &dual_config())?;
    assert_crosses(&network, V6, "h1", "h3")
}
