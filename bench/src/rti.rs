//! The HLA RTI through a router: updates a second, latency and CPU time; late joining; a crash.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use testbed::{Federate, Network, PATIENCE, hla_sites};

use crate::report::{Report, count};
use crate::tools::{Process, quantile};

const FEDERATES: [usize; 3] = [2, 8, 32];
const OBJECTS: usize = 10_000;

pub fn run(report: &Report) -> Result<()> {
    let mut topology =
        format!("routers = ['r']\nhosts = {:?}\n", Vec::from_iter((0..32).map(host)));
    (0..32).try_for_each(|n| writeln!(topology, "[[link]]\nends = ['r', '{}']", host(n)))?;
    let network = Network::build(topology.parse()?)?;
    network.start_routers(&Federate::router_config())?;
    network.wait_until_settled()?;
    let cases = FEDERATES.into_iter().flat_map(|federates| [(federates, false), (federates, true)]);
    let rows = cases.map(|(federates, is_tenth)| measure(&network, federates, is_tenth));
    let header = [
        "Federates",
        "Interest",
        "Reliable updates a second",
        "Reflections a second, in all",
        "Receiver's CPU for each, µs",
        "Latency, median and p99, µs",
        "Best-effort reflections a second",
        "Receiver's CPU for each, µs",
    ];
    report.table("rti", &header, &rows.collect::<Result<Vec<_>>>()?)?;
    drop(network);
    report.figures("rti-joining", &join_and_crash()?)
}

fn host(number: usize) -> String {
    format!("h{number}")
}

fn measure(network: &Network, federates: usize, is_tenth: bool) -> Result<Vec<String>> {
    let program = std::env::current_exe()?.with_file_name("federate");
    let go = network.write_file(&format!("start-{federates}-{is_tenth}"), "")?;
    std::fs::remove_file(&go)?;
    let start = |number: usize, arguments: &[String]| {
        let node = network.node(&host(number));
        node.spawn("federate", node.command(&program).args(arguments))
    };
    let mut all = vec![start(0, &["send".into(), go.display().to_string()])?];
    all[0].wait_for_line("ready", PATIENCE)?;
    for number in 1..federates {
        let region = is_tenth.then(|| (number % 10).to_string());
        all.push(start(number, &Vec::from_iter(["receive".into()].into_iter().chain(region)))?);
    }
    all[1..]
        .iter_mut()
        .try_for_each(|receiver| receiver.wait_for_line("ready", PATIENCE).map(drop))?;
    all.iter().enumerate().try_for_each(|(number, it)| Process(it.id()).pin(number.min(1)))?;
    std::fs::write(&go, "")?;

    let mut phase = |is_reliable: bool| {
        let read = |process: &mut testbed::Process| {
            let line = process.wait_for_line("phase", 4 * PATIENCE)?;
            Ok(line.split(' ').skip(1).map(str::parse).collect::<Result<Vec<f64>, _>>()?)
        };
        let mut lines = all.iter_mut().map(read).collect::<Result<Vec<_>>>()?;
        let sender = lines.remove(0);
        let due = sender[0] / if is_tenth { 10.0 } else { 1.0 };
        ensure!(
            !is_reliable || lines.iter().all(|it| it[0] == due),
            "not all have their {due} updates: {lines:?}"
        );
        let column = |n: usize| Vec::from_iter(lines.iter().map(|line| line[n]));
        let seconds =
            (column(1).into_iter().reduce(f64::max).context("no receiver")? - sender[1]) / 1e9;
        let (reflected, cpu): (f64, f64) = (column(0).iter().sum(), column(2).iter().sum());
        let [median, p99] = [3, 4].map(|n| quantile(&mut column(n), 0.5) / 1e3);
        let latency = format!("{}, {}", count(median), count(p99));
        Ok([
            count(sender[0] / seconds),
            count(reflected / seconds),
            format!("{:.1}", cpu / reflected / 1e3),
            latency,
        ])
    };
    let ([.., latency], [updates, reflections, cpu, _], [_, best_effort, its_cpu, _]) =
        (phase(true)?, phase(true)?, phase(false)?);
    all.iter_mut().try_for_each(|process| process.output().map(drop))?;
    let interest = if is_tenth { "10%" } else { "100%" };
    Ok(vec![
        federates.to_string(),
        interest.into(),
        updates,
        reflections,
        cpu,
        latency,
        best_effort,
        its_cpu,
    ])
}

fn join_and_crash() -> Result<[(&'static str, String); 3]> {
    let network = hla_sites()?;
    let seconds = |since: Instant| format!("{:.2} s", since.elapsed().as_secs_f64());
    let (owner, early) = (Federate::on(network.node("w1"))?, Federate::on(network.node("w2"))?);
    early.subscribe(early.region(0..1000)?)?;
    owner.register(OBJECTS, owner.region(0..100)?)?;
    early.discover(OBJECTS)?;

    let start = Instant::now();
    let late = Federate::on(network.node("e1"))?;
    let joined = seconds(start);
    late.subscribe(late.region(0..1000)?)?;
    late.discover(OBJECTS)?;
    let (discovered, start) = (seconds(start), Instant::now());
    network.node("w1").interfaces().try_for_each(|interface| interface.down())?;
    late.await_removals(OBJECTS)?;
    Ok([
        ("From connecting to having joined, across two routers", joined),
        ("From connecting to having discovered 10,000 objects", discovered),
        ("From their owner's falling silent to their removal", seconds(start)),
    ])
}
