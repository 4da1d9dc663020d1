//! Real workers, which share one core. The sender, the router and the host share the other.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use afsp_pool::{Coordinates, Host};
use anyhow::{Context, Result, ensure};
use testbed::{CHANNEL, PoolSite};

use super::{ENTITIES, exercise, own, range};
use crate::report::{Report, count};
use crate::tools::{Process, on_core};

const RATE: u32 = 65_600;
const WARM_UP: Duration = Duration::from_secs(4);
const TIME: Duration = Duration::from_secs(8);
const NODES: [&str; 4] = ["w1", "w2", "w3", "w4"];
/// The columns of /proc/net/dev that count packets.
const RECEIVED: usize = 1;
const SENT: usize = 9;

pub fn run(report: &Report) -> Result<()> {
    let columns = [on_core(0, || measure(1))?, on_core(0, || measure(4))?];
    let names = [
        "PDUs sent a second",
        "PDUs that the workers took",
        "Entities in the picture",
        "Complete frames a second",
        "The busiest worker's share of a core",
        "The most packets at one worker, of the exercise's",
        "Bytes for each entity, in all workers",
        "From SIGKILL to a complete frame, s",
    ];
    let row =
        |(n, name): (usize, &str)| vec![name.into(), columns[0][n].clone(), columns[1][n].clone()];
    let rows = Vec::from_iter(names.into_iter().enumerate().map(row));
    report.table("pool-workers", &["Measure", "One worker", "Four workers"], &rows)
}

fn measure(size: usize) -> Result<Vec<String>> {
    let site = PoolSite::start()?;
    let workers = NODES[..size].iter().map(|node| site.worker(node, &[]));
    let mut workers = workers.collect::<Result<Vec<_>>>()?;
    let processes = Vec::from_iter(workers.iter().map(|it| Process(it.id())));
    let host = site.host(PoolSite::pooled().coordinates(Coordinates::Geodetic))?;
    host.set_own(&[own()], range(0.1))?;
    site.wait_for_workers(size as u32)?;
    processes.iter().try_for_each(|it| it.pin(1))?;
    let memory = || processes.iter().map(|it| it.memory()).sum::<Result<u64>>();
    let (empty, is_over) = (memory()?, AtomicBool::new(false));

    let pdus = Vec::from_iter(exercise(ENTITIES).iter().map(|it| it.write()));
    let sender = site.node("exercise").sender(CHANNEL)?;
    let send = || {
        let pdus = pdus.iter().cycle().take_while(|_| !is_over.load(Ordering::Relaxed));
        sender.send_timed(pdus, Duration::from_secs(1) / RATE).map(|times| times.len())
    };
    let (sent, row) = thread::scope(|scope| {
        let sending = scope.spawn(send);
        let row = watch(&site, &host, &processes);
        is_over.store(true, Ordering::Relaxed);
        (sending.join(), row)
    });
    let (sent, mut row) = (sent.ok().context("the sender has panicked")??, row?);
    thread::sleep(Duration::from_millis(300));
    let statuses = site.wait_for_workers(size as u32)?;
    let taken: u64 = statuses.iter().map(|it| it.counters.reports).sum();
    row.insert(1, format!("{:.2}%", 100.0 * taken as f64 / sent as f64));
    row.push(count((memory()? - empty) as f64 / ENTITIES as f64));
    if size == 1 {
        return Ok([row, vec![String::new()]].concat());
    }

    let start = Instant::now();
    workers[0].kill()?;
    PoolSite::frame_where(&host, |frame| !frame.is_complete)?;
    PoolSite::frame_where(&host, |frame| frame.is_complete)?;
    row.push(format!("{:.2}", start.elapsed().as_secs_f64()));
    let kept: u32 = site.wait_for_workers(3)?.iter().map(|it| it.entities).sum();
    ensure!(kept as usize == ENTITIES, "only {kept} entities have outlived the worker");
    Ok(row)
}

fn watch(site: &PoolSite, host: &Host, workers: &[Process]) -> Result<Vec<String>> {
    let packets = |node: &str, column: usize| {
        let table = site.node(node).run("cat", &["/proc/net/dev"])?;
        let row = table.split_once("eth0:").context("there is no eth0")?.1;
        anyhow::Ok(row.split_whitespace().nth(column).unwrap_or_default().parse::<f64>()?)
    };
    // The exercise's packets, the complete frames, and each worker's CPU time and packets.
    let sample = || {
        let counters = host.counters();
        let frames = counters.frames - counters.incomplete_frames;
        let mut all = vec![packets("exercise", SENT)?, frames as f64];
        for (worker, node) in workers.iter().zip(NODES) {
            all.extend([worker.cpu_time()?.as_secs_f64(), packets(node, RECEIVED)?]);
        }
        anyhow::Ok(all)
    };
    thread::sleep(WARM_UP);
    let (start, before) = (Instant::now(), sample()?);
    thread::sleep(TIME);
    let seconds = start.elapsed().as_secs_f64();
    let rates = Vec::from_iter(sample()?.iter().zip(before).map(|(a, b)| (a - b) / seconds));
    let most = |first: usize| rates[first..].iter().step_by(2).copied().fold(0.0, f64::max);
    let frame = PoolSite::frame_where(host, |_| true)?;
    ensure!(frame.shed == 0, "the pool is overloaded");
    Ok(vec![
        count(rates[0]),
        count(frame.entities.len() as f64),
        format!("{:.1}", rates[1]),
        format!("{:.0}%", 100.0 * most(2)),
        format!("{:.1}%", 100.0 * most(3) / rates[0]),
    ])
}
