//! Library members across a link that loses, delays and reorders both data and signalling.

use std::thread::sleep;
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Auth, Class, Event, Options, Outgoing};
use anyhow::Result;
use testbed::{CHANNEL, Config, Impairment, PATIENCE, Tally};

use crate::support::*;

const SHOT: Class = Class(1);
const LAST: &[u8] = b"last";

#[test]
fn members_get_nothing_unwanted_and_miss_only_what_the_link_drops() -> Result<()> {
    let lossy = topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2']
         link = [
             { ends = ['r1', 'r2'], impair = { loss = 10, delay = '20ms', reorder = 10, rate = '10Mbit' } },
             { ends = ['r1', 'h1'] },
             { ends = ['r2', 'h2'] },
         ]",
    );
    let config = Config::default().channels(channel_table("exercise", CHANNEL, "objects"));
    let network = start_with(lossy, &config)?;
    let join = |host| {
        network.node(host).enter(|| Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?))
    };
    let (sender, subscriber, link) = (join("h1")?, join("h2")?, network.link("r1-r2"));
    sender.publish(SHOT)?;
    subscriber.subscribe(SHOT, subscriber.create_region("x in 0..4")?)?;
    subscriber.in_force(PATIENCE)?;
    // A join that overtakes its subscription draws the whole channel for a moment.
    eventually("r1 to have just the region", || {
        let request = network.node("r1").filters("r2")?["request"]["boxes"].take();
        Ok(request.to_string().contains("x in 0") && !request.to_string().contains("all"))
    })?;

    let (before, mut wanted) = (link.relayed_toward("r2")?.dropped(), Vec::new());
    for number in 0..2000_u16 {
        let (payload, x) = (number.to_be_bytes(), f64::from(number % 10));
        sender.send(Outgoing::interaction(SHOT, &payload).at(&[x]))?;
        wanted.extend((x <= 4.0).then_some(payload));
        sleep(Duration::from_micros(500));
    }
    // With a longer delay and no other fault, what follows arrives after all the rest.
    link.impair(Impairment { delay: Duration::from_millis(50), ..Impairment::default() })?;
    let mut received = Vec::new();
    sender.send(Outgoing::interaction(SHOT, LAST).at(&[0.0]))?;
    while let Some(event) = subscriber.recv_timeout(PATIENCE)? {
        match event {
            Event::Message(message) if message.payload == LAST => break,
            Event::Message(message) => received.push(message.payload),
            other => panic!("{other:?} is no message"),
        }
    }

    let (tally, dropped) =
        (Tally::of(&wanted, &received), link.relayed_toward("r2")?.dropped() - before);
    println!("{tally:?}; the link dropped {dropped}");
    assert!((1..=dropped).contains(&tally.missed), "{tally:?}; the link dropped {dropped}");
    assert!(!received.is_sorted(), "nothing was reordered");
    // The library would hide what the routers let through.
    assert_eq!((tally.unwanted, subscriber.counters().unwanted), (0, 0));
    Ok(())
}
