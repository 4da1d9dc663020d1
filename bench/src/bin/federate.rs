//! One federate, for `cargo xtask bench rti`. It only records: the benchmark judges.
//!
//! The sender has 100 objects in ten regions. It prints `ready`, waits for a file to appear, and then
//! for each phase prints `phase COUNT START`. A receiver prints `ready` once it has discovered its
//! objects, and for each phase `phase COUNT END CPU MEDIAN P99`. Times are in nanoseconds.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use afsp_rti::{Callback, Switch};
use anyhow::{Context, Result};
use clap::Parser;
use nix::time::ClockId;
use testbed::{Federate, PATIENCE};

const REGIONS: u32 = 10;
const OBJECTS: usize = 100;
/// The bytes of an update's one value.
const SIZE: usize = 100;
const PHASE: Duration = Duration::from_secs(2);
/// Whether each phase is reliable, and the time between its rounds of one update for each region.
const PHASES: [(bool, Duration); 3] =
    [(true, Duration::from_millis(10)), (true, Duration::ZERO), (false, Duration::ZERO)];

#[derive(Parser)]
enum End {
    Send {
        start: PathBuf,
    },
    /// It wants one region, or with none named all
    Receive {
        region: Option<u32>,
    },
}

fn clock(id: ClockId) -> Result<u64> {
    Ok(Duration::from(id.now()?).as_nanos() as u64)
}

fn now() -> Result<u64> {
    clock(ClockId::CLOCK_MONOTONIC)
}

fn main() -> Result<()> {
    let (end, federate) = (End::parse(), Federate::join()?);
    federate.set_switch(Switch::AttributeScopeAdvisory, false)?;
    match end {
        End::Send { start } => send(&federate, start),
        End::Receive { region } => receive(&federate, region),
    }
}

fn send(federate: &Federate, start: PathBuf) -> Result<()> {
    let each = (0..REGIONS).map(|n| {
        federate.register(OBJECTS / REGIONS as usize, federate.region(100 * n..100 * n + 100)?)
    });
    let regions = each.collect::<Result<Vec<_>>>()?;
    println!("ready");
    testbed::wait_until("the start", 10 * PATIENCE, || start.exists())?;
    let mut value = [0; SIZE];
    for (is_reliable, gap) in PHASES {
        let (attribute, start) =
            (if is_reliable { federate.damage } else { federate.position }, now()?);
        let mut rounds = 0;
        while now()? < start + PHASE.as_nanos() as u64 {
            for objects in &regions {
                value[..8].copy_from_slice(&now()?.to_ne_bytes());
                federate.update(objects[rounds % objects.len()], &[(attribute, &value)], b"")?;
                (!gap.is_zero()).then(|| sleep(gap / REGIONS));
            }
            rounds += 1;
        }
        // An empty value ends the phase.
        regions
            .iter()
            .try_for_each(|objects| federate.update(objects[0], &[(federate.damage, b"")], b""))?;
        println!("phase {} {start}", rounds * regions.len());
        // It returns once all others have all that was sent before.
        federate.register_synchronization_point(&start.to_string(), b"", &[])?;
        federate.collect(1, |it| {
            matches!(it, Callback::SynchronizationPointRegistered { .. }).then_some(())
        })?;
        sleep(Duration::from_millis(300));
    }
    Ok(())
}

fn receive(federate: &Federate, region: Option<u32>) -> Result<()> {
    federate.subscribe(federate.region(region.map_or(0..1000, |n| 100 * n..100 * n + 100))?)?;
    let regions = if region.is_some() { 1 } else { REGIONS as usize };
    federate.discover(regions * OBJECTS / REGIONS as usize)?;
    println!("ready");
    for _ in PHASES {
        let (mut delays, mut ends, mut cpu) = (Vec::new(), 0, None);
        while ends < regions {
            let callback =
                federate.next_callback(10 * PATIENCE).context("the phase does not end")?;
            let Callback::Reflect { values, .. } = callback else { continue };
            if cpu.is_none() {
                cpu = Some(clock(ClockId::CLOCK_PROCESS_CPUTIME_ID)?);
            }
            match values[0].1.first_chunk() {
                Some(sent) => delays.push(now()? - u64::from_ne_bytes(*sent)),
                None => ends += 1,
            }
        }
        let (end, cpu) = (now()?, clock(ClockId::CLOCK_PROCESS_CPUTIME_ID)? - cpu.unwrap_or(0));
        delays.sort_unstable();
        let [median, p99] =
            [50, 99].map(|percent| delays.get(delays.len() * percent / 100).unwrap_or(&0));
        println!("phase {} {end} {cpu} {median} {p99}", delays.len());
    }
    Ok(())
}
