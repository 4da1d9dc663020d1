//! `afspctl doctor` finds each trouble, and none where there is none.

use std::fs;

use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Process, Signal};

use crate::support::explaining::Frames;
use crate::support::frames::Datagram;
use crate::support::keys::{key, key_file};
use crate::support::*;

fn summon(node: Node, options: &[&str]) -> Result<Process> {
    let run_dir = node.run_dir().display().to_string();
    node.afspctl(&[&["doctor", "--json", "--run-dir", &run_dir], options].concat())
}

/// The notes and faults, each as `LEVEL CHECK SUBJECT`, in the order of the alphabet.
fn findings(mut doctor: Process) -> Result<Vec<String>> {
    let status = doctor.wait(PATIENCE)?;
    let report: Value = serde_json::from_str(&doctor.stdout())?;
    let all = report["findings"].as_array().unwrap().iter().filter(|it| it["level"] != "ok");
    let describe = |finding: &Value| {
        assert!(finding["remedy"].is_string(), "{finding}");
        ["level", "check", "subject"].map(|key| finding[key].as_str().unwrap()).join(" ")
    };
    let mut findings: Vec<_> = all.map(describe).collect();
    findings.sort();
    let has_fault = findings.iter().any(|finding| finding.starts_with("fault"));
    assert_eq!(status.code(), Some(has_fault.into()), "{findings:?}");
    Ok(findings)
}

pub fn examine(node: Node) -> Result<Vec<String>> {
    findings(summon(node, &[])?)
}

const NOTHING: [&str; 0] = [];

#[test]
fn a_healthy_router_has_no_findings_until_a_sender_errs() -> Result<()> {
    let network = start(single())?;
    let (router, source, host) = (network.node("r1"), network.node("h1"), network.node("h2"));
    let subscriber = Subscriber::new(host, force(1))?;
    let sent = send_burst(source)?;
    subscriber.assert_exact(&sent);
    assert_eq!(examine(router)?, NOTHING);
    assert_eq!(examine(host)?, NOTHING);
    let unprivileged = host.afspctl_as_nobody(&["doctor", "--json", "--run-dir", "/nowhere"])?;
    assert_eq!(findings(unprivileged)?, ["note privileges privileges"]);

    let mut frames = Frames::new(source);
    let degrees = [36.0, -122.99, 100.0].map(f64::to_be_bytes).concat();
    for (at, bytes) in [(8, &[0, 0][..]), (8, &[9, 9]), (48, &degrees)] {
        let mut payload = sent[0].payload.clone();
        payload[at..at + bytes.len()].copy_from_slice(bytes);
        frames.add(payload)?;
    }
    let expected = |subject| {
        ["fault degrees", "note length-past-end", "note length-zero"]
            .map(|it| format!("{it} {subject}"))
    };
    let mut sampling = summon(router, &[])?;
    eventually("the sample to end", || frames.send().map(|()| !sampling.is_running()))?;
    assert_eq!(findings(sampling)?, expected("exercise"));

    let file = frames.save(&network)?;
    assert_eq!(findings(summon(router, &["--capture", &file])?)?, expected("exercise"));
    assert_eq!(findings(summon(host, &["--capture", &file])?)?, expected("port 3000"));
    let elsewhere = summon(host, &["--capture", &file, "--port", "9"])?;
    assert_eq!(findings(elsewhere)?, ["note payloads capture"]);
    Ok(())
}

#[test]
fn each_trouble_of_a_router_is_found() -> Result<()> {
    let topology = topology(
        "routers = ['r1']
         hosts = ['h1', 'h2', 'h3', 'h4']
         link = [
             { ends = ['r1', 'h1'] },
             { ends = ['r1', 'h2'], mtu = 1280 },
             { ends = ['r1', 'h3'] },
             { ends = ['r1', 'h4'] },
         ]",
    );
    let config = Config::default()
        .interface("h3", "path = 'native'\nquerier = false\ntrust-joins = false")
        .append("[[interface]]\nname = 'wan0'");
    let network = start_with(topology, &config)?;
    let [router, source, h2, h3, h4] =
        ["r1", "h1", "h2", "h3", "h4"].map(|name| network.node(name));
    let state = burst(1).swap_remove(0).payload;
    source.sender(CHANNEL)?.send(&state)?;
    let standing = ["fault interface-missing wan0", "note no-querier h3", "note xdp-redirect h3"];
    let sorted = |more: &[&str]| {
        let mut all: Vec<_> = standing.iter().chain(more).map(ToString::to_string).collect();
        all.sort();
        all
    };
    let idle = ["note no-neighbour h2", "note no-neighbour h3", "note no-neighbour h4"];
    assert_eq!(examine(router)?, sorted(&[&idle[..], &["fault no-subscriber exercise"]].concat()));

    let _held = (h2.subscribe("pdu = 1")?, h3.receiver(CHANNEL)?);
    let keys = key_file(&network, "host", &[&key(1, "h3", "host")])?;
    let mut with_key = hold(h3, "subscribe", "all", &["--key-file", &keys])?;
    let channel = CHANNEL.to_string();
    let misfit = Application::start(source)?;
    let arena = afsp::Channel { address: channel.parse()?, space: interest::Space::load(ARENA)? };
    misfit.client.subscribe(&arena, [interest::Hyperbox::all()], [])?;
    assert!(misfit.wait(misfit.client.in_force(arena.address))?.is_err());
    eventually("a signed message", || Ok(router.rejected("signed")? > 0))?;
    with_key.kill()?;

    let mut frames = Frames::new(source);
    frames.add_changed(&state, |ip| ip.time_to_live = 1)?;
    frames.add([1; 1400])?;
    frames.add_fragments(&state)?;
    frames.add([7, 1, 0, 0, 0, 0, 0, 0, 0, 12, 0, 0].repeat(65))?;
    frames.add([7, 1, 0, 0, 0, 0, 0, 0, 0, 12, 0, 0, 0xee])?;
    frames.add_with(Datagram::new(source, &state)?, |frame| frame[22] += 1)?;
    frames
        .add_with(Datagram::new(source, &state)?, |it| drop(it.splice(12..12, [0x81, 0, 0, 7])))?;
    frames.send()?;
    router.run("ethtool", &["-K", "h1", "rx-udp-gro-forwarding", "on"])?;
    h4.interface("eth0").down()?;
    eventually("h4 to be down", || Ok(router.status()?["interfaces"][3]["state"] == "down"))?;
    network.wait_until_settled()?;

    let refused = format!("fault refused {} on h1", source.address());
    let lasting =
        ["fault interface-down h4", "note join-untrusted h3", "note offload h1", &refused];
    let counted = [
        &format!("fault keys {}", h3.address()),
        "fault drop_ttl exercise on h1",
        "fault drop_malformed exercise on h1",
        "note fragmented exercise on h2",
        "note of_vlan exercise on h1",
        "note unread_fragment exercise on h1",
        "note unread_length exercise on h1",
        "note unread_records exercise on h1",
    ];
    assert_eq!(examine(router)?, sorted(&[&lasting[..], &counted].concat()));
    let afresh = findings(summon(router, &["--watch", "100ms"])?)?;
    assert_eq!(afresh, sorted(&[&lasting[..], &["note no-traffic exercise"]].concat()));

    router.signal(Signal::SIGKILL)?;
    router.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    assert_eq!(examine(router)?, ["fault daemon afspd"]);
    Ok(())
}

fn set_rp_filter(node: Node, interface: &str, mode: &str) -> Result<()> {
    node.enter(|| Ok(fs::write(format!("/proc/sys/net/ipv4/conf/{interface}/rp_filter"), mode)?))
}

#[test]
fn reverse_path_filtering_is_a_fault_just_where_it_drops() -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    for node in [router, host] {
        set_rp_filter(node, "all", "1")?;
    }
    router.start(&Config::default())?;
    let subscriber = Subscriber::new(host, force(1))?;
    // A sender beyond the router's own links.
    let mut frames = Frames::new(source);
    frames.add_changed(force(1).select(&burst(1))[0], |ip| ip.source = [192, 0, 2, 1])?;
    let arrives =
        |receiver: &testbed::Receiver| frames.send().map(|()| !receiver.settle(0).is_empty());
    let notes = ["h1", "h2", "h3"].map(|interface| format!("note rp-filter {interface}"));

    assert!(arrives(&subscriber.receiver)?);
    assert_eq!(examine(host)?, NOTHING);
    assert_eq!(examine(router)?, notes);

    let listener = router.interface("h1").receiver(CHANNEL)?;
    eventually("the router to know of it", || {
        frames.send().and_then(|()| Ok(router.counters()?.total("local") > 0))
    })?;
    assert!(!arrives(&listener)?);
    assert_eq!(examine(router)?, ["fault rp-filter h1", &notes[1], &notes[2]]);

    subscriber.receiver.take();
    host.run("ip", &["route", "delete", "default"])?;
    set_rp_filter(host, "all", "0")?;
    set_rp_filter(host, "eth0", "2")?;
    assert!(!arrives(&subscriber.receiver)?);
    assert_eq!(examine(host)?, ["fault rp-filter eth0"]);

    // Loose mode is content with a route by any interface, and strict mode is not.
    host.run("ip", &["link", "add", "office", "up", "type", "bridge"])?;
    host.run("ip", &["route", "add", "default", "dev", "office"])?;
    assert!(arrives(&subscriber.receiver)?);
    assert_eq!(examine(host)?, NOTHING);
    set_rp_filter(host, "eth0", "1")?;
    assert!(!arrives(&subscriber.receiver)?);
    assert_eq!(examine(host)?, ["fault rp-filter eth0"]);
    Ok(())
}
