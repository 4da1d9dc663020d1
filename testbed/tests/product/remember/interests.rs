//! Each kind of interest, and who else hears of it.

use testbed::{Impairment, Wan};

use super::*;

on_each_path!(each_router_replays_its_own_part);

fn each_router_replays_its_own_part(path: Path) -> Result<()> {
    let network = path.start(pair(), config())?;
    let (bystander, _held) = watch(network.node("h3"), &region(0..100))?;
    network.node("h1").sender(CHANNEL)?.send_all(parked(0..300))?;
    assert_receives(&bystander, parked(0..100));
    wait_for_entities(network.node("r1"), 300)?;

    // The second time, the link carries only half, but `r2` still has all.
    for turn in [1, 2] {
        let (_, mut process) = assert_gets(network.node("h2"), 50..150)?;
        process.stop()?;
        assert_eq!(network.node("r1").counters()?.on("r2", "replayed"), 50);
        // What comes from `r1` before `r2` has installed the filter is replayed by `r2` too.
        let replayed = network.node("r2").counters()?.on("h2", "replayed");
        assert!((100 * turn - 50..=100 * turn).contains(&replayed), "{replayed}");
    }
    assert_silent(&bystander);
    assert_eq!(network.node("r1").counters()?.on("h1", path.counter()), 300);
    Ok(())
}

#[test]
fn ten_thousand_parked_entities_cross_two_routers() -> Result<()> {
    let network = start_with(pair(), &config())?;
    park(&network, 10_000)?;
    let (first, _held) = assert_gets(network.node("h2"), 0..10_000)?;
    let _held = assert_gets(network.node("h3"), 0..10_000)?;
    assert_silent(&first);
    Ok(())
}

#[test]
fn a_channel_without_the_key_replays_nothing() -> Result<()> {
    let other = channel_table("other", "239.1.2.4:3000", "dis") + "remember = true";
    let network = start_with(single(), &config_with("false").append(other))?;
    network.node("h1").sender(CHANNEL)?.send_all(parked(0..10))?;
    network
        .node("h1")
        .sender(std::net::SocketAddr::from(([239, 1, 2, 4], 3000)))?
        .send_all(parked(0..3))?;
    wait_for_entities(network.node("r1"), 3)?;
    assert_silent(&watch(network.node("h2"), &Filter::All)?.0);
    Ok(())
}

fn one_lan() -> testbed::Topology {
    topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3']
         link = [{ ends = ['r1', 'h1'] }]
         lan = [{ name = 'lan', members = ['r1', 'h2', 'h3'] }]",
    )
}

#[test]
fn a_second_subscriber_on_a_lan_alone_gets_what_the_first_has_had() -> Result<()> {
    let network = start_with(one_lan(), &config())?;
    park(&network, 200)?;
    let (bystander, _held) = assert_gets(network.node("h3"), 0..100)?;
    let _held = assert_gets(network.node("h2"), 50..150)?;
    // Hosts on a LAN hear what any of them adds.
    assert_receives(&bystander, parked(100..150));
    Ok(())
}

#[test]
fn each_host_that_joins_gets_the_channel_once() -> Result<()> {
    let network = start_with(one_lan(), &Config::default().append("remember = true"))?;
    park(&network, 200)?;
    let first = network.node("h2").receiver(CHANNEL)?;
    assert_receives(&first, parked(0..200));
    assert_receives(&network.node("h3").receiver(CHANNEL)?, parked(0..200));
    assert_silent(&first);
    Ok(())
}

#[test]
fn an_application_that_starts_after_its_subscription_gets_that() -> Result<()> {
    let network = start_with(single(), &Config::default().append("remember = true"))?;
    park(&network, 200)?;
    let _held = network.node("h2").subscribe(region(0..50))?;
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_receives(&network.node("h2").receiver(CHANNEL)?, parked(0..50));
    Ok(())
}

#[test]
fn an_end_host_withholds_nothing_from_a_router_that_remembers() -> Result<()> {
    let network = start_with(single(), &Config::default().append("remember = true"))?;
    let host = network.node("h1");
    host.start(&Config::default().setting("mode = 'host'"))?;
    host.wait_until_settled(2)?;
    // By then it would have learnt that nobody on its link listens.
    std::thread::sleep(std::time::Duration::from_secs(3));
    park(&network, 50)
}

#[test]
fn a_late_simulator_gets_what_its_interface_is_configured_for() -> Result<()> {
    let interests = ["h2", "h3"].map(|name| interest_table("exercise", name, region(0..50)));
    let config = Config::default().interface("h3", "trust-joins = false").append("remember = true");
    let network = start_with(single(), &config.append(interests.concat()))?;
    park(&network, 200)?;
    assert_receives(&network.node("h2").receiver(CHANNEL)?, parked(0..50));
    assert_silent(&network.node("h3").receiver(CHANNEL)?);
    Ok(())
}

#[test]
fn a_followed_entity_is_sent_what_it_comes_near() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1km'";
    let network = start_each(pair(), |router| match router {
        "r2" => config().append(follow),
        _ => config(),
    })?;
    let company = |x: u32| Vec::from_iter((x..x + 20).map(|id| Entity::at(id, id).state()));
    let receiver = network.node("h2").receiver(CHANNEL)?;
    network.node("h1").sender(CHANNEL)?.send_all([0, 10_000, 20_000].map(company).concat())?;
    wait_for_entities(network.node("r1"), 60)?;

    let own = network.node("h2").sender(CHANNEL)?;
    for (x, new) in [(0, company(0)), (1, Vec::new()), (20_000, company(20_000))] {
        own.send(Entity::at(99, x).state())?;
        if new.is_empty() { assert_silent(&receiver) } else { _ = assert_receives(&receiver, new) }
    }
    Ok(())
}

#[test]
fn links_carry_replays_as_far_as_they_are_allowed() -> Result<()> {
    let delay = Impairment { loss: 0.0, ..Wan::poor_path() };
    let wan = Wan::build(&["a", "b"], Some(delay))?;
    for router in wan.routers() {
        let allow = if router.name() == "a" { "allow = 'x <= 149'" } else { "" };
        let channel = channel_table("exercise", CHANNEL, "dis") + "remember = true";
        router.start(&wan.config(router.name()).channels(channel).append(allow))?;
    }
    wan.wait_until_settled()?;
    let [hub, site, far] =
        ["hub", "a", "b"].map(|name| wan.routers().find(|it| it.name() == name).unwrap());
    let subscribe = |name, filter| -> Result<_> {
        let (host, keys) = (wan.host(name), wan.network.site().folder().join("keys"));
        let receiver = host.receiver(CHANNEL)?;
        Ok((receiver, hold(host, "subscribe", filter, &["--key-file", &keys.to_string_lossy()])?))
    };
    let sender = wan.host("a").sender(CHANNEL)?;
    sender.send_all(parked(0..200))?;
    wait_for_entities(site, 200)?;
    let (bystander, _held) = subscribe("hub", region(0..100))?;
    assert_receives(&bystander, parked(0..100));

    let (receiver, mut held) = subscribe("b", region(50..1000))?;
    assert_receives(&receiver, parked(50..150));

    // This record is wanted but may not leave. The hub must not keep the one before it.
    sender.send(Entity::at(50, 999).state())?;
    wait_for_entities(hub, 149)?;
    wait_for_entities(far, 99)?;
    held.stop()?;
    assert_receives(
        &subscribe("b", region(40..1000))?.0,
        [parked(40..50), parked(51..150)].concat(),
    );
    assert_silent(&bystander);
    Ok(())
}
