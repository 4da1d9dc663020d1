//! Troubles that no packet counter shows are named by `doctor`, the log and the metrics.

use std::net::SocketAddr;

use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Config, Ip, Network, Node, PATIENCE, Signal, wait_for};

use crate::doctor::examine;
use crate::support::explaining::Frames;
use crate::support::http::{ADDRESS, http};
use crate::support::joins::{dual_config, send_burst_to};
use crate::support::keys::{key, key_file, keyed};
use crate::support::*;

const BROADCAST: &str = "255.255.255.255:3000";

fn config() -> Config {
    Config::default().setting(format!("metrics = '{ADDRESS}'"))
}

/// Runs `doctor` until it has `LEVEL CHECK SUBJECT`. Gives the text and the remedy.
fn finding(router: Node, wanted: &str) -> Result<String> {
    let run_dir = router.run_dir().display().to_string();
    wait_for(wanted, PATIENCE, || {
        let mut doctor = router.afspctl(&["doctor", "--json", "--run-dir", &run_dir])?;
        eventually("doctor to end", || Ok(!doctor.is_running()))?;
        let report: Value = doctor.stdout().parse()?;
        let join = |it: &Value, keys: &[&str]| {
            Vec::from_iter(keys.iter().filter_map(|key| it[key].as_str())).join(" ")
        };
        let mut all = report["findings"].as_array().unwrap().iter();
        let found = all.find(|it| join(it, &["level", "check", "subject"]) == wanted);
        Ok(found.map(|it| join(it, &["text", "remedy"])))
    })
}

fn wait_for_metric(router: Node, line: &str) -> Result<()> {
    eventually(line, || Ok(http(router, "GET /metrics", ADDRESS)?.contains(line)))
}

/// Waits for a fault in all three places, and gives doctor's words.
fn fault(router: Node, check: &str, subject: &str) -> Result<String> {
    let text = finding(router, &format!("fault {check} {subject}"))?;
    let interface = subject.rsplit(' ').next().unwrap();
    let labels = format!(r#"check="{check}",interface="{interface}",level="fault""#);
    wait_for_metric(router, &format!("afspd_troubles{{{labels}}} 1"))?;
    router.wait_for_log(&format!("event=\"{check}\" interface=\"{interface}\""))?;
    Ok(text)
}

fn wait_until_over(router: Node, check: &str) -> Result<()> {
    eventually("the finding to go", || Ok(examine(router)?.iter().all(|it| !it.contains(check))))
}

#[test]
fn channels_that_differ_between_neighbours() -> Result<()> {
    let with = |name, address| config().channels(channel_table(name, address, "dis"));
    let network = start_each(pair(), |name| match name {
        "r1" => config(),
        _ => with("exercise", "239.1.2.3:3001"),
    })?;
    let [r1, r2] = ["r1", "r2"].map(|name| network.node(name));
    let text = fault(r1, "channel-differs", "r2 on r2")?;
    assert_has(&text, &format!("`exercise` is {CHANNEL} here and 239.1.2.3:3001 there"));

    r2.write_config(&with("other", "239.9.9.9:3000"))?;
    r2.query(&["reload"])?;
    assert_has(&fault(r1, "no-common-channel", "r2 on r2")?, "`other` (239.9.9.9:3000)");

    r2.write_config(&config())?;
    r2.query(&["reload"])?;
    r1.wait_for_log("`no-common-channel` no longer applies")?;
    wait_until_over(r1, "channel")
}

#[test]
fn a_neighbour_that_is_absent_gone_or_flapping() -> Result<()> {
    let network = Network::build(pair())?;
    let [r1, r2] = ["r1", "r2"].map(|name| network.node(name));
    r1.start(&config())?;
    let _held = network.node("h1").subscribe("all")?;
    assert_has(
        &fault(r1, "no-neighbour", "r2")?,
        "across NAT, or with no multicast, use a `[[link]]`",
    );

    r2.start(&config())?;
    wait_until_over(r1, "no-neighbour")?;
    r2.stop()?;
    assert_has(&fault(r1, "neighbour-gone", "r2 on r2")?, "it said goodbye");
    r1.query(&["reload"])?;
    wait_until_over(r1, "neighbour-gone")?;

    r2.start(&config())?;
    for _ in 0..3 {
        network.wait_until_settled()?;
        r2.signal(Signal::SIGSTOP)?;
        eventually("r2 to be lost", || Ok(r1.status()?["routers"] == 1))?;
        r2.signal(Signal::SIGCONT)?;
    }
    assert_has(&fault(r1, "neighbour-flapping", "r2 on r2")?, "times in 10 minutes");
    Ok(())
}

#[test]
fn a_silent_tunnel_is_a_fault_however_many_lans_are_in_use() -> Result<()> {
    let network = Network::build(single())?;
    let router = network.node("r1");
    for line in [
        "link add wan0 type vxlan id 7 dstport 4789",
        "address add 10.77.0.1/24 dev wan0",
        "link set wan0 up",
    ] {
        ip(router, line)?;
    }
    router.start(&config().append("[[interface]]\nname = 'wan0'"))?;
    let _held = [network.node("h1").subscribe("all")?, network.node("h2").subscribe("all")?];
    fault(router, "no-neighbour", "wan0").map(drop)
}

#[test]
fn a_plain_join_shows_that_a_site_needs_its_silent_link() -> Result<()> {
    let network = Network::build(pair())?;
    network.node("r1").start(&config())?;
    let _joined = network.node("h1").receiver(CHANNEL)?;
    fault(network.node("r1"), "no-neighbour", "r2").map(drop)
}

#[test]
fn a_followed_site_that_only_watches_is_no_fault() -> Result<()> {
    let follow =
        |to| format!("[[follow]]\nchannel = 'exercise'\ninterface = '{to}'\nradius = '20km'\n");
    let tables = follow("h1")
        + "around = 'id = 1:1:5'\n"
        + &follow("h2")
        + &interest_table("exercise", "h2", "all");
    let network = start_with(single(), &config().append(tables))?;
    for subject in ["h1", "h2"] {
        let text =
            finding(network.node("r1"), &format!("note follow-empty exercise on {subject}"))?;
        assert_has(&text, "if there should be one");
    }
    Ok(())
}

#[test]
fn a_wrong_key_is_placed_on_its_interface() -> Result<()> {
    let network = Network::build(pair())?;
    let [r1, r2] = ["r1", "r2"].map(|name| network.node(name));
    for (router, id) in [(r1, 1), (r2, 2)] {
        let keys = key_file(&network, &format!("{id}.keys"), &[&key(id, "router", "router")])?;
        router.start(&keyed(&keys).setting(format!("metrics = '{ADDRESS}'")))?;
    }
    let text = finding(r1, &format!("fault keys {}", r2.interface("r1").address()))?;
    assert_has(&text, "its AFSP message on r2 was dropped");
    r1.wait_for_log("so far on r2")?;
    wait_for_metric(
        r1,
        r#"afspd_interface_rejected_messages_total{interface="r2",reason="unknown_key"}"#,
    )
}

#[test]
fn what_a_queue_drops_is_not_called_passed_on() -> Result<()> {
    let network = start_with(single(), &config().append(interest_table("exercise", "h2", "all")))?;
    let (router, receiver) = (network.node("r1"), network.node("h2").receiver(CHANNEL)?);
    assert!(examine(router)?.iter().all(|it| !it.contains("queue-drops")));
    router.run(
        "tc",
        &Vec::from_iter("qdisc add dev h2 root tbf rate 8kbit burst 2000 limit 2000".split(' ')),
    )?;
    let sent = send_burst(network.node("h1"))?;

    let text = finding(router, "fault queue-drops h2")?;
    assert_has(&text, "its `tbf` queue dropped ");
    assert!(receiver.settle(0).len() < sent.len());
    assert_has(&finding(router, "ok traffic exercise")?, "of which the queue of h2 dropped up to ");
    router.wait_for_log("event=\"queue-drops\" interface=\"h2\"")?;
    let metrics = http(router, "GET /metrics", ADDRESS)?;
    assert_has(&metrics, "afspd_queue_dropped_packets_total{interface=\"h2\"} ");
    assert!(!metrics.contains("afspd_queue_dropped_packets_total{interface=\"h2\"} 0"));
    assert_has(&metrics, "afspd_queue_dropped_packets_total{interface=\"h1\"} 0");

    // The programs' counters start again, and old drops must not be set against them.
    router.write_config(&config().append(interest_table("exercise", "h2", "force = 1")))?;
    router.query(&["reload"])?;
    wait_until_over(router, "queue-drops")
}

#[test]
fn a_lan_that_nothing_asks_for() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '20km'";
    let config = config().channels(channel_table("exercise", BROADCAST, "dis")).append(follow);
    let network = start_with(single(), &config)?;
    let (router, everyone) = (network.node("r1"), BROADCAST.parse::<SocketAddr>()?);
    send_burst_to(network.node("h1"), everyone)?;
    assert_has(&fault(router, "broadcast-unserved", "exercise on h1")?, "add a `[[follow]]`");
    finding(router, "note broadcast-unserved exercise on h3")?;
    // It becomes a fault with age.
    let is_empty = |it: &String| it.ends_with("follow-empty exercise on h2");
    assert!(examine(router)?.iter().any(is_empty));
    router.wait_for_log("exercise on h2: no packet of the channel has come from here")?;

    send_burst_to(network.node("h2"), everyone)?;
    wait_until_over(router, "follow-empty")?;
    let _held = network.node("h1").subscribe_to(everyone, "all")?;
    wait_until_over(router, "broadcast-unserved exercise on h1")
}

#[test]
fn dis_to_no_channel_and_one_source_at_two_sites() -> Result<()> {
    let network = Path::Native.start(
        single().with_ip(Ip::Dual),
        dual_config().setting(format!("metrics = '{ADDRESS}'")),
    )?;
    let [router, h1, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let (state, other) = (burst(1).swap_remove(0).payload, vec![9; 144]);
    let strays = ["239.1.2.3:3001", "239.1.2.4:3000", BROADCAST, "[ff15::9]:3000"];
    let senders = strays.iter().map(|it| (*it, &state)).chain([("239.1.2.5:5353", &other)]);
    let senders = senders.map(|(to, it)| Ok((h1.sender(to.parse::<SocketAddr>()?)?, it)));
    let senders = senders.collect::<Result<Vec<_>>>()?;
    let mut frames = [h2, h3].map(Frames::new);
    for each in &mut frames {
        each.add_changed(&state, |ip| ip.source = [192, 168, 1, 10])?;
    }
    let mut sends = Vec::<Box<dyn Fn() -> Result<()>>>::new();
    sends.extend(senders.iter().map(|(sender, it)| Box::new(move || sender.send(it)) as _));
    sends.extend(frames.iter().map(|it| Box::new(|| it.send()) as _));
    let mut send = || {
        // Of two flows that have the same place in the cache, only the later is seen.
        sends.reverse();
        sends.iter().try_for_each(|send| send())
    };
    // With no doctor running.
    let events = ["no-channel\" interface=\"h1", "shared-source\" interface=\"h2"];
    eventually("the log", || {
        let log = send().and_then(|()| router.log())?;
        Ok(events.iter().chain(&strays).all(|it| log.contains(it)))
    })?;
    let metrics = http(router, "GET /metrics", ADDRESS)?;
    assert_has(&metrics, r#"{check="no-channel",interface="h1",level="fault"} 4"#);
    assert_has(&metrics, r#"{check="shared-source",interface="h2",level="note"} 1"#);
    let text = finding(router, &format!("fault no-channel {BROADCAST} on h1"))?;
    assert_has(&text, &format!("DIS from {} arrives", h1.address()));
    assert_has(&finding(router, "note shared-source 192.168.1.10")?, "on h2 and h3");
    assert_eq!(router.counters()?.total("by_tc"), 0);
    Ok(())
}

#[test]
fn a_reload_does_not_drop_a_live_interface_for_a_missing_one() -> Result<()> {
    let network = start(single())?;
    let (router, subscriber) = (network.node("r1"), Subscriber::new(network.node("h2"), force(1))?);
    router.write_config(&Config::default().replace_interface("h2", "2h"))?;
    let error = format!("{:#}", table(router, &["reload"]).unwrap_err());
    assert_has(
        &error,
        "would stop forwarding on h2, and there is no interface `2h`; did you mean `h2`?",
    );
    router.signal(Signal::SIGHUP)?;
    eventually("the second refusal", || Ok(router.log()?.matches("reload-refused").count() == 2))?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);

    assert_has(&table(router, &["reload", "--force"])?, "do not exist yet: 2h.");
    // With no new name that is missing, dropping an interface is no slip.
    router
        .write_config(&Config::default().replace_interface("h2", "2h").without_interface("h3"))?;
    assert_has(&table(router, &["reload"])?, "new config is in force");
    Ok(())
}
