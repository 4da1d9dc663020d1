//! `demo pool`: one of four workers dies, and the host's picture holds.

use std::time::{Duration, Instant};

use afsp_pool::Host;
use anyhow::{Result, ensure};
use testbed::PoolSite;

const MAP: &str = "  exercise ─── r ─── host
            ┌──┬┴─┬──┐
            w1 w2 w3 w4
";
const ENTITIES: u16 = 8192;
/// Longer than a host keeps an entity that no worker sends.
const WATCH: Duration = Duration::from_secs(5);

pub fn run() -> Result<()> {
    println!("Starting a router, a host and a pool of four workers:\n\n{MAP}");
    let site = PoolSite::start()?;
    perform(&site).inspect_err(|_| eprint!("{}", site.logs()))
}

fn perform(site: &PoolSite) -> Result<()> {
    let workers = ["w1", "w2", "w3", "w4"].map(|node| site.worker(node, &["--timeout", "5m"]));
    let mut workers = workers.into_iter().collect::<Result<Vec<_>>>()?;
    let host = site.host(PoolSite::pooled())?;
    site.wait_for_workers(4)?;
    println!(
        "The exercise sends {ENTITIES} entities, half of them parked, and then falls silent.\n"
    );
    site.populate(&host, ENTITIES)?;
    show(site, 4)?;

    println!("Now w1 gets SIGKILL.");
    workers[0].kill()?;
    watch(&host)?;
    show(site, 3)
}

fn show(site: &PoolSite, count: u32) -> Result<()> {
    println!("  Worker    Shards  Entities  PDUs received");
    for worker in site.wait_for_workers(count)? {
        let (id, shards, entities) = (worker.id, worker.shards, worker.entities);
        println!("  {id:08x} {shards:7} {entities:9} {:14}", worker.counters.datagrams);
    }
    println!();
    Ok(())
}

fn watch(host: &Host) -> Result<()> {
    let (start, mut frames, mut fewest) = (Instant::now(), 0, usize::MAX);
    let (mut is_orphaned, mut takeover) = (false, None);
    PoolSite::frame_where(host, |frame| {
        (frames, fewest) = (frames + 1, fewest.min(frame.entities.len()));
        is_orphaned |= !frame.is_complete;
        if is_orphaned && frame.is_complete {
            takeover.get_or_insert(start.elapsed().as_secs_f64());
        }
        start.elapsed() > WATCH && takeover.is_some()
    })?;
    println!("  Its entities were moving again after {:.2} s.", takeover.unwrap_or_default());
    println!("  Each of the next {frames} frames had at least {fewest} entities.\n");
    ensure!(fewest == usize::from(ENTITIES), "the picture should have held");
    Ok(())
}
