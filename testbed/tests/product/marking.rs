//! Filters that mark instead of dropping, and `afspctl audit`.

use anyhow::Result;
use testbed::dis::{Field, Filter, Packet, Region, Scenario};
use testbed::{CHANNEL, Config, Ip, Network, PATIENCE};

use crate::support::joins::*;
use crate::support::keys::*;
use crate::support::marks::*;
use crate::support::*;

on_each_path!(a_mark_takes_the_place_of_a_drop);

fn a_mark_takes_the_place_of_a_drop(path: Path) -> Result<()> {
    // AF41, with one bit of ECN.
    const CLASS: u8 = 34 << 2 | 1;
    let network = path.start(pair().with_ip(Ip::Dual), dual_config())?;
    let hosts = [("h2", force(1)), ("h3", force(2))].map(|(name, it)| (network.node(name), it));
    for channel in BOTH {
        let mut ends = Vec::new();
        for (host, filter) in &hosts {
            let held = host.subscribe_to(channel, filter)?;
            ends.push((filter, held, host.receiver(channel)?, host.interface("eth0").tap()?));
        }
        let (sender, sent) = (network.node("h1").sender(channel)?, burst(1));
        match channel.is_ipv4() {
            true => sender.socket().set_tos_v4(CLASS.into())?,
            false => sender.socket().set_tclass_v6(CLASS.into())?,
        }

        mark(&network, "r2", true)?;
        sender.send_all(&sent)?;
        for (filter, _, receiver, tap) in &ends {
            assert_receives(receiver, &sent);
            assert_marks(tap, channel, &sent, filter, CLASS);
        }

        mark(&network, "r1", false)?;
        sender.send_all(&sent)?;
        for (filter, _, receiver, _) in &ends {
            assert_receives(receiver, filter.select(&sent));
        }
    }

    let [first, second] = [network.node("r1").counters()?, network.node("r2").counters()?];
    let of_force = |number| BOTH.len() * force(number).select(&burst(1)).len();
    let classes =
        |counters: &testbed::Counters| ["wr", "nwnr", "nwr", "wnr"].map(|it| counters.total(it));
    assert_eq!(classes(&first), [of_force(1) + of_force(2), 0, of_force(3), 0]);
    assert_eq!(classes(&second), [of_force(1) + of_force(2), of_force(3), 0, 0]);
    assert_eq!(second.on("h2", "marked"), of_force(2) + of_force(3));
    Ok(())
}

#[test]
fn a_hosts_audit_finds_each_class() -> Result<()> {
    let topology = topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3']
         link = [{ ends = ['r1', 'h1'] }]
         lan = [{ name = 'office', members = ['r1', 'h2', 'h3'] }]",
    );
    let network = start_with(topology.with_ip(Ip::Dual), &dual_config())?;
    let [source, host, neighbour] = ["h1", "h2", "h3"].map(|name| network.node(name));
    mark(&network, "r1", true)?;
    for channel in BOTH {
        let _held =
            [host.subscribe_to(channel, force(1))?, neighbour.subscribe_to(channel, force(2))?];
        // It needs more than it has asked for.
        let unasked = force(3).and(Filter::within(Field::Entity, 1, 20));
        let audit = Audit::on_host(host, channel, force(1).or(unasked.clone()))?;
        let receiver = host.receiver(channel)?;
        let sent = send_burst_to(source, channel)?;
        assert_receives(&receiver, &sent);

        let (report, status) = audit.finish()?;
        let [wr, third, nwr, wnr] =
            [force(1), force(3), force(2), unasked].map(|it| it.select(&sent).len());
        assert!(wr > 0 && nwr > 0 && 0 < wnr && wnr < third);
        assert_eq!((classes(&report), status), ([wr, third - wnr, nwr, wnr], Some(1)));
        assert_eq!(report["rows"][0]["marked_bytes"], third * sent[0].payload.len());
    }
    Ok(())
}

#[test]
fn a_routers_audit_finds_each_class() -> Result<()> {
    let network = start(single())?;
    let (router, sent) = (network.node("r1"), burst(1));
    let refusal = format!("{:#}", table(router, &["audit"]).unwrap_err());
    assert_has(&refusal, "marking is off; switch it on with `afspctl mark CHANNEL on`");
    assert_has(&format!("{:#}", router.mark("exercice", true).unwrap_err()), "only exercise");
    assert_has(&table(router, &["mark", &CHANNEL.to_string(), "on"])?, "exercise now mark");
    assert_has(&table(router, &["status"])?, "mark, as set at r1");

    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let (sender, wanted) = (network.node("h1").sender(CHANNEL)?, force(1).select(&sent).len());
    let rest = sent.len() - wanted;
    // The second time, as if a router before this one had marked them all.
    for (class, expected) in [(0, ([wanted, 0, rest, 0], 0)), (MARKED, ([0, rest, 0, wanted], 1))] {
        let audit = Audit::on_router(router)?;
        sender.socket().set_tos_v4(class.into())?;
        sender.send_all(&sent)?;
        assert_receives(&subscriber.receiver, &sent);
        let (report, status) = audit.finish()?;
        assert_eq!((classes(&report), status.unwrap()), expected);
    }
    Ok(())
}

#[test]
fn an_audit_shows_each_second_and_says_what_it_cannot_see() -> Result<()> {
    let network = start(single())?;
    let (host, channel) = (network.node("h2"), CHANNEL.to_string());
    let _subscriber = Subscriber::new(host, force(1))?;
    let options = ["--channel", &channel, "--space", "dis", "--where", "force = 1", "--for", "3s"];
    let mut audit = host.afspctl(&[&["audit"], &options[..]].concat())?;
    audit.wait_for_line("       WR     NWNR      NWR      WNR", PATIENCE)?;
    let wanted = force(1).select(&send_burst(network.node("h1"))?).len();

    let output = squeeze(&audit.output()?);
    let seconds =
        output.lines().filter_map(|line| line.strip_suffix(" 0 0 0")?.parse::<usize>().ok());
    assert_eq!(seconds.sum::<usize>(), wanted, "{output}");
    assert_has(&output, &format!("{} {wanted} 0 0 0", network.node("h1").address()));
    assert_has(&output, "No packet had a mark");
    Ok(())
}

#[test]
fn an_audit_of_broadcasts_takes_no_unicast_from_the_application() -> Result<()> {
    let network = Network::build(shared_lan())?;
    let (source, host) = (network.node("h2").interface("eth0"), network.node("h3"));
    let channel = (std::net::Ipv4Addr::BROADCAST, 3000).into();
    let application = host.receiver(channel)?;
    let (audit, sent) = (Audit::on_host(host, channel, "all")?, burst(1));
    for to in [std::net::Ipv4Addr::BROADCAST, source.broadcast(), host.address()] {
        source.sender((to, 3000))?.send_all(&sent)?;
        assert_receives(&application, &sent);
    }
    assert_eq!(classes(&audit.finish()?.0), [2 * sent.len(), 0, 0, 0]);
    Ok(())
}

#[test]
fn a_listener_on_the_router_gets_the_packet_as_it_came() -> Result<()> {
    let network = start(single())?;
    mark(&network, "r1", true)?;
    let _subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let router = network.node("r1");
    let (audit, receiver) = (Audit::on_host(router, BOTH[0], "all")?, router.receiver(CHANNEL)?);
    let sent = send_burst(network.node("h1"))?;
    assert_receives(&receiver, &sent);
    assert_eq!(classes(&audit.finish()?.0), [sent.len(), 0, 0, 0]);
    Ok(())
}

#[test]
fn marking_starts_from_a_config_and_outlasts_a_restart() -> Result<()> {
    let marking = Config::default().append("marking = true");
    let network =
        start_each(pair(), |name| if name == "r1" { marking.clone() } else { Config::default() })?;
    let [first, second] = ["r1", "r2"].map(|name| network.node(name));
    wait_for_marking(second, true)?;
    mark(&network, "r2", false)?;
    first.stop()?;
    first.start(&marking)?;
    network.wait_until_settled()?;
    let channel = &first.status()?["channels"][0];
    assert_eq!((&channel["marking"], &channel["marking_set_at"]), (&false.into(), &"r2".into()));
    Ok(())
}

/// Marking would send it all that its region keeps from it.
#[test]
fn a_router_with_a_restricted_key_cannot_switch_it() -> Result<()> {
    let (own, guest) = (key(1, "core", "router"), key(2, "guest", "router"));
    let network = Network::build(pair())?;
    let [first, second] = ["r1", "r2"].map(|name| network.node(name));
    first.launch(&keyed(&key_file(&network, "r1", &[&own, &guest, "region = 'force = 1'"])?))?;
    let keys = key_file(&network, "r2", &[&guest, &own])?;
    second.launch(&keyed(&keys))?;
    network.wait_until_settled()?;
    second.mark("exercise", true)?;
    // The request follows the fact on the same stream.
    let subscriber = Subscriber::with(network.node("h2"), force(1), &["--key-file", &keys])?;
    assert_eq!(first.status()?["channels"][0]["marking"], false);
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

/// The example of the paper: two tank platoons and an aircraft wing, on three hosts.
#[test]
fn an_aircraft_hears_just_the_platoon_that_it_nears() -> Result<()> {
    let network = start(built_in("chain"))?;
    let around = |latitude, longitude, radius| Region { latitude, longitude, radius };
    let mut platoons = Vec::new();
    for (host, site, latitude) in [("h1", 1, 36.3), ("h2", 2, 36.0)] {
        let (host, region) = (network.node(host), around(latitude, -123.0, 1000.0));
        let tanks = Scenario { site, region, entities: 3, ..Scenario::default() };
        let sight = host.subscribe(Filter::Near(Region { radius: 4000.0, ..region }))?;
        platoons.push((host, tanks.packets(), sight));
    }
    let host = network.node("h3");
    let (wing, radio) = (Application::start(host)?, host.sender(CHANNEL)?);
    mark(&network, "r1", true)?;

    // It flies west, along the latitude of the second platoon.
    for (longitude, is_near) in [(-122.4, false), (-122.7, false), (-122.98, true)] {
        let sight = Filter::Near(around(36.0, longitude, 8000.0));
        wing.subscribe(&sight.to_string())?;
        let (audit, receiver) = (Audit::on_host(host, BOTH[0], &sight)?, host.receiver(CHANNEL)?);
        let region = around(36.0, longitude, 500.0);
        radio.send_all(Scenario { site: 3, region, ..Scenario::default() }.packets().take(20))?;
        let mut sent: Vec<Packet> = Vec::new();
        for (host, tanks, _) in &mut platoons {
            sent.extend(tanks.take(100));
            host.sender(CHANNEL)?.send_all(&sent[sent.len() - 100..])?;
        }
        assert_receives(&receiver, &sent);

        let (report, status) = audit.finish()?;
        let rows = report["rows"].as_array().unwrap().iter();
        let rows: Vec<_> =
            rows.map(|row| (row["name"].as_str().unwrap().into(), classes(row))).collect();
        let second = if is_near { [100, 0, 0, 0] } else { [0, 100, 0, 0] };
        let names = platoons.iter().map(|(host, ..)| host.address().to_string());
        assert_eq!(rows, Vec::from_iter(names.zip([[0, 100, 0, 0], second])), "at {longitude}");
        assert_eq!(status, Some(0));
    }
    Ok(())
}
