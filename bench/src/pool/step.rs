//! The frame step, in this thread's CPU time.

use std::time::Duration;

use afsp_pool::Coordinates;
use afsp_pool::internals::{Scene, Shards, Store, Timing, View};
use anyhow::{Result, ensure};
use nix::time::ClockId;

use super::scalar::{self, Plain};
use super::{ENTITIES, exercise, own, range};
use crate::report::{Report, count};
use crate::tools::quantile;

const NOW: Duration = Duration::from_secs(2);

/// The median seconds of some runs.
fn time(runs: usize, mut work: impl FnMut()) -> Result<f64> {
    let now = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let run = |_| {
        let start = now()?;
        work();
        Ok((now()? - start).as_secs_f64())
    };
    Ok(quantile(&mut (0..runs).map(run).collect::<Result<Vec<_>>>()?, 0.5))
}

fn hear(store: &mut Store, pdus: &[Vec<u8>]) {
    pdus.iter().for_each(|it| store.receive(Duration::ZERO, it, Shards::ALL, |_| true, |_| {}));
}

fn step(store: &mut Store, share: f64, coordinates: Coordinates) -> Result<(f64, Scene)> {
    let view = View { own: vec![own()], range: range(share), coordinates, ..View::default() };
    let mut scene = Scene::default();
    Ok((time(31, || store.step(NOW, &view, Shards::ALL, usize::MAX, &mut scene))?, scene))
}

pub fn against_scalar(report: &Report) -> Result<()> {
    let (reports, mut store) = (exercise(ENTITIES), Store::new(Timing::default()));
    hear(&mut store, &Vec::from_iter(reports.iter().map(|it| it.write())));
    let (plain, own) = (Vec::from_iter(reports.iter().map(Plain::new)), own());
    let row = |share: f64| {
        let mut wanted = Vec::new();
        let slow =
            time(31, || scalar::step(&plain, NOW.as_secs_f64(), &own, range(share), &mut wanted))?;
        let (fast, mut scene) = step(&mut store, share, Coordinates::Geodetic)?;
        scene.entities.sort_by_key(|it| it.id);
        ensure!(scene.entities.len() == wanted.len(), "the two have different entities in range");
        for (found, wanted) in scene.entities.iter().zip(&wanted) {
            let is_near = |n: usize| {
                (found.position[n] - wanted.position[n]).abs() < [1e-8, 1e-8, 1e-3][n]
                    && (found.orientation[n] - wanted.orientation[n]).cos() > 0.99999
            };
            ensure!((0..3).all(is_near), "{found:?} is not {wanted:?}");
        }
        let utm = step(&mut store, share, Coordinates::Utm)?.0;
        let [slow_ms, fast_ms, utm] = [slow, fast, utm].map(|it| format!("{:.2}", it * 1e3));
        Ok(vec![count(wanted.len() as f64), slow_ms, fast_ms, format!("{:.1}×", slow / fast), utm])
    };
    let rows = [0.01, 0.1, 1.0].into_iter().map(row).collect::<Result<Vec<_>>>()?;
    let header = ["In range", "Scalar loop, ms", "Frame step, ms", "Faster by", "In UTM, ms"];
    report.table("pool-step", &header, &rows)
}

pub fn by_size(report: &Report) -> Result<()> {
    let row = |size: usize| {
        let pdus = Vec::from_iter(exercise(size).iter().map(|it| it.write()));
        let mut store = Store::new(Timing::default());
        let each_pdu = time(3, || hear(&mut store, &pdus))?;
        let (frame, _) = step(&mut store, 0.1, Coordinates::Geodetic)?;
        ensure!(store.count(Shards::ALL) == size, "entities are missing");
        let each = [frame, each_pdu].map(|it| format!("{:.1}", it * 1e9 / size as f64));
        Ok([count(size as f64), format!("{:.2}", frame * 1e3)].into_iter().chain(each).collect())
    };
    let rows =
        [10_000, 100_000, 300_000, 1_000_000].into_iter().map(row).collect::<Result<Vec<_>>>()?;
    let header = ["Entities", "Frame step, ms", "For each entity, ns", "Taking a PDU, ns"];
    report.table("pool-sizes", &header, &rows)
}
