//! The cost of forwarding a packet: afspd against its floor, and against other ways to filter.

mod captures;
pub mod inherit;
pub mod remember;
pub mod rig;
mod rivals;

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::sys::{Stats, enable_stats};
use bench::workload::{Shape, Workload};

use self::rig::{Contestant, Path, Rig, tag};
use self::rivals::Rules;
use crate::report::{Report, count};
use crate::tools::{frame, on_core, quantile};

/// Enough that a large index does not stay in the cache.
pub const RECORDS: usize = 1 << 19;
/// Source addresses. afspd remembers a little about each.
const SENDERS: u8 = 50;
/// Packets that a contestant gets before it is the next one's turn.
const TURN: usize = 8192;
const SIZES: [usize; 6] = [10, 100, 1_000, 10_000, 100_000, 1_000_000];
pub const PATHS: [Path; 3] = [Path::Generic, Path::Tc, Path::Native];

pub fn frames(workload: &Workload) -> Vec<Vec<u8>> {
    workload
        .payloads
        .iter()
        .zip((0..SENDERS).cycle())
        .map(|(payload, host)| frame(host, payload))
        .collect()
}

/// Gives each rig the same packets in short turns, so that all meet the same noise. The result is
/// each rig's nanoseconds a packet in each round.
fn race(rigs: &mut [&mut Rig], frames: &[Vec<u8>]) -> Result<Vec<Vec<f64>>> {
    let rounds = frames.chunks(TURN);
    on_core(0, || {
        for rig in rigs.iter_mut() {
            warm_up(rig, frames)?;
        }
        let mut times = vec![Vec::new(); rigs.len()];
        for (round, frames) in rounds.enumerate() {
            // Whoever goes first fetches the frames from memory, so all take turns at that.
            for n in (0..rigs.len()).map(|n| (n + round) % times.len()).collect::<Vec<_>>() {
                times[n].push(rigs[n].time(frames)?);
            }
        }
        rigs.iter().try_for_each(|rig| rig.check())?;
        Ok(times)
    })
}

/// Sends until afspd has a devmap for every set of ports, so that XDP is what gets timed.
fn warm_up(rig: &mut Rig, frames: &[Vec<u8>]) -> Result<()> {
    let by_tag: BTreeMap<_, _> = frames.iter().map(|frame| (tag(frame), frame)).collect();
    let samples: Vec<_> = by_tag.into_values().cloned().collect();
    let start = Instant::now();
    while matches!(rig.contestant, Contestant::Afspd(Path::Native | Path::Generic)) {
        let before = rig.by_tc()?;
        rig.time(&samples)?;
        if rig.by_tc()? == before {
            break;
        }
        ensure!(start.elapsed() < Duration::from_secs(60), "afspd keeps leaving packets to TC");
        thread::sleep(Duration::from_millis(100));
    }
    rig.time(&frames[frames.len() - 2048..]).map(drop)
}

fn median(times: &[f64]) -> f64 {
    quantile(&mut times.to_vec(), 0.5)
}

fn ratio(times: &[f64], base: &[f64]) -> f64 {
    median(&times.iter().zip(base).map(|(time, base)| time / base).collect::<Vec<_>>())
}

/// The nanoseconds a packet that each rig's eBPF programs take in each round, by the kernel's own
/// clock.
fn in_kernel(mut rigs: [&mut Rig; 2], frames: &[Vec<u8>]) -> Result<[Vec<f64>; 2]> {
    let _statistics = enable_stats(Stats::RunTime)?;
    on_core(0, || {
        let mut times = [Vec::new(), Vec::new()];
        for (round, frames) in frames.chunks(TURN).take(32).enumerate() {
            for n in [round % 2, 1 - round % 2] {
                let before = rigs[n].program_time()?;
                rigs[n].time(frames)?;
                times[n].push((rigs[n].program_time()? - before) as f64 / frames.len() as f64);
            }
        }
        Ok(times)
    })
}

/// Which of the comparisons to make. With nothing set, all.
#[derive(clap::Args, Default, PartialEq)]
pub struct Choice {
    /// For `floor`: only this workload
    #[arg(long)]
    shape: Option<Shape>,
    /// For `floor` and `rivals`: only so many boxes
    #[arg(long)]
    boxes: Option<usize>,
    /// For `floor`: only this path
    #[arg(long)]
    path: Option<Path>,
}

pub fn against_the_floor(report: &Report, choice: &Choice) -> Result<()> {
    let paths = choice.path.map_or(PATHS.to_vec(), |path| vec![path]);
    let nothing = Workload { regions: Vec::new(), boxes: Vec::new(), payloads: Vec::new() };
    let mut floors = paths
        .iter()
        .map(|&path| Rig::new(Contestant::Floor(path), &nothing))
        .collect::<Result<Vec<_>>>()?;
    let (mut rows, mut kernel_rows) = (Vec::new(), Vec::new());
    let mut compare = |name: String, workload: Workload| {
        let frames = frames(&workload);
        let mut row = vec![name, count(workload.boxes.len() as f64)];
        let mut kernel_row = row.clone();
        row.push(format!("{:.1}", workload.copies()));
        for (&path, floor) in paths.iter().zip(&mut floors) {
            let mut afspd = Rig::new(Contestant::Afspd(path), &workload)?;
            let times = race(&mut [&mut afspd, floor], &frames)?;
            row.push(format!("{} ({:.2}×)", count(median(&times[0])), ratio(&times[0], &times[1])));
            let [own, least] = in_kernel([&mut afspd, floor], &frames)?;
            let [a, b] = [&own, &least].map(|times| count(median(times)));
            kernel_row.push(format!("{a} / {b} ({:.1}×)", ratio(&own, &least)));
            if path == paths[0] {
                kernel_row.insert(2, format!("{:.1}", afspd.daemon()?.memory()? as f64 / 1e6));
            }
        }
        eprintln!("{row:?} {:?}", &kernel_row[2..]);
        rows.push(row);
        kernel_rows.push(kernel_row);
        anyhow::Ok(())
    };
    for &shape in <Shape as clap::ValueEnum>::value_variants()
        .iter()
        .filter(|&&shape| choice.shape.is_none_or(|only| only == shape))
    {
        let sizes = if shape == Shape::Disjoint {
            vec![10, 1_000, 10_000, 100_000, 1_000_000]
        } else {
            vec![10_000, 1_000_000]
        };
        for size in choice.boxes.map_or(sizes, |size| vec![size]) {
            let records = if shape == Shape::Bundles { 5 * RECORDS } else { RECORDS };
            compare(shape.to_string(), Workload::new(shape, size, records))?;
        }
    }
    for name in ["convoy-v5.pcap", "patrol-v7.pcap"].into_iter().filter(|_| choice.shape.is_none())
    {
        if let Some(path) = testbed::shared_capture(name) {
            compare(format!("Capture `{name}`"), captures::workload(&path, RECORDS / 2)?)?;
        }
    }
    let names = paths.iter().map(|path| ["Native XDP", "Generic XDP", "TC"][*path as usize]);
    report.table(
        "floor",
        &Vec::from_iter(["Workload", "Boxes", "Copies"].into_iter().chain(names.clone())),
        &rows,
    )?;
    report.table(
        "in-kernel",
        &Vec::from_iter(["Workload", "Boxes", "Memory, MB"].into_iter().chain(names)),
        &kernel_rows,
    )
}

pub fn against_rivals(report: &Report, choice: &Choice) -> Result<()> {
    let entrants = [
        ("afspd", Contestant::Afspd(Path::Tc), usize::MAX),
        ("afspd on generic XDP", Contestant::Afspd(Path::Generic), usize::MAX),
        ("Floor", Contestant::Floor(Path::Tc), usize::MAX),
        ("nftables, one map", Contestant::Nftables(Rules::OneMap), 10_000),
        ("nftables, a set per port", Contestant::Nftables(Rules::SetPerPort), 10_000),
        ("Linear scan", Contestant::Scan, 2_000),
        ("User-space relay", Contestant::Relay, usize::MAX),
        ("Plain bridge", Contestant::Bridge, usize::MAX),
    ];
    let mut sizes = [&SIZES[..], &[2_000]].concat();
    sizes.sort_unstable();
    sizes.retain(|&size| choice.boxes.is_none_or(|only| only == size));
    let (mut rows, mut lines) =
        (Vec::new(), entrants.map(|(name, ..)| (name.to_owned(), Vec::new())));
    for size in sizes {
        let workload = Workload::new(Shape::Disjoint, size, RECORDS);
        let fit = entrants.iter().filter(|entrant| size <= entrant.2);
        let mut rigs =
            fit.map(|entrant| Rig::new(entrant.1, &workload)).collect::<Result<Vec<_>>>()?;
        let times = race(&mut rigs.iter_mut().collect::<Vec<_>>(), &frames(&workload))?;
        let (mut row, mut results) = (vec![count(size as f64)], times.iter());
        for (entrant, line) in entrants.iter().zip(&mut lines) {
            let result = (size <= entrant.2).then(|| results.next()).flatten();
            line.1.extend(result.map(|result| (size as f64, median(result))));
            row.push(result.map_or(String::new(), |result| match entrant.1 {
                Contestant::Afspd(Path::Tc) => count(median(result)),
                _ => format!("{} ({:.2}×)", count(median(result)), ratio(result, &times[0])),
            }));
        }
        eprintln!("{row:?}");
        rows.push(row);
    }
    report.plot(&lines)?;
    report.table(
        "rivals",
        &Vec::from_iter(["Boxes"].into_iter().chain(entrants.map(|entrant| entrant.0))),
        &rows,
    )
}

/// Sends from one core, and then from two through a port each.
pub fn on_two_cores(report: &Report) -> Result<()> {
    let workload = Workload::new(Shape::Disjoint, 10_000, RECORDS);
    let (frames, mut rows) = (frames(&workload), Vec::new());
    for (name, contestant) in
        [("afspd", Contestant::Afspd(Path::Tc)), ("Floor", Contestant::Floor(Path::Tc))]
    {
        let mut rig = Rig::new(contestant, &workload)?;
        let mut rates = [Vec::new(), Vec::new()];
        for (frames, cores) in frames.chunks(frames.len() / 16).cycle().zip([1, 2].repeat(24)) {
            let (start, sources) = (Instant::now(), &rig.sources[..cores]);
            thread::scope(|scope| {
                let senders = sources.iter().zip(0..).map(|(source, core)| {
                    scope.spawn(move || on_core(core, || source.send(frames, || Ok(()))))
                });
                senders
                    .collect::<Vec<_>>()
                    .into_iter()
                    .try_for_each(|sender| sender.join().expect("a sender panicked"))
            })?;
            rates[cores - 1].push((cores * frames.len()) as f64 / start.elapsed().as_secs_f64());
            (0..cores).for_each(|_| rig.expect(frames));
        }
        rig.check()?;
        rows.push(vec![
            name.into(),
            count(median(&rates[0])),
            count(median(&rates[1])),
            format!("{:.2}×", ratio(&rates[1], &rates[0])),
        ]);
    }
    report.table("cores", &["Packets a second", "One core", "Two cores", "Scaling"], &rows)
}
