//! The time for parked state-consistent objects to reach a new subscriber across two routers.

use std::thread;
use std::time::{Duration, Instant};

use afsp::Delivery;
use anyhow::Result;

use super::objects::{Publisher, Subscriber};
use super::wire;
use crate::report::{Report, count};
use crate::tools::quantile;

const OBJECTS: u64 = 10_000;
const STATE: usize = 150;
const JOINS: usize = 5;
/// Before each join, so that the publisher is idle and the last subscriber has gone.
const REST: Duration = Duration::from_secs(1);

pub fn run(report: &Report, losses: &[u8]) -> Result<()> {
    let hosts = Vec::from_iter((0..JOINS).map(|n| format!("h{n}")));
    let network = wire::routed(2, &hosts)?;
    let mut publisher = Publisher::start(network.node("sender"))?;
    for object in 1..=OBJECTS {
        publisher.update(object, STATE, Delivery::StateConsistent)?;
    }
    let mut rows = Vec::new();
    for &loss in losses {
        let (mut times, mut bytes) = (Vec::new(), 0);
        for host in hosts.iter().map(|name| network.node(name)) {
            wire::lose(host, loss)?;
            thread::sleep(REST);
            let (due, before, start) = (publisher.due.clone(), wire::bytes(host)?, Instant::now());
            let subscriber = Subscriber::start(host)?;
            subscriber.receive(due)?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
            bytes += wire::bytes(host)? - before;
            // So that the router hears it leave.
            wire::lose(host, 0)?;
        }
        let [median, longest] =
            [0.5, 1.0].map(|it| format!("{} ms", count(quantile(&mut times, it))));
        let bytes = count(bytes as f64 / (OBJECTS as f64 * JOINS as f64));
        rows.push(vec![format!("{loss}%"), median, longest, bytes]);
    }
    report.table("late-join", &["Loss", "Median", "Longest", "Bytes for each object"], &rows)
}
