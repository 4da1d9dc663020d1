//! The soak's faults, and the windows in which each may lose packets.

use std::net::UdpSocket;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench::workload::Region;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use testbed::{Config, Network, SIGNALLING_PORT};

use super::WIDTH;
use crate::tools::Subscriber;

/// How long a fault lasts.
const LENGTH: Duration = Duration::from_secs(4);
/// How long the routers may take to follow a carrier, and to follow any other change.
const AFTER_CARRIER: Duration = Duration::from_millis(1000);
const AFTER_OTHER: Duration = Duration::from_millis(2500);
/// A packet that is sent so long before a fault may still be on its way.
const IN_FLIGHT: Duration = Duration::from_millis(50);
const BULK: u32 = 50_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Flap,
    /// A link loses every frame, and keeps its carrier.
    Cut,
    /// A router hears no signalling.
    OneWay,
    /// A router hears 60% of it.
    Lossy,
    /// A daemon is killed, and started again within its lease.
    Restart,
    /// The same, after its neighbours have routed around it.
    Outage,
    Reload,
    Flood,
    /// Many boxes come and go.
    Bulk,
}

/// The faults of a group take turns, and the groups run at the same time.
pub const GROUPS: [&[Fault]; 3] = [
    &[Fault::Flap, Fault::Cut, Fault::OneWay, Fault::Lossy],
    &[Fault::Restart, Fault::Outage, Fault::Reload, Fault::Restart, Fault::Reload],
    &[Fault::Flood, Fault::Bulk, Fault::Flood, Fault::Bulk],
];

/// What a fault means for the packets that are sent during some time.
pub enum Window {
    /// They may be lost.
    Loss(Range<Instant>),
    /// They may not, but the routers are slower to end a [`Window::Loss`].
    Delay(Range<Instant>),
}

/// When packets may be lost.
pub fn excused(windows: &[Window]) -> Vec<Range<Instant>> {
    let extend = |loss: Range<Instant>, other: &Window| match other {
        Window::Delay(delay) if delay.start < loss.end && loss.start < delay.end => {
            loss.start..loss.end.max(delay.end + AFTER_CARRIER)
        }
        _ => loss,
    };
    let losses = windows.iter().filter_map(|window| match window {
        Window::Loss(loss) => Some(windows.iter().fold(loss.clone(), extend)),
        Window::Delay(_) => None,
    });
    losses.collect()
}

/// The time from just before `action` until `after` its end.
fn timed(after: Duration, action: impl FnOnce() -> Result<()>) -> Result<Range<Instant>> {
    let start = Instant::now() - IN_FLIGHT;
    action().map(|()| start..Instant::now() + after)
}

pub struct Target<'a> {
    pub network: &'a Network,
    pub config: Config,
    /// On `h6`.
    pub greedy: Subscriber,
}

impl Target<'_> {
    pub fn inflict(&self, fault: Fault, random: &mut ChaCha8Rng) -> Result<Vec<Window>> {
        let Self { network, config, greedy } = self;
        let router = network.node(["r2", "r3", "r4"].choose(random).unwrap_or(&"r2"));
        // Those that `r1`, the root, has on its tree.
        let link = network.link(["upper", "r1-r3", "r1-r4"].choose(random).unwrap_or(&"upper"));
        let lose_signalling = |percent| {
            router.lose_signalling(percent)?;
            sleep(LENGTH);
            router.lose_signalling(0)
        };
        println!("{fault:?} ({}, {})", router.name(), link.name());
        Ok(match fault {
            Fault::Flap => {
                let down = timed(AFTER_CARRIER, || link.down())?;
                sleep(LENGTH);
                vec![Window::Loss(down), Window::Loss(timed(AFTER_CARRIER, || link.up())?)]
            }
            Fault::Cut => {
                let cut = timed(AFTER_OTHER + AFTER_CARRIER / 2, || link.cut())?;
                sleep(LENGTH);
                vec![Window::Loss(cut), Window::Loss(timed(AFTER_CARRIER, || link.mend())?)]
            }
            Fault::OneWay => vec![Window::Loss(timed(AFTER_OTHER, || lose_signalling(100))?)],
            Fault::Lossy => vec![Window::Delay(timed(Duration::ZERO, || lose_signalling(40))?)],
            Fault::Restart => {
                let restart = || router.kill().and_then(|_| router.start(config));
                vec![Window::Delay(timed(AFTER_OTHER, restart)?)]
            }
            Fault::Outage => vec![Window::Loss(timed(AFTER_OTHER, || {
                router.kill()?;
                sleep(Duration::from_secs(3));
                router.start(config)
            })?)],
            Fault::Reload => {
                let (router, qualifier) = (network.node("r1"), random.random::<u32>());
                router
                    .write_config(&config.clone().setting(format!("qualifier = '{qualifier}'")))?;
                vec![Window::Delay(timed(Duration::ZERO, || router.query(&["reload"]).map(drop))?)]
            }
            Fault::Flood => flood(network, random).map(|()| Vec::new())?,
            Fault::Bulk => {
                let beyond = |n| Region::around(0, [2 * WIDTH + 4 * n, 0, 0, 0, 0, 0, 0, 0], &[1]);
                greedy.subscribe((0..BULK).map(|n| beyond(n).hyperbox()))?;
                sleep(LENGTH);
                greedy.client.withdraw(greedy.channel.address);
                Vec::new()
            }
        })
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
