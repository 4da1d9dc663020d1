//! One contestant in a network of its own: two sources, a router, and eight sinks.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use bench::workload::{PORTS, TAG, Workload};
use testbed::{Config, Network, Offloads, Topology, wait_until};

use super::rivals::{self, Relay, Rules};
use crate::tools::{Arrivals, Process, Sink, Source, Subscriber};

pub const SOURCES: [&str; 2] = ["in0", "in1"];
const HEADERS: usize = 42;

/// The ports that want a frame, a bit each.
pub fn tag(frame: &[u8]) -> u8 {
    frame[HEADERS + TAG]
}

pub fn sink_name(port: u8) -> String {
    format!("out{port}")
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Path {
    Native,
    Generic,
    Tc,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Contestant {
    Afspd(Path),
    Floor(Path),
    Scan,
    Nftables(Rules),
    Bridge,
    Relay,
}

pub struct Rig {
    pub contestant: Contestant,
    pub sources: Vec<Source>,
    pub subscribers: Vec<Subscriber>,
    sinks: Vec<Sink>,
    /// What each sink should have got so far.
    due: [u64; PORTS as usize],
    relay: Option<Relay>,
    programs: Option<Ebpf>,
    pub network: Network,
}

impl Rig {
    /// A rig that is ready to forward `workload`.
    pub fn new(contestant: Contestant, workload: &Workload) -> Result<Self> {
        Self::with_config(contestant, workload, Config::default())
    }

    /// The same, with another config for afspd.
    pub fn with_config(
        contestant: Contestant,
        workload: &Workload,
        config: Config,
    ) -> Result<Self> {
        let hosts: Vec<_> =
            SOURCES.map(String::from).into_iter().chain((0..PORTS).map(sink_name)).collect();
        let links: Vec<_> =
            hosts.iter().map(|host| format!("{{ ends = ['r', '{host}'] }}")).collect();
        let topology: Topology =
            format!("routers = ['r']\nhosts = {hosts:?}\nlink = [{}]", links.join(", ")).parse()?;
        let is_native =
            matches!(contestant, Contestant::Afspd(Path::Native) | Contestant::Floor(Path::Native));
        let network = Network::build(topology.with_offloads(if is_native {
            Offloads::NicLike
        } else {
            Offloads::Default
        }))?;
        let router = network.node("r");
        let (mut subscribers, mut relay, mut programs) = (Vec::new(), None, None);
        match contestant {
            Contestant::Afspd(path) => {
                router
                    .start(&config.every_interface(format!("path = '{path:?}'").to_lowercase()))?;
                for port in 0..PORTS {
                    let subscriber = Subscriber::start(network.node(&sink_name(port)))?;
                    subscriber.subscribe(
                        workload
                            .boxes
                            .iter()
                            .filter(|wanted| wanted.0.0 == port)
                            .map(|wanted| wanted.1.clone()),
                    )?;
                    subscribers.push(subscriber);
                }
                subscribers.iter().try_for_each(Subscriber::wait)?;
            }
            Contestant::Floor(path) => programs = Some(rivals::attach_program(router, path, None)?),
            Contestant::Scan => {
                programs =
                    Some(rivals::attach_program(router, Path::Generic, Some(&workload.regions))?)
            }
            Contestant::Nftables(rules) => {
                rivals::make_bridge(router)?;
                rivals::load_nftables(&network, router, rules, &workload.regions)?;
            }
            Contestant::Bridge => rivals::make_bridge(router)?,
            Contestant::Relay => relay = Some(Relay::open(router, workload)?),
        }
        let sources =
            SOURCES.iter().map(|name| Source::open(network.node(name))).collect::<Result<_>>()?;
        let sink = |port| Sink::attach(network.node(&sink_name(port)), 8 * TAG + usize::from(port));
        let sinks = (0..PORTS).map(sink).collect::<Result<_>>()?;
        Ok(Self { contestant, sources, subscribers, sinks, due: [0; _], relay, programs, network })
    }

    pub fn daemon(&self) -> Result<Process> {
        Process::of_daemon(self.network.node("r"))
    }

    /// Sends frames from the first source. Gives the nanoseconds that each took.
    pub fn time(&mut self, frames: &[Vec<u8>]) -> Result<f64> {
        let start = Instant::now();
        self.sources[0]
            .send(frames, || self.relay.as_mut().map_or(Ok(()), |relay| relay.turn().map(drop)))?;
        while self.relay.as_mut().map_or(Ok(false), Relay::turn)? {}
        let elapsed = start.elapsed();
        self.expect(frames);
        Ok(elapsed.as_nanos() as f64 / frames.len() as f64)
    }

    /// Notes frames that have been sent.
    pub fn expect(&mut self, frames: &[Vec<u8>]) {
        for tag in frames.iter().map(|frame| tag(frame)) {
            self.due.iter_mut().zip(0..).for_each(|(due, port)| *due += u64::from(tag >> port & 1));
        }
    }

    /// The wanted packets that were lost, and the unwanted that arrived.
    pub fn errors(&self) -> Result<(u64, u64)> {
        let mut arrivals = Vec::new();
        // The kernel may have put some off. If they never come, they count as lost.
        let _ = wait_until("the last packets", Duration::from_millis(500), || {
            arrivals = self.sinks.iter().map(Sink::arrivals).collect();
            arrivals
                .iter()
                .zip(self.due)
                .all(|(got, due)| got.as_ref().is_ok_and(|got| got.wanted >= due))
        });
        arrivals.into_iter().zip(self.due).try_fold((0, 0), |(lost, extra), (got, due)| {
            let Arrivals { wanted, unwanted } = got?;
            Ok((lost + due.saturating_sub(wanted), extra + unwanted + wanted.saturating_sub(due)))
        })
    }

    /// Fails unless every sink got just what it wanted, or behind a plain bridge at least that.
    pub fn check(&self) -> Result<()> {
        let (lost, unwanted) = self.errors()?;
        let is_right = lost == 0 && (unwanted == 0 || self.contestant == Contestant::Bridge);
        ensure!(
            is_right,
            "{:?} lost {lost} wanted packets, and delivered {unwanted} unwanted",
            self.contestant
        );
        Ok(())
    }

    /// The nanoseconds that its eBPF programs have run while statistics were on.
    pub fn program_time(&self) -> Result<u64> {
        let Some(ebpf) = &self.programs else { return self.daemon()?.program_time() };
        Ok(ebpf
            .programs()
            .filter_map(|(_, program)| program.info().ok())
            .map(|info| info.run_time().as_nanos() as u64)
            .sum())
    }

    /// How many packets afspd has left to TC.
    pub fn by_tc(&self) -> Result<u64> {
        self.network.node("r").query(&["show", "counters"])?[0]["by_tc"]
            .as_u64()
            .context("afspd has no such counter")
    }
}
