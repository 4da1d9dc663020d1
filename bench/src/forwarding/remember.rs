//! `remember`: what it costs a packet, and how soon a new subscriber has 10,000 parked entities.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use bench::workload::{Shape, Workload, entity_state};
use interest::Hyperbox;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Tally, wait_for};

use super::rig::{Contestant, Rig};
use super::{PATHS, RECORDS, frames, in_kernel, median, race, ratio};
use crate::report::{Report, count};
use crate::tools::Subscriber;

const ENTITIES: u32 = 10_000;
const RUNS: usize = 5;
const TOPOLOGY: &str = "routers = ['r1', 'r2']
    hosts = ['source', 'first', 'second']
    link = [
        { ends = ['r1', 'source'] },
        { ends = ['r1', 'r2'] },
        { ends = ['r2', 'first'] },
        { ends = ['r2', 'second'] },
    ]";

fn remembering() -> Config {
    Config::default().append("remember = true")
}

pub fn run(report: &Report) -> Result<()> {
    replay(report)?;
    cost(report)
}

fn cost(report: &Report) -> Result<()> {
    let workload = Workload::new(Shape::Disjoint, 10_000, RECORDS);
    let (frames, mut rows) = (frames(&workload), Vec::new());
    for path in PATHS {
        let mut off = Rig::new(Contestant::Afspd(path), &workload)?;
        let mut on = Rig::with_config(Contestant::Afspd(path), &workload, remembering())?;
        let daemon = on.daemon()?;
        daemon.pin(1)?;
        let before = daemon.cpu_time()?;
        let times = race(&mut [&mut off, &mut on], &frames)?;
        let busy = (daemon.cpu_time()? - before).as_nanos() as f64 / frames.len() as f64;
        let missed = on.network.node("r").counters()?.total("remember_missed");
        ensure!(missed == 0, "afspd could not remember {missed} packets");
        let [without, with] = in_kernel([&mut off, &mut on], &frames)?;
        rows.push(vec![
            ["Native XDP", "Generic XDP", "TC"][path as usize].into(),
            count(median(&times[0])),
            format!("{} ({:.2}×)", count(median(&times[1])), ratio(&times[1], &times[0])),
            count(median(&without)),
            count(median(&with)),
            count(busy),
        ]);
    }
    let header = ["Path", "Off", "On", "In the programs, off", "The same, on", "In the daemon, on"];
    report.table("remember-cost", &header, &rows)
}

/// The time from subscribing until the last of `payloads` has arrived, each once.
fn time_to_get(host: Node, payloads: &[Vec<u8>]) -> Result<(Duration, Subscriber)> {
    let (receiver, start) = (host.receiver(CHANNEL)?, SystemTime::now());
    let subscriber = Subscriber::start(host)?;
    subscriber.subscribe([Hyperbox::all()])?;
    let (times, received): (Vec<_>, Vec<_>) =
        receiver.settle_timed(payloads.len()).into_iter().unzip();
    let tally = Tally::of(payloads, received);
    ensure!(tally.is_exact(), "{tally:?}");
    Ok((times.last().context("nothing arrived")?.duration_since(start)?, subscriber))
}

fn replay(report: &Report) -> Result<()> {
    let state = |id| entity_state(&[id, 0, 0, 1, id, 1, 1, 1]).to_vec();
    let (payloads, mut slowest) = (Vec::from_iter((0..ENTITIES).map(state)), [Duration::ZERO; 2]);
    for _ in 0..RUNS {
        let network = Network::build(TOPOLOGY.parse()?)?;
        network.start_routers(&remembering().every_interface("trust-joins = false"))?;
        network.wait_until_settled()?;
        network.node("source").sender(CHANNEL)?.send_bursts(&payloads)?;
        wait_for("the entities to be remembered", PATIENCE, || {
            Ok((network.node("r1").status()?["remembered"][0]["entities"] == ENTITIES)
                .then_some(()))
        })?;
        let (first, _held) = time_to_get(network.node("first"), &payloads)?;
        let (second, _) = time_to_get(network.node("second"), &payloads)?;
        slowest = [slowest[0].max(first), slowest[1].max(second)];
    }
    let [first, second] = slowest.map(|time| format!("{} ms", time.as_millis()));
    report.figures(
        "remember-replay",
        &[
            ("The first subscriber, from the far router", first),
            ("The second, from its own router", second),
        ],
    )
}
