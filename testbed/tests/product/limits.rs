//! The stated limits are really reached, and one more is refused.

use std::net::{Ipv4Addr, SocketAddrV4};

use afsp::Channel;
use anyhow::Result;
use interest::Space;
use testbed::dis::{Field, Filter, Packet, Scenario};
use testbed::{CHANNEL, Config, Network, Process, Receiver, Tally, Topology};

use crate::support::*;

fn star(hosts: u16) -> Topology {
    let names: Vec<_> = (1..=hosts).map(|n| format!("h{n}")).collect();
    let links: String =
        names.iter().map(|name| format!("{{ ends = ['r1', '{name}'] }},")).collect();
    topology(&format!("routers = ['r1']\nhosts = {names:?}\nlink = [{links}]"))
}

/// Like [`assert_receives`] for many receivers, without a wait for silence at each.
fn assert_each_receives(expected: &[(&Receiver, Vec<&Packet>)]) -> Result<()> {
    let arrived = eventually("every packet", || {
        Ok(expected.iter().all(|(receiver, wanted)| receiver.count() >= wanted.len()))
    });
    for (number, (receiver, wanted)) in expected.iter().enumerate() {
        let tally = Tally::of(wanted, receiver.take());
        assert!(tally.is_exact(), "receiver {number}: {tally:?}");
    }
    arrived
}

fn refusal(config: &Config) -> Result<String> {
    let network = Network::build(single())?;
    network.node("r1").launch(config)?;
    network.node("r1").with_daemon(Process::complaint)
}

#[test]
fn sixty_four_ports_work() -> Result<()> {
    let network = start(star(64))?;
    // Each host has an entity of its own, and all share the last.
    let subscribe = |(host, n)| {
        Subscriber::new(host, Filter::is(Field::Entity, n).or(Filter::is(Field::Entity, 65)))
    };
    let subscribers = network.hosts().zip(1..).map(subscribe).collect::<Result<Vec<_>>>()?;
    let sent: Vec<_> =
        Scenario { entities: 65, ..Scenario::default() }.packets().take(400).collect();

    for (sender, listeners) in [("h1", &subscribers[1..]), ("h64", &subscribers[..63])] {
        network.node(sender).sender(CHANNEL)?.send_all(&sent)?;
        let expected = listeners.iter().map(|each| (&each.receiver, each.filter.select(&sent)));
        assert_each_receives(&expected.collect::<Vec<_>>())?;
    }
    Ok(())
}

#[test]
fn a_sixty_fifth_port_is_refused() -> Result<()> {
    let more: String = (4..=65).map(|n| format!("[[interface]]\nname = 'h{n}'\n")).collect();
    assert_has(&refusal(&Config::default().append(more))?, "a router has at most 64 interfaces");
    Ok(())
}

fn address(number: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 2, 0, (number / 4) as u8), 3000 + number % 4)
}

fn with_channels(count: u16) -> Config {
    let tables = (0..count).map(|n| channel_table(&format!("c{n}"), address(n), "dis"));
    Config::default().channels(tables.collect::<String>())
}

#[test]
fn two_hundred_and_fifty_six_channels_work() -> Result<()> {
    let network = start_with(pair(), &with_channels(256))?;
    let (application, space) = (Application::start(network.node("h2"))?, Space::load("dis")?);
    let filter = |number| Filter::is(Field::Entity, number % 7 + 1);
    for number in 0..256 {
        let channel = Channel { address: address(number).into(), space: space.clone() };
        let boxes = interest::Filter::parse(&filter(number).to_string(), &space)?;
        application.client.subscribe(&channel, boxes, [])?;
    }

    let (sent, mut receivers) = (&burst(1)[..7], Vec::new());
    for address in (0..256).map(address) {
        application.wait(application.client.in_force(address.into()))??;
        receivers.push(network.node("h2").receiver(address)?);
        network.node("h1").sender(address)?.send_all(sent)?;
    }
    let expected = receivers.iter().zip(0..).map(|(each, n)| (each, filter(n).select(sent)));
    assert_each_receives(&expected.collect::<Vec<_>>())
}

#[test]
fn a_scrape_of_the_largest_router_costs_what_it_reports() -> Result<()> {
    let network = start_with(star(64), &with_channels(256).setting("metrics = true"))?;
    let router = network.node("r1");
    let (before, start) = (kilobytes(router, "VmHWM")?, std::time::Instant::now());
    let answer = http::http(router, "GET /metrics", http::ADDRESS)?;
    let grown = kilobytes(router, "VmHWM")? - before;
    println!("{} kB in {:.2?}, with {grown} kB more memory", answer.len() / 1000, start.elapsed());
    assert_has(&answer, r#"afspd_channel_boxes{channel="c255"} 0"#);
    assert!(grown < answer.len() as u64 / 1000 * 3 / 2, "it took {grown} kB");
    Ok(())
}

#[test]
fn one_more_channel_is_refused() -> Result<()> {
    assert_has(&refusal(&with_channels(257))?, "a router has at most 256 channels");
    Ok(())
}
