//! Asking for traffic, and ceasing to.

use anyhow::Result;
use testbed::dis::{Field, Filter};
use testbed::{CHANNEL, Config, Network, PATIENCE, Tally};

use crate::support::*;

#[test]
fn what_nobody_wants_dies_at_the_first_router() -> Result<()> {
    let network = start(pair())?;
    let unheard = send_burst(network.node("h1"))?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    let sent = send_burst(network.node("h1"))?;

    let wanted = subscriber.assert_exact(&sent);
    let first = network.node("r1").counters()?;
    assert_eq!(first.on("h1", "drop_no_subscriber"), unheard.len());
    assert_eq!(first.on("h1", "drop_unwanted"), sent.len() - wanted);
    assert_eq!(network.node("r2").counters()?.total("received"), wanted);
    Ok(())
}

#[test]
fn every_host_sends_and_receives() -> Result<()> {
    assert_all_hear_all(&start(built_in("chain"))?)
}

#[test]
fn changing_filters_lose_no_wanted_packet() -> Result<()> {
    let network = start(pair())?;
    let application = Application::start(network.node("h2"))?;
    application.subscribe("force = 1")?;
    let receiver = network.node("h2").receiver(CHANNEL)?;

    let stream = Stream::start(network.node("h1"))?;
    // Every filter has all of force 1 and none of force 3, but in other boxes than the last.
    for step in 1..=150 {
        let (cut, extras) = (step % 60, step * 7 % 200);
        let mut filter =
            format!("force = 1 and entity <= {cut} or force in 1..2 and entity > {cut}");
        filter.extend((0..extras).map(|n| format!(" or force = 2 and x in {n}..{}", n + step)));
        application.subscribe(&filter)?;
        let seen = receiver.count();
        eventually("a packet", || Ok(receiver.count() > seen))?;
    }
    let sent = stream.finish()?.packets;

    let received = receiver.settle(force(1).select(&sent).len());
    assert_eq!(Tally::of(force(1).select(&sent), &received).missed, 0);
    assert_eq!(Tally::of(force(1).or(force(2)).select(&sent), &received).unwanted, 0);
    Ok(())
}

/// Checks that the subscription of `h2`, which has just ended, is forgotten all the way.
fn assert_forgotten(network: &Network) -> Result<()> {
    let (first, sender) = (network.node("r1"), network.node("h1").sender(CHANNEL)?);
    eventually("r1 to have no subscriber", || {
        sender.send("probe")?;
        Ok(first.counters()?.total("drop_no_subscriber") > 0)
    })?;
    assert_eq!(first.filters("r2")?["request"]["count"], 0);
    assert_eq!(network.node("r2").neighbours()?.len(), 1);
    Ok(())
}

#[test]
fn a_subscription_ends_on_exit() -> Result<()> {
    let network = start(pair())?;
    assert!(network.node("h2").subscribe("all")?.stop()?.success());
    assert_forgotten(&network)?;
    assert_has(&network.node("r2").log()?, "is gone: it said goodbye");
    Ok(())
}

#[test]
fn a_subscription_ends_by_time_out() -> Result<()> {
    let network = start(pair())?;
    network.node("h2").subscribe("all")?.kill()?;
    assert_forgotten(&network)?;
    assert_has(&network.node("r2").log()?, "is gone: it fell silent");
    Ok(())
}

#[test]
fn subscribing_needs_no_privilege() -> Result<()> {
    let (network, channel) = (start(single())?, CHANNEL.to_string());
    let options = ["--channel", &channel, "--space", "dis", "--where", "force = 1", "--no-auth"];
    let host = network.node("h2");
    let mut process = host.afspctl_as_nobody(&[&["subscribe"], &options[..]].concat())?;
    let line = process.wait_for_line("in force", PATIENCE)?;
    assert_eq!(line, "in force: subscription of 1 box on 239.1.2.3:3000");

    let subscriber = Subscriber { filter: force(1), process, receiver: host.receiver(CHANNEL)? };
    subscriber.assert_exact(&send_burst(network.node("h1"))?);
    Ok(())
}

#[test]
fn a_standing_interest_serves_a_host_without_software() -> Result<()> {
    let network = start_each(pair(), |router| match router {
        "r2" => Config::default().append(interest_table("exercise", "h2", force(2))),
        _ => Config::default(),
    })?;
    eventually("the request", || Ok(network.node("r1").filters("r2")?["request"]["count"] == 1))?;
    // Requests are installed in order, so this one shows that the standing one is.
    let _later = network.node("h3").subscribe(force(3))?;

    let receiver = network.node("h2").receiver(CHANNEL)?;
    assert_receives(&receiver, force(2).select(&send_burst(network.node("h1"))?));
    Ok(())
}

#[test]
fn an_exclusion_is_pushed_upstream_while_it_costs_others_nothing() -> Result<()> {
    let network = start(pair())?;
    let options = ["--no-auth", "--except", "force = 2"];
    let excluder = Subscriber::with(network.node("h2"), Filter::All, &options)?;
    let rest = force(1).or(force(3));

    let wanted = assert_receives(&excluder.receiver, rest.select(&send_burst(network.node("h1"))?));
    assert_eq!(network.node("r2").counters()?.total("received"), wanted);

    let other = Subscriber::new(network.node("h3"), Filter::within(Field::Entity, 1, 9))?;
    let sent = send_burst(network.node("h1"))?;
    assert_receives(&excluder.receiver, rest.select(&sent));
    other.assert_exact(&sent);
    Ok(())
}

/// A datagram of the arena protocol, with a Move for each `(team, x)`.
fn moves(players: &[(u8, f32)]) -> Vec<u8> {
    let mut datagram = vec![0; 8];
    for (team, x) in players {
        datagram.extend([[1, 14, *team, 0], [0; 4], x.to_le_bytes(), [0; 4]].concat());
    }
    datagram
}

#[test]
fn a_space_file_brings_a_new_protocol() -> Result<()> {
    let config = Config::default().channels(channel_table("game", CHANNEL, ARENA));
    let (network, channel) = (start_with(single(), &config)?, CHANNEL.to_string());
    let filter = "team = 1 and x in -10..10";
    let arguments = ["--channel", &channel, "--space", ARENA, "--where", filter, "--no-auth"];
    let mut process = network.node("h2").afspctl(&[&["subscribe"], &arguments[..]].concat())?;
    process.wait_for_line("in force", PATIENCE)?;
    let receiver = network.node("h2").receiver(CHANNEL)?;

    let wanted = [moves(&[(1, -10.0)]), moves(&[(2, 0.0), (1, 9.5)]), moves(&[(1, f32::NAN)])];
    let unwanted = [moves(&[(1, -10.5)]), moves(&[(2, 0.0), (1, 11.0)])];
    network.node("h1").sender(CHANNEL)?.send_all(unwanted.iter().chain(&wanted))?;
    assert_receives(&receiver, &wanted);
    Ok(())
}

#[test]
fn a_subscriber_is_told_what_is_wrong() -> Result<()> {
    let config = Config::default().channels(channel_table("other", "239.9.9.9:9", "dis"));
    let network = start_with(single(), &config)?;
    let complaint =
        |filter, options| hold(network.node("h1"), "subscribe", filter, options)?.complaint();

    assert_eq!(
        complaint("all", &["--no-auth"])?,
        "afspctl: no router here carries 239.1.2.3:3000; they carry 239.9.9.9:9 (other)"
    );
    assert_has(&complaint("froce = 1", &["--no-auth"])?, "did you mean `force`?");
    assert_has(&complaint("all", &["--no-auth", "--interface", "eth9"])?, "no interface \"eth9\"");
    Ok(())
}
