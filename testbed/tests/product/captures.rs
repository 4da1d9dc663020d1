//! Real DIS traffic, against verdicts that a separate program has computed.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;
use testbed::dis::{Field, Filter, Packet};
use testbed::{CHANNEL, Config, Network, shared_capture};

use crate::support::*;

/// The IPv4 and UDP headers.
const HEADERS: usize = 28;

pub struct Verdict {
    pub capture: PathBuf,
    pub filter: Filter,
    matched: usize,
    /// Fragments go to every subscriber.
    pub delivered_at_1500: usize,
}

pub fn verdicts() -> Option<[Verdict; 7]> {
    let (convoy, patrol) = (shared_capture("convoy-v5.pcap")?, shared_capture("patrol-v7.pcap")?);
    let x = |low, high| Filter::within(Field::X, low, high);
    let state = || Filter::is(Field::Pdu, 1);
    let road = x(-2_812_300, -2_811_800);
    let bend = state().and(road.clone()).and(Filter::within(Field::Y, -4_333_500, -4_333_000));
    let rows = [
        (&convoy, force(1), 569, 569),
        (&convoy, Filter::within(Field::Pdu, 2, 3), 28, 28),
        (&convoy, road, 514, 514),
        (&convoy, bend, 232, 232),
        (&patrol, x(0, 1), 94, 94),
        (&patrol, x(-5_506_330, -5_506_000), 159, 159),
        (&patrol, state().and(x(-5_506_330, -5_506_000)), 65, 89),
    ];
    Some(rows.map(|(capture, filter, matched, delivered_at_1500)| Verdict {
        capture: capture.clone(),
        filter,
        matched,
        delivered_at_1500,
    }))
}

impl Verdict {
    pub fn packets(&self) -> Result<Vec<Packet>> {
        let datagrams = capture::Reader::open(&self.capture)?;
        datagrams.map(|datagram| Ok(Packet::read(datagram?.payload))).collect()
    }

    /// Checks what reaches `h2` when `send` plays the capture.
    fn check(&self, network: &Network, send: impl FnOnce(&[Packet]) -> Result<()>) -> Result<()> {
        let (packets, mtu) = (self.packets()?, usize::from(network.link("r1-r2").mtu()));
        let mut subscriber = Subscriber::new(network.node("h2"), self.filter.clone())?;
        send(&packets)?;
        let delivered = assert_receives(&subscriber.receiver, due(&self.filter, &packets, mtu));
        assert_eq!(delivered, if mtu == 1500 { self.delivered_at_1500 } else { self.matched });
        subscriber.process.stop().map(drop)
    }
}

/// What a subscriber gets across links of that MTU.
pub fn due<'a>(filter: &Filter, packets: &'a [Packet], mtu: usize) -> Vec<&'a Packet> {
    packets.iter().filter(|it| filter.wants(it) || HEADERS + it.payload.len() > mtu).collect()
}

fn check_all(network: &Network, verdicts: &[Verdict]) -> Result<()> {
    let sender = network.node("h1").sender(CHANNEL)?;
    verdicts.iter().try_for_each(|each| each.check(network, |packets| sender.send_all(packets)))
}

#[test]
fn match_gives_every_verdict() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let network = Network::build(single())?;
    for verdict in verdicts {
        let (capture, filter) = (verdict.capture.to_string_lossy(), verdict.filter.to_string());
        let arguments = ["match", &capture, "--space", "dis", "--where", &filter, "--json"];
        let report: Value = network.node("h1").afspctl(&arguments)?.output()?.parse()?;
        assert_eq!(report["datagrams"], verdict.packets()?.len());
        assert_eq!(report["matched"], verdict.matched, "{filter}");
        assert_eq!(report["oversize"], verdict.delivered_at_1500 - verdict.matched, "{filter}");
    }
    Ok(())
}

on_each_path!(cross_two_routers_at_mtu_1500, cross_two_routers_at_mtu_9000);

fn cross_two_routers_at_mtu_1500(path: Path) -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let network = path.start_for_bundles(pair())?;
    check_all(&network, &verdicts)?;
    for router in network.routers() {
        let counters = router.counters()?;
        let left_to_tc = if path == Path::Tc { 0 } else { counters.total("unread_fragment") };
        assert_eq!(counters.total(path.counter()), counters.total("received") - left_to_tc);
    }
    Ok(())
}

fn cross_two_routers_at_mtu_9000(path: Path) -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let network = path.start_for_bundles(pair().with_mtu(9000))?;
    check_all(&network, &verdicts)?;
    for router in network.routers() {
        let counters = router.counters()?;
        assert_eq!(counters.total("unread_fragment"), 0);
        // XDP leaves to TC a frame that spans several buffers, as the 24 large ones may.
        assert!(counters.total("received") - counters.total(path.counter()) <= 3 * 24);
    }
    Ok(())
}

#[test]
fn cross_native_xdp_in_bursts() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let network = Path::Native.start_for_bundles(pair().bridged())?;
    network.node("r1").interface("h1").thread_napi()?;
    network.node("r2").interface("r1").thread_napi()?;
    for verdict in verdicts {
        // With this beside it, some of `h2`'s packets are for one port and some for two.
        let narrower = verdict.filter.clone().and(Filter::is(Field::Pdu, 1));
        let _held = network.node("h3").subscribe(narrower)?;
        verdict.check(&network, |packets| send_in_bursts(&network, packets))?;
    }
    for router in network.routers() {
        let counters = router.counters()?;
        assert!(counters.total("by_xdp") > counters.total("by_tc"));
    }
    Ok(())
}

#[test]
fn native_xdp_loses_nothing_with_default_offloads() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let network = start_with(pair(), &Config::default().every_interface("path = 'native'"))?;
    check_all(&network, &verdicts)?;
    let status = table(network.node("r1"), &["status"])?;
    assert_has(&status, "TC sends to h1");
    Ok(())
}

#[test]
fn replay_crosses_routers_that_chose_their_own_path() -> Result<()> {
    let Some(verdicts) = verdicts() else { return Ok(()) };
    let (network, channel) = (start(pair())?, CHANNEL.to_string());
    for verdict in verdicts {
        verdict.check(&network, |packets| {
            let capture = verdict.capture.to_string_lossy();
            let arguments = ["replay", &capture, "--channel", &channel, "--rate", "5000"];
            let report = network.node("h1").afspctl(&arguments)?.output()?;
            assert_has(&report, &format!("Sent {} datagrams", packets.len()));
            Ok(())
        })?;
    }
    assert!(network.node("r1").counters()?.total("by_tc") > 0);
    Ok(())
}
