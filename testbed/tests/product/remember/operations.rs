//! Reloads, restarts, overload, and what an operator is shown.

use testbed::{PATIENCE, Signal};

use super::*;
use crate::support::http::{ADDRESS, http};

#[test]
fn a_reload_keeps_the_records_and_replays_only_for_what_it_adds() -> Result<()> {
    let network = Network::build(pair())?;
    let [r1, r2] = ["r1", "r2"].map(|name| network.node(name));
    r1.start(&config())?;
    r2.start(&config().without_interface("h2"))?;
    network.wait_until_settled()?;
    park(&network, 200)?;
    let (bystander, _held) = assert_gets(network.node("h3"), 0..100)?;

    // The interfaces and the channel get other numbers.
    let channels = [("other", "239.1.2.4:3000"), ("exercise", "239.1.2.3:3000")];
    let channels = channels.map(|(name, address)| channel_table(name, address, "dis")).concat();
    let receiver = network.node("h2").receiver(CHANNEL)?;
    r1.write_config(&config().setting("qualifier = 'new'"))?;
    r2.write_config(&config().channels(channels).append(interest_table(
        "exercise",
        "h2",
        region(50..150),
    )))?;
    network.routers().try_for_each(|router| router.query(&["reload"]).map(drop))?;
    assert_receives(&receiver, parked(50..150));
    assert_silent(&bystander);

    network.node("h1").sender(CHANNEL)?.send(Entity::at(0, 999).state())?;
    wait_for_entities(r2, 149)?;
    r1.write_config(&config_with("false"))?;
    r1.query(&["reload"])?;
    wait_for_entities(r2, 0)
}

#[test]
fn after_a_restart_nothing_from_before_it_is_replayed() -> Result<()> {
    let network = start_with(pair(), &config())?;
    let router = network.node("r1");
    park(&network, 20)?;
    let (bystander, _held) = assert_gets(network.node("h3"), 0..10)?;
    router.signal(Signal::SIGUSR2)?;
    router.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    router.start(&config())?;
    router.wait_for_log("the new programs have taken over")?;
    wait_for_entities(network.node("r2"), 0)?;

    network.node("h1").sender(CHANNEL)?.send_all(parked(5..15))?;
    assert_receives(&bystander, parked(5..10));
    assert_receives(&watch(network.node("h2"), &Filter::All)?.0, parked(5..15));
    Ok(())
}

#[test]
fn records_from_a_router_that_does_not_remember_are_not_kept() -> Result<()> {
    let network = start_each(built_in("chain"), |name| config_with(&(name != "r1").to_string()))?;
    let (bystander, _held) = watch(network.node("h5"), &Filter::All)?;
    network.node("h1").sender(CHANNEL)?.send_all(parked(0..10))?;
    network.node("h2").sender(CHANNEL)?.send_all(parked(10..13))?;
    assert_receives(&bystander, parked(0..13));
    wait_for_entities(network.node("r3"), 3)?;
    assert_receives(&watch(network.node("h3"), &Filter::All)?.0, parked(10..13));
    assert_has(&doctor(network.node("r2"))?, "exercise on r1");
    assert_has(&table(network.node("r2"), &["status"])?, "exercise 3 0 r1");
    Ok(())
}

#[test]
fn a_router_that_has_missed_a_record_forgets_the_others() -> Result<()> {
    let network = start_with(pair(), &config())?;
    let (router, sender) = (network.node("r1"), network.node("h1").sender(CHANNEL)?);
    park(&network, 10)?;
    let _held = assert_gets(network.node("h3"), 0..10)?;
    let mut large = Entity::at(0, 999).state().payload;
    large.resize(1400, 0);
    router.signal(Signal::SIGSTOP)?;
    let sent = sender.send_bursts(std::iter::repeat_n(&large, 12_000));
    router.signal(Signal::SIGCONT).and(sent)?;
    network.routers().try_for_each(|router| wait_for_entities(router, 0))?;
    assert!(router.counters()?.on("h1", "remember_missed") > 0);
    assert_has(&doctor(router)?, "came faster than afspd could remember them");

    sender.send_all(parked(5..20))?;
    wait_for_entities(router, 15)?;
    assert_receives(&watch(network.node("h2"), &Filter::All)?.0, parked(5..20));
    Ok(())
}

#[test]
fn entities_past_the_limit_are_counted() -> Result<()> {
    const LIMIT: usize = 131_072;
    let network = start_with(single(), &config().setting("metrics = true"))?;
    let (router, all) = (network.node("r1"), parked(0..LIMIT as u32 + 16));
    let bundles = all.chunks(8).map(|some| Packet::bundle(some.to_vec()));
    network.node("h1").sender(CHANNEL)?.send_all(bundles)?;
    wait_for_entities(router, LIMIT)?;
    eventually("the rest to be counted", || Ok(router.counters()?.on("h1", "remember_full") == 2))?;
    assert_has(&doctor(router)?, "2 packets had entities that there was no room to remember");
    let metrics = http(router, "GET /metrics", ADDRESS)?;
    assert_has(&metrics, "afspd_remembered_entities{channel=\"exercise\"} 131072");
    let (receiver, _held) = watch(network.node("h2"), &region(100_000..100_100))?;
    eventually("the scan to end", || Ok(receiver.count() > 0))?;
    assert_receives(&receiver, &all[100_000..100_100]);
    Ok(())
}

#[test]
fn a_replay_waits_for_a_shaper_and_counts_what_it_cannot_send() -> Result<()> {
    let network = start_with(single(), &config())?;
    let router = network.node("r1");
    let shape = |line: &str| router.run("tc", &Vec::from_iter(line.split(' ')));
    park(&network, 1000)?;
    shape("qdisc add dev h2 root tbf rate 2mbit burst 2kb limit 20kb")?;
    let _held = assert_gets(network.node("h2"), 0..1000)?;

    shape("qdisc add dev h3 root tbf rate 1mbit burst 2kb limit 2kb")?;
    let arrived = watch(network.node("h3"), &Filter::All).map(|(it, _held)| it.settle(1).len())?;
    assert!(arrived < 1000);
    assert_eq!(router.counters()?.on("h3", "drop_replay"), 1000 - arrived);
    assert_has(&doctor(router)?, "could not be replayed");
    Ok(())
}
