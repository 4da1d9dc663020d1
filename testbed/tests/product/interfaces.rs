//! Interfaces as they are: changing, tunnelled, tagged, narrow, or in another's use.

use anyhow::Result;
use object::write::{Object, Symbol, SymbolSection};
use object::{
    Architecture, BinaryFormat, Endianness, SectionKind, SymbolFlags, SymbolKind, SymbolScope,
};
use testbed::dis::{Filter, Packet};
use testbed::{CHANNEL, Config, Ip, Network, Node, PATIENCE, Signal};

use crate::support::frames::{Datagram, ETHERNET};
use crate::support::joins::{BOTH, dual_config, send_burst_to};
use crate::support::*;

on_each_path!(
    a_tagged_frame_stays_in_its_vlan,
    a_datagram_is_fragmented_for_a_small_mtu,
    a_ttl_of_one_is_forwarded_on_request,
    a_subscription_outlasts_changes_to_its_interface,
);

fn wait_for_state(router: Node, name: &str, state: &str) -> Result<()> {
    eventually(&format!("{name} to be {state}"), || {
        let status = router.status()?;
        let mut all = status["interfaces"].as_array().into_iter().flatten();
        Ok(all.any(|it| it["name"] == name && it["state"] == state))
    })
}

fn a_tagged_frame_stays_in_its_vlan(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let (source, host) = (network.node("h1"), network.node("h2"));
    let (subscriber, tap) = (Subscriber::new(host, Filter::All)?, host.interface("eth0").tap()?);
    let tags: [&[u8]; 4] = [
        &[0x81, 0, 0, 7],
        &[0x88, 0xa8, 0, 7],
        &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8],
        &[0x81, 0, 0, 0, 0x81, 0, 0, 8],
    ];
    let (datagram, mut frames) = (Datagram::new(source, &burst(1)[0])?, Vec::new());
    for frame in datagram.fragments(1)?.into_iter().chain([datagram.whole()?]) {
        frames.extend(tags.map(|tag| [&frame[..12], tag, &frame[12..]].concat()));
    }
    source.interface("eth0").inject(&frames)?;
    source.sender(CHANNEL)?.send("untagged")?;

    assert_receives(&subscriber.receiver, ["untagged"]);
    assert_eq!(tap.take().iter().filter(|frame| frame.is_udp_to(*CHANNEL.ip())).count(), 1);
    assert_eq!(network.node("r1").counters()?.on("h1", "of_vlan"), 2);
    Ok(())
}

fn a_datagram_is_fragmented_for_a_small_mtu(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let subscribers = [Subscriber::new(h2, force(1))?, Subscriber::new(h3, force(1))?];
    ip(router, "link set h3 mtu 576")?;
    eventually("the new MTU", || Ok(router.status()?["interfaces"][2]["mtu"] == 576))?;
    let tap = h3.interface("eth0").tap()?;

    // The last comes in fragments already. On a veth, the others' checksums are unfinished.
    let sent =
        [3, 4, 10, 30].map(|records| Packet::bundle(entity_states(records).take(records.into())));
    // Unlike those in `mtu`, they lack Don't Fragment.
    source.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_no_pmtu_disc", "1")?))?;
    source.sender(CHANNEL)?.send_all(&sent)?;
    assert_eq!(subscribers.each_ref().map(|it| it.assert_exact(&sent)), [4, 4]);
    assert!(tap.take().iter().all(|frame| frame.bytes.len() <= ETHERNET + 576));
    let counters = router.counters()?;
    assert_eq!([counters.on("h2", "fragmented"), counters.on("h3", "fragmented")], [0, 5]);
    Ok(())
}

fn a_ttl_of_one_is_forwarded_on_request(path: Path) -> Result<()> {
    let channel = channel_table("exercise", CHANNEL, "dis") + "forward-ttl-1 = true";
    let network = path.start(pair(), Config::default().channels(channel))?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let (sender, sent) = (network.node("h1").sender(CHANNEL)?, burst(1));
    sender.socket().set_multicast_ttl_v4(1)?;
    sender.send_all(&sent)?;
    subscriber.assert_exact(&sent);
    Ok(())
}

fn a_subscription_outlasts_changes_to_its_interface(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let subscriber = Subscriber::new(host, force(1))?;
    let assert_recovers = || {
        let (sender, probe) = (source.sender(CHANNEL)?, force(1).select(&burst(1))[0].clone());
        subscriber.receiver.settle(0);
        eventually("the filter to be back", || {
            sender.send(&probe)?;
            let asked = router.filters("h2").map(|it| it["request"]["boxes"][0].clone());
            let is_narrow = asked.is_ok_and(|it| it.as_str().is_some_and(|it| it != "all"));
            Ok(is_narrow && !subscriber.receiver.settle(0).is_empty())
        })?;
        anyhow::Ok(subscriber.assert_exact(&send_burst(source)?))
    };

    for _ in 0..10 {
        router.interface("h2").down()?;
        router.interface("h2").up()?;
    }
    assert_recovers()?;

    ip(router, "link set h2 down\nlink set h2 name spare up")?;
    wait_for_state(router, "h2", "missing")?;
    source.sender(CHANNEL)?.send_all(burst(1))?;
    assert!(subscriber.receiver.settle(0).is_empty(), "it is no port under its new name");
    ip(router, "link set spare down\nlink set spare name h2 up")?;
    assert_recovers()?;

    ip(router, "address flush h2\naddress add 10.0.2.77/24 dev h2")?;
    ip(router, "link set h2 address 02:00:00:00:00:77")?;
    eventually("the new address", || {
        Ok(router.status()?["interfaces"][1]["address"] == "10.0.2.77")
    })?;
    assert_recovers().map(drop)
}

#[test]
fn a_tun_carries_both_versions_both_ways() -> Result<()> {
    let network = Network::build(pair().with_ip(Ip::Dual))?;
    let [r1, r2, h1, h2] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    let _vpn = (open_vpn(r1, r2, 1)?, open_vpn(r2, r1, 2)?);
    r1.launch(&dual_config().replace_interface("r2", "vpn0"))?;
    r2.start(&dual_config().replace_interface("r1", "vpn0"))?;
    network.wait_until_settled()?;

    for channel in BOTH {
        for (from, to) in [(h1, h2), (h2, h1)] {
            let _held = to.subscribe_to(channel, force(1))?;
            let (receiver, large) =
                (to.receiver(channel)?, Packet::bundle(entity_states(2).take(30)));
            assert_receives(&receiver, force(1).select(&send_burst_to(from, channel)?));
            from.sender(channel)?.send(&large)?;
            assert_receives(&receiver, [large]);
        }
    }

    // The router's own stack gets its copy with no header put on.
    let subscriber = Subscriber::new(h2, force(1))?;
    let listener = r2.enter(|| testbed::Receiver::open(&["vpn0"], BOTH[0]))?;
    let sent = send_burst(h1)?;
    subscriber.assert_exact(&sent);
    assert_receives(&listener, force(1).select(&sent));
    Ok(())
}

#[test]
fn an_interface_is_known_by_its_altname() -> Result<()> {
    let network = Network::build(single())?;
    let (router, altname) = (network.node("r1"), "enp129s0f1np1v12");
    ip(router, &format!("link property add dev h2 altname {altname}"))?;
    ip(router, "link add spare up type bridge\nlink property add dev spare altname extra")?;
    let twice =
        Config::default().append("[[interface]]\nname = 'spare'\n[[interface]]\nname = 'extra'");
    assert_has(&format!("{:#}", router.start(&twice).unwrap_err()), "under another name");

    router.start(&Config::default().replace_interface("h2", altname))?;
    wait_for_state(router, altname, "up")?;
    assert_has(&table(router, &["doctor"])?, &format!("{altname}: on the tc path"));
    assert_all_hear_all(&network)
}

/// An SR-IOV function passes only the groups on this list.
#[test]
fn the_groups_mac_addresses_are_added_and_taken_off() -> Result<()> {
    let network = Network::build(single())?;
    let router = network.node("r1");
    let list = || router.run("ip", &["maddress", "show", "dev", "h1"]);
    // Someone else's, which must stay.
    ip(router, "maddress add 01:00:5e:00:00:16 dev h1")?;
    let (before, [v4, v6]) = (list()?, ["01:00:5e:01:02:03", "33:33:00:00:00:03"]);
    router.start(&dual_config())?;
    [v4, v6, "33:33:00:00:00:16"]
        .iter()
        .try_for_each(|mac| list().map(|it| assert_has(&it, mac)))?;

    router.signal(Signal::SIGUSR2)?;
    router.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    assert_has(&list()?, v6);
    router.start(&Config::default())?;
    eventually("the group that is gone from the config to go", || Ok(!list()?.contains(v6)))?;
    assert_has(&list()?, v4);
    router.stop()?;
    assert_eq!(list()?, before);
    Ok(())
}

/// An object file with an XDP program that passes everything.
fn foreign_program() -> Result<Vec<u8>> {
    const MOVE_2_AND_EXIT: [u8; 16] = [0xb7, 0, 0, 0, 2, 0, 0, 0, 0x95, 0, 0, 0, 0, 0, 0, 0];
    let mut object = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::Little);
    let section = object.add_section(Vec::new(), "xdp".into(), SectionKind::Text);
    object.append_section_data(section, &MOVE_2_AND_EXIT, 8);
    object.add_symbol(Symbol {
        name: "firewall".into(),
        value: 0,
        size: 16,
        kind: SymbolKind::Text,
        scope: SymbolScope::Dynamic,
        weak: false,
        section: SymbolSection::Section(section),
        flags: SymbolFlags::None,
    });
    Ok(object.write()?)
}

#[test]
fn a_foreign_xdp_program_is_never_displaced() -> Result<()> {
    let network = Network::build(single())?;
    let (router, file) =
        (network.node("r1"), network.write_file("firewall.o", foreign_program()?)?);
    for (interface, mode) in [("h1", "xdpgeneric"), ("h2", "xdpdrv"), ("h3", "xdpgeneric")] {
        ip(router, &format!("link set {interface} {mode} object {} section xdp", file.display()))?;
    }
    let programs = || {
        let links = router.run("ip", &["link"])?;
        anyhow::Ok(Vec::from_iter(
            links.lines().filter(|it| it.contains("prog/xdp")).map(String::from),
        ))
    };
    let before = programs()?;
    assert_eq!(before.len(), 3);

    for (interface, path) in [("h1", "generic"), ("h2", "native"), ("h3", "native")] {
        let forced = Config::default().interface(interface, format!("path = '{path}'"));
        assert_has(&format!("{:#}", router.start(&forced).unwrap_err()), "another XDP program");
    }
    router.start(&Config::default())?;
    assert_all_hear_all(&network)?;
    assert_has(&table(router, &["status"])?, "another XDP program");
    assert_eq!(programs()?, before);
    router.stop()?;
    assert_eq!(programs()?, before);
    Ok(())
}
