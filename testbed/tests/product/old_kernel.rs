//! What needs Debian 12's kernel, with its multicast routing, VLANs and GRE: `cargo xtask old-kernel`.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use testbed::{CHANNEL, Config, Ip, Network, Node, Offloads, Receiver, Sender};

use crate::support::joins::*;
use crate::support::marks::*;
use crate::support::simulator::*;
use crate::support::*;

fn verifier_steps(router: Node) -> Result<u32> {
    let (pid, mut steps) = (router.with_daemon(|daemon| Ok(daemon.id()))?, None);
    for file in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        let text = fs::read_to_string(file?.path()).unwrap_or_default();
        let read = |line: &str| line.strip_prefix("verified_insns:")?.trim().parse().ok();
        steps = steps.max(text.lines().find_map(read));
    }
    steps.context("the daemon holds no program")
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn every_program_loads_with_every_feature_and_filters() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h3'\nradius = '1m'";
    let gateway = "[[gateway]]\nchannel = 'exercise'\ninterface = 'h3'\nfirst-group = '239.2.0.0'\n\
                   catch-all = '239.3.0.0'\ngrid = [{ dimension = 'x', from = 0, size = 1000, cells = 4 }]";
    let everything = dual_config().setting("page = true").append(follow);
    let remembered = channel_table("exercise", CHANNEL, "dis") + "remember = true\ninherit = true";
    let config = everything.clone().channels(remembered).append(gateway);
    let config = config.interface("h1", "path = 'generic'");
    let config = config.interface("h2", "addresses = { six = '[ff15::3]:3000' }");
    let network = start_with(single().with_ip(Ip::Dual), &config)?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    for channel in BOTH {
        let (_held, receiver) = (host.subscribe_to(channel, force(1))?, host.receiver(channel)?);
        assert_receives(&receiver, force(1).select(&send_burst_to(source, channel)?));
    }
    let counters = router.counters()?;
    assert!(counters.total("by_xdp") > 0 && counters.total("by_tc") > 0);
    let steps = verifier_steps(router)?;
    println!("the largest program takes the verifier {steps} steps");
    let is_oldest = fs::read_to_string("/proc/sys/kernel/osrelease")?.starts_with("6.1.");
    assert!(
        steps < if is_oldest { 600_000 } else { 900_000 },
        "it allows a million, and later changes need room"
    );

    // The new programs take the place of the old ones.
    let (subscriber, stream) = (Subscriber::new(host, force(1))?, Stream::start(source)?);
    router.write_config(&dual_config())?;
    router.query(&["reload"])?;
    subscriber.assert_exact(&stream.finish()?.packets);
    mark(&network, "r1", true)?;
    let (tap, sent) = (host.interface("eth0").tap()?, send_burst(source)?);
    assert_receives(&subscriber.receiver, &sent);
    assert_marks(&tap, BOTH[0], &sent, &force(1), 0);

    router.stop()?;
    router.start(&everything.setting("mode = 'filter-only'"))?;
    router.stop()?;
    host.start(&dual_config().setting("mode = 'host'\npage = true"))?;
    eventually(
        "the input filter",
        || Ok(host.status()?["channels"][0]["unfiltered"][1].is_null()),
    )?;
    host.wait_until_settled(1)?;
    router.interface("h2").sender(CHANNEL)?.send_all(&sent)?;
    subscriber.assert_exact(&sent);
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn native_xdp_leaves_to_tc_the_drivers_that_cannot_say_what_they_take() -> Result<()> {
    let config = Config::default().every_interface("path = 'native'");
    let network = start_with(single().with_offloads(Offloads::NicLike), &config)?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    let interface = &network.node("r1").status()?["interfaces"][0];
    assert_eq!(interface["path"], "native");
    assert_eq!(interface["by_tc_to"], serde_json::json!(["h2", "h3"]));
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn filter_only_works_beside_smcroute() -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, host, silent] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let routes = network
        .write_file("smcroute.conf", format!("mroute from h1 group {} to h2 h3\n", CHANNEL.ip()))?;
    let mut command = router.command("smcrouted");
    command.args(["-n", "-l", "info", "-f"]).arg(&routes);
    command
        .arg("-P")
        .arg(routes.with_extension("pid"))
        .arg("-u")
        .arg(routes.with_extension("sock"));
    let _forwarder = router.spawn("smcrouted", &mut command)?;
    let (tap, sender) = (silent.interface("eth0").tap()?, source.sender(CHANNEL)?);
    let arrivals = || tap.take().iter().filter(|frame| frame.is_udp_to(*CHANNEL.ip())).count();
    eventually("smcroute to forward", || sender.send("probe").map(|()| arrivals() > 0))?;

    router.start(&Config::default().setting("mode = 'filter-only'"))?;
    network.wait_until_settled()?;
    let subscriber = Subscriber::new(host, force(1))?;
    arrivals();
    let sent = send_burst(source)?;
    subscriber.assert_exact(&sent);
    assert_eq!(arrivals(), sent.len());
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn a_vlan_is_carried_by_its_own_interface_and_leaks_into_no_other() -> Result<()> {
    let network = Network::build(single())?;
    let [router, trunked, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    for vlan in [7, 8] {
        for (node, parent, number) in [(router, "h1", 1), (trunked, "eth0", 2)] {
            ip(node, &format!("link add link {parent} name v{vlan} up type vlan id {vlan}"))?;
            ip(node, &format!("address add 10.{vlan}.0.{number}/24 dev v{vlan}"))?;
        }
    }
    // The trunk is a port too, for its untagged frames.
    router.start(&Config::default().replace_interface("h3", "v7"))?;
    network.wait_until_settled()?;
    let subscriber = Subscriber::new(host, force(1))?;
    let (carried, foreign) = (burst(7), burst(8));
    for (vlan, packets) in [(7, &carried), (8, &foreign)] {
        trunked
            .enter(|| Sender::open(Ipv4Addr::new(10, vlan, 0, 2), CHANNEL))?
            .send_all(packets)?;
    }
    subscriber.assert_exact(&carried);

    let _held = Subscriber::with(trunked, force(2), &["--no-auth", "--interface", "v7"])?.process;
    let receiver = trunked.enter(|| Receiver::open(&["v7"], BOTH[0]))?;
    let tap = trunked.interface("eth0").tap()?;
    let wanted = assert_receives(&receiver, force(2).select(&send_burst(host)?));
    assert!(tap.take().iter().filter(|frame| frame.is_udp_to(*CHANNEL.ip())).count() >= wanted);
    assert_eq!(router.counters()?.on("v7", "sent"), wanted);
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn an_ingress_qdisc_is_not_taken_for_an_egress_hook() -> Result<()> {
    let network = Network::build(single())?;
    let host = network.node("h1");
    host.run("tc", &["qdisc", "add", "dev", "eth0", "ingress"])?;
    let error = host.start(&Config::default().setting("mode = 'host'")).unwrap_err();
    assert_has(&format!("{error:#}"), "it has an `ingress` qdisc");
    assert_eq!(host.run("tc", &["filter", "show", "dev", "eth0", "ingress"])?, "");
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn a_simulator_on_the_router_is_served_and_an_ingress_qdisc_stops_nothing_else() -> Result<()> {
    let network = Network::build(single())?;
    let [router, far] = ["r1", "h1"].map(|name| network.node(name));
    router.run("tc", &["qdisc", "add", "dev", "h1", "ingress"])?;
    let (local, wants) = ("255.255.255.255:3001", |name| interest_table("exercise", name, "all"));
    let config =
        Config::default().interface("h2", format!("addresses = {{ exercise = '{local}' }}"));
    router.start(&config.append(wants("h1")).append(wants("h2")))?;
    router.wait_for_log("what this machine sends on h1 is not forwarded")?;
    network.wait_until_settled()?;
    let (own, other) = (
        Simulator::start(router, "h2", local)?,
        Simulator::start(far, "eth0", &CHANNEL.to_string())?,
    );
    other.socket.set_multicast_ttl_v4(8)?;
    assert_each_hears_the_others(&[&own, &other])
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn a_tunnel_that_inherits_its_ttl_is_reported() -> Result<()> {
    let network = Network::build(single())?;
    let (router, mut config) = (network.node("r1"), Config::default());
    let tunnels = [("gre", "inherit"), ("gre", "64"), ("ipip", "inherit"), ("ipip", "64")];
    for ((kind, ttl), number) in tunnels.into_iter().zip(10..) {
        let name = format!("{kind}-{ttl}");
        ip(router, &format!("link add {name} up type {kind} remote 10.0.1.{number} ttl {ttl}"))?;
        config = config.append(format!("[[interface]]\nname = '{name}'"));
    }
    router.start(&config)?;
    let report = doctor(router)?;
    let noted = report.lines().filter_map(|line| line.split_once(": the tunnel copies the TTL"));
    assert_eq!(Vec::from_iter(noted.map(|it| it.0)), ["note gre-inherit", "note ipip-inherit"]);
    Ok(())
}
