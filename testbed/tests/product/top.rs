//! `afspctl top`, and the same lists from `afspctl match`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use testbed::dis::{Field, Filter, Packet};
use testbed::{CHANNEL, Config, Network, Node, Signal, shared_capture};

use crate::support::dissected::{fields, rows, sums};
use crate::support::*;

/// The IPv4 and UDP headers.
const HEADERS: usize = 28;

/// What `top` prints of the time that `work` takes.
fn top_text(router: Node, options: &[&str], work: impl FnOnce() -> Result<()>) -> Result<String> {
    let run_dir = router.run_dir().display().to_string();
    let common = ["top", "--run-dir", &run_dir, "--for", "1h", "--limit", "100"];
    let mut top = router.afspctl(&[&common, options].concat())?;
    top.wait_for_stderr("Counting for 1h")?;
    work()?;
    top.signal(Signal::SIGINT)?;
    top.output()
}

/// The same as JSON, by interface.
pub fn top(router: Node, work: impl FnOnce() -> Result<()>) -> Result<BTreeMap<String, Value>> {
    let rows: Vec<Value> =
        serde_json::from_str(&top_text(router, &["--json", "--channel", "exercise"], work)?)?;
    Ok(rows.into_iter().map(|row| (row["interface"].as_str().unwrap().into(), row)).collect())
}

/// Checks the totals and the lists of senders against the packets.
#[track_caller]
pub fn assert_lists<'a>(traffic: &Value, packets: impl IntoIterator<Item = &'a Packet>) {
    let packets = Vec::from_iter(packets);
    let by = |fields: &[Field]| {
        sums(packets.iter().map(|packet| {
            let parts = fields.iter().map(|field| packet.records[0][field].to_string());
            (Vec::from_iter(parts).join(":"), HEADERS + packet.payload.len())
        }))
    };
    let identity = [Field::Exercise, Field::Site, Field::Application, Field::Entity];
    assert_eq!(rows(&traffic["entities"], "bytes"), by(&identity));
    assert_eq!(rows(&traffic["applications"], "bytes"), by(&identity[..3]));
    assert_eq!((&traffic["packets"], &traffic["unread_bytes"]), (&packets.len().into(), &0.into()));
}

on_each_path!(a_slow_channel_is_counted_exactly);

fn a_slow_channel_is_counted_exactly(path: Path) -> Result<()> {
    let network = path.start(single(), Config::default())?;
    let router = network.node("r1");
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    // From before `top` started, and so not to be counted.
    subscriber.assert_exact(&send_burst(network.node("h1"))?);

    let mut sent = Vec::new();
    let report = top(router, || {
        sent = [send_burst(network.node("h1"))?, send_burst(network.node("h3"))?].concat();
        eventually("all to arrive", || Ok(router.counters()?.total("received") == 540))
    })?;
    assert_lists(&report["h1"]["received"], &sent[..180]);
    assert_lists(&report["h3"]["received"], &sent[180..]);
    assert_lists(&report["h2"]["sent"], force(1).select(&sent));
    assert_lists(&report["h3"]["sent"], []);
    assert_eq!(report["h2"]["exact"], true);

    // Under marking a link carries what it does not want, too.
    router.mark("exercise", true)?;
    let report = top(router, || {
        sent = send_burst(network.node("h1"))?;
        eventually("all to arrive", || Ok(router.counters()?.total("received") == 720))
    })?;
    assert_lists(&report["h2"]["sent"], &sent);
    let matched: u64 = rows(&report["h2"]["sent"]["types"], "matched_bytes").values().sum();
    assert_eq!(matched, 172 * force(1).select(&sent).len() as u64);
    Ok(())
}

#[test]
fn a_busy_channel_is_sampled_and_says_so() -> Result<()> {
    let network = start(single())?;
    let (router, sender) = (network.node("r1"), network.node("h1").sender(CHANNEL)?);
    let packets = [1, 1, 1, 2].map(burst).concat();
    let report = top(router, || {
        // However slow this machine is, more then waits than the kernel has room for.
        router.signal(Signal::SIGSTOP)?;
        let outcome = (0..6).try_for_each(|_| sender.send_bursts(&packets));
        router.signal(Signal::SIGCONT)?;
        outcome
    })?;
    let (exact, traffic) = (&report["h1"]["exact"], &report["h1"]["received"]);
    let (bytes, senders) = (6.0 * 720.0 * 172.0, rows(&traffic["applications"], "bytes"));
    assert_eq!((exact, traffic["bytes"].as_f64()), (&false.into(), Some(bytes)));
    assert!((senders["1:1:1"] as f64 / bytes - 0.75).abs() < 0.05, "{senders:?}");
    assert!((senders.values().sum::<u64>() as f64 - bytes).abs() <= 1.0, "{senders:?}");
    Ok(())
}

#[test]
fn the_table_says_over_what_time_and_what_it_could_not_read() -> Result<()> {
    let network = start(single())?;
    let router = network.node("r1");
    assert_has(&table(router, &["top", "--for", "10ms"])?, "No packet was sent or received in ");

    let subscriber = Subscriber::new(network.node("h2"), Filter::All)?;
    let packets = [burst(7).remove(0), Packet::bundle(entity_states(1).take(20))];
    let text = top_text(router, &["--interface", "h2", "--channel", "exercise"], || {
        network.node("h1").sender(CHANNEL)?.send_paced(&packets, Duration::from_millis(1))?;
        subscriber.assert_exact(&packets);
        Ok(())
    })?;
    let text = squeeze(&text);
    assert!(text.starts_with("h2 sent 3 packets of exercise in "), "{text}");
    assert_has(&text, " (exact)\n2.86 KiB of that was not read");
    assert_has(&text, "Application (exercise:site:application) Records Bytes Share\n1:7:1 1 172 B");
    assert!(!text.contains("received"), "{text}");

    let run_dir = router.run_dir().display().to_string();
    for (option, name, message) in [
        ("--interface", "h22", "afspd has no interface `h22`; did you mean `h2`?"),
        ("--channel", "radio", "there is no channel `radio`, only exercise"),
    ] {
        let mut top = router.afspctl(&["top", "--run-dir", &run_dir, option, name])?;
        assert_has(&top.complaint()?, message);
    }
    Ok(())
}

#[test]
fn match_shares_out_a_recording_as_tshark_does() -> Result<()> {
    let Some(capture) = shared_capture("convoy-v5.pcap") else { return Ok(()) };
    let network = Network::build(single())?;
    let file = capture.to_string_lossy();
    let arguments =
        ["match", &file, "--space", "dis", "--where", "pdu = 1", "--limit", "99", "--json"];
    let report: Value = network.node("h1").afspctl(&arguments)?.output()?.parse()?;

    let id = ["dis.entity_id_site", "dis.entity_id_application", "dis.entity_id_entity"];
    let names = [&["udp.length", "dis.pdu_type", "dis.exer_id"], &id[..]].concat();
    let packets = fields(&capture, &names)?;
    let size = |packet: &[String]| packet[0].parse::<usize>().unwrap() - 8;
    assert_eq!(report["types"]["rows"][0]["name"], "entity_state");
    let mut types = Vec::from_iter(sums(packets.iter().map(|it| (it[1].clone(), size(it)))));
    types.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
    let listed =
        report["types"]["rows"].as_array().unwrap().iter().map(|row| row["bytes"].as_u64());
    assert_eq!(Vec::from_iter(listed), Vec::from_iter(types.iter().map(|it| Some(it.1))));

    let states = || packets.iter().filter(|packet| packet[1] == "1");
    for (list, parts) in [("applications", 2..5), ("entities", 2..6)] {
        let mut matched = rows(&report[list], "matched_bytes");
        matched.retain(|_, bytes| *bytes > 0);
        assert_eq!(matched, sums(states().map(|it| (it[parts.clone()].join(":"), size(it)))));
        assert_eq!(rows(&report[list], "bytes").values().sum::<u64>(), report["bytes"]);
    }
    Ok(())
}
