//! A daemon that dies or is replaced, while its programs go on forwarding.

use std::fs;

use anyhow::Result;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Signal};

use crate::support::joins::*;
use crate::support::marks::*;
use crate::support::*;

/// Ends a daemon, starts another, and waits until that has taken over.
fn restart(node: Node, signal: Signal, config: &Config) -> Result<()> {
    node.signal(signal)?;
    node.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    node.start(config)?;
    node.wait_for_log("the new programs have taken over")
}

/// What `ip` says of the interfaces, and how many things a daemon has left in its `run-dir`.
fn traces(router: Node) -> Result<(String, usize)> {
    let files = router.run_dir().read_dir().map_or(0, Iterator::count);
    Ok((router.run("ip", &["-details", "link"])?, files))
}

on_each_path!(no_packet_is_lost_duplicated_or_let_through);

#[test]
fn the_routers_own_applications_lose_nothing_in_a_restart_or_a_reload() -> Result<()> {
    let network = start(built_in("chain"))?;
    let [first, last] = ["r1", "r3"].map(|name| network.node(name));
    let lan = last.interfaces().last().unwrap();
    let (own, far) = (lan.receiver(CHANNEL)?, Subscriber::new(network.node("h1"), force(1))?);
    wait_for_request(first, BOTH[0], "r2", is_everything)?;
    let stream = Stream::start(first)?;
    for router in [first, last] {
        restart(router, Signal::SIGUSR2, &Config::default())?;
        router.write_config(&Config::default().setting("qualifier = 'new'"))?;
        router.query(&["reload"])?;
    }
    let sent = stream.finish()?.packets;
    assert_receives(&own, &sent);
    far.assert_exact(&sent);
    Ok(())
}

fn no_packet_is_lost_duplicated_or_let_through(path: Path) -> Result<()> {
    let network = path.start(built_in("ring"), Config::default())?;
    let config = Config::default().every_interface(format!("path = '{path:?}'").to_lowercase());
    let hosts = [("h2", 1), ("h3", 2), ("h4", 3)];
    let subscribers =
        hosts.map(|(host, number)| Subscriber::new(network.node(host), force(number)));
    let stream = Stream::start(network.node("h1"))?;
    // The root, and a router that the traffic crosses.
    restart(network.node("r1"), Signal::SIGKILL, &config)?;
    restart(network.node("r2"), Signal::SIGUSR2, &config)?;
    let fresh = Subscriber::new(network.node("h1"), force(1))?;

    let sent = stream.finish()?;
    for subscriber in subscribers {
        subscriber?.assert_exact(&sent.packets);
    }
    fresh.assert_exact(&send_burst(network.node("h3"))?);
    assert!(network.node("r2").counters()?.total(path.counter()) > 0);
    assert!(!network.node("r3").log()?.contains("is gone"));
    Ok(())
}

#[test]
fn joins_parked_entities_and_marking_outlast_it() -> Result<()> {
    let config = Config::default()
        .append("[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1m'");
    let network = start_with(single(), &config)?;
    let [router, source, parked, plain] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let (sent, joined) = (burst(1), plain.receiver(CHANNEL)?);
    wait_for_request(router, BOTH[0], "h3", is_everything)?;
    parked.sender(CHANNEL)?.send(&sent[0])?;
    eventually("an entity", || Ok(router.query(&["show", "entities"])?[0]["count"] == 1))?;
    assert_receives(&joined, &sent[..1]);

    let (near, stream) = (parked.receiver(CHANNEL)?, Stream::start(source)?);
    restart(router, Signal::SIGKILL, &config)?;
    restart(router, Signal::SIGKILL, &config)?;
    assert_receives(&joined, stream.finish()?.packets);
    near.settle(0);
    source.sender(CHANNEL)?.send_all(&sent[..10])?;
    assert_receives(&near, &sent[..1]);

    mark(&network, "r1", true)?;
    restart(router, Signal::SIGKILL, &config)?;
    assert_eq!(router.status()?["channels"][0]["marking"], true);
    Ok(())
}

#[test]
fn a_hosts_filter_holds_meanwhile() -> Result<()> {
    let network = start(shared_lan())?;
    let (host, config) = (network.node("h2"), Config::default().setting("mode = 'host'"));
    host.start(&config)?;
    host.wait_until_settled(3)?;
    let subscriber = Subscriber::new(host, force(1))?;
    let stream = Stream::start(network.node("h3"))?;
    restart(host, Signal::SIGKILL, &config)?;
    stream.wait_for_flow(&subscriber.receiver)?;
    subscriber.assert_exact(&stream.finish()?.packets);
    Ok(())
}

#[test]
fn what_a_crash_leaves_stops_forwarding_and_can_be_cleared() -> Result<()> {
    let network = Network::build(single())?;
    let (router, untouched) = (network.node("r1"), traces(network.node("r1"))?);
    router.start(&Config::default().interface("h1", "path = 'generic'"))?;
    let subscriber = Subscriber::new(network.node("h2"), testbed::dis::Filter::All)?;
    assert_has(
        &format!("{:#}", table(router, &["clear"]).unwrap_err()),
        "another afspd is running",
    );

    router.kill()?;
    let sender = network.node("h1").sender(CHANNEL)?;
    let is_forwarding = || sender.send("probe").map(|()| !subscriber.receiver.settle(0).is_empty());
    assert!(is_forwarding()?);
    eventually("the lease to run out", || Ok(!is_forwarding()?))?;
    assert!(["xdp", "ALLMULTI"].iter().all(|it| traces(router).unwrap().0.contains(it)));
    assert_has(&table(router, &["clear"])?, "detached");
    assert_eq!(traces(router)?, untouched);
    assert_has(&table(router, &["clear"])?, "Nothing was left");
    Ok(())
}

#[test]
fn state_of_another_layout_is_replaced() -> Result<()> {
    let network = Network::build(single())?;
    let (router, untouched) = (network.node("r1"), traces(network.node("r1"))?);
    let config = Config::default().interface("h1", "path = 'generic'");
    router.start(&config)?;
    let mut subscriber = Subscriber::new(network.node("h2"), force(1))?;
    router.kill()?;
    let (memory, pins) = (router.run_dir().join("memory.json"), router.run_dir().join("bpf"));
    fs::write(&memory, fs::read_to_string(&memory)?.replace("\"layout\":1", "\"layout\":999"))?;
    fs::rename(pins.join("MEMOS"), pins.join("NEWER"))?;
    for entry in fs::read_dir(&pins)?.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.ends_with("generic") {
            fs::rename(entry.path(), pins.join("a-link-by-another-name"))?;
        }
    }

    router.start(&config)?;
    assert_has(&router.log()?, "is of another layout");
    subscriber.process.wait_for_line("in force", PATIENCE)?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    assert!(router.stop()?.success());
    assert_eq!(traces(router)?, untouched);
    Ok(())
}
