//! A large exercise: 100,000 moving entities at 50 sites, with a real daemon for each site.

use std::f64::consts::TAU;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bench::workload::{Oracle, Point, Region, entity_state};
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use testbed::{Config, Network, PATIENCE, wait_until};

use crate::report::{Report, count};
use crate::tools::{Process, Sink, Source, Subscriber, frame};

const SITES: usize = 50;
const HUBS: usize = 5;
/// Of a site.
const COMPANIES: usize = 20;
/// Of a company.
const ENTITIES: usize = 100;
const RATE: usize = 65_600;
const SECONDS: usize = 20;
const TICKS: usize = 100;

const THEATRE: u32 = 200_000;
/// Entities keep within this of their company's middle.
const SPREAD: u32 = 500;
/// A company needs what is within this of its middle.
const SIGHT: u32 = 7_300;
const SPEED: f64 = 20.0;
/// It asks for this much more, and moves its box every so many ticks.
const MARGIN: u32 = 100;
const MOVE_EVERY: usize = 2 * TICKS;
/// The tag is in the entity's marking, with a bit for each site.
const TAG: usize = 132;

struct Company {
    start: [f64; 2],
    heading: f64,
}

impl Company {
    fn at(&self, tick: usize) -> Point {
        let (way, (sin, cos)) = (SPEED * tick as f64 / TICKS as f64, self.heading.sin_cos());
        [(self.start[0] + way * cos) as u32, (self.start[1] + way * sin) as u32, 0, 0, 0, 1, 1, 1]
    }
}

/// What each site sends in one tick.
type Tick = Vec<Vec<Vec<u8>>>;

/// All the traffic, and how many packets each site needs.
fn script(companies: &[Company], rng: &mut impl Rng) -> (Vec<Tick>, [u64; SITES]) {
    let mut entities: Vec<_> = (0..companies.len() * ENTITIES)
        .map(|n| (n, [(); 2].map(|()| rng.random_range(0..2 * SPREAD))))
        .collect();
    entities.shuffle(rng);
    let (mut entities, mut needed) = (entities.iter().cycle(), [0; SITES]);
    let tick = |tick| {
        let needs = companies.iter().enumerate().map(|(n, company)| {
            Region::around((n / COMPANIES) as u8, company.at(tick), &[SIGHT; 2])
        });
        let (needs, mut frames): (Vec<_>, Tick) = (needs.collect(), vec![Vec::new(); SITES]);
        let oracle = Oracle::new(&needs);
        for &(n, [dx, dy]) in entities.by_ref().take(RATE / TICKS) {
            let (site, [x, y, ..]) = (n / ENTITIES / COMPANIES, companies[n / ENTITIES].at(tick));
            let point = [
                x + dx - SPREAD,
                y + dy - SPREAD,
                0,
                site as u32,
                (n % (ENTITIES * COMPANIES)) as u32,
                1,
                1,
                1,
            ];
            let (sites, mut payload) = (oracle.ports(&point) & !(1 << site), entity_state(&point));
            payload[TAG..TAG + 8].copy_from_slice(&sites.to_le_bytes());
            needed.iter_mut().zip(0..).for_each(|(count, site)| *count += sites >> site & 1);
            frames[site].push(frame(0, &payload));
        }
        frames
    };
    ((0..SECONDS * TICKS).map(tick).collect(), needed)
}

/// Each site has a host and a router. Ten sites share a hub, and the hubs meet at a core.
fn build() -> Result<Network> {
    let names =
        |prefix: &str, count| (0..count).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>();
    let link = |a: String, b: String| format!("{{ ends = ['{a}', '{b}'] }}");
    let sites = (0..SITES).flat_map(|n| {
        [
            link(format!("site{n}"), format!("host{n}")),
            link(format!("hub{}", n % HUBS), format!("site{n}")),
        ]
    });
    let links: Vec<_> =
        sites.chain((0..HUBS).map(|n| link("core".into(), format!("hub{n}")))).collect();
    let routers = [names("site", SITES), names("hub", HUBS), vec!["core".into()]].concat();
    let network = Network::build(
        format!(
            "routers = {routers:?}\nhosts = {:?}\nlink = [{}]",
            names("host", SITES),
            links.join(", ")
        )
        .parse()?,
    )?;
    network.routers().try_for_each(|router| router.start(&Config::default()))?;
    let is_whole = || {
        network
            .node("core")
            .query(&["status"])
            .is_ok_and(|status| status["routers"] == routers.len())
    };
    wait_until("the routers to find each other", PATIENCE, is_whole)?;
    Ok(network)
}

/// Bytes so far on all links: of channel traffic that routers sent, and of everything else.
fn link_bytes(network: &Network) -> Result<(u64, u64)> {
    let (mut channel, mut signalling) = (0, 0);
    for node in network.nodes() {
        if node.is_router() {
            let counters = node.query(&["show", "counters"])?;
            channel += counters
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|row| row["sent_bytes"].as_u64())
                .sum::<u64>();
        }
        // The source and the sinks go round IP, so all that it sends is AFSP.
        let netstat =
            node.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/netstat")?))?;
        let lines: Vec<_> = netstat
            .lines()
            .filter(|line| line.starts_with("IpExt:"))
            .map(str::split_whitespace)
            .collect();
        let sent = lines[0].clone().zip(lines[1].clone()).find(|(name, _)| *name == "OutOctets");
        signalling += sent.context("the kernel does not count OutOctets")?.1.parse::<u64>()?;
    }
    Ok((channel, signalling))
}

pub fn run(report: &Report) -> Result<()> {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let company = |_| Company {
        start: [(); 2].map(|()| f64::from(10_000 + rng.random_range(0..THEATRE))),
        heading: rng.random_range(0.0..TAU),
    };
    let companies: Vec<_> = (0..SITES * COMPANIES).map(company).collect();
    let (ticks, needed) = script(&companies, rng);
    let network = build()?;
    let hosts = || network.hosts().enumerate();
    let sources = hosts().map(|(_, host)| Source::open(host)).collect::<Result<Vec<_>>>()?;
    let sinks = hosts()
        .map(|(site, host)| Sink::attach(host, 8 * TAG + site))
        .collect::<Result<Vec<_>>>()?;
    let subscribers =
        hosts().map(|(_, host)| Subscriber::start(host)).collect::<Result<Vec<_>>>()?;
    let subscribe = |site: usize, tick| {
        let own = companies[site * COMPANIES..][..COMPANIES].iter();
        subscribers[site].subscribe(
            own.map(|company| Region::around(0, company.at(tick), &[SIGHT + MARGIN; 2]).hyperbox()),
        )
    };
    (0..SITES).try_for_each(|site| subscribe(site, 0))?;
    subscribers.iter().try_for_each(Subscriber::wait)?;

    let daemons = network.routers().map(Process::of_daemon).collect::<Result<Vec<_>>>()?;
    let cpu_time = || daemons.iter().map(|daemon| daemon.cpu_time()).sum::<Result<Duration>>();
    let (before, cpu_before, start) = (link_bytes(&network)?, cpu_time()?, Instant::now());
    // Two senders share the sites. If they fall behind, the exercise's clock falls behind with them.
    let play = |half: usize| {
        for (tick, frames) in ticks.iter().enumerate() {
            thread::sleep(
                (Duration::from_secs(1) * tick as u32 / TICKS as u32)
                    .saturating_sub(start.elapsed()),
            );
            for site in (half..SITES).step_by(2) {
                if tick % MOVE_EVERY == site * MOVE_EVERY / SITES {
                    subscribe(site, tick)?;
                }
                sources[site].send(&frames[site], || Ok(()))?;
            }
        }
        anyhow::Ok(())
    };
    thread::scope(|scope| {
        [0, 1]
            .map(|half| scope.spawn(move || play(half)))
            .into_iter()
            .try_for_each(|sender| sender.join().expect("a sender panicked"))
    })?;
    let (elapsed, cpu) =
        (start.elapsed().as_secs_f64().max(SECONDS as f64), cpu_time()? - cpu_before);
    let after = link_bytes(&network)?;

    let arrivals = sinks.iter().map(Sink::arrivals).collect::<Result<Vec<_>>>()?;
    let lost: u64 =
        arrivals.iter().zip(needed).map(|(got, needed)| needed.saturating_sub(got.wanted)).sum();
    let (sent, wanted) = ((RATE * SECONDS) as f64, needed.iter().sum::<u64>() as f64);
    let ip_bytes = sent * (frame(0, &entity_state(&[0; 8])).len() - 14) as f64;
    let (carried, flooded) =
        ((after.0 - before.0) as f64 + ip_bytes, ip_bytes * network.links().count() as f64);
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let rows = [
        ("Packets a second, of 65,600", count(sent / elapsed)),
        ("Share of them that a site wants", percent(wanted / sent / SITES as f64)),
        ("Wanted packets lost", format!("{lost} of {}", count(wanted))),
        (
            "Extra packets delivered, for the margin",
            percent(arrivals.iter().map(|got| got.unwanted).sum::<u64>() as f64 / wanted),
        ),
        ("Traffic saved on all links, against plain multicast", percent(1.0 - carried / flooded)),
        ("Signalling, against the traffic carried", percent((after.1 - before.1) as f64 / carried)),
        ("Cores used by the 56 daemons together", format!("{:.2}", cpu.as_secs_f64() / elapsed)),
    ];
    report.figures("exercise", &rows)
}
