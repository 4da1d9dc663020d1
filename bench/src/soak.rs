//! A mesh under traffic, moving regions and one fault after another.

use std::collections::HashMap;
use std::fs;
use std::net::UdpSocket;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use afsp::{Auth, Keys, Role};
use anyhow::{Result, ensure};
use bench::workload::{Region, TAG, entity_state};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use testbed::{CHANNEL, Config, Network, Node, SIGNALLING_PORT, Topology};

use crate::report::{Report, count};
use crate::tools::{Process, Subscriber};

/// Between two packets of a host, and two moves of its regions.
const GAP: Duration = Duration::from_millis(5);
const MOVES: Duration = Duration::from_millis(50);
/// Packets have an x below `WIDTH`. Each host wants those below `CORE` at all times.
const WIDTH: u32 = 1000;
const CORE: u32 = 300;
/// The convergence windows: after a link goes down or comes up, and after a router starts afresh.
const AFTER_LINK: Duration = Duration::from_millis(1000);
const AFTER_START: Duration = Duration::from_millis(2500);
/// A packet that is sent so long before a fault may still be on its way.
const IN_FLIGHT: Duration = Duration::from_millis(50);
/// How much the memory of the router that is never killed may grow, once it is warm.
const GROWTH: f64 = 1.1;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Flap,
    /// A daemon is killed, and started again within its lease.
    Restart,
    /// The same, after its neighbours have routed around it.
    Outage,
    Flood,
    Reload,
}

const FAULTS: [Fault; 5] =
    [Fault::Flap, Fault::Restart, Fault::Outage, Fault::Flood, Fault::Reload];

struct Soak<'a> {
    network: &'a Network,
    config: Config,
    random: ChaCha8Rng,
    /// When packets may be lost or duplicated.
    windows: Vec<Range<Instant>>,
    /// The memory and descriptors of `r1` after each round of faults.
    samples: Vec<(u64, usize)>,
}

pub fn run(report: &Report, length: Duration) -> Result<()> {
    let network = Network::build(Topology::load("mesh")?)?;
    let keys = network.write_file("keys", Keys::generate(Role::Router, None)?)?;
    let config = Config::default().auth(format!("key-file = {keys:?}"));
    network.start_routers(&config)?;
    network.wait_until_settled()?;
    let mut ends = Vec::new();
    for host in network.hosts() {
        let subscriber = Subscriber::start(host)?;
        subscriber.client.set_auth(Auth::Keys(Keys::load(&keys)?));
        move_regions(&subscriber, &mut ChaCha8Rng::seed_from_u64(0))?;
        subscriber.wait()?;
        ends.push((host, subscriber, host.receiver(CHANNEL)?));
    }

    let (random, is_over) = (ChaCha8Rng::seed_from_u64(1), &AtomicBool::new(false));
    let mut soak =
        Soak { network: &network, config, random, windows: Vec::new(), samples: Vec::new() };
    let (outcome, sent) = thread::scope(|scope| {
        let players = ends.iter().zip(0..).map(|((host, subscriber, _), number)| {
            scope.spawn(move || play(*host, number, subscriber, is_over))
        });
        let (players, outcome) = (Vec::from_iter(players), soak.torment(length));
        is_over.store(true, Ordering::Relaxed);
        let sent = players.into_iter().map(|player| player.join().expect("a host does not panic"));
        (outcome, sent.collect::<Result<Vec<_>>>())
    });
    outcome.inspect_err(|_| eprint!("{}", network.logs()))?;

    // Wanted, lost and duplicated: outside the windows, and inside.
    let (mut tallies, sent) = ([[0u64; 3]; 2], sent?);
    for (own, (host, _, receiver)) in ends.iter().enumerate() {
        let mut copies = HashMap::<u32, u64>::new();
        for payload in receiver.settle(0) {
            *copies.entry(u32::from_be_bytes(payload[TAG..TAG + 4].try_into()?)).or_default() += 1;
        }
        let others = sent.iter().enumerate().filter(|(other, _)| *other != own);
        for &(id, at) in others.flat_map(|(_, packets)| packets) {
            let is_excused = soak.windows.iter().any(|window| window.contains(&at));
            let copies = copies.get(&id).copied().unwrap_or(0);
            let [wanted, lost, doubled] = &mut tallies[usize::from(is_excused)];
            (*wanted, *lost, *doubled) =
                (*wanted + 1, *lost + u64::from(copies == 0), *doubled + copies.saturating_sub(1));
            if copies != 1 && !is_excused {
                println!("{} got {copies} of a packet from {:.3?} ago", host.name(), at.elapsed());
            }
        }
    }
    judge(report, tallies, &soak.samples)
}

fn judge(
    report: &Report,
    [outside, inside]: [[u64; 3]; 2],
    samples: &[(u64, usize)],
) -> Result<()> {
    ensure!(samples.len() >= 4, "that is too short to tell whether memory grows");
    let (warm, last) = (samples[samples.len() / 4], samples[samples.len() - 1]);
    let tally = |counts: [u64; 3]| counts.map(|it| count(it as f64)).join("; ");
    let megabytes = |bytes: u64| bytes as f64 / 1e6;
    let rows = [
        ("Faults of each of the five kinds", samples.len().to_string()),
        ("Outside the windows: packets wanted; lost; duplicated", tally(outside)),
        ("The same inside them", tally(inside)),
        (
            "Memory of `r1`, after a quarter of the run and at its end",
            format!("{:.1} MB, {:.1} MB", megabytes(warm.0), megabytes(last.0)),
        ),
        ("Its descriptors", format!("{}, {}", warm.1, last.1)),
    ];
    report.figures("soak", &rows)?;
    ensure!(outside[1..] == [0, 0], "packets were lost or duplicated outside the windows");
    ensure!(last.0 as f64 <= warm.0 as f64 * GROWTH && last.1 <= warm.1, "r1 has grown");
    Ok(())
}

/// A box that changes but always holds the core, and a hundred that jump about.
fn move_regions(subscriber: &Subscriber, random: &mut ChaCha8Rng) -> Result<()> {
    let around = |x, reach| Region::around(0, [x, 0, 0, 0, 0, 0, 0, 0], &[reach]).hyperbox();
    let core = around(0, CORE + random.random_range(0..100));
    subscriber.subscribe((0..100).map(|_| around(random.random_range(0..WIDTH), 1)).chain([core]))
}

/// Sends, and moves its regions. Gives the id and the time of each packet that is in the core.
fn play(
    host: Node,
    number: u32,
    subscriber: &Subscriber,
    is_over: &AtomicBool,
) -> Result<Vec<(u32, Instant)>> {
    let (sender, mut random) = (host.sender(CHANNEL)?, ChaCha8Rng::seed_from_u64(number.into()));
    let (mut wanted, mut moved) = (Vec::new(), Instant::now());
    for id in (number << 28..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        let x = random.random_range(0..WIDTH);
        let mut payload = entity_state(&[x, 0, 0, 1, 1, 1, 1, 1]);
        payload[TAG..TAG + 4].copy_from_slice(&id.to_be_bytes());
        sender.send(payload)?;
        wanted.extend((x < CORE).then(|| (id, Instant::now())));
        if moved.elapsed() >= MOVES {
            move_regions(subscriber, &mut random)?;
            moved = Instant::now();
        }
        sleep(GAP);
    }
    Ok(wanted)
}

impl Soak<'_> {
    fn torment(&mut self, length: Duration) -> Result<()> {
        let (start, first) = (Instant::now(), Process::of_daemon(self.network.node("r1"))?);
        while start.elapsed() < length {
            for fault in FAULTS {
                println!("{:.3?}: {fault:?}", start.elapsed());
                self.inflict(fault)?;
                sleep(Duration::from_secs(3));
            }
            self.samples
                .push((first.memory()?, fs::read_dir(format!("/proc/{}/fd", first.0))?.count()));
        }
        println!("{:.3?}: the end", start.elapsed());
        Ok(())
    }

    /// Does something, and excuses what happens from then until `after` its end.
    fn excusing(&mut self, after: Duration, action: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now() - IN_FLIGHT;
        action()?;
        self.windows.push(start..Instant::now() + after);
        Ok(())
    }

    fn inflict(&mut self, fault: Fault) -> Result<()> {
        let (network, config) = (self.network, self.config.clone());
        let victim = network.node(["r2", "r3", "r4"].choose(&mut self.random).unwrap_or(&"r2"));
        match fault {
            Fault::Flap => {
                // Those that `r1`, the root, has on its tree.
                let link = network
                    .link(["upper", "r1-r3", "r1-r4"].choose(&mut self.random).unwrap_or(&"upper"));
                self.excusing(AFTER_LINK, || link.down())?;
                sleep(Duration::from_secs(3));
                self.excusing(AFTER_LINK, || link.up())
            }
            Fault::Restart => victim.kill().and_then(|_| victim.start(&config)),
            Fault::Outage => self.excusing(AFTER_START, || {
                victim.kill()?;
                sleep(Duration::from_secs(3));
                victim.start(&config)
            }),
            Fault::Flood => flood(network, &mut self.random),
            Fault::Reload => {
                let router = network.node("r1");
                router.write_config(
                    &config.setting(format!("qualifier = '{}'", self.samples.len())),
                )?;
                router.query(&["reload"]).map(drop)
            }
        }
    }
}

/// For 2 s, sends `r1` noise, unsigned Hellos, and its host's own messages: replayed, and altered.
fn flood(network: &Network, random: &mut ChaCha8Rng) -> Result<()> {
    let (host, router) = (network.node("h1"), network.node("r1").interface("h1").address());
    let tap = host.interface("eth0").tap()?;
    sleep(Duration::from_millis(200));
    let frames = tap.take();
    drop(tap);
    let own = frames.iter().filter(|frame| frame.outgoing && frame.is_signalling());
    let samples: Vec<_> = own.filter_map(|frame| Some(frame.payload_and_class()?.0)).collect();
    ensure!(!samples.is_empty(), "h1 has sent no message to copy");

    let (socket, start) =
        (host.enter(|| Ok(UdpSocket::bind((host.address(), 0))?))?, Instant::now());
    for turn in (0..100_000).take_while(|_| start.elapsed() < Duration::from_secs(2)) {
        let mut bytes = samples[turn % samples.len()].to_vec();
        let place = random.random_range(0..bytes.len());
        match turn % 4 {
            0 => random.fill(&mut bytes[place..]),
            1 => bytes[place] ^= 1,
            2 => {
                bytes.truncate(32);
                bytes[1..4].copy_from_slice(&[1, 0, 32]);
            }
            _ => {}
        }
        socket.send_to(&bytes, (router, SIGNALLING_PORT))?;
    }
    Ok(())
}
