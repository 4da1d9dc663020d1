//! Real DIS traffic across a router with igb cards. CI runs this.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use testbed::dis::{Field, Filter};
use testbed::{CHANNEL, Config};

use super::cards::{Cables, star};
use super::*;
use crate::captures::{due, verdicts};

const EVERYONE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::BROADCAST, 3001);

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn cross_igb_on_native_xdp() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let (hosts, mut cables) = (["h1", "h2", "h3"], Cables::default());
    let network = star(&hosts)?;
    hosts.iter().try_for_each(|host| cables.plug(&network, host, "igb").map(drop))?;
    let [router, source, host, bystander] = ["r1", "h1", "h2", "h3"].map(|it| network.node(it));
    let before = features(router, "h1")?;
    assert!(strips_tags(router, "h1")?);
    // Between two subscriptions, the receiver's join would draw the whole channel.
    let config = Config::default().every_interface("trust-joins = false");
    let config = config.append(channel_table("broadcast", EVERYONE, "dis"));
    start_on(&network, &config, &hosts.map(|host| (host, "native")))?;
    assert_eq!(reported(router, "h1")?, ["h1 rx-vlan-hw-parse", "h1 tx-vlan-hw-insert"]);

    let subnet = SocketAddrV4::new(source.interface("eth0").broadcast(), EVERYONE.port());
    for (channel, destination) in [(CHANNEL, CHANNEL), (EVERYONE, subnet)] {
        let (sender, fires) = (source.sender(destination)?, Filter::is(Field::Pdu, 2));
        let _held = bystander.subscribe_to(channel, &fires)?;
        let (receiver, other) = (host.receiver(channel)?, bystander.receiver(channel)?);
        let (start, mut whole, mut shared) = (router.counters()?.total("by_xdp"), 0, 0);
        for verdict in &verdicts {
            let (packets, mut held) =
                (verdict.packets()?, host.subscribe_to(channel, &verdict.filter)?);
            send_in_rings(&sender, &packets)?;
            let delivered = assert_receives(&receiver, due(&verdict.filter, &packets, 1500));
            assert_eq!(delivered, verdict.delivered_at_1500, "{}", verdict.filter);
            assert_receives(&other, due(&fires, &packets, 1500));
            whole += packets.iter().filter(|packet| packet.payload.len() <= 1472).count();
            // TC forwards the first packets for two ports, until that set has a devmap.
            if shared == 0 {
                shared = verdict.filter.clone().and(fires.clone()).select(&packets).len();
            }
            held.stop()?;
        }
        let by_xdp = router.counters()?.total("by_xdp") - start;
        println!("{destination}: XDP took {by_xdp} of {whole} whole datagrams");
        assert!((whole - shared..=whole).contains(&by_xdp), "{by_xdp} of {whole} to {destination}");
    }
    router.stop()?;
    assert_eq!(features(router, "h1")?, before);
    Ok(())
}
