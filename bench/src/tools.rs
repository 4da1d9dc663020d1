//! Instruments: a packet source, sinks, subscribers, and readings of a process.

use std::fs;
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use afsp::{Auth, Channel, Client};
use anyhow::{Context, Result, ensure};
use aya::maps::PerCpuArray;
use aya::programs::{SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader};
use etherparse::PacketBuilder;
use interest::{Hyperbox, Space};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders, bind, sendmmsg};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};
use testbed::{CHANNEL, Node};
use tokio::runtime::{self, Runtime};

/// Frames in one system call.
pub const BATCH: usize = 64;

/// The object of `bench-ebpf`.
pub static PROGRAMS: OnceLock<PathBuf> = OnceLock::new();

pub fn load_programs(global: &str, value: u32) -> Result<Ebpf> {
    let path = PROGRAMS.get().context("no eBPF object was named")?;
    Ok(EbpfLoader::new().override_global(global, &value, true).load_file(path)?)
}

pub fn attach_tc(ebpf: &mut Ebpf, name: &str, interfaces: &[&str]) -> Result<()> {
    let program: &mut SchedClassifier =
        ebpf.program_mut(name).context("no such program")?.try_into()?;
    program.load()?;
    interfaces.iter().try_for_each(|it| Ok(program.attach(it, TcAttachType::Ingress).map(drop)?))
}

/// The frame in which the host of that number sends a payload.
pub fn frame(host: u8, payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], [1, 0, 0x5e, 1, 2, 3]);
    let mut frame = Vec::new();
    let builder =
        builder.ipv4([10, 0, 1, 2 + host], CHANNEL.ip().octets(), 16).udp(4000, CHANNEL.port());
    builder.write(&mut frame, payload).expect("payloads fit in a datagram");
    frame
}

/// A packet socket on a host. On veth, a frame has crossed the network when the call returns.
pub struct Source(Socket);

impl Source {
    pub fn open(host: Node) -> Result<Self> {
        host.enter(|| {
            let links = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == "eth0");
            let address = links
                .filter_map(|entry| entry.address?.as_link_addr().copied())
                .next()
                .context("no eth0")?;
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            bind(socket.as_raw_fd(), &address)?;
            Ok(Self(socket))
        })
    }

    /// Calls `between` after each batch.
    pub fn send(&self, frames: &[Vec<u8>], mut between: impl FnMut() -> Result<()>) -> Result<()> {
        let mut headers = MultiHeaders::<LinkAddr>::preallocate(BATCH, None);
        for batch in frames.chunks(BATCH) {
            let slices: Vec<_> = batch.iter().map(|frame| [IoSlice::new(frame)]).collect();
            let sent = sendmmsg(
                self.0.as_raw_fd(),
                &mut headers,
                &slices,
                [None; BATCH],
                [],
                MsgFlags::empty(),
            )?
            .count();
            ensure!(sent == batch.len(), "the source could send only {sent} frames of a batch");
            between()?;
        }
        Ok(())
    }
}

/// Counts and drops what arrives at a host.
pub struct Sink(Ebpf);

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Arrivals {
    pub wanted: u64,
    pub unwanted: u64,
}

impl Sink {
    /// A packet is wanted if this bit of its payload is set.
    pub fn attach(host: Node, bit: usize) -> Result<Self> {
        let mut ebpf = load_programs("SINK_BIT", bit as u32)?;
        host.enter(|| attach_tc(&mut ebpf, "sink", &["eth0"]))?;
        Ok(Self(ebpf))
    }

    pub fn arrivals(&self) -> Result<Arrivals> {
        let counts: PerCpuArray<_, u64> =
            self.0.map("ARRIVALS").context("no such map")?.try_into()?;
        Ok(Arrivals {
            unwanted: counts.get(&0, 0)?.iter().sum(),
            wanted: counts.get(&1, 0)?.iter().sum(),
        })
    }
}

/// The product's client, on a thread in a host's namespace.
pub struct Subscriber {
    pub client: Client,
    pub channel: Channel,
    runtime: Runtime,
}

impl Subscriber {
    pub fn start(host: Node) -> Result<Self> {
        let channel = Channel { address: CHANNEL.into(), space: Space::load("dis")? };
        host.enter(|| {
            let runtime =
                runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
            Ok(Self {
                client: runtime.block_on(async { Client::start(Auth::None, None) })?,
                channel,
                runtime,
            })
        })
    }

    pub fn subscribe(&self, boxes: impl IntoIterator<Item = Hyperbox>) -> Result<()> {
        Ok(self.client.subscribe(&self.channel, boxes, [])?)
    }

    pub fn wait(&self) -> Result<()> {
        let verdict = async {
            tokio::time::timeout(
                Duration::from_secs(120),
                self.client.in_force(self.channel.address),
            )
            .await
        };
        Ok(self.runtime.block_on(verdict).context("a subscription never came into force")??)
    }

    pub fn close(self) {
        self.runtime.block_on(self.client.close());
    }
}

/// Keeps a thread, or with `None` this one, on one core.
pub fn pin(thread: Option<i32>, core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(thread.unwrap_or(0)), &cores)?)
}

/// Runs `work` on a thread that stays on one core.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(|| pin(None, core).and_then(|()| work())).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A process, as /proc shows it.
#[derive(Clone, Copy)]
pub struct Process(pub u32);

fn field(text: &str, name: &str) -> Option<u64> {
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?
        .split_whitespace()
        .next()?;
    value
        .strip_prefix("0x")
        .map_or_else(|| value.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
}

impl Process {
    pub fn of_daemon(router: Node) -> Result<Self> {
        router.with_daemon(|daemon| Ok(Self(daemon.id())))
    }

    fn each(self, folder: &str, file: &str) -> Result<Vec<String>> {
        let entries = fs::read_dir(format!("/proc/{}/{folder}", self.0))?.flatten();
        Ok(entries
            .filter_map(|entry| {
                fs::read_to_string(format!("{}{file}", entry.path().display())).ok()
            })
            .collect())
    }

    pub fn pin(self, core: usize) -> Result<()> {
        self.each("task", "/status")?
            .iter()
            .try_for_each(|status| pin(field(status, "Pid").map(|id| id as i32), core))
    }

    pub fn cpu_time(self) -> Result<Duration> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0.cast_signed()))?;
        Ok(clock.now()?.into())
    }

    /// Its resident bytes, which include the maps that it has mapped, and those of its other maps
    /// and its programs.
    pub fn memory(self) -> Result<u64> {
        const MAPPABLE: u64 = 1 << 10;
        let resident = field(&fs::read_to_string(format!("/proc/{}/status", self.0))?, "VmRSS")
            .context("no VmRSS")?;
        let infos = self.each("fdinfo", "")?;
        let unmapped = infos
            .iter()
            .filter(|info| field(info, "map_flags").is_none_or(|flags| flags & MAPPABLE == 0));
        let objects = unmapped.filter_map(|info| {
            Some(((field(info, "map_id"), field(info, "prog_id")), field(info, "memlock")?))
        });
        Ok(resident * 1024
            + objects.collect::<std::collections::BTreeMap<_, _>>().values().sum::<u64>())
    }

    /// The nanoseconds that its eBPF programs, sinks aside, have run while statistics were on.
    pub fn program_time(self) -> Result<u64> {
        let ids: std::collections::BTreeSet<_> =
            self.each("fdinfo", "")?.iter().filter_map(|info| field(info, "prog_id")).collect();
        let own = aya::programs::loaded_programs()
            .flatten()
            .filter(|info| ids.contains(&info.id().into()) && info.name() != b"sink");
        Ok(own.map(|info| info.run_time().as_nanos() as u64).sum())
    }
}

/// The value that `share` of `values` do not exceed.
pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() as f64 * share).ceil() as usize).clamp(1, values.len()) - 1]
}
