//! A new config for a daemon that is running.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use testbed::{CHANNEL, Config, Network, Node, Signal};

use crate::support::joins::send_burst_to;
use crate::support::keys::*;
use crate::support::*;

fn reload(router: Node, config: &Config) -> Result<String> {
    router.write_config(config)?;
    table(router, &["reload"])
}

/// The default config for just these interfaces.
fn with_interfaces(names: &[&str], more: &str) -> Config {
    let tables = names.iter().map(|name| format!("[[interface]]\nname = '{name}'\n"));
    let channel = channel_table("exercise", CHANNEL, "dis");
    let text = format!("name = 'r2'\nauth = 'none'\n{}{channel}{more}", String::from_iter(tables));
    Config::verbatim(text)
}

#[test]
fn interfaces_channels_and_interests_change_while_packets_flow() -> Result<()> {
    let radio: SocketAddr = "239.1.2.4:3001".parse()?;
    let second = channel_table("radio", radio, "dis");
    let network = start_each(pair(), |name| match name {
        "r1" => Config::default().append(&second),
        _ => with_interfaces(&["r1", "h2"], ""),
    })?;
    let [router, source, late] = ["r2", "h1", "h3"].map(|name| network.node(name));
    let untouched = router.run("ip", &["-details", "link", "show", "h3"])?;
    let (subscriber, stream) =
        (Subscriber::new(network.node("h2"), force(1))?, Stream::start(source)?);

    let more = second + &interest_table("radio", "h3", force(2));
    assert_has(
        &reload(router, &with_interfaces(&["r1", "h2", "h3"], &more))?,
        "new config is in force",
    );
    let receiver = late.receiver(radio)?;
    // Its request needs a moment to reach the other router.
    eventually("the request", || Ok(network.node("r1").status()?["channels"][1]["boxes"] == 1))?;
    assert_receives(&receiver, force(2).select(&send_burst_to(source, radio)?));

    router.write_config(&with_interfaces(&["h2", "r1"], ""))?;
    router.signal(Signal::SIGHUP)?;
    eventually("the reload", || {
        Ok(router.log()?.matches("the new config is in force").count() == 2)
    })?;
    assert_eq!(router.run("ip", &["-details", "link", "show", "h3"])?, untouched);
    send_burst_to(source, radio)?;
    assert_eq!(receiver.settle(0).len(), 0);
    stream.wait_for_flow(&subscriber.receiver)?;
    subscriber.assert_exact(&stream.finish()?.packets);
    assert_has(&table(router, &["reload"])?, "The config is the same");
    Ok(())
}

/// The new programs may take over within a few milliseconds, and must have their lease by then.
#[test]
fn many_reloads_lose_nothing() -> Result<()> {
    let network = start(single())?;
    let (router, subscriber) = (network.node("r1"), Subscriber::new(network.node("h2"), force(1))?);
    let stream = Stream::start(network.node("h1"))?;
    sleep(Duration::from_millis(1500));
    for number in 0..8 {
        reload(router, &Config::default().setting(format!("qualifier = '{number}'")))?;
        assert_eq!(router.counters()?.total("drop_lease"), 0);
    }
    subscriber.assert_exact(&stream.finish()?.packets);
    Ok(())
}

#[test]
fn a_bad_config_changes_nothing() -> Result<()> {
    let (network, site) = (Network::build(single())?, key(1, "site", "router"));
    let (router, keys) = (network.node("r1"), key_file(&network, "all", &[&site])?);
    router.start(&keyed(&keys))?;
    let subscriber = Subscriber::with(network.node("h2"), force(1), &["--key-file", &keys])?;
    let _busy = router.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:3455")?))?;
    ip(router, "link add br0 type bridge\nlink add port master br0 type veth")?;

    // Each also has keys that would shut the subscriber out.
    let other = keyed(&key_file(&network, "other", &[&key(2, "other", "router")])?);
    for (config, complaint) in [
        (
            other.clone().append(interest_table("exercise", "h3", "forse = 1")),
            "r1.toml, line 22, column 10",
        ),
        (other.clone().setting("page = true"), "cannot serve the page"),
        (other.clone().replace_interface("h3", "port"), "interface port: it is a port of a bridge"),
    ] {
        let error = format!("{:#}", reload(router, &config).unwrap_err());
        assert_has(&error, "the old config and keys stay in force");
        assert_has(&error, complaint);
    }
    assert_eq!(router.status()?["run"], 0);
    subscriber.assert_exact(&send_burst(network.node("h1"))?);

    reload(router, &other)?;
    send_burst(network.node("h1"))?;
    assert_eq!(subscriber.receiver.settle(0).len(), 0);
    Ok(())
}

#[test]
fn reloads_give_back_the_memory_that_they_take() -> Result<()> {
    let network = start_with(single(), &Config::default())?;
    let router = network.node("r1");
    let megabytes = || kilobytes(router, "RssAnon").map(|size| size / 1024);
    let before = megabytes()?;
    for turn in 0..3 {
        reload(router, &Config::default().setting(format!("qualifier = '{turn}'")))?;
    }
    let after = megabytes()?;
    // Fragmentation takes up to 7 MB, however many reloads there are. A loader's heap is about 30.
    assert!(after < before + 9, "it has grown from {before} MB to {after} MB");
    Ok(())
}
