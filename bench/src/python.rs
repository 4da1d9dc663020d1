//! The updates a second that a Python program receives through a router.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Topology, product_folder, wait_for};

use crate::report::{Report, count};
use crate::tools::{Process, Source, frame, on_core};

const RECEIVER: &str = include_str!("../python/receive.py");
const UPDATES: u64 = 500_000;
const OBJECTS: u64 = 10_000;
const BURST: usize = 10;

/// The frame that a member would send. A member itself cannot send fast enough on one core.
fn update(class: u32, sequence: u64) -> Vec<u8> {
    let position = |x: u64| [x as f64, 1.0, 2.0].map(f64::to_be_bytes).concat();
    let parts: [&[u8]; 13] = [
        &[1, 1, 0, 0],
        &class.to_be_bytes(),
        &(sequence % OBJECTS + 1).to_be_bytes(),
        &sequence.to_be_bytes(),
        &[0, 0, 0, 1, 0, 0, 0, 0],
        &[1, 0, 0, 28],
        &position(sequence + OBJECTS),
        &[2, 0, 0, 28],
        &position(sequence),
        &[3, 1, 0, 12],
        &sequence.to_be_bytes(),
        &[3, 0, 0, 148],
        &[0; 144],
    ];
    frame(0, &parts.concat())
}

pub fn run(report: &Report) -> Result<()> {
    let network = Network::build(Topology::load("single")?)?;
    let channel = format!("[[channel]]\nname = 'things'\naddress = '{CHANNEL}'\nspace = 'objects'");
    network.start_routers(&Config::default().channels(channel))?;
    network.wait_until_settled()?;

    let (source, mut rows) = (Source::open(network.node("h1"))?, Vec::new());
    let frames = Vec::from_iter((1..=UPDATES).map(|sequence| update(1, sequence)));
    for (style, label) in [("blocking", "`Member`"), ("asyncio", "`AsyncMember`")] {
        for gap in [Duration::from_micros(10), Duration::ZERO] {
            let figures = measure((&source, &frames), network.node("h2"), style, gap)?;
            rows.push([label.to_owned()].into_iter().chain(figures).collect());
        }
    }
    let header = ["Receiver", "Sent a second", "Received a second", "Lost", "CPU for each, µs"];
    report.table("python", &header, &rows)
}

fn measure(
    (source, frames): (&Source, &[Vec<u8>]),
    host: Node,
    style: &str,
    gap: Duration,
) -> Result<[String; 4]> {
    let mut python = host.command("/usr/bin/python3");
    python.args(["-uc", RECEIVER, style]).env("PYTHONPATH", product_folder().join("python"));
    let mut receiver = host.spawn("python", &mut python)?;
    receiver.wait_for_line("ready", PATIENCE)?;
    Process(receiver.id()).pin(1)?;

    let sending = on_core(0, || {
        let start = Instant::now();
        for (burst, sent) in frames.chunks(BURST).zip((0..).step_by(BURST)) {
            while start.elapsed() < gap * sent {}
            source.send(burst, || Ok(()))?;
        }
        Ok(start.elapsed())
    })?;
    // The last is repeated, since a receiver that is behind may drop it.
    let mut sequence = UPDATES;
    wait_for("the receiver to end", PATIENCE, || {
        sequence += 1;
        source.send(&[update(2, sequence)], || Ok(()))?;
        Ok((!receiver.is_running()).then_some(()))
    })?;

    let output = receiver.output()?;
    let numbers = output.split_whitespace().skip(1).map(str::parse);
    let [received, seconds, busy] = numbers.collect::<Result<Vec<f64>, _>>()?[..] else {
        bail!("the receiver has printed {output:?}");
    };
    Ok([
        count(UPDATES as f64 / sending.as_secs_f64()),
        count(received / seconds),
        count(UPDATES as f64 - received),
        format!("{:.1}", 1e6 * busy / received),
    ])
}
