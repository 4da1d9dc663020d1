//! Packets and interfaces that are not what they seem.

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use testbed::{CHANNEL, Config};

use crate::support::frames::Datagram;
use crate::support::*;

on_each_path!(a_priority_tag_is_no_vlan, a_batch_is_not_judged_by_its_first_datagram);

fn a_priority_tag_is_no_vlan(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let (sender, subscriber) = (network.node("h1"), Subscriber::new(network.node("h2"), force(1))?);
    let (sent, mut frames) = (burst(1), Vec::new());
    for packet in &sent[..30] {
        let mut frame = Datagram::new(sender, packet)?.whole()?;
        frame.splice(12..12, [0x81, 0x00, 0xa0, 0x00]);
        frames.push(frame);
    }
    sender.interface("eth0").inject(&frames)?;
    subscriber.assert_exact(&sent[..30]);
    Ok(())
}

fn a_batch_is_not_judged_by_its_first_datagram(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let states: Vec<_> = entity_states(1).take(9).collect();
    let (mut unwanted, wanted) = (force(2).select(&states)[0].clone(), force(1).select(&states)[0]);
    // A length of 0 means the rest of its datagram, and not of the batch.
    unwanted.payload[8..10].fill(0);

    let sender = network.node("h1").sender(CHANNEL)?;
    setsockopt(sender.socket(), sockopt::UdpGsoSegment, &wanted.payload.len().try_into()?)?;
    sender.send([&unwanted.payload[..], &wanted.payload].concat())?;
    assert!(subscriber.receiver.settle(1).contains(&wanted.payload));
    Ok(())
}

#[test]
fn an_interface_that_returns_with_its_old_index_gets_its_copies() -> Result<()> {
    let network = Path::Generic.start(single(), Config::default())?;
    let (router, source) = (network.node("r1"), network.node("h1"));
    let subscribers = ["h2", "h3"].map(|host| Subscriber::new(network.node(host), force(1)));
    let [staying, returning] = subscribers;
    let (_staying, mut returning) = (staying?, returning?);
    let by_xdp = || anyhow::Ok(router.counters()?.total("by_xdp"));
    let (sender, probe) = (source.sender(CHANNEL)?, force(1).select(&burst(1))[0].clone());
    eventually("a devmap for both", || sender.send(&probe).and_then(|()| Ok(by_xdp()? > 0)))?;

    let namespace = |node: &str| format!("afspd-testbed.{}.{node}", network.site().name());
    let index = || {
        anyhow::Ok(
            router.run("ip", &["-o", "link", "show", "h3"])?.split(':').next().map(String::from),
        )
    };
    let before = index()?;
    returning.process.stop()?;
    router.run("ip", &["link", "set", "h3", "netns", &namespace("h1")])?;
    eventually("it to go", || Ok(router.status()?["interfaces"][2]["state"] == "missing"))?;
    source.run("ip", &["link", "set", "h3", "netns", &namespace("r1")])?;
    let address = format!("{}/24", router.interface("h3").address());
    router.run("ip", &["address", "add", &address, "dev", "h3"])?;
    router.interface("h3").up()?;
    assert_eq!(index()?, before);

    let (returned, counted) = (Subscriber::new(network.node("h3"), force(1))?, by_xdp()?);
    let sent = send_burst(source)?;
    returned.assert_exact(&sent);
    assert_eq!(by_xdp()? - counted, sent.len());
    Ok(())
}
