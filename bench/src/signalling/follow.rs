//! `[[follow]]` with 10,000 moving entities, whose neighbours are two routers away.

use std::f64::consts::TAU;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bench::workload::TAG;
use rand::prelude::*;
use testbed::{Config, Network, Node};

use crate::report::{Report, count};
use crate::tools::{Process, Sink, Source, frame};

const ENTITIES: u16 = 10_000;
const TICKS_A_SECOND: u32 = 100;
/// Every entity has spoken by then.
const WARM_UP: u32 = 6 * TICKS_A_SECOND;
const MEASURED: u32 = 20 * TICKS_A_SECOND;
/// Packets in each tick at the edge of some entity's radius.
const PROBES: usize = 50;
/// Metres. It is wide, so that a neighbour's box seldom makes up for one that lags.
const THEATRE: f64 = 2e6;
const TOPOLOGY: &str = "routers = ['r1', 'r2']
    hosts = ['own', 'far']
    link = [{ ends = ['r1', 'own'] }, { ends = ['r1', 'r2'] }, { ends = ['r2', 'far'] }]";

struct Kind {
    domain: u8,
    radius: f64,
    speed: f64,
    /// Ticks between its records.
    period: u32,
}

const VEHICLE: Kind = Kind { domain: 1, radius: 2e3, speed: 15.0, period: TICKS_A_SECOND };
const AIRLINER: Kind = Kind { domain: 2, radius: 10e3, speed: 250.0, period: 5 * TICKS_A_SECOND };
const FIGHTER: Kind = Kind { speed: 500.0, period: TICKS_A_SECOND / 10, ..AIRLINER };

struct Entity {
    id: u16,
    kind: &'static Kind,
    position: [f64; 2],
    heading: f64,
}

impl Entity {
    fn velocity(&self) -> [f64; 2] {
        [self.heading.cos(), self.heading.sin()].map(|part| part * self.kind.speed)
    }

    /// An Entity State PDU at an offset from it, marked as wanted.
    fn frame(&self, offset: [f64; 2]) -> Vec<u8> {
        let mut pdu = [0; 144];
        (pdu[0], pdu[1], pdu[2], pdu[9], pdu[21], pdu[TAG]) = (7, 1, 1, 144, self.kind.domain, 1);
        pdu[16..18].copy_from_slice(&self.id.to_be_bytes());
        let velocity = self.velocity().map(|part| (part as f32).to_be_bytes());
        pdu[36..44].copy_from_slice(velocity.as_flattened());
        let position = [0, 1].map(|n| (self.position[n] + offset[n]).to_be_bytes());
        pdu[48..64].copy_from_slice(position.as_flattened());
        frame(0, &pdu)
    }
}

/// What a router has counted of its entities.
fn tally(router: Node) -> Result<[f64; 3]> {
    let followed = &router.query(&["show", "entities", "--limit", "0"])?[0];
    let get = |name| followed[name].as_f64().with_context(|| format!("afspd states no `{name}`"));
    Ok([get("count")?, get("reports")?, get("boxes_made")?])
}

pub fn run(report: &Report) -> Result<()> {
    let network = Network::build(TOPOLOGY.parse()?)?;
    let (near, far) = (network.node("r1"), network.node("r2"));
    let table = |Kind { domain, radius, .. }| {
        format!(
            "[[follow]]\nchannel = 'exercise'\ninterface = 'own'\n\
             where = 'domain = {domain}'\nradius = '{radius}m'"
        )
    };
    near.start(&Config::default().append(table(VEHICLE)).append(table(AIRLINER)))?;
    far.start(&Config::default())?;
    network.wait_until_settled()?;
    let daemons = [Process::of_daemon(near)?, Process::of_daemon(far)?];
    let (own, others) = (Source::open(network.node("own"))?, Source::open(network.node("far"))?);
    let sink = Sink::attach(network.node("own"), 0)?;

    let rng = &mut SmallRng::seed_from_u64(0);
    let entity = |id| Entity {
        id,
        kind: match id / (ENTITIES / 20) {
            0 => &FIGHTER,
            1 => &AIRLINER,
            _ => &VEHICLE,
        },
        position: [0; 2].map(|_| rng.random_range(0.0..THEATRE)),
        heading: rng.random_range(0.0..TAU),
    };
    let mut entities: Vec<_> = (0..ENTITIES).map(entity).collect();

    // Plays some ticks, and gives the number of records that the entities sent.
    let mut play = |ticks: std::ops::Range<u32>, probes: usize| {
        let (mut due, mut records) = (Instant::now(), 0);
        for tick in ticks {
            let mut frames = Vec::new();
            for entity in &mut entities {
                let way = entity.velocity().map(|part| part / f64::from(TICKS_A_SECOND));
                entity.position = [0, 1].map(|n| entity.position[n] + way[n]);
                if (tick + u32::from(entity.id)).is_multiple_of(entity.kind.period) {
                    entity.heading += rng.random_range(-0.1..0.1);
                    frames.push(entity.frame([0.0; 2]));
                }
            }
            own.send(&frames, || Ok(()))?;
            records += frames.len();
            let probe = |_| {
                let entity = &entities[rng.random_range(0..entities.len())];
                entity.frame(entity.velocity().map(|part| entity.kind.radius.copysign(part)))
            };
            others.send(&(0..probes).map(probe).collect::<Vec<_>>(), || Ok(()))?;
            due += Duration::from_secs(1) / TICKS_A_SECOND;
            sleep(due.saturating_duration_since(Instant::now()));
        }
        anyhow::Ok(records as f64)
    };
    play(0..WARM_UP, 0)?;
    let ([_, old_reports, old_boxes], start) = (tally(near)?, Instant::now());
    let before = [daemons[0].cpu_time()?, daemons[1].cpu_time()?];
    let records = play(WARM_UP..WARM_UP + MEASURED, PROBES)?;
    let (seconds, [known, reports, boxes]) = (start.elapsed().as_secs_f64(), tally(near)?);
    let share = |n: usize| {
        let used = daemons[n].cpu_time()? - before[n];
        anyhow::Ok(format!("{:.1}%", 100.0 * used.as_secs_f64() / seconds))
    };
    let wanted = u64::from(MEASURED) * PROBES as u64;
    let lost = wanted.saturating_sub(sink.arrivals()?.wanted);
    report.figures(
        "follow",
        &[
            ("Entities followed", count(known)),
            ("Their records a second", count(records / seconds)),
            ("Reports a second, from the kernel", count((reports - old_reports) / seconds)),
            ("Boxes moved a second", count((boxes - old_boxes) / seconds)),
            ("Share of a core, for the daemon that follows", share(0)?),
            ("The same for the next router's", share(1)?),
            ("Wanted packets lost", format!("{lost} of {}", count(wanted as f64))),
        ],
    )
}
