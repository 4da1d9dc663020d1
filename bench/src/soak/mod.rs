//! A mesh under traffic, moving regions and overlapping faults.

mod faults;

use std::collections::HashMap;
use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use afsp::{Auth, Keys, Role};
use anyhow::{Result, ensure};
use bench::workload::{Region, TAG, entity_state};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use testbed::{CHANNEL, Config, Network, Node};

use self::faults::{Fault, GROUPS, Target, Window};
use crate::report::{Report, count};
use crate::tools::{Process, Subscriber};

/// Between two packets of a host, and two moves of its regions.
const GAP: Duration = Duration::from_millis(5);
const MOVES: Duration = Duration::from_millis(50);
/// Packets have an x below `WIDTH`. Each host wants those below `CORE` at all times.
const WIDTH: u32 = 1000;
const CORE: u32 = 300;
/// One turn in so many, a host sends a burst of so many packets.
const BURST: u32 = 64;
/// Before each fault of a group.
const PAUSE: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(6);
/// The hosts that send and receive. No fault touches the way between the first and the last.
const HOSTS: [&str; 5] = ["h1", "h2", "h3", "h4", "h5"];
/// How much the memory of the router that is never killed may grow, once it is warm.
const GROWTH: f64 = 1.1;

/// The memory and descriptors of `r1`.
type Sample = (u64, usize);

pub fn run(report: &Report, length: Duration) -> Result<()> {
    let network = Network::build(include_str!("topology.toml").parse()?)?;
    let keys = network.write_file("keys", Keys::generate(Role::Router, None)?)?;
    let config = Config::default().auth(format!("key-file = {keys:?}"));
    network.start_routers(&config)?;
    network.wait_until_settled()?;
    let start_subscriber = |host| {
        let subscriber = Subscriber::start(network.node(host))?;
        subscriber.client.set_auth(Auth::Keys(Keys::load(&keys)?));
        anyhow::Ok(subscriber)
    };
    let mut ends = Vec::new();
    for name in HOSTS {
        let (host, subscriber) = (network.node(name), start_subscriber(name)?);
        move_regions(&subscriber, &mut ChaCha8Rng::seed_from_u64(0))?;
        subscriber.wait()?;
        ends.push((host, subscriber, host.receiver(CHANNEL)?));
    }

    let target = Target { network: &network, config, greedy: start_subscriber("h6")? };
    let (start, is_over) = (Instant::now(), &AtomicBool::new(false));
    let (outcome, sent) = thread::scope(|scope| {
        let players = ends.iter().zip(0..).map(|((host, subscriber, _), number)| {
            scope.spawn(move || play(*host, number, subscriber, is_over))
        });
        let (players, outcome) = (Vec::from_iter(players), run_rounds(&target, length));
        is_over.store(true, Ordering::Relaxed);
        let sent = players.into_iter().map(|player| player.join().expect("a host does not panic"));
        (outcome, sent.collect::<Result<Vec<_>>>())
    });
    let (windows, samples) = outcome.inspect_err(|_| eprint!("{}", network.logs()))?;

    // Wanted, lost and duplicated: outside the windows, inside them, and between the bystanders.
    let (mut tallies, sent, windows) = ([[0u64; 3]; 3], sent?, faults::excused(&windows));
    for (own, (host, _, receiver)) in ends.iter().enumerate() {
        let mut copies = HashMap::<u32, u64>::new();
        for payload in receiver.settle(0) {
            *copies.entry(u32::from_be_bytes(payload[TAG..TAG + 4].try_into()?)).or_default() += 1;
        }
        for (other, packets) in sent.iter().enumerate().filter(|(other, _)| *other != own) {
            let is_bystander = own.abs_diff(other) == HOSTS.len() - 1;
            for &(id, at) in packets {
                let is_excused = !is_bystander && windows.iter().any(|it| it.contains(&at));
                let copies = copies.get(&id).copied().unwrap_or(0);
                let row = if is_bystander { 2 } else { usize::from(is_excused) };
                let [wanted, lost, doubled] = &mut tallies[row];
                *wanted += 1;
                *lost += u64::from(copies == 0);
                *doubled += copies.saturating_sub(1);
                if copies > 1 || copies == 0 && !is_excused {
                    let (to, from) = (host.name(), HOSTS[other]);
                    println!("{:.3?}: {to} got {copies} of a packet from {from}", at - start);
                }
            }
        }
    }
    judge(report, tallies, &samples).inspect_err(|_| eprint!("{}", network.logs()))
}

fn judge(
    report: &Report,
    [outside, inside, bystanders]: [[u64; 3]; 3],
    samples: &[Sample],
) -> Result<()> {
    ensure!(samples.len() >= 4, "that is too short to tell whether memory grows");
    // What a round leaves depends on whether its last reload came after its last bulk of boxes.
    let most = |half: &[Sample]| half.iter().fold((0, 0), |a, b| (b.0.max(a.0), b.1.max(a.1)));
    let (warm, last) = (most(&samples[..samples.len() / 2]), most(&samples[samples.len() / 2..]));
    let tally = |counts: [u64; 3]| counts.map(|it| count(it as f64)).join("; ");
    let megabytes = |bytes: u64| bytes as f64 / 1e6;
    let rows = [
        ("Rounds of all the faults", samples.len().to_string()),
        ("Outside the windows: packets wanted; lost; duplicated", tally(outside)),
        ("The same inside them", tally(inside)),
        ("The same between the bystanders, throughout", tally(bystanders)),
        (
            "Most memory of `r1` between rounds, in each half of the run",
            format!("{:.1} MB, {:.1} MB", megabytes(warm.0), megabytes(last.0)),
        ),
        ("Its descriptors", format!("{}, {}", warm.1, last.1)),
    ];
    report.figures("soak", &rows)?;
    ensure!(outside[1] + bystanders[1] == 0, "packets were lost outside the windows");
    ensure!(outside[2] + inside[2] + bystanders[2] == 0, "packets were duplicated");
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
    let mut ids = number << 28..;
    while !is_over.load(Ordering::Relaxed) {
        let count = if random.random_ratio(1, BURST) { BURST } else { 1 };
        let payloads = ids.by_ref().take(count as usize).map(|id| {
            let x = random.random_range(0..WIDTH);
            let mut payload = entity_state(&[x, 0, 0, 1, 1, 1, 1, 1]);
            payload[TAG..TAG + 4].copy_from_slice(&id.to_be_bytes());
            wanted.extend((x < CORE).then(|| (id, Instant::now())));
            payload
        });
        sender.send_bursts(payloads)?;
        if moved.elapsed() >= MOVES {
            move_regions(subscriber, &mut random)?;
            moved = Instant::now();
        }
        sleep(GAP);
    }
    Ok(wanted)
}

/// Runs rounds of all the faults. Gives their windows, and the memory and descriptors of `r1`
/// after each round.
fn run_rounds(target: &Target, length: Duration) -> Result<(Vec<Window>, Vec<Sample>)> {
    let (start, first) = (Instant::now(), Process::of_daemon(target.network.node("r1"))?);
    let (mut windows, mut samples, mut seeds) = (Vec::new(), Vec::new(), 100..);
    let run_group = |faults: &[Fault], seed| {
        let (mut random, mut faults) = (ChaCha8Rng::seed_from_u64(seed), faults.to_vec());
        faults.shuffle(&mut random);
        faults.into_iter().try_fold(Vec::new(), |mut windows, fault| {
            sleep(random.random_range(PAUSE));
            print!("{:.3?}: ", start.elapsed());
            windows.extend(target.inflict(fault, &mut random)?);
            anyhow::Ok(windows)
        })
    };
    while start.elapsed() < length {
        let outcomes = thread::scope(|scope| {
            let groups = GROUPS.iter().zip(&mut seeds);
            let groups = groups.map(|(faults, seed)| scope.spawn(move || run_group(faults, seed)));
            Vec::from_iter(Vec::from_iter(groups).into_iter().map(|group| group.join()))
        });
        for outcome in outcomes {
            windows.extend(outcome.expect("a fault does not panic")?);
        }
        sleep(PAUSE.end);
        samples.push((first.memory()?, fs::read_dir(format!("/proc/{}/fd", first.0))?.count()));
    }
    Ok((windows, samples))
}
