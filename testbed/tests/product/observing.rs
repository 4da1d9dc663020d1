//! Metrics and the log.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::{env, fs};

use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Config, Network};

use crate::support::http::{ADDRESS, http};
use crate::support::*;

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
