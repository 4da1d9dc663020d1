//! Routing around failures. `--nocapture` shows how long each outage was.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use testbed::dis::Filter;
use testbed::{Config, Network, Signal, Tally};

use crate::support::*;

/// The protocol's bounds, for a failure that the kernel reports and one that it does not.
const SIGNALLED: Duration = Duration::from_secs(1);
const SILENT: Duration = Duration::from_secs(4);
/// A busy machine may take this many times as long.
const SLACK: u32 = 2;

/// A ring in which the traffic from `h1` to `h3` goes through the root, `r2`.
struct Ring {
    subscriber: Subscriber,
    network: Network,
}

impl Ring {
    fn start() -> Result<Self> {
        let network = start_each(built_in("ring"), |router| match router {
            "r2" => Config::default().setting("priority = 200"),
            _ => Config::default(),
        })?;
        let ring = Self { subscriber: Subscriber::new(network.node("h3"), Filter::All)?, network };
        ring.wait_for_blocked_links(1)?;
        Ok(ring)
    }

    /// The ring is whole while one of its links is blocked.
    fn wait_for_blocked_links(&self, expected: usize) -> Result<()> {
        eventually(&format!("{expected} blocked links"), || {
            let (mut blocked, mut settled) = (0, true);
            for router in ["r1", "r3", "r4"] {
                let channel = &self.network.node(router).status()?["channels"][0];
                blocked += usize::from(channel["blocked"] != json!([]));
                settled &= channel["settled"] == true;
            }
            Ok(settled && blocked == expected)
        })
    }

    /// Does `event` under traffic. Delivery must resume within `bound`, with no duplicate.
    fn survives(
        &self,
        what: &str,
        bound: Duration,
        blocked_after: usize,
        event: impl FnOnce(&Network) -> Result<()>,
    ) -> Result<()> {
        let (stream, receiver) =
            (Stream::start(self.network.node("h1"))?, &self.subscriber.receiver);
        stream.wait_for_flow(receiver)?;
        event(&self.network)?;
        self.wait_for_blocked_links(blocked_after)?;
        stream.wait_for_flow(receiver)?;

        let (sent, received) = (stream.finish()?, receiver.settle(0));
        let outage = sent.outage(&received);
        println!("outage when {what}: {} ms", outage.as_millis());
        assert_eq!(Tally::of(&sent.packets, &received).unwanted, 0, "duplicates when {what}");
        assert!(outage <= SLACK * bound, "an outage of {outage:?} when {what}");
        Ok(())
    }

    /// Like [`Ring::survives`], for a repair. No packet may cross a link twice.
    fn heals(&self, what: &str, repair: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
        let tap = self.network.link("r3-r4").tap()?;
        self.survives(what, SIGNALLED, 1, repair)?;
        let frames = tap.take();
        let data = frames.iter().filter(|frame| frame.is_udp_to(*testbed::CHANNEL.ip()));
        let mut payloads: Vec<_> = data.map(|frame| &frame.bytes[42..]).collect();
        payloads.sort_unstable();
        assert!(!payloads.is_empty() && payloads.is_sorted_by(|a, b| a < b), "a loop when {what}");
        Ok(())
    }
}

#[test]
fn a_link_goes_down_and_comes_back() -> Result<()> {
    let ring = Ring::start()?;
    ring.survives("a link goes down", SIGNALLED, 0, |network| network.link("r1-r2").down())?;
    ring.heals("a link comes up", |network| network.link("r1-r2").up())
}

#[test]
fn a_link_is_cut_silently_and_mended() -> Result<()> {
    let ring = Ring::start()?;
    ring.survives("a link is cut", SILENT, 0, |network| network.link("r1-r2").cut())?;
    ring.heals("a link is mended", |network| network.link("r1-r2").mend())
}

#[test]
fn a_link_goes_down_while_a_router_on_the_way_round_reloads() -> Result<()> {
    Ring::start()?.survives("a link goes down during a reload", SIGNALLED / 2, 0, |network| {
        let router = network.node("r4");
        router.write_config(&Config::default().setting("qualifier = 'new'"))?;
        router.signal(Signal::SIGHUP)?;
        eventually("its new run", || Ok(router.status()?["run"] == 1))?;
        network.link("r1-r2").down()
    })
}

#[test]
fn the_root_is_killed() -> Result<()> {
    let ring = Ring::start()?;
    ring.survives("the root is killed", SILENT, 0, |network| network.node("r2").kill().map(drop))
}

#[test]
fn the_root_is_stopped() -> Result<()> {
    let ring = Ring::start()?;
    ring.survives("the root stops", SIGNALLED, 0, |network| network.node("r2").stop().map(drop))
}

#[test]
fn the_root_freezes_and_thaws() -> Result<()> {
    let ring = Ring::start()?;
    let root = ring.network.node("r2");
    ring.survives("the root freezes", SILENT, 0, |_| root.signal(Signal::SIGSTOP))?;
    ring.heals("the root thaws", |_| root.signal(Signal::SIGCONT))
}
