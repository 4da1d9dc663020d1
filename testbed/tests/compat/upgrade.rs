//! Replacing released daemons with current ones, under traffic.

use anyhow::{Result, ensure};
use testbed::{CHANNEL, Config, Network, Node, Offloads, PATIENCE, Signal};

use crate::builds::{Build, FIXTURES};
use crate::support::keys::keyed;
use crate::support::*;

fn start_released(topology: testbed::Topology, config: &Config) -> Result<Network> {
    let network = Network::build(topology)?.with_programs_in(Build::Released.programs());
    network.start_routers(config)?;
    network.wait_until_settled()?;
    Ok(network)
}

fn upgrade(router: Node, config: &Config) -> Result<()> {
    router.signal(Signal::SIGUSR2)?;
    router.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    Build::Current.install_on(router);
    router.start(config)?;
    ensure!(!router.log()?.contains("replacing what"), "the released programs were not adopted");
    router.wait_for_log("the new programs have taken over")
}

fn no_packet_is_lost_duplicated_or_let_through(path: &str, offloads: Offloads) -> Result<()> {
    let keys = format!("{FIXTURES}/files/router.keys");
    let config = keyed(&keys).every_interface(format!("path = '{path}'"));
    let network = start_released(built_in("ring").with_offloads(offloads), &config)?;
    let subscribe =
        |host, number| Subscriber::with(network.node(host), force(number), &["--key-file", &keys]);
    let subscribers = [subscribe("h2", 1)?, subscribe("h3", 2)?, subscribe("h4", 3)?];

    let stream = Stream::start(network.node("h1"))?;
    stream.wait_for_flow(&subscribers[1].receiver)?;
    network.routers().try_for_each(|router| upgrade(router, &config))?;
    stream.wait_for_flow(&subscribers[1].receiver)?;
    let sent = stream.finish()?;
    let wanted: usize = subscribers.iter().map(|it| it.assert_exact(&sent.packets)).sum();
    println!("{path}: all of {wanted} packets arrived");

    subscribe("h1", 1)?.assert_exact(&send_burst(network.node("h3"))?);
    for router in network.routers() {
        assert_eq!(router.status()?["interfaces"][0]["path"], path);
        assert!(router.stop()?.success());
        let links = router.run("ip", &["-details", "link"])?;
        assert!(!links.contains("xdp") && !links.contains("ALLMULTI"), "{links}");
    }
    Ok(())
}

#[test]
#[ignore = "cargo xtask compat"]
fn on_native_xdp() -> Result<()> {
    no_packet_is_lost_duplicated_or_let_through("native", Offloads::NicLike)
}

#[test]
#[ignore = "cargo xtask compat"]
fn on_generic_xdp() -> Result<()> {
    no_packet_is_lost_duplicated_or_let_through("generic", Offloads::Default)
}

#[test]
#[ignore = "cargo xtask compat"]
fn on_tc() -> Result<()> {
    no_packet_is_lost_duplicated_or_let_through("tc", Offloads::Default)
}

#[test]
#[ignore = "cargo xtask compat"]
fn parked_entities_and_marking_carry_over() -> Result<()> {
    let config = Config::default()
        .append(channel_table("trial", "239.1.2.4:3000", "dis"))
        .append("[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1m'");
    let network = start_released(single(), &config)?;
    let ([router, source, parked], sent) =
        (["r1", "h1", "h2"].map(|it| network.node(it)), burst(1));
    parked.sender(CHANNEL)?.send(&sent[0])?;
    eventually("an entity", || Ok(router.query(&["show", "entities"])?[0]["count"] == 1))?;
    router.mark("trial", true)?;

    upgrade(router, &config)?;
    let near = parked.receiver(CHANNEL)?;
    source.sender(CHANNEL)?.send_all(&sent[..10])?;
    assert_receives(&near, &sent[..1]);
    assert_eq!(router.status()?["channels"][1]["marking"], true);
    Ok(())
}
