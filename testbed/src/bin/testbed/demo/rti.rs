//! `demo rti`: an HLA federation at two sites, whose regions are filters in the routers.

use std::thread;
use std::time::{Duration, Instant};

use afsp_rti::ObjectHandle;
use anyhow::{Result, ensure};
use testbed::{Federate, Network, Tap, hla_sites};

const MAP: &str = "  w1  has 5,000 tanks ─┐                    ┌─ e1  has 5,000 tanks
                      west ──────────── east
  w2  watches ─────────┘                    └─ e2  watches
";
const TANKS: usize = 5000;
const UPDATES: usize = 2000;
/// The value of each update, by which the link's tap knows it.
const VALUE: &[u8] = b"an update of a tank";

pub fn run() -> Result<()> {
    println!("Starting two sites, and an HLA federation with no server:\n\n{MAP}");
    let network = hla_sites()?;
    perform(&network).inspect_err(|_| eprint!("{}", network.logs()))
}

fn perform(network: &Network) -> Result<()> {
    let join = |host| Federate::on(network.node(host));
    let (west, east, watcher) = (join("w1")?, join("e1")?, join("w2")?);
    let tanks = west.register(TANKS, west.region(0..100)?)?;
    east.register(TANKS, east.region(900..1000)?)?;
    watcher.subscribe(watcher.region(0..500)?)?;
    watcher.discover(TANKS)?;
    let view = east.region(500..1000)?;
    east.subscribe(view)?;

    let tap = network.link("west-east").tap()?;
    println!("Each site subscribes to its own half of the world, and w1 sends {UPDATES} updates.");
    let crossed = send(&west, &tanks, &[&watcher], &tap)?;
    println!("  w2 reflected them all, and {crossed} crossed the link.\n");
    ensure!(crossed == 0, "no update should have crossed");

    println!("Now e1 moves its region over w1's tanks.");
    east.move_region(view, 50..1000)?;
    east.discover(TANKS)?;
    let crossed = send(&west, &tanks, &[&watcher, &east], &tap)?;
    println!(
        "  It discovered all {TANKS}. Both reflected the next {UPDATES}, and {crossed} crossed the link.\n"
    );

    let start = Instant::now();
    let late = join("e2")?;
    late.subscribe(late.region(0..1000)?)?;
    late.discover(2 * TANKS)?;
    println!(
        "e2 joins late, and has all {} tanks {:.2} s after it began to connect.\n",
        2 * TANKS,
        start.elapsed().as_secs_f64()
    );

    let start = Instant::now();
    network.node("w1").interfaces().try_for_each(|interface| interface.down())?;
    late.await_removals(TANKS)?;
    println!(
        "w1's cable is pulled, and e2 has removed its tanks {:.1} s later.",
        start.elapsed().as_secs_f64()
    );
    Ok(())
}

/// Sends reliable updates, waits until all have them, and gives how many the tap has seen.
fn send(
    owner: &Federate,
    tanks: &[ObjectHandle],
    receivers: &[&Federate],
    tap: &Tap,
) -> Result<usize> {
    tap.take();
    for some in tanks[..UPDATES].chunks(10) {
        some.iter().try_for_each(|tank| owner.update(*tank, &[(owner.damage, VALUE)], b""))?;
        thread::sleep(Duration::from_millis(2));
    }
    receivers.iter().try_for_each(|receiver| receiver.reflect(UPDATES).map(drop))?;
    thread::sleep(Duration::from_millis(100));
    Ok(tap
        .take()
        .iter()
        .filter(|frame| frame.bytes.windows(VALUE.len()).any(|it| it == VALUE))
        .count())
}
