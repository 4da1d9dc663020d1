//! Routers and hosts of both builds in one network.

use std::time::{Duration, Instant};

use afsp::{Bound, Channel, Hyperbox, Space, Status};
use afsp_proto::host::Statistics;
use anyhow::{Result, ensure};
use testbed::dis::{Field, Packet};
use testbed::{CHANNEL, Config, Network, PATIENCE, Topology};

use crate::builds::{Build, FIXTURES};
use crate::support::bare_host::BareHost;
use crate::support::keys::keyed;
use crate::support::pdus::Pdu;
use crate::support::*;

/// `r1` has the build `first`, and the others take turns. Each host differs from its router.
fn mix(topology: Topology, first: Build, config: &Config) -> Result<Network> {
    let (network, turns) = (Network::build(topology)?, [first, first.other()].into_iter().cycle());
    network.routers().zip(turns.clone()).for_each(|(router, build)| build.install_on(router));
    network.hosts().zip(turns).for_each(|(host, build)| build.other().install_on(host));
    network.start_routers(config)?;
    network.wait_until_settled()?;
    Ok(network)
}

fn wait_for_blocked_links(network: &Network, expected: usize) -> Result<()> {
    eventually(&format!("{expected} blocked links"), || {
        let (mut blocked, mut settled) = (0, true);
        for router in network.routers() {
            let channel = &router.status()?["channels"][0];
            blocked += usize::from(channel["blocked"][0].is_string());
            settled &= channel["settled"] == true;
        }
        Ok(settled && blocked == expected)
    })
}

fn assert_nothing_rejected(network: &Network) -> Result<()> {
    for router in network.routers() {
        let rejected = router.status()?["rejected"].take();
        // Messages of a session that has just ended count as replayed.
        let is_clean =
            rejected.as_array().is_some_and(|all| all.iter().all(|it| it["reason"] == "replayed"));
        ensure!(is_clean, "{} has rejected {rejected}", router.name());
    }
    Ok(())
}

/// The root is `r1`, so `r1-r2` is on the tree.
fn a_ring_delivers_exactly_through_failures(first: Build, has_keys: bool) -> Result<()> {
    let keys = format!("{FIXTURES}/files/router.keys");
    let (config, access) = match has_keys {
        true => (keyed(&keys), vec!["--key-file", &keys]),
        false => (Config::default(), vec!["--no-auth"]),
    };
    let network = mix(built_in("ring"), first, &config)?;
    let subscribe = || -> Result<Vec<_>> {
        let hosts = network.hosts().zip([1, 2, 3, 1]);
        hosts.map(|(host, number)| Subscriber::with(host, force(number), &access)).collect()
    };
    let subscribers = subscribe()?;
    let assert_exact = |blocked| {
        wait_for_blocked_links(&network, blocked)?;
        // Once a second subscription is in force, the first has crossed the new tree too.
        subscribe()?.iter_mut().try_for_each(|second| second.process.stop().map(drop))?;
        let bursts = network.hosts().map(send_burst).collect::<Result<Vec<_>>>()?;
        for (own, subscriber) in subscribers.iter().enumerate() {
            let others = bursts.iter().enumerate().filter(|(sender, _)| *sender != own);
            subscriber.assert_exact(&Vec::from_iter(others.flat_map(|(_, it)| it).cloned()));
        }
        anyhow::Ok(())
    };

    let link = network.link("r1-r2");
    assert_exact(1)?;
    link.down().and_then(|()| assert_exact(0))?;
    link.up().and_then(|()| assert_exact(1))?;
    link.cut().and_then(|()| assert_exact(0))?;
    link.mend().and_then(|()| assert_exact(1))?;
    assert_nothing_rejected(&network)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_ring_with_a_released_root() -> Result<()> {
    a_ring_delivers_exactly_through_failures(Build::Released, false)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_ring_with_a_current_root() -> Result<()> {
    a_ring_delivers_exactly_through_failures(Build::Current, false)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_ring_with_a_released_root_and_keys() -> Result<()> {
    a_ring_delivers_exactly_through_failures(Build::Released, true)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_ring_with_a_current_root_and_keys() -> Result<()> {
    a_ring_delivers_exactly_through_failures(Build::Current, true)
}

#[test]
#[ignore = "cargo xtask compat"]
fn one_of_two_routers_forwards_on_a_lan() -> Result<()> {
    [Build::Released, Build::Current].into_iter().try_for_each(|first| {
        let network = mix(shared_lan(), first, &Config::default())?;
        assert_all_hear_all(&network)?;
        assert_nothing_rejected(&network)
    })
}

/// The start of a STATE of the fact Cover, after its length, for the default channel.
const COVER: [u8; 12] = [0x13, 15, 0, 8, 0, 1, 0x0b, 0xb8, 239, 1, 2, 3];
/// The numbers of these dimensions in `dis`.
const SITE: u8 = 2;
const ENTITY: u8 = 4;

#[test]
#[ignore = "cargo xtask compat"]
fn a_released_router_passes_over_a_cover() -> Result<()> {
    let network = mix(pair().bridged(), Build::Released, &Config::default())?;
    let bystander = Subscriber::new(network.node("h3"), force(1))?;
    let (tap, application) =
        (network.link("r1-r2").tap()?, Application::start(network.node("h2"))?);
    // A first subscription gets no cover.
    application.subscribe("site = 0")?;

    // A cover is stated only if merging is slow, and so the subscription grows until it is.
    let channel = Channel { address: CHANNEL.into(), space: Space::load("dis")? };
    let only = |dimension, key| Bound::new(dimension, key, key);
    let odd_entities =
        |site| (0..500).map(move |n| Hyperbox::new([only(SITE, site), only(ENTITY, 2 * n + 1)]));
    let (mut sites, mut is_covered) = (10, false);
    while !is_covered {
        sites *= 2;
        ensure!(sites <= 1280, "r2 has stated no Cover");
        application.client.subscribe(
            &channel,
            (1..=sites).flat_map(|n| odd_entities(2 * n)),
            [],
        )?;
        application.wait_up_to(4 * PATIENCE, application.client.in_force(channel.address))??;
        let mut frames = tap.take().into_iter().filter(|frame| frame.interface == "r2");
        is_covered = frames.any(|frame| frame.bytes.windows(COVER.len()).any(|it| it == COVER));
    }
    println!("a Cover was stated at {} boxes", 500 * sites);
    eventually("the cover to end", || {
        Ok(network.node("r2").status()?["channels"][0]["widened"][0].is_null())
    })?;

    let receiver = network.node("h2").receiver(CHANNEL)?;
    let sent = Vec::from_iter([2, 3, 2 * sites as u16].into_iter().flat_map(burst));
    network.node("h1").sender(CHANNEL)?.send_all(&sent)?;
    let is_wanted = |packet: &&Packet| {
        let [site, entity] = [Field::Site, Field::Entity].map(|field| packet.records[0][&field]);
        site % 2.0 == 0.0 && entity % 2.0 == 1.0
    };
    assert_receives(&receiver, sent.iter().filter(is_wanted));
    bystander.assert_exact(&sent);
    for router in network.routers() {
        ensure!(!router.log()?.contains("is gone"), "a session of {} has ended", router.name());
    }
    assert_nothing_rejected(&network)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_released_router_passes_over_a_watch_and_totals() -> Result<()> {
    let (network, channel) = (mix(pair(), Build::Released, &Config::default())?, CHANNEL.into());
    let (wanted, statistics) =
        (Hyperbox::new([Bound::new(SITE, 1, 1)]), Statistics { lost: 1, ..Statistics::default() });
    let mut at_released = BareHost::new(network.node("h1"), 1, wanted.clone(), statistics)?;
    at_released.run_until("the subscription", |it| it.status(channel) == Status::InForce)?;
    let mut at_current = BareHost::new(network.node("h2"), 2, Hyperbox::all(), statistics)?;
    at_current.run_until("the demand", |it| it.demand(channel) == Some(vec![wanted.clone()]))?;

    // Long enough for digests to be compared.
    let end = Instant::now() + Duration::from_millis(2500);
    at_released.run_until("a few keep-alives", |host| {
        assert_eq!((host.status(channel), host.demand(channel)), (Status::InForce, None));
        Instant::now() >= end
    })?;
    assert_nothing_rejected(&network)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_released_router_forwards_replays_and_passes_over_their_facts() -> Result<()> {
    let network = Network::build(built_in("chain"))?;
    for router in network.routers() {
        let config = Config::default().every_interface("trust-joins = false");
        let is_released = router.name() == "r2";
        if is_released { Build::Released } else { Build::Current }.install_on(router);
        router.launch(&if is_released { config } else { config.append("remember = true") })?;
    }
    network.wait_until_settled()?;
    let park = |mut packet: Packet, id: u16| {
        packet.payload[16..18].copy_from_slice(&id.to_be_bytes());
        packet.payload[36..48].fill(0);
        packet
    };
    let parked = Vec::from_iter(burst(1).into_iter().zip(0..).map(|(it, id)| park(it, id)));
    network.node("h1").sender(CHANNEL)?.send_all(&parked)?;

    let mut all = Vec::new();
    for (host, number) in [("h2", 1), ("h3", 2)] {
        let receiver = network.node(host).receiver(CHANNEL)?;
        let held = network.node(host).subscribe(force(number))?;
        assert!(assert_receives(&receiver, force(number).select(&parked)) > 0);
        all.push((receiver, held));
    }
    assert!(all[0].0.settle(0).is_empty());
    assert_nothing_rejected(&network)
}

#[test]
#[ignore = "cargo xtask compat"]
fn a_released_router_tests_the_dimensions_that_it_knows() -> Result<()> {
    let of = |force: u8, country: u8| Pdu::state((1, 1), 0.0).with(18, [force]).with(23, [country]);
    let sent = [of(1, 225), of(1, 224), of(2, 225)];
    for (first, arriving) in [(Build::Released, 1), (Build::Current, 2)] {
        let network = mix(pair(), first, &Config::default())?;
        let host = network.node("h2");
        Build::Current.install_on(host);
        let (_held, receiver) =
            (host.subscribe("force = 1 and country = 225")?, host.receiver(CHANNEL)?);
        network.node("h1").sender(CHANNEL)?.send_all(&sent)?;
        assert_receives(&receiver, &sent[..arriving]);
        assert_eq!(network.node("r1").counters()?.on("r2", "sent"), 2);
        if first == Build::Released {
            assert_has(
                &table(network.node("r2"), &["doctor"])?,
                "has an older edition of the space",
            );
        }
        assert_nothing_rejected(&network)?;
    }
    Ok(())
}
