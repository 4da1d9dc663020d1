//! The bytes that state-consistent objects save against repeating whole states, on the workload of
//! the paper on SRTP.

use std::mem::take;
use std::thread;
use std::time::{Duration, Instant};

use afsp::Delivery;
use anyhow::Result;
use testbed::PATIENCE;

use super::objects::{Publisher, Subscriber};
use super::wire;
use crate::report::Report;

const OBJECTS: u64 = 1000;
/// Each moving object is updated once in each. They span two heartbeats.
const SECONDS: u64 = 10;
const HEARTBEAT: Duration = Duration::from_secs(5);
const WHOLE: usize = 1300_usize.div_ceil(8);
const FREQUENT: usize = 100_usize.div_ceil(8);

#[derive(Clone, Copy, PartialEq)]
enum Workload {
    /// The slow part changes once in ten updates.
    Changing,
    Moving,
    Parked,
}

pub fn run(report: &Report) -> Result<()> {
    let workloads = [
        (Workload::Changing, "Moving; the slow part changes once in ten updates"),
        (Workload::Moving, "Moving; the slow part never changes"),
        (Workload::Parked, "Parked"),
    ];
    // Bytes do not depend on having the cores, so all run at once.
    let rows = thread::scope(|scope| {
        let runs = workloads.map(|(workload, name)| {
            (name, [false, true].map(|is_split| scope.spawn(move || bytes(workload, is_split))))
        });
        let rows = runs.into_iter().map(|(name, runs)| {
            let [whole, split] = runs.map(|run| run.join().expect("a run has panicked"));
            let cells = whole?.into_iter().zip(split?).map(|(whole, split)| match whole {
                0.0 => "-".into(),
                _ => format!("{split:.1} / {whole:.1} ({:.0}%)", 100.0 * (1.0 - split / whole)),
            });
            Ok([name.into()].into_iter().chain(cells).collect())
        });
        rows.collect::<Result<Vec<_>>>()
    })?;
    report.table("savings", &["Objects", "Payload delivered", "On the wire"], &rows)
}

/// Of payload and on the subscriber's link, for each object and second.
fn bytes(workload: Workload, is_split: bool) -> Result<[f64; 2]> {
    let network = wire::routed(1, &["h".into()])?;
    let host = network.node("h");
    let subscriber = Subscriber::start(host)?;
    subscriber.0.in_force(PATIENCE)?;
    let mut publisher = Publisher::start(network.node("sender"))?;
    let whole = match workload {
        _ if is_split => Delivery::StateConsistent,
        Workload::Parked => Delivery::MinimumRate(HEARTBEAT),
        _ => Delivery::BestEffort,
    };
    let turn = |start: Instant, number: u64| {
        let due = start + Duration::from_secs(number) / OBJECTS as u32;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    };

    let start = Instant::now();
    for object in 1..=OBJECTS {
        turn(start, object);
        publisher.update(object, WHOLE, whole)?;
    }
    subscriber.receive(take(&mut publisher.due))?;
    // The count starts between heartbeats, and after the traffic that creation causes.
    thread::sleep(HEARTBEAT / 2);

    let (start, before) = (Instant::now(), wire::bytes(host)?);
    for number in 0..SECONDS * OBJECTS {
        turn(start, number);
        let (second, object) = (number / OBJECTS, 1 + number % OBJECTS);
        let has_changed = workload == Workload::Changing && (second + object) % 10 == 0;
        match workload {
            Workload::Parked => {}
            _ if has_changed || !is_split => publisher.update(object, WHOLE, whole)?,
            _ => publisher.update(object, FREQUENT, Delivery::BestEffort)?,
        }
    }
    let payload = subscriber.receive(take(&mut publisher.due))? as u64;
    let wire = wire::bytes(host)? - before;
    Ok([payload, wire].map(|bytes| bytes as f64 / (SECONDS * OBJECTS) as f64))
}
