//! Reloads, restarts and reports of routers with links.

use std::time::Duration;

use testbed::Signal;

use super::*;
use crate::support::http;

#[test]
fn a_reload_at_either_end_keeps_the_connection_and_loses_nothing() -> Result<()> {
    let wan = two_ends(None, "")?;
    let (sender, receiver) = (wan.host("a").sender(CHANNEL)?, wan.host("hub").receiver(CHANNEL)?);
    let (mut packets, mut sent) = (entity_states(1), Vec::new());
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            wan.routers().try_for_each(|router| {
                // The new interface renumbers the link's port.
                let more = "rate = '50Mbit'\n[[interface]]\nname = 'later'\n".to_owned()
                    + &wants(router.name(), "all");
                router.write_config(&wan.config(router.name()).append(more))?;
                router.query(&["reload"]).map(drop)
            })
        });
        while !reloads.is_finished() {
            let some = Vec::from_iter(packets.by_ref().take(50));
            sender.send_paced(&some, Duration::from_millis(2))?;
            sent.extend(some);
        }
        reloads.join().unwrap()
    })?;
    assert_receives(&receiver, &sent);
    let row = wan.site_end("a")?;
    assert_eq!(
        (count(&row, "connections"), row["limit_bits_per_second"].as_u64()),
        (1, Some(50_000_000))
    );
    assert_crosses(&wan, "a")
}

#[test]
fn a_reload_adds_and_removes_a_link_or_changes_nothing() -> Result<()> {
    let wan = two_ends(None, "")?;
    let (hub, config) = (wan.network.node("hub"), wan.config("hub").append(wants("hub", "all")));
    hub.write_config(&config.clone().append("[[link]]\nname = 'more'\nlisten = '192.0.2.1:1667'"))?;
    let error = hub.query(&["reload"]).unwrap_err();
    assert_has(&format!("{error:#}"), "link more: cannot listen on 192.0.2.1:1667");
    assert_crosses(&wan, "a")?;

    hub.write_config(
        &crate::support::keys::keyed(&wan.keys.to_string_lossy()).without_interface("carrier"),
    )?;
    hub.query(&["reload"])?;
    eventually("the device to go", || Ok(!hub.run("ip", &["link"])?.contains("afsp0")))?;
    assert_eq!(hub.status()?["links"], serde_json::json!([]));
    hub.write_config(&config)?;
    hub.query(&["reload"])?;
    wan.wait_until_settled()?;
    assert_crosses(&wan, "a")
}

#[test]
fn links_return_after_a_restart_or_a_crash_of_either_end() -> Result<()> {
    let wan = two_ends(None, "")?;
    for (name, signal) in [
        ("hub", Signal::SIGUSR2),
        ("a", Signal::SIGUSR2),
        ("a", Signal::SIGTERM),
        ("hub", Signal::SIGKILL),
    ] {
        let router = wan.network.node(name);
        router.signal(signal)?;
        router.with_daemon(|daemon| daemon.wait(testbed::PATIENCE))?;
        router.start(&wan.config(name).append(wants(name, "all")))?;
        if router.log()?.contains("event=\"adopt\"") {
            router.wait_for_log("have taken over")?;
        }
        wan.wait_until_settled()?;
        assert_crosses(&wan, "a")?;
        assert_eq!(wan.hub_end("a")?["name"], "sites");
    }
    Ok(())
}

#[test]
fn a_deleted_device_is_made_again() -> Result<()> {
    let wan = two_ends(None, "")?;
    let router = wan.network.node("a");
    ip(router, "link delete afsp0")?;
    eventually("a new device", || Ok(router.run("ip", &["link"])?.contains("afsp0")))?;
    eventually("the new device to be used", || {
        Ok(router.log()?.matches("hub is up, on").count() == 2)
    })?;
    wan.wait_until_settled()?;
    assert_crosses(&wan, "a")
}

#[test]
fn status_doctor_and_the_metrics_show_links() -> Result<()> {
    let wan = Wan::build(&["a"], None)?;
    let (hub, site) = (wan.network.node("hub"), wan.network.node("a"));
    site.start(&wan.config("a").append(wants("a", "all")))?;
    site.wait_for_log(&format!("hub has no connection to {}", wan.hub_address()))?;
    assert_has(&doctor(site)?, &format!("see that afspd listens at {}", wan.hub_address()));

    hub.start(&wan.config("hub").setting("metrics = true").append(wants("hub", "all")))?;
    wan.wait_until_settled()?;
    assert_crosses(&wan, "a")?;
    assert_has(&table(site, &["status"])?, &format!("hub up hub {} quic", wan.hub_address()));
    assert_has(&table(site, &["show", "links"])?, "delivered 180 Datagrams that came");
    // The ports that are kept for more sites are not listed.
    assert_eq!(hub.status()?["interfaces"].as_array().unwrap().len(), 2);
    assert_eq!(hub.counters()?.on("sites", "sent"), 180);
    assert!(!table(hub, &["show", "filters"])?.contains("sites.2"));
    let metrics = http::http(hub, "GET /metrics", http::ADDRESS)?;
    assert_has(&metrics, "afspd_link_delivered_total{interface=\"sites\"} 180");
    assert_has(&metrics, "afspd_link_info{interface=\"sites\",site=\"a\",transport=\"quic\"} 1");
    Ok(())
}
