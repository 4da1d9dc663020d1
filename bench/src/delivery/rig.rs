//! One transport's sender and receivers, each a driver on a host of its own.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use nix::sys::stat::Mode;
use testbed::{Network, Node, PATIENCE, Process, wait_for};

use super::wire;
use crate::tools::quantile;

/// How long after the end of an order its messages may take.
const LIMIT: Duration = Duration::from_secs(10);

/// A message's number, and when it was sent and received, in nanoseconds.
type Arrival = [u64; 3];

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
pub enum Transport {
    Afspd,
    Tcp,
    Norm,
    Fastdds,
}

impl Transport {
    pub fn title(self) -> &'static str {
        match self {
            Self::Afspd => "afspd",
            Self::Tcp => "TCP",
            Self::Norm => "NORM",
            Self::Fastdds => "Fast DDS",
        }
    }

    /// The name of its driver in `bench/peers`, if it has one there.
    pub fn peer(self) -> Option<&'static str> {
        match self {
            Self::Afspd | Self::Tcp => None,
            Self::Norm => Some("norm"),
            Self::Fastdds => Some("fastdds"),
        }
    }

    fn driver(self, host: Node) -> Command {
        let folder = testbed::product_folder();
        if let Some(peer) = self.peer() {
            return host.command(folder.join(format!("driver-{peer}")));
        }
        let mut command = host.command(folder.join("driver"));
        command.arg(self.title().to_lowercase());
        command
    }
}

pub struct Figures {
    /// Messages a second, from the first sending to the last arrival.
    pub rate: f64,
    /// The 99th percentile over all receivers, in milliseconds.
    pub latency: f64,
    /// On the receivers' links, for each message that was wanted there.
    pub bytes: f64,
}

struct Receiver {
    name: String,
    process: Process,
    log: PathBuf,
}

pub struct Rig {
    sender: Process,
    orders: File,
    receivers: Vec<Receiver>,
    /// Each receiver wants one message in so many.
    shares: usize,
    sent: usize,
    network: Network,
}

impl Rig {
    pub fn start(transport: Transport, receivers: usize, shares: usize) -> Result<Self> {
        let names = Vec::from_iter((0..receivers).map(|n| format!("h{n}")));
        let network = match transport {
            Transport::Afspd => wire::routed(1, &names)?,
            _ => wire::bridged(&names)?,
        };
        if transport == Transport::Tcp {
            // The default of 200 ms is for the Internet, and the other transports are set for a LAN.
            let route = ["route", "replace", "10.0.1.0/24", "dev", "eth0", "rto_min", "1ms"];
            network.hosts().try_for_each(|host| host.run("ip", &route).map(drop))?;
        }
        let folder = network.site().folder();
        let spawn = |name: &str, end: &str, file: &PathBuf, rest: &[String]| {
            let host = network.node(name);
            let mut driver = transport.driver(host);
            host.spawn(end, driver.args([end, &shares.to_string()]).arg(file).args(rest))
        };
        let mut receivers = Vec::new();
        for (index, name) in names.iter().cloned().enumerate() {
            let log = folder.join(format!("{name}.log"));
            let process = spawn(&name, "receive", &log, &[index.to_string()])?;
            receivers.push(Receiver { name, process, log });
        }
        for receiver in &mut receivers {
            receiver.process.wait_for_line("ready", PATIENCE)?;
        }
        let pipe = folder.join("orders");
        nix::unistd::mkfifo(&pipe, Mode::S_IRWXU)?;
        // Opened for writing only, it would wait for a sender that may have failed.
        let orders = File::options().read(true).write(true).open(&pipe)?;
        let addresses =
            Vec::from_iter(names.iter().map(|it| network.node(it).address().to_string()));
        let mut sender = spawn("sender", "send", &pipe, &addresses)?;
        sender.wait_for_line("ready", PATIENCE)?;
        Ok(Self { sender, orders, receivers, shares, sent: 0, network })
    }

    fn hosts(&self) -> impl Iterator<Item = Node<'_>> {
        self.receivers.iter().map(|receiver| self.network.node(&receiver.name))
    }

    pub fn lose(&self, percent: u8) -> Result<()> {
        self.hosts().try_for_each(|host| wire::lose(host, percent))
    }

    /// Sends for `length`, and checks what arrives. An error's outermost context is a table's cell.
    pub fn measure(&mut self, gap: Duration, length: Duration) -> Result<Figures> {
        let bytes = |rig: &Self| rig.hosts().map(wire::bytes).sum::<Result<u64>>();
        let (first, before) = (self.sent, bytes(self)?);
        writeln!(self.orders, "{} {}", gap.as_nanos(), length.as_nanos())?;
        thread::sleep(length);
        let waited = self.wait();
        let bytes = bytes(self)? - before;
        let logs = self.check().context("wrong")?;
        let drivers = self.receivers.iter_mut().map(|it| &mut it.process).chain([&mut self.sender]);
        for driver in drivers {
            if !driver.is_running() {
                driver.output().context("failed")?;
            }
        }
        waited.context("timed out")?;

        let arrivals = || logs.iter().flat_map(|log| &log[first / self.shares..]);
        let start = arrivals().map(|[_, sent, _]| sent).min().context("nothing was sent")?;
        let end = arrivals().map(|[.., received]| received).max().unwrap_or(start);
        let mut delays = Vec::from_iter(arrivals().map(|[_, sent, got]| (got - sent) as f64 / 1e6));
        Ok(Figures {
            rate: (self.sent - first) as f64 / Duration::from_nanos(end - start).as_secs_f64(),
            latency: quantile(&mut delays, 0.99),
            bytes: bytes as f64 / delays.len() as f64,
        })
    }

    /// Until every receiver has as many messages as it wants, or has ended.
    fn wait(&mut self) -> Result<()> {
        self.sent = self.sender.wait_for_line("sent ", LIMIT)?["sent ".len()..].parse()?;
        let size = (self.sent / self.shares * size_of::<Arrival>()) as u64;
        wait_for("the last messages", LIMIT, || {
            let is_done = |Receiver { log, process, .. }: &mut Receiver| {
                fs::metadata(log).is_ok_and(|log| log.len() >= size) || !process.is_running()
            };
            Ok(self.receivers.iter_mut().all(is_done).then_some(()))
        })
    }

    /// Each receiver's log, if that has the messages that it wants, once and in order, so far.
    fn check(&self) -> Result<Vec<Vec<Arrival>>> {
        let check = |(index, Receiver { name, log, .. }): (usize, &Receiver)| {
            let log = fs::read(log)?;
            let records = log.chunks_exact(size_of::<Arrival>());
            let log: Vec<Arrival> = records.map(bytemuck::pod_read_unaligned).collect();
            for (&[got, ..], due) in log.iter().zip((index % self.shares..).step_by(self.shares)) {
                ensure!(got == due as u64, "{name} got message {got} in place of {due}");
            }
            Ok(log)
        };
        self.receivers.iter().enumerate().map(check).collect()
    }
}
