//! `afspctl distributor` beside NATS: deliveries a second, memory, and a member that stops reading.

mod load;
mod members;
mod nats;

use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use testbed::{CHANNEL, Network, Node, Topology};
use tokio::runtime::{Builder, LocalOptions};

use self::load::{Load, Protocol};
use crate::report::{Report, count};
use crate::tools::{Process, pin};

/// Where each server listens, in a namespace of its own.
const ADDRESS: &str = "127.0.0.1:1666";
const MEMBERS: u32 = 1000;

#[derive(Args)]
#[group(id = "distributor")]
#[command(next_help_heading = "Parts of `distributor`")]
pub struct Choice {
    /// How many members there are, rounded up to a multiple of 10
    #[arg(long, default_value_t = MEMBERS, value_parser = value_parser!(u32).range(1..=4000))]
    members: u32,
}

impl Choice {
    pub fn is_whole(&self) -> bool {
        self.members == MEMBERS
    }
}

pub fn run(report: &Report, choice: &Choice) -> Result<()> {
    let network = Network::build(Topology::load("single")?)?;
    let host = network.node("h1");
    let keys = network.write_file("keys", host.afspctl(&["keygen"])?.output()?)?;
    let ours = |access: &[&str]| {
        let mut command = pinned(host);
        command.arg(host.product("afspctl")?).args(["distributor", "--listen", ADDRESS]);
        command.args(["--channel", &CHANNEL.to_string(), "--space", "dis"]).args(access);
        anyhow::Ok(command)
    };
    let mut broker = pinned(host);
    broker.arg(nats::server()?).args(nats::ARGUMENTS);

    let keyed = ours(&["--key-file", &keys.to_string_lossy()])?;
    let columns = [
        measure(host, ours(&["--no-auth"])?, members::Distributor::new(None)?, choice)?,
        measure(host, keyed, members::Distributor::new(Some(&keys))?, choice)?,
        measure(host, broker, nats::Nats, choice)?,
    ];
    let names = [
        "Deliveries a second",
        "Deliveries for a second of the server's CPU time",
        "Resident memory with no member, MB",
        "More for each member, kB: idle, after the load",
        "Latency: median, 99th percentile",
        "The same while one member does not read",
    ];
    let row = |(n, name): (usize, &str)| {
        [name.to_owned()].into_iter().chain(columns.iter().map(|it| it[n].clone())).collect()
    };
    let rows = Vec::from_iter(names.into_iter().enumerate().map(row));
    report.table("distributor", &["Measure", "Distributor", "With TLS", "NATS"], &rows)
}

/// The start of a command that sees only the second core.
fn pinned(host: Node) -> Command {
    let mut command = host.command("taskset");
    command.args(["--cpu-list", "1"]);
    command
}

fn measure(
    host: Node,
    mut command: Command,
    protocol: impl Protocol + Send,
    choice: &Choice,
) -> Result<[String; 6]> {
    let running = host.spawn("server", &mut command)?;
    let (server, members) =
        (Process(running.id()), (choice.members as usize).next_multiple_of(load::GROUPS));
    host.enter(|| {
        pin(None, 0)?;
        testbed::wait_until("the server", testbed::PATIENCE, || {
            std::net::TcpStream::connect(ADDRESS).is_ok()
        })?;
        Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?.block_on(
            async {
                let empty = server.memory()? as f64;
                let each = || anyhow::Ok((server.memory()? as f64 - empty) / members as f64 / 1e3);
                let mut load = Load::start(protocol, members).await?;
                let (idle, before) = (each()?, server.cpu_time()?);
                let (deliveries, time) = load.flood().await?;
                let (loaded, cpu_time) = (each()?, server.cpu_time()? - before);
                let rate = |time: Duration| count(deliveries as f64 / time.as_secs_f64());
                let [reading, stalled] = load
                    .latencies()
                    .await?
                    .map(|[median, late]| format!("{} µs, {} µs", count(median), count(late)));
                let (empty, each) =
                    (format!("{:.1}", empty / 1e6), format!("{idle:.1}, {loaded:.1}"));
                Ok([rate(time), rate(cpu_time), empty, each, reading, stalled])
            },
        )
    })
}
