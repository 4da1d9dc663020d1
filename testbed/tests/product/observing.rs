//! Metrics, the log, and the dissector.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::{env, fs};

use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Config, Network};

use crate::support::http::{ADDRESS, http};
use crate::support::keys::*;
use crate::support::*;

#[test]
fn the_metrics_wait_for_their_address() -> Result<()> {
    for address in ["10.7.0.1", "[fd00:7::1]"] {
        let config = Config::default().setting(format!("metrics = '{address}:3455'"));
        let network = start_with(single().with_ip(testbed::Ip::Dual), &config)?;
        let router = network.node("r1");
        router.wait_for_log("no interface has")?;
        ip(router, &format!("address add {} dev lo", address.trim_matches(['[', ']'])))?;
        let connect = || Ok(std::net::TcpStream::connect(format!("{address}:3455")).ok());
        let mut stream = testbed::wait_for("a route", testbed::PATIENCE, || router.enter(connect))?;
        write!(stream, "GET /metrics HTTP/1.1\r\nHost: {address}\r\n\r\n")?;
        assert_has(&std::io::read_to_string(stream)?, "afspd_uptime_seconds");
    }
    Ok(())
}

#[test]
fn the_metrics_are_true_and_pass_promtool() -> Result<()> {
    let config = Config::default().setting("metrics = true").channels(channel_table(
        r#"a"b\c}"#,
        CHANNEL,
        "dis",
    ));
    let network = start_with(single(), &config)?;
    let (router, subscriber) = (network.node("r1"), Subscriber::new(network.node("h2"), force(1))?);
    let sent = send_burst(network.node("h1"))?;
    let wanted = subscriber.assert_exact(&sent);

    let answer = http(router, "GET /metrics", ADDRESS)?;
    let (_, metrics) = answer.split_once("\r\n\r\n").unwrap();
    let channel = r#"channel="a\"b\\c}""#;
    for line in [
        format!(r#"afspd_received_packets_total{{{channel},interface="h1"}} {}"#, sent.len()),
        format!(r#"afspd_sent_packets_total{{{channel},interface="h2"}} {wanted}"#),
        format!(
            r#"afspd_sent_bytes_total{{{channel},interface="h2"}} {}"#,
            wanted * (28 + sent[0].payload.len())
        ),
        format!("afspd_channel_boxes{{{channel}}} 1"),
        r#"afspd_neighbours{interface="h2",role="host"} 1"#.into(),
        r#"afspd_neighbours{interface="h3",role="host"} 0"#.into(),
    ] {
        assert_has(metrics, &format!("\n{line}\n"));
    }
    let promtool = env::var_os("PROMTOOL").unwrap_or("promtool".into());
    let input = fs::File::open(network.write_file("metrics", metrics)?)?;
    let check = router.command(promtool).args(["check", "metrics"]).stdin(input).output()?;
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stderr));

    // The page shows more than a scraper should see.
    assert!(http(router, "GET /", ADDRESS)?.starts_with("HTTP/1.1 404"));
    Ok(())
}

#[test]
fn the_log_can_be_json_and_owns_up_to_what_it_leaves_out() -> Result<()> {
    const RELOADS: u64 = 1000;
    let network = Network::build(single())?;
    let router = network.node("r1");
    let mut command = router.command(router.product("afspd")?);
    command
        .args(["--log-format", "json", "--config"])
        .arg(router.write_config(&Config::default())?);
    let mut daemon = router.spawn("afspd", &mut command)?;
    daemon.wait_for_stderr("is running")?;
    for _ in 0..RELOADS {
        let mut stream = UnixStream::connect(router.run_dir().join("control.sock"))?;
        stream.write_all(b"\"reload\"\n")?;
        stream.read_to_end(&mut Vec::new())?;
    }

    let mut lines: Vec<Value> = Vec::new();
    eventually("each line to be logged or counted", || {
        lines = daemon.stderr().lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
        let logged = lines.iter().filter(|line| line["event"] == "reload").count() as u64;
        Ok(logged + lines.iter().filter_map(|line| line["lines"].as_u64()).sum::<u64>() == RELOADS)
    })?;
    assert!(lines.iter().any(|line| line["event"] == "log-limit"));
    assert!(lines.iter().any(|line| line["event"] == "interface-up" && line["interface"] == "h2"));
    assert!(lines.iter().all(|line| {
        ["timestamp", "level", "event", "message"].iter().all(|key| line[key].is_string())
    }));
    Ok(())
}

/// A capture file of Ethernet frames.
fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let record =
        |frame: &Vec<u8>| [words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame.clone()];
    let header = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]);
    [header].into_iter().chain(frames.iter().flat_map(record)).flatten().collect()
}

/// Gives a function that shows one field of the frames which pass a display filter.
pub fn tshark<'a>(
    network: &'a Network,
    frames: &[Vec<u8>],
) -> Result<impl Fn(&str, &str) -> Result<String> + use<'a>> {
    let file = network.write_file("signalling.pcap", pcap(frames))?;
    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../packaging/afsp.lua");
    Ok(move |filter: &str, field: &str| {
        let options =
            ["-X", script, "-r", file.to_str().unwrap(), "-Y", filter, "-T", "fields", "-e", field];
        network.node("h2").run("tshark", &options)
    })
}

#[test]
fn wireshark_reads_real_signalling() -> Result<()> {
    let network = Network::build(shared_lan())?;
    let (host, tap) = (network.node("h2"), network.node("r1").interface("east").tap()?);
    let site = key(7, "site", "router");
    start_keyed(&network, &[&site])?;
    // It takes several chunks.
    let filter =
        Vec::from_iter((0..100).map(|n| format!("entity = {} and force = 1", 2 * n))).join(" or ");
    let mut held =
        hold(host, "subscribe", filter, &["--key-file", &key_file(&network, "host", &[&site])?])?;
    held.wait_for_line("in force", testbed::PATIENCE)?;
    held.stop()?;
    network.node("r1").wait_for_log("said goodbye")?;

    let frames = tap.take().into_iter().filter(|frame| frame.is_signalling());
    let mut frames: Vec<_> = frames.map(|frame| frame.bytes).collect();
    // The length of the first object.
    let mut broken = frames[0].clone();
    broken[47] += 1;
    frames.push(broken);
    let show = tshark(&network, &frames)?;

    assert_eq!(
        show("afsp.malformed || _ws.malformed", "frame.number")?.trim(),
        frames.len().to_string()
    );
    assert_eq!(show("afsp.integrity.key == 7", "frame.number")?.lines().count(), frames.len() - 1);
    let boxes = show(&format!("ip.src == {}", host.address()), "afsp.box")?;
    (0..100).for_each(|n| assert_has(&boxes, &format!("#4 in {0}..{0} and #5 in 1..1", 2 * n)));
    assert_has(&show("afsp.channel == \"239.1.2.3:3000\"", "afsp.record.name")?, "r2");
    let summary = show("afsp", "_ws.col.Info").or_else(|_| show("afsp", "_ws.col.info"))?;
    for part in [
        "Hello",
        "Bye",
        "STATE About",
        "ADD Request",
        "STATE InForce",
        "STATE Marking",
        "STATE Stated",
    ] {
        assert_has(&summary, part);
    }
    Ok(())
}
