//! Links with loss, delay, reordering and a rate.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::Result;
use testbed::{
    CHANNEL, Impairment, Network, Offloads, PATIENCE, RelayCounters, Topology, wait_for,
};

/// The Ethernet, IP and UDP headers, and a payload of [`cross`].
const FRAME: u64 = 42 + 2;

/// Two hosts, with these keys on their link.
fn impaired(keys: &str) -> Topology {
    format!("hosts = ['a', 'b']\n[[link]]\nends = ['a', 'b']\n{keys}").parse().unwrap()
}

/// Sends so many numbers toward a node, and gives those that arrive, in their order, with the
/// time that the last took. The counters must account for every frame.
fn cross(network: &Network, to: &str, count: u16) -> Result<(Vec<u16>, Duration)> {
    // Broadcasts, since a join would put IGMP reports on the link.
    let channel = std::net::SocketAddrV4::new([255; 4].into(), CHANNEL.port());
    let (link, receiver) = (network.link("a-b"), network.node(to).receiver(channel)?);
    let sender = network.node(if to == "a" { "b" } else { "a" }).sender(channel)?;
    let (before, start) = (link.relayed_toward(to)?, Instant::now());
    sender.send_bursts((0..count).map(u16::to_be_bytes))?;
    let forwarded = wait_for("every frame to be counted", PATIENCE, || {
        let now = link.relayed_toward(to)?;
        let forwarded = now.forwarded - before.forwarded;
        Ok((forwarded + now.dropped() - before.dropped() == usize::from(count))
            .then_some(forwarded))
    })?;
    let (took, arrived) = (start.elapsed(), receiver.settle(forwarded));
    assert_eq!(arrived.len(), forwarded);
    Ok((arrived.iter().map(|it| u16::from_be_bytes([it[0], it[1]])).collect(), took))
}

#[test]
fn with_no_faults_everything_crosses_whole_and_in_order() -> Result<()> {
    for offloads in [Offloads::Default, Offloads::NicLike] {
        let network = Network::build(impaired("impair = {}\nmtu = 9000").with_offloads(offloads))?;
        for to in ["a", "b"] {
            assert_eq!(cross(&network, to, 3000)?.0, Vec::from_iter(0..3000));
        }
        let (receiver, fragmented) = (network.node("b").receiver(CHANNEL)?, vec![7; 20_000]);
        network.node("a").sender(CHANNEL)?.send(&fragmented)?;
        assert_eq!(receiver.settle(1), [fragmented]);
    }
    Ok(())
}

#[test]
fn the_seed_decides_what_is_lost() -> Result<()> {
    let network = Network::build(impaired("impair = { loss = 20, seed = 1 }"))?;
    let (link, first) = (network.link("a-b"), cross(&network, "b", 1000)?.0);
    assert!((750..850).contains(&first.len()) && first.is_sorted(), "{first:?}");
    let counters =
        RelayCounters { forwarded: first.len(), lost: 1000 - first.len(), overflowed: 0 };
    assert_eq!(link.relayed_toward("b")?, counters);
    assert_ne!(cross(&network, "a", 1000)?.0, first);

    for seed in [1, 2] {
        link.impair(Impairment { loss: 20.0, seed, ..Impairment::default() })?;
        assert_eq!(cross(&network, "b", 1000)?.0 == first, seed == 1);
    }
    Ok(())
}

#[test]
fn each_direction_has_its_own_faults() -> Result<()> {
    let network = Network::build(impaired("impair-toward.b.loss = 100"))?;
    let arrivals = || ["a", "b"].map(|to| cross(&network, to, 10).unwrap().0.len());
    assert_eq!(arrivals(), [10, 0]);
    let link = network.link("a-b");
    link.impair_toward("a", Impairment { loss: 100.0, ..Impairment::default() })?;
    assert_eq!(arrivals(), [0, 0]);
    link.impair_toward("b", Impairment::default())?;
    assert_eq!(arrivals(), [0, 10]);
    Ok(())
}

#[test]
fn a_delay_keeps_the_order_unless_some_frames_skip_it() -> Result<()> {
    let network = Network::build(impaired("impair.delay = '500ms'"))?;
    let (delay, (arrived, took)) = (Duration::from_millis(500), cross(&network, "b", 200)?);
    assert!(took >= delay && arrived == Vec::from_iter(0..200), "{took:?}, {arrived:?}");

    network.link("a-b").impair(Impairment { delay, reorder: 25.0, ..Impairment::default() })?;
    let (arrived, _) = cross(&network, "b", 200)?;
    assert!(arrived.len() == 200 && !arrived.is_sorted(), "{arrived:?}");
    Ok(())
}

#[test]
fn a_rate_spaces_frames_out_and_a_full_queue_drops_them() -> Result<()> {
    let network = Network::build(impaired("impair = {}"))?;
    let (link, rate) = (network.link("a-b"), NonZeroU64::new(20 * FRAME * 8));
    link.impair(Impairment { rate, queue: 10, ..Impairment::default() })?;
    let (arrived, took) = cross(&network, "b", 500)?;
    assert!(arrived.starts_with(&Vec::from_iter(0..10)), "{arrived:?}");
    assert!(arrived.len() as f64 <= 20.0 * took.as_secs_f64(), "{arrived:?} in {took:?}");
    assert_eq!(link.relayed_toward("b")?.overflowed, 500 - arrived.len());
    Ok(())
}

#[test]
fn it_can_be_tapped_cut_and_mended() -> Result<()> {
    let network = Network::build(impaired("impair.loss = 50"))?;
    let link = network.link("a-b");
    link.cut()?;
    network.node("a").sender(CHANNEL)?.send("probe")?;
    assert_eq!(link.relayed_toward("b")?, RelayCounters::default());
    link.mend()?;
    let tap = link.tap()?;
    assert!((1..100).contains(&cross(&network, "b", 100)?.0.len()));
    assert_eq!(tap.take().len(), 100);
    Ok(())
}

#[test]
fn its_threads_and_devices_end_with_the_network() -> Result<()> {
    let network = Network::build(impaired("impair.delay = '60s'"))?;
    network.node("a").sender(CHANNEL)?.send("still on its way")?;
    let path = format!("/run/netns/afspd-testbed.{}.a-b", network.site().name());
    // An open file keeps the namespace. A device lasts as long as a thread holds it.
    let namespace = std::fs::File::open(path)?;
    let has_devices = || {
        let mut nsenter = std::process::Command::new("nsenter");
        nsenter.args(["--net=/dev/stdin", "cat", "/proc/net/dev"]).stdin(namespace.try_clone()?);
        let output = nsenter.output()?;
        assert!(output.status.success(), "{output:?}");
        anyhow::Ok(String::from_utf8(output.stdout)?.contains("relay_"))
    };
    assert!(has_devices()?);
    drop(network);
    // A process that another test is starting holds copies of the descriptors for a moment.
    wait_for("the devices to go", PATIENCE, || Ok((!has_devices()?).then_some(())))
}

#[test]
fn mistakes_are_explained() -> Result<()> {
    let (plain, relayed) =
        (Network::build(crate::pair())?, Network::build(impaired("impair = {}"))?);
    let complaint = |network: &Network, node, loss| {
        let impairment = Impairment { loss, ..Impairment::default() };
        network.link("a-b").impair_toward(node, impairment).unwrap_err().to_string()
    };
    assert_eq!(complaint(&plain, "a", 1.0), "to impair the link `a-b`, give it `impair = {}`");
    assert_eq!(complaint(&relayed, "c", 1.0), "`c` is not on `a-b`");
    assert_eq!(complaint(&relayed, "a", f64::NAN), "`loss` is a percentage, not NaN");
    Ok(())
}
