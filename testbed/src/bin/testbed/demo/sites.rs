//! `demo sites`: three sites and a hub, joined by links over poor paths.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use testbed::dis::{Field, Filter, Packet, Scenario};
use testbed::{Impairment, PATIENCE, Sender, Wan, wait_until};

use super::report::print_table;

/// Each with the address that its simulators use.
const SITES: [(&str, SocketAddrV4); 3] = [
    ("alpha", SocketAddrV4::new(Ipv4Addr::BROADCAST, 3000)),
    ("bravo", testbed::CHANNEL),
    ("charlie", SocketAddrV4::new(Ipv4Addr::BROADCAST, 3001)),
];
const MAP: &str = "  alpha    broadcasts to port 3000      ── NAT ──┐
  bravo    239.1.2.3:3000, with TTL 1   ── NAT ──┼── hub
  charlie  broadcasts to port 3001      ─────────┘

Each line to the hub has a round trip of 80 ms, 5% loss each way and an MTU of 1,280.
";
/// From site to site.
const PATH_DELAY: Duration = Duration::from_millis(80);
/// Together the sites send 10 Mbit/s of IP packets.
const GAP: Duration = Duration::from_micros(413);
const PDUS: usize = 20_000;
/// About a tenth of what one site then takes, compressed.
const NARROW: &str = "rate = '320kbit'";

fn reliable() -> Filter {
    Filter::within(Field::Pdu, 2, 4)
}

fn config(wan: &Wan, router: &str, link_key: &str) -> testbed::Config {
    let class = format!("[[reliable]]\nchannel = 'exercise'\nwhere = '{}'", reliable());
    let config = wan.config(router).append(link_key).append(class);
    let Some((_, address)) = SITES.iter().find(|site| site.0 == router) else { return config };
    let lan = format!("{router}-host");
    let config = config.interface(&lan, format!("addresses = {{ exercise = '{address}' }}"));
    config.append(format!("[[interest]]\nchannel = 'exercise'\ninterface = '{lan}'\nwhere = 'all'"))
}

pub fn run(capture: Option<&Path>) -> Result<()> {
    let generate = |site| Scenario { site, entities: 300, ..Scenario::default() }.packets();
    let mut traffic = [1, 2, 3].map(|site| Vec::from_iter(generate(site).take(PDUS)));
    if let Some(path) = capture {
        traffic[0] =
            super::cast::read(path).with_context(|| format!("cannot replay {}", path.display()))?;
    }
    println!("Starting three sites and a hub:\n\n{MAP}");
    let wan = Wan::build(&SITES.map(|site| site.0), Some(Wan::poor_path()))?;
    let outcome = perform(&wan, &traffic);
    if outcome.is_err() {
        eprint!("{}", wan.network.logs());
    }
    outcome
}

fn perform(wan: &Wan, traffic: &[Vec<Packet>; 3]) -> Result<()> {
    wan.routers().try_for_each(|router| router.launch(&config(wan, router.name(), "")))?;
    wan.routers().try_for_each(|router| router.wait_until_ready())?;
    wan.wait_until_settled()?;
    println!("Every site wants everything. Fires, detonations and collisions are reliable.\n");
    play(wan, traffic, GAP * PDUS as u32)?;
    let links = SITES.iter().map(|(site, _)| wan.site_end(site)).collect::<Result<Vec<_>>>()?;
    let [offered, sent] = ["offered_bytes", "packet_bytes"].map(|name| {
        links.iter().filter_map(|link| link["counters"][name].as_u64()).sum::<u64>() / 1000
    });
    println!("The sites sent {offered} kB as {sent} kB, with all headers and acknowledgements.\n");

    println!("Now alpha's link gets `{NARROW}`, and is offered ten times that.\n");
    let alpha = wan.network.node("alpha");
    alpha.write_config(&config(wan, "alpha", NARROW))?;
    alpha.query(&["reload"])?;
    let flood = Scenario { site: 4, ..Scenario::default() }.packets().take(2 * PDUS).zip(0..);
    // One Fire in five is kept, since reliable traffic alone must fit.
    let flood = flood.filter(|(packet, n)| n % 5 == 0 || !reliable().wants(packet)).map(|it| it.0);
    play(wan, &[flood.collect(), Vec::new(), Vec::new()], Duration::from_secs(5))?;
    ensure!(!alpha.log()?.contains("neighbour-down"), "alpha has lost its session");
    let replaced = &wan.site_end("alpha")?["counters"]["drop_replaced"];
    println!("The session held. {replaced} queued updates gave way to newer ones.\n");

    println!("Now charlie's line is cut for 5 s.");
    println!("Its packets crossed again {:.1} s after the line was back.", cut(wan)?.as_secs_f64());
    Ok(())
}

fn sender(wan: &Wan, site: usize) -> Result<Sender> {
    let sender = wan.host(SITES[site].0).sender(SITES[site].1)?;
    sender.socket().set_multicast_ttl_v4(1)?;
    Ok(sender)
}

/// Has the sites send at once, and reports what each gets from each other.
fn play(wan: &Wan, traffic: &[Vec<Packet>; 3], time: Duration) -> Result<()> {
    let receivers = SITES.iter().map(|(site, address)| wan.host(site).receiver(*address));
    let receivers = receivers.collect::<Result<Vec<_>>>()?;
    let send = |site: usize| {
        sender(wan, site)?.send_timed(&traffic[site], time / traffic[site].len().max(1) as u32)
    };
    let times = thread::scope(|scope| {
        let players = [0, 1, 2].map(|site| scope.spawn(move || send(site)));
        players.map(|player| player.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let times = times.into_iter().collect::<Result<Vec<_>>>()?;
    let (mut rows, mut is_whole) = (Vec::new(), true);
    for (to, receiver) in receivers.iter().enumerate() {
        let arrivals = receiver.settle_timed(usize::MAX);
        for from in (0..3).filter(|&from| from != to && !traffic[from].is_empty()) {
            let (cells, is_right) = judge(&traffic[from], &times[from], &arrivals);
            let [reliable, best_effort, median, tail] = cells;
            rows.push([
                SITES[from].0.into(),
                SITES[to].0.into(),
                reliable,
                best_effort,
                median,
                tail,
            ]);
            is_whole &= is_right;
        }
    }
    let header = [
        "From",
        "To",
        "Reliable, in order",
        "Best effort",
        "Added delay, median",
        "99th percentile",
    ];
    print_table(header, 2, rows.into_iter());
    ensure!(is_whole, "the reliable PDUs did not all arrive once and in order");
    Ok(())
}

/// What became of one site's packets at another, and whether the reliable ones kept their promise.
fn judge(
    sent: &[Packet],
    times: &[SystemTime],
    arrivals: &[(SystemTime, Vec<u8>)],
) -> ([String; 4], bool) {
    let (class, mut index) = (reliable(), HashMap::<&[u8], (bool, Vec<SystemTime>)>::new());
    for (packet, time) in sent.iter().zip(times) {
        index.entry(&packet.payload).or_insert((class.wants(packet), Vec::new())).1.push(*time);
    }
    let (mut repaired, mut delays) = (Vec::new(), Vec::new());
    for (arrival, payload) in arrivals {
        match index.get(&payload[..]) {
            Some((true, _)) => repaired.push(payload),
            // A recording may have the same payload more than once.
            Some((false, times)) => {
                delays.extend(
                    times.iter().flat_map(|time| arrival.duration_since(*time + PATH_DELAY)).min(),
                );
            }
            None => {}
        }
    }
    delays.sort();
    let due = class.select(sent);
    let rank = |percent: usize| {
        let delay = delays.get(delays.len() * percent / 100);
        delay.map_or("-".into(), |delay| format!("{:.1} ms", delay.as_secs_f64() * 1e3))
    };
    let share = 100.0 * delays.len() as f64 / (sent.len() - due.len()).max(1) as f64;
    let cells = [
        format!("{} of {}", repaired.len(), due.len()),
        format!("{share:.1}%"),
        rank(50),
        rank(99),
    ];
    (cells, repaired.into_iter().eq(due.iter().map(|packet| &packet.payload)))
}

/// The time from the return of a path to the first packet across it.
fn cut(wan: &Wan) -> Result<Duration> {
    wan.access("charlie").impair(Impairment { loss: 100.0, ..Wan::poor_path() })?;
    thread::sleep(Duration::from_secs(5));
    let (sender, receiver) = (sender(wan, 2)?, wan.host("bravo").receiver(SITES[1].1)?);
    wan.access("charlie").impair(Wan::poor_path())?;
    let (start, mut probes) = (Instant::now(), Scenario::default().packets());
    wait_until("the link to return", PATIENCE, || {
        sender.send_all(probes.next()).is_ok() && receiver.count() > 0
    })?;
    Ok(start.elapsed())
}
