//! A Signal takes its Transmitter's frequency.

use std::time::Duration;

use testbed::Signal;

use super::*;

const NET_30: &str = "frequency in 30000000..30000000 and pdu in 25..26";
const NET_40: &str = "frequency in 40000000..40000000 and pdu in 25..26";
const TANK: (u16, u16) = (1, 5);

on_each_path!(a_frequency_selects_voice);

fn a_frequency_selects_voice(path: Path) -> Result<()> {
    let network = start_pair(path, inheriting(), "")?;
    let [source, host, other] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let _held = (host.subscribe(NET_30)?, other.subscribe(NET_40)?);
    let (receiver, tune, talk) = (host.receiver(CHANNEL)?, Pdu::transmitter, Pdu::signal);
    check(
        source,
        &receiver,
        &[
            (true, talk(TANK, 9)),
            (true, tune(TANK, 1, 30 * MHZ)),
            (false, tune(TANK, 2, 40 * MHZ)),
            (false, tune(TANK, 3, 50 * MHZ)),
            (true, talk(TANK, 1)),
            (false, talk(TANK, 2)),
            (false, talk(TANK, 3)),
            // The same radio in another exercise is unknown.
            (true, talk(TANK, 3).with(1, [2])),
            (true, tune(TANK, 3, 30 * MHZ)),
            (true, talk(TANK, 3)),
            // A listener is told that the radio has left, and then hears no more of it.
            (true, tune(TANK, 1, 50 * MHZ)),
            (false, talk(TANK, 1)),
        ],
    )?;
    let counters = network.node("r1").counters()?;
    assert_eq!([counters.total("inherited"), counters.total("no_provider")], [5, 2]);
    assert!(counters.total(path.counter()) > 0);
    Ok(())
}

#[test]
fn records_of_a_bundle_inherit_in_their_order() -> Result<()> {
    let network = start_with(single(), &inheriting())?;
    let [source, host] = ["h1", "h2"].map(|name| network.node(name));
    let _held = host.subscribe("frequency = 30000000 and pdu = 26")?;
    let (tune, talk) =
        (|radio, net| Pdu::transmitter(TANK, radio, net * MHZ), |it| Pdu::signal(TANK, it));
    check(
        source,
        &host.receiver(CHANNEL)?,
        &[
            (false, tune(1, 40).and(talk(1))),
            (true, tune(1, 30).and(talk(1))),
            (false, tune(2, 30)),
            (true, talk(2).and(tune(2, 40))),
            (false, talk(2)),
        ],
    )
}

#[test]
fn a_router_that_is_no_longer_told_of_a_radio_forgets_it() -> Result<()> {
    let network = start_pair(Path::Tc, inheriting(), "")?;
    let [source, first, second] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let (sender, tune) = (source.sender(CHANNEL)?, |net| Pdu::transmitter(TANK, 1, net * MHZ));
    let mut held = first.subscribe(NET_30)?;
    let (heard, receiver) = (first.receiver(CHANNEL)?, second.receiver(CHANNEL)?);
    check(source, &heard, &[(true, tune(30))])?;
    // Only the first of these crosses the link.
    sender.send_all([tune(50), tune(60), tune(40)])?;
    let mut other = second.subscribe(NET_40)?;
    receiver.settle(0);
    check(source, &receiver, &[(true, Pdu::signal(TANK, 1)), (true, tune(40))])?;

    // While nothing at all is asked of it, the first router sends no departure either.
    held.stop().and(other.stop())?;
    drop((heard, receiver));
    eventually("the request to end", || {
        Ok(network.node("r1").filters("r2")?["request"]["count"] == 0)
    })?;
    sender.send(tune(30))?;
    let _held = first.subscribe(NET_30)?;
    check(source, &first.receiver(CHANNEL)?, &[(true, Pdu::signal(TANK, 1))])
}

#[test]
fn behind_a_router_that_does_not_inherit_nothing_stale_is_believed() -> Result<()> {
    let network =
        start_each(pair(), |it| if it == "r2" { inheriting() } else { Config::default() })?;
    let [source, first, second] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let (_held, tune) = (first.subscribe(NET_30)?, |net| Pdu::transmitter(TANK, 1, net * MHZ));
    check(source, &first.receiver(CHANNEL)?, &[(true, tune(30)), (false, tune(40))])?;
    let _other = second.subscribe(NET_40)?;
    check(source, &second.receiver(CHANNEL)?, &[(true, Pdu::signal(TANK, 1))])?;

    let router = network.node("r2");
    assert_has(&table(router, &["doctor"])?, "exercise on r1: a router there does not inherit");
    assert_has(&table(router, &["status"])?, "exercise r1 r1");
    Ok(())
}

#[test]
fn a_retuning_that_cannot_be_read_or_a_restart_upstream_loses_no_voice() -> Result<()> {
    let network = start_pair(Path::Tc, inheriting(), "")?;
    let [source, host, other] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let _held = (host.subscribe(NET_30)?, other.subscribe(NET_40)?);
    let (receiver, tune) = (host.receiver(CHANNEL)?, |net| Pdu::transmitter(TANK, 1, net * MHZ));
    let talk = || Pdu::signal(TANK, 1);
    // One large record hides nothing, though it comes in fragments.
    let large = || Pdu::new(22, 2000, TANK);
    let steps = [(false, tune(40)), (true, large()), (false, talk())];
    check(source, &receiver, &steps)?;
    let steps = [(true, large().and(tune(30))), (true, talk()), (true, tune(40)), (false, talk())];
    check(source, &receiver, &steps)?;

    let first = network.node("r1");
    first.signal(Signal::SIGUSR2)?;
    first.with_daemon(|daemon| daemon.wait(testbed::PATIENCE))?;
    first.start(&inheriting())?;
    network.wait_until_settled()?;
    wait_for_trust(&network)?;
    // The new run does not know that `r2` has the old frequency.
    check(source, &receiver, &[(false, tune(50)), (false, talk())])?;
    let _third = host.subscribe("frequency = 50000000 and pdu in 25..26")?;
    check(source, &receiver, &[(true, talk())])
}

#[test]
fn a_provider_is_believed_for_its_time_alone() -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let text = include_str!("../../../../interest/spaces/dis.toml")
        .replace("seconds = 144", "seconds = 4");
    let space = network.write_file("brief.toml", text)?.display().to_string();
    router.start(
        &Config::default().channels(channel_table("exercise", CHANNEL, &space) + "inherit = true"),
    )?;
    network.wait_until_settled()?;
    let (_held, receiver) = (host.subscribe(NET_30)?, host.receiver(CHANNEL)?);
    check(
        source,
        &receiver,
        &[(false, Pdu::transmitter(TANK, 1, 40 * MHZ)), (false, Pdu::signal(TANK, 1))],
    )?;
    std::thread::sleep(Duration::from_secs(4));
    check(source, &receiver, &[(true, Pdu::signal(TANK, 1))])
}

#[test]
fn a_site_follows_its_radios_through_retuning_and_a_reload() -> Result<()> {
    let network = start_pair(Path::Tc, inheriting(), &follow("h2", "radios = true"))?;
    let [first, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let (own, talk) = (host.sender(CHANNEL)?, |radio| Pdu::signal(TANK, radio));
    let tune = |hertz: u64| {
        own.send(Pdu::transmitter((2, 1), 1, hertz))?;
        wait_for_request(first, "r2", &format!("frequency in {}..", hertz - 12_500), true)
    };
    tune(30 * MHZ)?;
    let receiver = host.receiver(CHANNEL)?;
    let nets = [30 * MHZ, 30 * MHZ + 5000, 30 * MHZ + 25_000, 40 * MHZ].into_iter().zip(1..);
    let all =
        Vec::from_iter(nets.map(|(hertz, radio)| (true, Pdu::transmitter(TANK, radio, hertz))));
    check(source, &receiver, &all)?;
    check(
        source,
        &receiver,
        &[(true, talk(1)), (true, talk(2)), (false, talk(3)), (false, talk(4))],
    )?;

    tune(40 * MHZ)?;
    receiver.settle(0);
    check(source, &receiver, &[(true, talk(4))])?;
    wait_for_request(first, "r2", "frequency in 29987500..", false)?;
    check(source, &receiver, &[(false, talk(1)), (true, talk(4))])?;

    let second = network.node("r2");
    second.write_config(&inheriting().append(follow("h2", "radios = true\ntimeout = '99s'")))?;
    second.query(&["reload"])?;
    assert_eq!(second.query(&["show", "entities"])?[0]["radios"], 1);
    check(source, &receiver, &[(false, talk(1)), (true, talk(4))])?;

    let cause = "for now: there are more than 4096 radios";
    drop(receiver);
    own.send_all((2..4200).map(|radio| Pdu::transmitter((2, 1), radio, 40 * MHZ)))?;
    second.wait_for_log(cause)?;
    assert_has(&table(second, &["show", "entities"])?, cause);
    assert_has(&table(second, &["doctor"])?, cause);
    wait_for_request(first, "r2", "\"all\"", true)?;
    check(source, &host.receiver(CHANNEL)?, &[(true, talk(1))])
}

/// Eight sites around a hub, each tuned to four of forty nets, and talking on them.
#[test]
fn eight_sites_save_most_of_their_voice_and_lose_no_word() -> Result<()> {
    let names = |prefix: &str| Vec::from_iter((0..8).map(|n| format!("{prefix}{n}")));
    let (routers, hosts) = (names("r"), names("h"));
    let link = |(router, host)| {
        format!("{{ ends = ['hub', '{router}'] }}, {{ ends = ['{router}', '{host}'] }}")
    };
    let links = Vec::from_iter(routers.iter().zip(&hosts).map(link)).join(", ");
    let all = [&routers[..], &["hub".into()]].concat();
    let text = format!("routers = {all:?}\nhosts = {hosts:?}\nlink = [{links}]");
    let network = start_inheriting(topology(&text), |router| match router.strip_prefix('r') {
        Some(n) => inheriting().append(follow(&format!("h{n}"), "radios = true")),
        None => inheriting(),
    })?;
    let (hub, hertz) = (network.node("hub"), |net: u16| 30 * MHZ + 25_000 * u64::from(net));
    let nets = |site: u16| [0, 5, 12, 23].map(|n| (5 * site + n) % 40);
    let senders = hosts.iter().map(|host| network.node(host).sender(CHANNEL));
    let senders = senders.collect::<Result<Vec<_>>>()?;
    let tune_all = || {
        senders.iter().zip(0..).try_for_each(|(sender, site)| {
            sender.send_all(nets(site).map(|net| Pdu::transmitter((site + 1, 1), net, hertz(net))))
        })
    };
    tune_all()?;
    let band = |net| format!("frequency in {}..", hertz(net) - 12_500);
    for (router, site) in routers.iter().zip(0..) {
        wait_for_requests(hub, router, &nets(site).map(band).each_ref().map(|it| &**it), true)?;
        let others = (0..8).filter(|other| *other != site).flat_map(nets);
        let bands = Vec::from_iter(others.map(band));
        let bands = Vec::from_iter(bands.iter().map(|it| &**it));
        wait_for_requests(network.node(router), "hub", &bands, true)?;
    }
    tune_all()?;
    let receivers = hosts.iter().map(|host| network.node(host).receiver(CHANNEL));
    let receivers = receivers.collect::<Result<Vec<_>>>()?;
    let mut voice = Vec::new();
    for (sender, site) in senders.iter().zip(0..) {
        let words = Vec::from_iter(
            (0..25).flat_map(|_| nets(site)).map(|net| (net, Pdu::signal((site + 1, 1), net))),
        );
        sender.send_all(words.iter().map(|(_, pdu)| pdu))?;
        voice.extend(words.into_iter().map(|(net, pdu)| (site, net, pdu)));
    }
    let (mut unfiltered, mut carried) = (0, 0);
    for (receiver, site) in receivers.iter().zip(0..) {
        let others = voice.iter().filter(|(from, ..)| *from != site);
        let wanted =
            Vec::from_iter(others.clone().filter(|it| nets(site).contains(&it.1)).map(|it| &it.2));
        let mut arrived = receiver.settle(wanted.len());
        arrived.retain(|pdu| pdu[2] == 26 && pdu[13] != site as u8 + 1);
        assert!(
            !wanted.is_empty() && testbed::Tally::of(&wanted, arrived).is_exact(),
            "site {site}"
        );
        unfiltered += others.map(|it| it.2.0.len()).sum::<usize>();
        carried += wanted.iter().map(|pdu| pdu.0.len()).sum::<usize>();
        let signals = network.node(&routers[usize::from(site)]).counters()?.on("hub", "inherited");
        assert_eq!(signals, wanted.len(), "the link to site {site} carries no other voice");
    }
    let saved = 100 - 100 * carried / unfiltered;
    println!("{saved}% of voice bytes are saved");
    assert!(saved >= 85);
    Ok(())
}
