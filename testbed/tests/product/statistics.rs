//! Members' delivery statistics, in all that an operator looks at.

use afsp_proto::host::Statistics;
use anyhow::Result;
use interest::Hyperbox;
use serde_json::json;
use testbed::{CHANNEL, Config, Node};

use crate::doctor::examine;
use crate::observing::tshark;
use crate::support::bare_host::BareHost;
use crate::support::browser::Browser;
use crate::support::http::{ADDRESS, http};
use crate::support::*;

/// Runs a host that has stated `statistics` until the router has answered, and then says goodbye.
/// The same node may come back, as after a broken session.
fn report(node: Node, id: u64, statistics: Statistics) -> Result<()> {
    let mut host = BareHost::new(node, id, Hyperbox::all(), statistics)?;
    host.run_until("the router's answer", |it| it.demand(CHANNEL.into()) == Some(Vec::new()))?;
    host.leave()
}

#[test]
fn they_are_added_up_and_shown_everywhere() -> Result<()> {
    const NAME: &str = "<b>\"";
    let config = Config::default().setting("page = true");
    let config = config.channels(channel_table(NAME, CHANNEL, "dis"));
    let network = start_with(single(), &config)?;
    let [router, h1, h2] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let tap = h1.interface("eth0").tap()?;
    let mut page = Browser::open(router, "http://127.0.0.1:3455/")?;
    page.wait_for_text("interfaces", "h1 active")?;
    let is_hidden = "document.getElementById('delivery').hidden";
    assert_eq!(page.run(is_hidden)?, true);
    assert_eq!(router.status()?["members"], json!([]));
    assert!(!table(router, &["status"])?.contains("Members"));

    let repaired = Statistics { lost: 10, requests: 2, repairs: 3, ..Statistics::default() };
    let troubled = Statistics {
        missed: 4,
        cut_off: 5,
        senders_lost: 6,
        throttled: 7,
        degraded: 8,
        ..repaired
    };
    report(h1, 1, repaired)?;
    report(h1, 2, repaired)?;
    report(h2, 3, Statistics { lost: u64::MAX, ..repaired })?;
    report(h2, 4, repaired)?;
    router.write_config(&config.clone().setting("priority = 1"))?;
    table(router, &["reload"])?;
    report(h1, 2, troubled)?;

    let rows = &router.status()?["members"];
    let expected = json!({
        "channel": NAME, "interface": "h1", "lost": 20, "requests": 4, "repairs": 6, "missed": 4,
        "cut_off": 5, "senders_lost": 6, "throttled": 7, "degraded": 8,
    });
    assert_eq!((&rows[0], &rows[1]["lost"]), (&expected, &json!(u64::MAX)));
    assert_has(&table(router, &["status"])?, &format!("{NAME} h1 lost 20 Wanted datagrams"));

    let metrics = http(router, "GET /metrics", ADDRESS)?;
    for (name, count) in expected.as_object().unwrap().iter().filter(|(_, it)| it.is_u64()) {
        let line =
            format!(r#"afspd_member_{name}_total{{channel="<b>\"",interface="h1"}} {count}"#);
        assert_has(&metrics, &format!("\n{line}\n"));
    }

    page.wait_for_text("members", "h1 20 4 6 4")?;
    page.wait_for_text("members", "taken as best effort: 8")?;
    page.wait_for_text("members", "h2 1.8e+19 4 6 0")?;
    assert_eq!(page.run(is_hidden)?, false);
    page.screenshot("page-members")?;

    let mut findings = examine(router)?;
    findings.retain(|it| it.contains(" on "));
    let named =
        ["fault cut_off", "fault degraded", "fault missed", "note senders_lost", "note throttled"];
    assert_eq!(findings, named.map(|it| format!("{it} {NAME} on h1")));
    let watched = table(router, &["doctor", "--watch", "100ms"])?;
    assert_has(&watched, "No fault was found");

    let frames = Vec::from_iter(tap.take().into_iter().map(|frame| frame.bytes));
    let show = tshark(&network, &frames)?;
    assert_has(&show("afsp.totals.degraded == 8", "afsp.totals.lost")?, "10");
    for node in [h1.address(), router.interface("h1").address()] {
        assert_has(&show(&format!("ip.src == {node}"), "afsp.watch.number")?, "2");
    }
    Ok(())
}
