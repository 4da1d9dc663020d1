//! The time that a router adds to a packet, and the time from subscribing to the first one.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bench::workload::{Region, Shape, TAG, Workload, entity_state};
use testbed::{CHANNEL, Config, Network, Node, Topology};

use crate::report::Report;
use crate::tools::{Subscriber, on_core, quantile};

const PACKETS: usize = 50_000;
const TRIALS: u32 = 300;
/// Between the packets that a new subscriber waits for.
const GAP: Duration = Duration::from_micros(50);

pub fn listen(host: Node) -> Result<UdpSocket> {
    host.enter(|| {
        let socket = UdpSocket::bind(CHANNEL)?;
        socket.join_multicast_v4(CHANNEL.ip(), &host.address())?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        Ok(socket)
    })
}

pub fn run(report: &Report) -> Result<()> {
    let [mut direct, mut routed] = latencies()?;
    let mut waits = first_packets()?;
    let ranks = |times: &mut [f64]| [0.5, 0.99].map(|rank| quantile(times, rank));
    let (bare, routed) = (ranks(&mut direct), ranks(&mut routed));
    let [bare, added] = [bare, [routed[0] - bare[0], routed[1] - bare[1]]]
        .map(|[median, tail]| format!("{median:.1} µs, {tail:.1} µs"));
    let rows = [
        ("Socket to socket with no router: median, 99th percentile", bare),
        ("What a router with 10,000 boxes adds to each", added),
        (
            "From starting a client to its first packet across three routers, median",
            format!("{:.2} ms", quantile(&mut waits, 0.5)),
        ),
        ("The same, 99th percentile", format!("{:.2} ms", quantile(&mut waits, 0.99))),
    ];
    report.figures("delays", &rows)
}

/// Microseconds from socket to socket, over a bare link and through a router.
fn latencies() -> Result<[Vec<f64>; 2]> {
    let topology = "routers = ['r']\nhosts = ['a', 'b', 'c', 'd']\nlink = [{ ends = ['a', 'b'] }, { ends = ['r', 'c'] }, { ends = ['r', 'd'] }]";
    let network = Network::build(topology.parse()?)?;
    network.start_routers(&Config::default())?;
    let workload = Workload::new(Shape::Disjoint, 10_000, 3 * PACKETS);
    let subscriber = Subscriber::start(network.node("d"))?;
    subscriber.subscribe(workload.boxes.into_iter().map(|wanted| wanted.1))?;
    subscriber.wait()?;

    let pair =
        |from, to| anyhow::Ok((network.node(from).sender(CHANNEL)?, listen(network.node(to))?));
    let pairs = [pair("a", "b")?, pair("c", "d")?];
    on_core(0, || {
        let (mut times, mut buffer) = ([Vec::new(), Vec::new()], [0; 1500]);
        for payload in workload.payloads.iter().filter(|payload| payload[TAG] != 0).take(PACKETS) {
            for ((sender, receiver), times) in pairs.iter().zip(&mut times) {
                let start = Instant::now();
                sender.send(payload)?;
                let length = receiver.recv(&mut buffer).context("a packet was lost")?;
                times.push(start.elapsed().as_secs_f64() * 1e6);
                ensure!(buffer[..length] == *payload, "another packet arrived than was sent");
            }
        }
        Ok(times)
    })
}

/// Milliseconds until a new client, which must first find its router, gets a packet.
fn first_packets() -> Result<Vec<f64>> {
    let network = Network::build(Topology::load("chain")?)?;
    // Between trials the receiver's join would draw the whole channel.
    network.start_routers(&Config::default().every_interface("trust-joins = false"))?;
    let (host, sender) = (network.node("h3"), network.node("h1").sender(CHANNEL)?);
    network.node("h3").subscribe("all")?.stop()?;
    let receiver = listen(host)?;

    let trial = |n: u32| {
        // Each trial has its own place, so that no packet of an earlier one can end it.
        let (place, done) = ([n * 100, 0, 0, 1, 1, 1, 1, 1], AtomicBool::new(false));
        let payload = entity_state(&place);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) && sender.send(payload).is_ok() {
                    thread::sleep(GAP);
                }
            });
            let wait = || {
                let (start, subscriber, mut buffer) =
                    (Instant::now(), Subscriber::start(host)?, [0; 1500]);
                subscriber.subscribe([Region::around(0, place, &[10]).hyperbox()])?;
                while receiver.recv(&mut buffer).context("no packet came")? != payload.len()
                    || !buffer.starts_with(&payload)
                {}
                let elapsed = start.elapsed();
                subscriber.close();
                Ok(elapsed.as_secs_f64() * 1e3)
            };
            let result = wait();
            done.store(true, Ordering::Relaxed);
            result
        })
    };
    (0..TRIALS).map(trial).collect()
}
