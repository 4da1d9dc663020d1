//! A link beside VXLAN and a plain TCP relay: throughput, latency and bytes on the path.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use testbed::dis::Scenario;
use testbed::{CHANNEL, Config, PATIENCE, Wan, wait_for};

use crate::report::{Report, count};
use crate::signalling::delays::listen;
use crate::tools::{BATCH, Process, Sink, Source, frame, on_core, pin, quantile};

const PDUS: usize = 1_000_000;
/// The most that are on their way, so that no queue overflows.
const WINDOW: u64 = 2048;
/// 10 Mbit/s of Entity State PDUs, with their IP headers.
const LOAD_GAP: Duration = Duration::from_micros(138);
const IDLE_GAP: Duration = Duration::from_millis(3);

#[derive(Clone, Copy)]
enum Contestant {
    Link,
    Vxlan,
    Relay,
}

pub fn run(report: &Report) -> Result<()> {
    let scenario = Scenario { entities: 1000, ..Scenario::default() };
    let generated = Vec::from_iter(scenario.packets().take(PDUS).map(|packet| packet.payload));
    let mut workloads = vec![generated[..50_000].to_vec()];
    for name in ["convoy-v5.pcap", "patrol-v7.pcap"] {
        let path = testbed::shared_capture(name).context("the recordings are needed")?;
        let payloads = capture::Reader::open(path)?.map(|datagram| Ok(datagram?.payload));
        workloads.push(payloads.collect::<Result<_>>()?);
    }
    let names = [
        "Bytes for each PDU, at 10 Mbit/s",
        "The same for each datagram of `convoy-v5`",
        "The same for `patrol-v7`",
        "Socket to socket when idle: median, 99th percentile",
        "The same on one core that does not sleep",
        "PDUs a second, all on one core",
        "PDUs a second, with the far end on a second core",
        "PDUs for a second of the daemon's CPU time: near end, far end",
    ];
    let mut rows = names.map(|name| vec![name.to_owned()]);
    let frames = Vec::from_iter(generated.iter().map(|payload| frame(0, payload)));
    for contestant in [Contestant::Link, Contestant::Vxlan, Contestant::Relay] {
        let rig = Rig::start(contestant)?;
        let bytes = workloads.iter().map(|payloads| Ok(count(rig.bytes(payloads)?)));
        let mut cells = bytes.collect::<Result<Vec<_>>>()?;
        cells.push(rig.latency(&generated[..2000], thread::sleep)?);
        rig.pin(0)?;
        cells.push(on_core(0, || rig.latency(&generated[..2000], spin))?);
        cells.push(count(rig.throughput(&frames)?));
        rig.pin(1)?;
        let before = rig.cpu_times();
        cells.push(count(rig.throughput(&frames)?));
        cells.push(match contestant {
            Contestant::Link => {
                let times =
                    rig.cpu_times()?.into_iter().zip(before?).map(|(after, before)| after - before);
                Vec::from_iter(times.map(|time| count(PDUS as f64 / time.as_secs_f64()))).join(", ")
            }
            _ => "-".into(),
        });
        rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
    }
    report.table("links", &["Measure", "Link", "VXLAN", "TCP relay"], &rows)
}

/// Waits without letting the core sleep.
fn spin(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        thread::yield_now();
    }
}

/// From the host of the site `a` to that of the hub.
struct Rig {
    /// The relay's two ends, each with its thread's id.
    relay: Vec<(i32, JoinHandle<Result<()>>)>,
    stop: Arc<AtomicBool>,
    wan: Wan,
}

impl Rig {
    fn start(contestant: Contestant) -> Result<Self> {
        let wan = Wan::build(&["a"], None)?;
        // VXLAN cannot cross NAT.
        wan.network.node("carrier").run("nft", &["flush ruleset"])?;
        let mut rig = Self { relay: Vec::new(), stop: Arc::default(), wan };
        let interest = "[[interest]]\nchannel = 'exercise'\ninterface = 'hub-host'\nwhere = 'all'";
        let more = |router: &str| if router == "hub" { interest } else { "" }.to_owned();
        match contestant {
            Contestant::Link => rig.wan.start(more)?,
            Contestant::Vxlan => rig.start_vxlan(more)?,
            Contestant::Relay => rig.start_relay()?,
        }
        Ok(rig)
    }

    fn start_vxlan(&self, more: impl Fn(&str) -> String) -> Result<()> {
        let [hub, site] = ["hub", "a"].map(|name| self.wan.network.node(name));
        for (near, far, number) in [(hub, site, 1), (site, hub, 2)] {
            let script = format!(
                "ip link add wan0 mtu 1500 up type vxlan id 1 remote {} dstport 4789 df unset
                 ip address add 10.255.0.{number}/30 dev wan0",
                far.address()
            );
            near.run("sh", &["-ec", &script])?;
            near.start(
                &Config::default().replace_interface("carrier", "wan0").append(more(near.name())),
            )?;
        }
        wait_for("the request", PATIENCE, || {
            Ok(site
                .filters("wan0")
                .ok()
                .filter(|filters| filters["request"]["count"] == 1)
                .map(drop))
        })
    }

    /// One write for each datagram, after its length, and no encryption.
    fn start_relay(&mut self) -> Result<()> {
        let ([hub, site], address) =
            (["hub", "a"].map(|it| self.wan.network.node(it)), self.wan.hub_address());
        let listener = hub.enter(|| Ok(TcpListener::bind(address)?))?;
        let mut near = site.enter(|| Ok(TcpStream::connect(address)?))?;
        near.set_nodelay(true)?;
        let mut far = BufReader::with_capacity(1 << 16, listener.accept()?.0);
        let (input, output) = (
            site.enter(|| {
                let socket = std::net::UdpSocket::bind(CHANNEL)?;
                socket.join_multicast_v4(CHANNEL.ip(), &site.interface("a-host").address())?;
                setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20))?;
                socket.set_read_timeout(Some(Duration::from_millis(100)))?;
                Ok(socket)
            })?,
            hub.interface("hub-host").sender(CHANNEL)?,
        );
        // The frames' source is on another subnet.
        site.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?))?;
        let stop = self.stop.clone();
        self.spawn(move |buffer| {
            while !stop.load(Ordering::Relaxed) {
                let Ok(length) = input.recv(&mut buffer[2..]) else { continue };
                buffer[..2].copy_from_slice(&(length as u16).to_be_bytes());
                near.write_all(&buffer[..2 + length])?;
            }
            Ok(())
        })?;
        self.spawn(move |buffer| {
            let mut length = [0; 2];
            while far.read_exact(&mut length).is_ok() {
                let payload = &mut buffer[..u16::from_be_bytes(length).into()];
                far.read_exact(payload)?;
                output.send(payload)?;
            }
            Ok(())
        })
    }

    fn spawn(&mut self, work: impl FnOnce(&mut [u8]) -> Result<()> + Send + 'static) -> Result<()> {
        let (report, id) = std::sync::mpsc::channel();
        let thread = thread::spawn(move || {
            report.send(nix::unistd::gettid().as_raw())?;
            work(&mut vec![0; 1 << 16])
        });
        self.relay.push((id.recv()?, thread));
        Ok(())
    }

    fn latency(&self, payloads: &[Vec<u8>], wait: fn(Duration)) -> Result<String> {
        let (sender, receiver) =
            (self.wan.host("a").sender(CHANNEL)?, listen(self.wan.host("hub"))?);
        let (mut delays, mut buffer) = (Vec::new(), [0; 1500]);
        for payload in payloads {
            wait(IDLE_GAP);
            let start = Instant::now();
            sender.send(payload)?;
            let length = receiver.recv(&mut buffer).context("a PDU was lost")?;
            delays.push(start.elapsed().as_secs_f64() * 1e6);
            ensure!(buffer[..length] == *payload, "another PDU arrived than was sent");
        }
        Ok(format!("{:.0} µs, {:.0} µs", quantile(&mut delays, 0.5), quantile(&mut delays, 0.99)))
    }

    /// Of whole Ethernet frames, both ways, for each datagram.
    fn bytes(&self, payloads: &[Vec<u8>]) -> Result<f64> {
        let (tap, receiver) = (
            self.wan.network.node("carrier").interface("a").tap()?,
            self.wan.host("hub").receiver(CHANNEL)?,
        );
        self.wan.host("a").sender(CHANNEL)?.send_paced(payloads, LOAD_GAP)?;
        testbed::wait_until("every PDU", PATIENCE, || receiver.count() == payloads.len())?;
        let bytes: usize = tap.take().iter().map(|frame| frame.bytes.len()).sum();
        Ok(bytes as f64 / payloads.len() as f64)
    }

    /// The site's end runs on core 0, as the source does.
    fn pin(&self, far_core: usize) -> Result<()> {
        for (index, (router, core)) in [("a", 0), ("hub", far_core)].into_iter().enumerate() {
            match self.relay.get(index) {
                Some((thread, _)) => pin(Some(*thread), core)?,
                None => Process::of_daemon(self.wan.network.node(router))?.pin(core)?,
            }
        }
        Ok(())
    }

    fn cpu_times(&self) -> Result<Vec<Duration>> {
        let time = |name| Process::of_daemon(self.wan.network.node(name))?.cpu_time();
        ["a", "hub"].into_iter().map(time).collect()
    }

    fn throughput(&self, frames: &[Vec<u8>]) -> Result<f64> {
        let (source, sink) =
            (Source::open(self.wan.host("a"))?, Sink::attach(self.wan.host("hub"), 0)?);
        let wait_for_all_but = |most: u64, sent: u64| {
            let start = Instant::now();
            while sink.arrivals().map(|it| it.wanted + it.unwanted)? + most < sent {
                ensure!(start.elapsed() < Duration::from_secs(2), "PDUs were lost");
                thread::sleep(Duration::from_micros(200));
            }
            Ok(())
        };
        on_core(0, || {
            let (start, mut sent) = (Instant::now(), 0);
            source.send(frames, || {
                sent += BATCH as u64;
                wait_for_all_but(WINDOW, sent)
            })?;
            wait_for_all_but(0, frames.len() as u64)?;
            Ok(frames.len() as f64 / start.elapsed().as_secs_f64())
        })
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.relay.drain(..).for_each(|(_, thread)| drop(thread.join()));
    }
}
