//! Signalling fails while data still passes. No packet may go round the ring.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use testbed::dis::Filter;
use testbed::{Config, Network, Tally};

use crate::doctor::examine;
use crate::support::*;

/// Long enough for both sides of a link to time out, and to settle after that.
const TIME_OUTS: Duration = Duration::from_secs(6);

/// Does `fault` to a ring in which every host wants everything, and then `repair`.
/// Meanwhile, packets must go on reaching the hosts that are `spared`.
fn doubles_nothing(
    spared: &[&str],
    fault: impl FnOnce(&Network) -> Result<()>,
    repair: impl FnOnce(&Network) -> Result<()>,
) -> Result<()> {
    let network = start_each(built_in("ring"), |router| match router {
        "r1" => Config::default().setting("priority = 200"),
        _ => Config::default(),
    })?;
    let subscribers = network.hosts().map(|host| Subscriber::new(host, Filter::All));
    let subscribers = subscribers.collect::<Result<Vec<_>>>()?;
    let stream = Stream::start(network.node("h1"))?;
    fault(&network)?;
    sleep(TIME_OUTS);
    for (_, subscriber) in
        network.hosts().zip(&subscribers).filter(|it| spared.contains(&it.0.name()))
    {
        stream.wait_for_flow(&subscriber.receiver)?;
    }
    repair(&network)?;
    network.wait_until_settled()?;
    subscribers[1..].iter().try_for_each(|it| stream.wait_for_flow(&it.receiver))?;

    let sent = stream.finish()?;
    // Its own packets are not looped back to it, so any that it gets have gone round.
    assert_eq!(subscribers[0].receiver.settle(0).len(), 0);
    for subscriber in &subscribers[1..] {
        let received = subscriber.receiver.settle(0);
        assert_eq!(Tally::of(&sent.packets, &received).unwanted, 0);
    }
    Ok(())
}

#[test]
fn a_router_hears_no_signalling() -> Result<()> {
    doubles_nothing(
        &["h3", "h4"],
        |network| network.node("r2").lose_signalling(100),
        |network| {
            // It hears only the data of `r1`, which keeps their session, and nothing of `r3`.
            for (router, other, words) in
                [("r2", "r1", "Only its data arrives"), ("r3", "r2", "It hears nothing from here")]
            {
                let finding =
                    format!("fault one-way {}", network.node(other).interface(router).address());
                assert_has(&examine(network.node(router))?.join("\n"), &finding);
                assert_has(&table(network.node(router), &["status"])?, words);
            }
            network.node("r2").lose_signalling(0)
        },
    )
}

#[test]
fn the_root_hears_no_signalling() -> Result<()> {
    doubles_nothing(
        &[],
        |network| network.node("r1").lose_signalling(100),
        |network| network.node("r1").lose_signalling(0),
    )
}

#[test]
fn an_interface_loses_its_address() -> Result<()> {
    doubles_nothing(
        &["h2", "h3", "h4"],
        |network| ip(network.node("r2"), "address flush dev r1"),
        |network| {
            let address = network.node("r2").interface("r1").address();
            ip(network.node("r2"), &format!("address add {address}/24 dev r1"))
        },
    )
}

#[test]
fn half_the_signalling_is_lost() -> Result<()> {
    doubles_nothing(
        &["h2", "h3", "h4"],
        |network| network.routers().try_for_each(|router| router.lose_signalling(50)),
        |network| network.routers().try_for_each(|router| router.lose_signalling(0)),
    )
}
