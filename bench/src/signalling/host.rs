//! What a filter on its own host saves a receiver.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench::workload::{Shape, TAG, Workload};
use nix::time::{ClockId, clock_gettime};
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, wait_for};

use super::delays::listen;
use crate::report::{Report, count};
use crate::tools::{Process, Subscriber, on_core};

const PACKETS: u32 = 200_000;
const GAP: Duration = Duration::from_micros(50);

pub fn run(report: &Report) -> Result<()> {
    let network = Network::build(
        "routers = []\nhosts = ['a', 'b']\nlink = [{ ends = ['a', 'b'] }]".parse()?,
    )?;
    let (source, host) = (network.node("a"), network.node("b"));
    let workload = Workload::new(Shape::Disjoint, 10_000, PACKETS as usize);
    let mut without = measure(source, host, &workload, None)?;

    host.start(&Config::default().setting("mode = 'host'"))?;
    let subscriber = Subscriber::start(host)?;
    let own = workload.boxes.iter().filter(|(port, _)| port.0 == 0);
    subscriber.subscribe(own.map(|(_, member)| member.clone()))?;
    subscriber.wait()?;
    wait_for("the input filter", PATIENCE, || {
        let channel = &host.status()?["channels"][0];
        Ok((channel["settled"] == true && channel["unfiltered"][1].is_null()).then_some(()))
    })?;
    let mut with = measure(source, host, &workload, Some(Process::of_daemon(host)?))?;

    without.insert(0, "Without afspd".into());
    with.insert(0, "With `mode = \"host\"`".into());
    let header = [
        "",
        "Datagrams read",
        "Application, % of a core",
        "afspd, % of a core",
        "Kernel's way, ns a packet",
    ];
    report.table("host", &header, &[without, with])
}

fn measure(
    source: Node,
    host: Node,
    workload: &Workload,
    daemon: Option<Process>,
) -> Result<Vec<String>> {
    let (sender, socket) = (source.sender(CHANNEL)?, listen(host)?);
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    let daemon_time = || daemon.map_or(Ok(Duration::ZERO), Process::cpu_time);
    let before = daemon_time()?;

    let receive = || {
        let (mut buffer, mut read, mut wanted) = ([0; 1500], 0u32, 0);
        while socket.recv(&mut buffer).is_ok() {
            (read, wanted) = (read + 1, wanted + usize::from(buffer[TAG] & 1));
        }
        Ok((read, wanted, Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)?)))
    };
    // On veth, the receiver's kernel does its work within the sender's call.
    let send = || {
        let (mut due, mut in_kernel) = (Instant::now(), Duration::ZERO);
        for payload in &workload.payloads {
            while Instant::now() < due {}
            let start = Instant::now();
            sender.send(payload)?;
            (due, in_kernel) = (due + GAP, in_kernel + start.elapsed());
        }
        Ok(in_kernel)
    };
    let (received, in_kernel) = thread::scope(|scope| {
        let receiver = scope.spawn(|| on_core(1, receive));
        let in_kernel = on_core(0, send);
        (receiver.join().expect("the receiver does not panic"), in_kernel)
    });
    let (read, wanted, busy) = received?;
    let expected = workload.payloads.iter().filter(|payload| payload[TAG] & 1 != 0).count();
    ensure!(wanted == expected, "{wanted} of {expected} wanted packets arrived");

    let share = |time: Duration| format!("{:.1}", 100.0 * time.div_duration_f64(GAP * PACKETS));
    let each = (in_kernel? / PACKETS).as_nanos() as f64;
    Ok(vec![count(read.into()), share(busy), share(daemon_time()? - before), count(each)])
}
