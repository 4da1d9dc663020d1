//! Many boxes: loading them, holding them, moving them, and simplifying them.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench::workload::{PORTS, Region, Shape, TAG, Workload, entity_state};
use interest::{Cost, Space, simplify};
use rand::prelude::*;
use router_common::Port;
use testbed::{Config, Network};

use crate::forwarding::frames;
use crate::forwarding::rig::{Contestant, Path, Rig};
use crate::report::{Report, count};
use crate::tools::{Process, Subscriber, on_core, quantile};

const MILLION: usize = 1_000_000;
const MOVING: usize = 100_000;
/// Boxes that a host moves at a time, before it waits for them to be in force.
const STEP: usize = 250;
const MOVING_FOR: Duration = Duration::from_secs(10);

pub fn run(report: &Report) -> Result<()> {
    let mut rows = load()?;
    rows.extend(moves()?);
    for (name, size) in [
        ("Fast-PNN from 100,000 boxes to 1,000", MOVING),
        ("Fast-PNN from 1,000,000 boxes to 1,000", MILLION),
    ] {
        let (dis, boxes) = (Space::load("dis")?, Workload::new(Shape::Clustered, size, 0).boxes);
        let time = |_| {
            let (boxes, start) = (boxes.iter().map(|wanted| wanted.1.clone()), Instant::now());
            std::hint::black_box(simplify(
                &dis,
                boxes,
                NonZeroUsize::new(1000).unwrap(),
                &Cost::Volume,
            ));
            start.elapsed().as_secs_f64()
        };
        rows.push((name, format!("{:.2} s", quantile(&mut [0; 5].map(time), 0.5))));
    }
    report.figures("scale", &rows)
}

/// One host loads a million boxes into a router, and then into two in a row.
fn load() -> Result<Vec<(&'static str, String)>> {
    let (boxes, mut rows, mut ended) =
        (Workload::new(Shape::Clustered, MILLION, 0).boxes, Vec::new(), 0);
    let topologies = [
        (
            "Loading 1,000,000 boxes from a host into its router",
            "routers = ['r1']\nlink = [{ ends = ['r1', 'a'] }]",
        ),
        (
            "The same into two routers in a row, which share the cores",
            "routers = ['r1', 'r2']\nlink = [{ ends = ['r1', 'a'] }, { ends = ['r1', 'r2'] }]",
        ),
    ];
    let mut memory = None;
    for (name, topology) in topologies {
        let network = Network::build(format!("hosts = ['a']\n{topology}").parse()?)?;
        network.start_routers(&Config::default())?;
        let (daemon, subscriber) =
            (Process::of_daemon(network.node("r1"))?, Subscriber::start(network.node("a"))?);
        subscriber.subscribe([])?;
        subscriber.wait()?;
        let (idle, start) = (daemon.memory()?, Instant::now());
        subscriber.subscribe(boxes.iter().map(|wanted| wanted.1.clone()))?;
        subscriber.wait()?;
        rows.push((name, format!("{:.1} s", start.elapsed().as_secs_f64())));
        memory.get_or_insert((idle, daemon.memory()?));
        ended += network
            .routers()
            .map(|router| router.log())
            .collect::<Result<String>>()?
            .matches("is gone")
            .count();
    }
    let (idle, full) = memory.unwrap_or_default();
    rows.extend([
        ("Sessions that ended meanwhile", ended.to_string()),
        (
            "Memory of an idle router, daemon and maps together",
            format!("{:.1} MB", idle as f64 / 1e6),
        ),
        ("Memory for each of those boxes, all told", format!("{} bytes", full / MILLION as u64)),
    ]);
    Ok(rows)
}

/// Hosts move their boxes as fast as a router on one core takes them. The packets are at points
/// that every position of a box covers.
fn moves() -> Result<Vec<(&'static str, String)>> {
    let mut workload = Workload::new(Shape::Disjoint, MOVING, 0);
    let reach = (workload.regions[0].sides[0][1] - workload.regions[0].sides[0][0]) / 2;
    let centre = |region: &Region| {
        [region.sides[0][0] + reach, region.sides[1][0] + reach, 0, 1, 1, 1, 1, 1]
    };
    let at_centre = |region: &Region| {
        let mut payload = entity_state(&centre(region));
        payload[TAG] = 1 << region.port;
        payload.to_vec()
    };
    workload.payloads = workload.regions.iter().map(at_centre).collect();
    workload.payloads.shuffle(&mut SmallRng::seed_from_u64(0));
    let (mut rig, frames) =
        (Rig::new(Contestant::Afspd(Path::Generic), &workload)?, frames(&workload));
    let daemon = rig.daemon()?;
    daemon.pin(1)?;

    let (subscribers, done) = (std::mem::take(&mut rig.subscribers), AtomicBool::new(false));
    let keep_moving = |port: u8| {
        let (subscriber, rng) =
            (&subscribers[usize::from(port)], &mut SmallRng::seed_from_u64(port.into()));
        let own = workload
            .regions
            .iter()
            .zip(&workload.boxes)
            .filter(|(_, wanted)| wanted.0 == Port(port));
        let (mut own, mut moves): (Vec<_>, _) =
            (own.map(|(region, wanted)| (centre(region), wanted.1.clone())).collect(), 0);
        while !done.load(Ordering::Relaxed) {
            let (chosen, _) = own.partial_shuffle(rng, STEP);
            let step = chosen.iter_mut().map(|(centre, member)| {
                let moved =
                    centre.map(|at| (at + rng.random_range(0..=2 * reach)).saturating_sub(reach));
                let new = Region::around(port, moved, &[reach; 2]).hyperbox();
                (new.clone(), std::mem::replace(member, new))
            });
            let (added, removed): (Vec<_>, Vec<_>) = step.unzip();
            subscriber.client.amend(&subscriber.channel, added, removed)?;
            subscriber.wait()?;
            moves += STEP;
        }
        anyhow::Ok(moves)
    };
    let (start, cpu_before, mut sent) = (Instant::now(), daemon.cpu_time()?, 0);
    let moves = thread::scope(|scope| {
        let movers: Vec<_> =
            (0..PORTS).map(|port| scope.spawn(move || on_core(0, || keep_moving(port)))).collect();
        let traffic = on_core(0, || {
            for frames in frames.chunks(100).cycle().take_while(|_| start.elapsed() < MOVING_FOR) {
                rig.time(frames)?;
                sent += frames.len();
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        });
        done.store(true, Ordering::Relaxed);
        traffic.and(
            movers
                .into_iter()
                .map(|mover| mover.join().expect("a mover panicked"))
                .sum::<Result<usize>>(),
        )
    })?;
    let (elapsed, cpu) = (start.elapsed(), daemon.cpu_time()? - cpu_before);
    ensure!(sent > 0, "no packet was sent while the boxes moved");
    Ok(vec![
        (
            "Moves a second among 100,000 boxes, from AFSP to the BPF maps, on one core",
            count(moves as f64 / elapsed.as_secs_f64()),
        ),
        (
            "The daemon's processor time for each",
            format!("{:.1} µs", cpu.as_secs_f64() * 1e6 / moves as f64),
        ),
        ("Wanted packets lost meanwhile", format!("{} of {}", rig.errors()?.0, count(sent as f64))),
    ])
}
