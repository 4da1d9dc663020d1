//! Finding a distributor, and having one's own.

use super::*;

#[test]
fn members_find_the_nearest_with_their_qualifier_and_one_may_be_in_a_member() -> Result<()> {
    let (network, secret) = (lan()?, key(1, "all", "router"));
    let [h1, h2, h3] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let keys = key_file(&network, "all", &[&secret])?;
    let plain = || Options::new(CHANNEL.into(), auth(&secret)).space("dis");
    let west = Distributor::start(h1, "dis", &["--key-file", &keys, "--qualifier", "west"])?;
    let hub = west.address.to_string();
    let mut near = Distributor::start(
        h2,
        "dis",
        &["--key-file", &keys, "--qualifier", "east", "--link", &hub],
    )?;
    let serving =
        subscribe(join(h3, plain().serve("0.0.0.0:0".parse()?, "east").link(&hub))?, force(1))?;
    let embedded = serving.distributor()?;
    [&west, &near].into_iter().try_for_each(|it| it.await_number("others", |count| count == 2))?;

    // The nearest does not hear the probes, as if it were slow. The others tell of it.
    h2.run(
        "nft",
        &["table ip t { chain i { type filter hook input priority 0; udp dport 1667 drop; }; }"],
    )?;
    let [any, east, other] =
        ["", "east", "west"].map(|it| join(h2, plain().discover_distributor(it)));
    let (any, east, other) = (any?, east?, other?);
    await_distributor(&any, near.address)?;
    await_distributor(&east, near.address)?;
    await_distributor(&other, west.address)?;
    await_problem(
        &join(h2, plain().discover_distributor("north"))?,
        "no distributor with the qualifier `north`",
    )?;

    // From here on no probe is answered, so only what the distributors tell of each other is left.
    h2.run(
        "nft",
        &["table ip t { chain c { type filter hook output priority 0; udp dport 1667 drop; }; }"],
    )?;
    near.process.kill()?;
    await_distributor(&east, embedded)?;
    let seeded = join(h2, plain().distributor(&hub).discover_distributor("east"))?;
    await_distributor(&seeded, embedded)?;

    let (seeded, packets) = (subscribe(seeded, force(2))?, burst(1));
    send(&other, &packets)?;
    assert_gets(&serving, force(1).select(&packets))?;
    assert_gets(&seeded, force(2).select(&packets))?;
    // The third force never crossed the link.
    west.await_number("counters/unwanted", |count| {
        count as usize == force(3).select(&packets).len()
    })?;
    serving.leave();
    await_problem(&seeded, &format!(":{}", embedded.port()))
}

#[test]
fn a_member_returns_to_a_distributor_that_it_was_only_told_of() -> Result<()> {
    let (network, secret) = (lan()?, key(1, "all", "router"));
    let [h1, h2, h3] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let keys = key_file(&network, "all", &[&secret])?;
    let mut named = Distributor::start(h1, "dis", &["--key-file", &keys])?;
    let mut told = Distributor::start(
        h2,
        "dis",
        &["--key-file", &keys, "--link", &named.address.to_string()],
    )?;
    named.await_number("others", |count| count == 1)?;
    let member = subscribe(join(h3, options("dis", auth(&secret), named.address))?, "all")?;
    named.process.kill()?;
    await_distributor(&member, told.address)?;

    told.process.signal(testbed::Signal::SIGSTOP)?;
    await_problem(&member, "")?;
    told.process.signal(testbed::Signal::SIGCONT)?;
    await_distributor(&member, told.address)
}

#[test]
fn a_listed_address_that_leads_to_another_qualifier_is_not_taken() -> Result<()> {
    let (network, secret) = (lan()?, key(1, "all", "router"));
    let [h1, h2] = ["h1", "h2"].map(|name| network.node(name));
    let keys = key_file(&network, "all", &[&secret])?;
    // Each host has this address, as with a container bridge.
    [h1, h2].into_iter().try_for_each(|host| ip(host, "address add 172.17.0.1/16 dev eth0"))?;
    let start = |host, more: &[&str]| {
        Distributor::start_at(host, "0.0.0.0:1666", "dis", &[&["--key-file", &keys], more].concat())
    };
    let west = start(h1, &["--qualifier", "west"])?;
    let east = start(h2, &["--qualifier", "east", "--link", &west.address.to_string()])?;
    east.await_number("others", |count| count == 1)?;
    let member = join(h2, options("dis", auth(&secret), "127.0.0.1").discover_distributor("west"))?;
    eventually("a distributor", || Ok(member.distributor().is_ok()))?;
    assert_eq!(member.distributor()?.ip(), h1.address());
    Ok(())
}

#[test]
fn options_that_cannot_work_are_refused_at_once() {
    let plain = || Options::new(CHANNEL.into(), Auth::None);
    let anywhere = "127.0.0.1:0".parse().unwrap();
    for (options, part) in [
        (plain().distributor("hub:port"), "\"hub:port\" is no host and port"),
        (plain().distributor("hub").interface("lo"), "names no interface"),
        (plain().discover_distributor("q".repeat(65)), "at most 64 bytes"),
        (plain().serve(anywhere, "q".repeat(65)), "64"),
        (plain().link("hub"), "only a member that serves has links"),
        (plain().serve(anywhere, "").distributor("hub"), "uses its own distributor"),
        (plain().serve(anywhere, "").link("hub"), "a link needs a router's key"),
    ] {
        assert_has(&Member::join(options).unwrap_err().to_string(), part);
    }
}

#[test]
fn the_rti_discovers_a_distributor() -> Result<()> {
    let network = lan()?;
    let hub =
        Distributor::start(network.node("h1"), "objects", &["--no-auth", "--qualifier", "hla"])?;
    let options = options("objects", Auth::None, hub.address);
    let rti = network.node("h2").enter(|| Ok(afsp_rti::Rti::connect(options)?))?;
    rti.create_federation("exercise", &[], None)?;
    let status = ["status", "--channel", &CHANNEL.to_string(), "--no-auth", "--discover", "hla"];
    eventually("the federation", || {
        Ok(network.node("h3").run("afsp-rti", &status)?.contains("\"exercise\""))
    })
}
