//! The page's figures are true, and its network is whole.

use anyhow::Result;
use testbed::{Impairment, Wan};

use super::*;

#[test]
fn only_what_a_filter_has_dropped_counts_as_saved() -> Result<()> {
    let network = start_with(single(), &serving())?;
    let router = network.node("r1");
    let _held = network.node("h2").subscribe("force = 1")?;
    let mut page = Browser::open(router, &format!("{URL}#interface=h2"))?;
    let (sender, wanted, unwanted) =
        (network.node("h1").sender(CHANNEL)?, entity_at(1, 1, [0.0; 2]), entity_at(2, 2, [0.0; 2]));
    // Each is 172 bytes.
    let mix = [&wanted, &unwanted, &unwanted, &unwanted].repeat(25);
    sender.send_all(&mix)?;
    page.wait_for_figure("h2", "Saved", "75% · 12.9 kB")?;
    page.wait_for_figure("This router", "Saved", "87% · 30.1 kB")?;

    sender.socket().set_multicast_ttl_v4(1)?;
    eventually("a warning", || {
        sender.send_all([&wanted; 50])?;
        Ok(page.text("warnings")?.contains(" packets arrived on h1 with a TTL of 1"))
    })?;
    // Each answer brings the sums up to date, so that packets of two sizes are not averaged.
    view(router, "state")?;
    page.wait_for_figure("h2", "Saved", "75% · 12.9 kB")?;
    page.screenshot("page-ttl")?;
    page.wait_for_text("findings", "arrived with a TTL of 1, and could not be forwarded")?;

    // What is over the MTU leaves in fragments, and is no saving.
    sender.socket().set_multicast_ttl_v4(8)?;
    ip(router, "link set h2 mtu 1280")?;
    eventually("the MTU", || Ok(router.status()?["interfaces"][1]["mtu"] == 1280))?;
    sender.send_all([&wanted.repeat(10); 10])?;
    page.wait_for_figure("h2", "Saved", "40% · 12.9 kB")?;

    // What a full queue loses is neither saved nor drawn as passed.
    router.run("tc", &["qdisc", "add", "dev", "h2", "root", "pfifo", "limit", "0"])?;
    eventually("the loss to show", || {
        sender.send_all([&wanted.repeat(10); 10])?;
        let has_warning =
            page.text("warnings")?.contains("passed the filter, but could not leave by h2");
        Ok(has_warning && page.text("passed-verb")? == "Wanted, but lost")
    })?;
    view(router, "state")?;
    page.wait_for_figure("h2", "Saved", "40% · 12.9 kB")?;
    router.run("tc", &["qdisc", "del", "dev", "h2", "root"])?;

    mark(&network, "r1", true)?;
    sender.send_all(&mix)?;
    page.wait_for_figure("h2", "Would save", "52% · 25.8 kB")?;
    mark(&network, "r1", false)?;
    page.wait_for_figure("h2", "Saved", "26% · 12.9 kB")?;

    router.interface("h1").down()?;
    page.wait_for_text("interfaces", "h1 down")?;
    assert_eq!(page.figure("h2", "Saved")?, "26% · 12.9 kB");

    // Of a packet that needs no fragmenting, only the queue knows that it was lost.
    router.run("tc", &["qdisc", "add", "dev", "h2", "root", "pfifo", "limit", "0"])?;
    let sender = network.node("h3").sender(CHANNEL)?;
    eventually("the queue's loss to show", || {
        sender.send_all([&wanted; 50])?;
        let lost: u32 = page.figure("h2", "Lost")?.replace(',', "").parse()?;
        let is_warned = page.text("warnings")?.contains("but the queue of h2 dropped them");
        Ok(is_warned && lost >= 50 && page.text("passed-verb")? == "Wanted, but lost")
    })?;
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}

#[test]
fn the_network_has_every_router_and_leads_to_each_interface() -> Result<()> {
    let delay = Duration::from_millis(20);
    let wan = Wan::build(&["a", "b"], Some(Impairment { delay, ..Impairment::default() }))?;
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'a-host'\nradius = '1km'";
    for router in wan.routers() {
        let config = wan.config(router.name());
        let filter = if router.name() == "b" { "force = 1" } else { "all" };
        let interest = interest_table("exercise", &format!("{}-host", router.name()), filter);
        router.launch(&if router.name() == "a" {
            config.setting("page = true").append(follow)
        } else {
            config.append(interest)
        })?;
    }
    wan.routers().try_for_each(|router| router.wait_until_ready())?;
    wan.routers().try_for_each(|router| router.wait_until_settled(3))?;
    let (site, host) = (wan.routers().find(|it| it.name() == "a").unwrap(), wan.host("a"));
    let _joined = host.receiver(CHANNEL)?;
    let _beacon = Beacon::start(
        host,
        [1, 2].map(|n| entity_at(n, n as u8, [-123.0, 36.0])).each_ref().as_slice(),
    )?;

    let mut page = Browser::open(site, URL)?;
    page.wait_for_text("neighbours", "a-host 1:1:1 followed 2 entities")?;
    page.wait_for_text("neighbours", &format!("a-host {} IGMPv3 join nothing", host.address()))?;
    let routers =
        "[...document.querySelectorAll('#graph rect + text')].map((it) => it.textContent)";
    assert_eq!(page.run(routers)?, json!(["a", "hub", "b"]));
    assert_eq!(page.run("document.querySelectorAll('#graph path').length")?, 2);
    eventually("a rate", || {
        Ok(page.figure("hub", "Sent")?.ends_with("bit/s")
            && page.figure("hub", "Sent")? != "0 bit/s")
    })?;
    let round_trip: f64 = page.figure("hub", "Round trip")?.trim_end_matches(" ms").parse()?;
    assert!(round_trip >= 40.0, "{round_trip}");
    page.wait_for_text("periods", "are over the last ")?;

    // The hub has no page. `b` takes only the friendly one of the two entities.
    eventually("the hub's figures", || Ok(page.figure("hub to b", "Saved")?.starts_with("50% ")))?;
    let round_trip: f64 = page.figure("hub to b", "Round trip")?.trim_end_matches(" ms").parse()?;
    assert!(round_trip >= 40.0, "{round_trip}");
    assert_eq!(page.figure("hub to b", "Lost")?, "0");
    eventually("b's figures", || Ok(page.figure("b to hub", "Received")?.ends_with(" kbit/s")))?;
    page.run("document.getElementById('network').scrollIntoView()")?;
    page.screenshot("page-network")?;

    page.click("#graph a text")?;
    eventually("the link's plot", || Ok(page.chosen("port")? == "hub"))?;
    page.wait_for_text("traffic", "Type (pdu)\nentity_state ")?;
    page.wait_for_text("traffic", "entity)\n1:1:1:1 ")?;
    page.wait_for_text("traffic-about", "sent by hub in the last ")?;
    page.click("#interfaces a")?;
    eventually("the LAN's plot", || Ok(page.chosen("port")? == "a-host"))?;
    assert_eq!(page.faults(), [""; 0]);
    Ok(())
}
