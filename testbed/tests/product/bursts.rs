//! Several frames in one poll of native XDP.

use anyhow::Result;
use testbed::{CHANNEL, Config};

use crate::support::*;

/// A bridge drops a frame that has no source address.
#[test]
fn copies_for_one_port_and_for_two_are_all_addressed() -> Result<()> {
    let network = Path::Native.start(single().bridged(), Config::default())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let subscribers = [Subscriber::new(h2, force(1).or(force(2)))?, Subscriber::new(h3, force(2))?];
    let (sender, probe) = (source.sender(CHANNEL)?, force(2).select(&burst(1))[0].clone());
    let by_xdp = || anyhow::Ok(router.counters()?.total("by_xdp"));
    eventually("a devmap for both", || sender.send(&probe).and_then(|()| Ok(by_xdp()? > 0)))?;
    subscribers.iter().for_each(|subscriber| drop(subscriber.receiver.settle(0)));
    router.interface("h1").thread_napi()?;

    let (sent, before) = (Vec::from_iter(entity_states(2).take(3000)), by_xdp()?);
    send_in_bursts(&network, &sent)?;
    subscribers.iter().for_each(|subscriber| _ = subscriber.assert_exact(&sent));
    assert_eq!(by_xdp()? - before, sent.len());
    Ok(())
}

/// A veth refuses a frame that is too long for its peer just as it does one that finds its ring full.
#[test]
fn frames_that_a_driver_refuses_from_xdp_are_counted() -> Result<()> {
    let unused = channel_table("other", "239.9.9.9:9", "dis");
    let config = Config::default().channels(unused + &channel_table("exercise", CHANNEL, "dis"));
    let network = Path::Native.start(single(), config)?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let (_refusing, bystander) = (Subscriber::new(h2, force(1))?, Subscriber::new(h3, force(2))?);
    ip(h2, "link set eth0 mtu 100")?;
    router.interface("h1").thread_napi()?;

    let sent = send_burst(source)?;
    bystander.assert_exact(&sent);
    assert_eq!(router.counters()?.total("drop_xdp_transmit"), force(1).select(&sent).len());
    let findings = crate::doctor::examine(router)?;
    assert!(findings.contains(&"fault drop_xdp_transmit exercise on h2".into()), "{findings:?}");
    Ok(())
}
