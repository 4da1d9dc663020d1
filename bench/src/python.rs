//! The updates a second that a Python program receives through a router.

use std::time::{Duration, Instant};

use afsp::blocking::Member;
use afsp::{Auth, Class, Delivery, ObjectId, Options, Outgoing};
use anyhow::{Result, bail};
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Topology, product_folder};

use crate::report::{Report, count};
use crate::tools::{Process, on_core};

const RECEIVER: &str = include_str!("../python/receive.py");
const LENGTH: Duration = Duration::from_secs(5);
const OBJECTS: u64 = 10_000;

pub fn run(report: &Report) -> Result<()> {
    let network = Network::build(Topology::load("single")?)?;
    let channel = format!("[[channel]]\nname = 'things'\naddress = '{CHANNEL}'\nspace = 'objects'");
    network.start_routers(&Config::default().channels(channel))?;
    network.wait_until_settled()?;

    let mut rows = Vec::new();
    for (style, label) in [("blocking", "`Member`"), ("asyncio", "`AsyncMember`")] {
        for gap in [Duration::from_micros(10), Duration::ZERO] {
            let figures = measure(network.node("h1"), network.node("h2"), style, gap)?;
            rows.push([label.to_owned()].into_iter().chain(figures).collect());
        }
    }
    let header = ["Receiver", "Sent a second", "Received a second", "Lost", "CPU for each, µs"];
    report.table("python", &header, &rows)
}

fn measure(source: Node, host: Node, style: &str, gap: Duration) -> Result<[String; 4]> {
    let mut python = host.command("/usr/bin/python3");
    python.args(["-uc", RECEIVER, style]).env("PYTHONPATH", product_folder().join("python"));
    let mut receiver = host.spawn("python", &mut python)?;
    receiver.wait_for_line("ready", PATIENCE)?;
    Process(receiver.id()).pin(1)?;

    let member = source.enter(|| Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?))?;
    member.publish(Class::ANY)?;
    let sent = on_core(0, || {
        let (start, mut sent) = (Instant::now(), 0);
        while start.elapsed() < LENGTH {
            while start.elapsed() < gap * sent {}
            let (object, position) = (u64::from(sent) % OBJECTS + 1, [f64::from(sent), 1.0, 2.0]);
            member.send(Outgoing::update(Class(1), ObjectId(object), &[0; 144]).at(&position))?;
            sent += 1;
        }
        Ok(f64::from(sent))
    })?;
    // It is repeated, since a receiver that is behind may drop it.
    let last = Outgoing::update(Class(2), ObjectId(OBJECTS + 1), &[]);
    member.send(last.delivery(Delivery::MinimumRate(Duration::from_millis(10))))?;

    let output = receiver.output()?;
    let numbers = output.split_whitespace().skip(1).map(str::parse);
    let [received, seconds, busy] = numbers.collect::<Result<Vec<f64>, _>>()?[..] else {
        bail!("the receiver has printed {output:?}");
    };
    Ok([
        count(sent / LENGTH.as_secs_f64()),
        count(received / seconds),
        count(sent - received),
        format!("{:.1}", 1e6 * busy / received),
    ])
}
