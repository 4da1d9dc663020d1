//! Fragments cannot be read, so they go to every subscriber of their channel.

use std::net::SocketAddrV4;

use anyhow::Result;
use testbed::dis::Packet;
use testbed::{CHANNEL, Config};

use crate::support::frames::Datagram;
use crate::support::*;

const SIBLING: SocketAddrV4 = SocketAddrV4::new(*CHANNEL.ip(), 3001);

on_each_path!(reach_every_subscriber_in_any_order);

fn reach_every_subscriber_in_any_order(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), force(9))?;
    let (host, sent) = (network.node("h1"), &burst(1)[..30]);
    let mut frames = Vec::new();
    for (packet, id) in sent.iter().zip(0..) {
        let mut fragments = Datagram::new(host, packet)?.fragments(id)?;
        fragments.rotate_left(usize::from(id % 3));
        frames.extend(fragments);
    }
    host.interface("eth0").inject(&frames)?;

    assert_receives(&subscriber.receiver, sent);
    let counters = network.node("r1").counters()?;
    assert_eq!(counters.total("unread_fragment"), frames.len());
    assert_eq!(counters.on("h3", "sent"), 0);
    Ok(())
}

#[test]
fn the_largest_datagram_crosses_two_routers() -> Result<()> {
    let network = start(pair())?;
    let subscriber = Subscriber::new(network.node("h2"), force(9))?;
    let mut largest = Packet::bundle(entity_states(1).take(500)).payload;
    largest.truncate(65_507);
    network.node("h1").sender(CHANNEL)?.send(&largest)?;
    assert_receives(&subscriber.receiver, [&largest]);
    Ok(())
}

#[test]
fn two_channels_of_one_group_are_told_apart() -> Result<()> {
    // A join would draw both.
    let config = Config::default()
        .every_interface("trust-joins = false")
        .append(channel_table("sibling", SIBLING, "dis"))
        .append(interest_table("exercise", "h2", "all"))
        .append(interest_table("sibling", "h3", "all"));
    let network = start_with(single(), &config)?;
    let (host, packets) = (network.node("h1"), burst(1));
    let routes = [(CHANNEL, "h2", 10), (SIBLING, "h3", 20)];

    for (channel, name, id) in routes {
        let receiver = network.node(name).receiver(channel)?;
        let in_order = Datagram::to(channel, host, &packets[0])?.fragments(id)?;
        let mut reversed = Datagram::to(channel, host, &packets[1])?.fragments(id + 1)?;
        reversed.reverse();
        host.interface("eth0").inject(&[in_order, reversed].concat())?;
        assert_receives(&receiver, &packets[..2]);
    }
    // Each has its own six, and the other's two that came before their UDP header.
    let counters = network.node("r1").counters()?;
    assert_eq!([counters.on("h2", "sent"), counters.on("h3", "sent")], [8, 8]);
    Ok(())
}
