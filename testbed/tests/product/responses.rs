//! The second pass: advertisements, responses, and the searches that they save.

use anyhow::Result;
use serde_json::json;
use testbed::dis::{Field, Filter};
use testbed::{CHANNEL, Network, Node, PATIENCE, Process};

use crate::support::*;

fn advertise(host: Node, filter: Filter) -> Result<Process> {
    let mut process = hold(host, "advertise", filter, &["--no-auth"])?;
    process.wait_for_line("in force: advertisement", PATIENCE)?;
    Ok(process)
}

/// Waits until `router` forwards from one interface to another without a search.
fn wait_for_shortcut(router: Node, from: &str, to: &str) -> Result<()> {
    eventually(&format!("{} to trust the filtering of {from}", router.name()), || {
        let filters = router.filters(to)?;
        Ok(filters["prefiltered_from"].as_array().is_some_and(|all| all.contains(&json!(from))))
    })
}

/// Waits until `r2` has this response from `r1`.
fn wait_for_response(network: &Network, boxes: &[&str]) -> Result<()> {
    eventually(&format!("the response {boxes:?}"), || {
        Ok(network.node("r2").filters("r1")?["response"]["boxes"] == json!(boxes))
    })
}

#[test]
fn the_response_is_the_request_cut_to_the_advertisement() -> Result<()> {
    let network = start(pair())?;
    let _advertisement = advertise(network.node("h1"), Filter::within(Field::Entity, 1, 30))?;
    let _subscriptions = [
        network.node("h2").subscribe("force = 1")?,
        network.node("h3").subscribe("entity in 20..40")?,
    ];
    let (first, second) = (network.node("r1"), network.node("r2"));

    let response = ["entity in 1..30 and force in 1..1", "entity in 20..30"];
    wait_for_response(&network, &response)?;
    let towards = first.filters("r2")?;
    assert_eq!(towards["request"]["boxes"], json!(["entity in 20..40", "force in 1..1"]));
    assert_eq!(towards["response_sent"]["boxes"], json!(response));
    assert_eq!(towards["supplementary"]["boxes"], json!(response));
    assert_eq!(first.filters("h1")?["response"]["boxes"], json!(["entity in 1..30"]));
    let shown = table(second, &["show", "filters"])?;
    assert_has(&shown, "exercise h2 request force = friendly\nsupplementary force = friendly\n");
    assert_has(&shown, "response entity in 1..30 and force = friendly\nentity in 20..30\n");
    Ok(())
}

#[test]
fn along_a_chain_only_the_first_router_searches() -> Result<()> {
    let network = start(built_in("chain"))?;
    let subscribers = ["h2", "h3", "h5"].map(|host| Subscriber::new(network.node(host), force(1)));
    for (router, from, to) in [("r2", "r1", "h2"), ("r2", "r1", "r3"), ("r3", "r2", "h5")] {
        wait_for_shortcut(network.node(router), from, to)?;
    }

    let sent = send_burst(network.node("h1"))?;
    for subscriber in subscribers {
        subscriber?.assert_exact(&sent);
    }
    let wanted = force(1).select(&sent).len();
    for (router, expected) in network.routers().zip([[sent.len(), 0], [0, wanted], [0, wanted]]) {
        let counters = router.counters()?;
        assert_eq!(["searched", "prefiltered"].map(|name| counters.total(name)), expected);
    }
    Ok(())
}

#[test]
fn what_a_router_sends_itself_is_filtered_by_the_next() -> Result<()> {
    let network = start(pair())?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    wait_for_shortcut(network.node("r2"), "r1", "h2")?;
    let sent = burst(1);
    network.node("r1").interface("r2").sender(CHANNEL)?.send_all(&sent)?;
    subscriber.assert_exact(&sent);
    Ok(())
}

#[test]
fn a_shortcut_ends_when_a_request_widens() -> Result<()> {
    let network = start(pair())?;
    let narrow = Subscriber::new(network.node("h2"), force(1))?;
    wait_for_shortcut(network.node("r2"), "r1", "h2")?;

    let stream = Stream::start(network.node("h1"))?;
    stream.wait_for_flow(&narrow.receiver)?;
    let wide = Subscriber::new(network.node("h3"), Filter::All)?;
    stream.wait_for_flow(&wide.receiver)?;
    narrow.assert_exact(&stream.finish()?.packets);
    Ok(())
}

/// `h1` advertises half of the entities, while `h2` asks for force 1.
fn with_a_narrow_response(network: &Network) -> Result<(Process, Subscriber)> {
    let advertisement = advertise(network.node("h1"), Filter::within(Field::Entity, 1, 30))?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    wait_for_response(network, &["entity in 1..30 and force in 1..1"])?;
    Ok((advertisement, subscriber))
}

#[test]
fn what_is_sent_outside_an_advertisement_is_delivered() -> Result<()> {
    let network = start(pair())?;
    let (_advertisement, subscriber) = with_a_narrow_response(&network)?;
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_shortcut_that_rests_on_a_broken_advertisement_loses_nothing() -> Result<()> {
    let network = start(pair())?;
    // This covers the whole response, but not the whole request.
    let modest =
        Subscriber::new(network.node("h3"), Filter::within(Field::Entity, 1, 30).and(force(1)))?;
    let _others = with_a_narrow_response(&network)?;
    let tally = modest.tally(&send_burst(network.node("h1"))?);
    assert!(tally.wanted > 0 && tally.missed == 0, "{tally:?}");
    Ok(())
}

#[test]
fn a_sender_that_has_not_advertised_loses_nothing() -> Result<()> {
    let network = start(topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'unknown']
         link = [{ ends = ['r1', 'r2'] }, { ends = ['r2', 'h2'] }]
         lan = [{ name = 'lan', members = ['r1', 'h1', 'unknown'] }]",
    ))?;
    let (_advertisement, subscriber) = with_a_narrow_response(&network)?;

    let sent = burst(1);
    network.node("unknown").sender(CHANNEL)?.send_all(&sent)?;
    subscriber.assert_exact(&sent);
    // From now on its router advertises the whole space for it.
    wait_for_response(&network, &["force in 1..1"])
}
