//! Measures simplification, for `docs/development/simplification.md`:
//! `cargo run --release -p interest --example simplification [optimum|traffic|moves|time]`.

use std::collections::BTreeSet;
use std::error::Error;
use std::num::NonZeroUsize;
use std::time::Duration;

use interest::{Cost, Filter, Hyperbox, Sample, Simplifier, Space, simplify};
use nix::time::ClockId;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng as Rng;

use self::geometry::{Region, covered, optimum};
use self::world::{SIDE, Towns, entity_state};

#[path = "simplification/geometry.rs"]
mod geometry;
#[path = "simplification/world.rs"]
mod world;

fn main() -> Result<(), Box<dyn Error>> {
    let dis = Space::load("dis")?;
    let wanted = |part: &str| std::env::args().nth(1).is_none_or(|only| only == part);
    let parts = [
        ("optimum", against_optimum as fn(&Space)),
        ("traffic", traffic_saved),
        ("moves", moving_boxes),
        ("time", timings),
    ];
    parts.iter().filter(|(name, _)| wanted(name)).for_each(|(_, measure)| measure(&dis));
    Ok(())
}

fn budget(boxes: usize) -> NonZeroUsize {
    NonZeroUsize::new(boxes).expect("budgets are positive")
}

fn cpu_time<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let now = || Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("Linux has it"));
    let start = now();
    (work(), now() - start)
}

fn against_optimum(dis: &Space) {
    const SETS: usize = 200;
    println!("Covered volume above the optimum, {SETS} sets of 4 to 12 boxes each");
    let rng = &mut Rng::seed_from_u64(1);
    for (axes, longest, forces) in
        [(2, 0.1, 0), (2, 0.3, 0), (3, 0.1, 0), (3, 0.3, 0), (3, 0.6, 0), (2, 0.3, 3)]
    {
        let mut excess: Vec<_> = (0..SETS)
            .map(|_| {
                let count = rng.random_range(4..=12);
                let to = rng.random_range(2..count);
                let boxes: Vec<_> =
                    (0..count).map(|_| world::random_box(rng, axes, longest, forces)).collect();
                let result = simplify(dis, boxes.clone(), budget(to), &Cost::Volume);
                100.0 * (covered(&result) / optimum(&boxes, to) - 1.0).max(0.0)
            })
            .collect();
        excess.sort_by(f64::total_cmp);
        println!(
            "  {axes} axes, sides up to {longest}, {forces} forces: \
             mean {:.2}%, 95th percentile {:.1}%, worst {:.1}%",
            excess.iter().sum::<f64>() / SETS as f64,
            excess[SETS * 95 / 100],
            excess[SETS - 1],
        );
    }
}

fn traffic_saved(dis: &Space) {
    const WORLDS: u64 = 5;
    const PACKETS: usize = 40_000;
    println!("Share of later packets that pass, 1,000 boxes, mean of {WORLDS} worlds");
    for (place, in_towns) in [("anywhere", false), ("in towns", true)] {
        for to in [20, 100, 300] {
            let mut passed = [0; 3];
            for seed in 0..WORLDS {
                let rng = &mut Rng::seed_from_u64(seed);
                let towns = Towns::new(rng);
                let mut entities: Vec<_> = (0..5000).map(|_| towns.place(rng)).collect();
                let mut packets = |rng: &mut Rng| -> Vec<_> {
                    let report = |n: usize| entity_state(world::step(rng, &mut entities[n % 5000]));
                    (0..PACKETS).map(report).collect()
                };
                let (earlier, later) = (packets(rng), packets(rng));
                let centre = |_| if in_towns { towns.place(rng) } else { world::anywhere(rng) };
                let boxes: Vec<_> =
                    (0..1000).map(centre).map(|at| world::around(at, 400.0)).collect();

                let costs = [Cost::Volume, Cost::Traffic(Sample::new(dis, earlier))];
                let [volume, traffic] =
                    costs.map(|cost| simplify(dis, boxes.clone(), budget(to), &cost));
                for (passed, boxes) in passed.iter_mut().zip([boxes, volume, traffic]) {
                    let filter = Filter::from_iter(boxes);
                    *passed += later.iter().filter(|packet| filter.matches(dis, packet)).count();
                }
            }
            let [wanted, volume, traffic] =
                passed.map(|count| 100.0 * count as f64 / (WORLDS as usize * PACKETS) as f64);
            println!(
                "  boxes {place}, to {to}: wanted {wanted:.1}%, by volume {volume:.1}%, \
                 by traffic {traffic:.1}%; saves {:.0}% of the unwanted",
                100.0 * (volume - traffic) / (volume - wanted),
            );
        }
    }
}

fn moving_boxes(dis: &Space) {
    const MOVES: usize = 100_000;
    println!("{MOVES} moves of one box, each followed by a flush");
    for (count, to, jumps) in [
        (1000, 100, false),
        (1000, 100, true),
        (10_000, 1000, false),
        (10_000, 1000, true),
        (100_000, 1000, false),
        (100_000, 1000, true),
    ] {
        let rng = &mut Rng::seed_from_u64(3);
        let (towns, new_towns) = (Towns::new(rng), Towns::new(rng));
        let mut centres: Vec<_> = (0..count).map(|_| towns.place(rng)).collect();
        let around = |&centre: &[f64; 2]| world::around(centre, 100.0);
        let mut simplifier = Simplifier::new(dis, budget(to), Cost::Volume);
        centres.iter().for_each(|centre| simplifier.insert(around(centre)));
        let mut output = BTreeSet::from_iter(simplifier.flush().added);

        let (mut total, mut most) = (0, 0);
        let ((), time) = cpu_time(|| {
            for _ in 0..MOVES {
                let centre = &mut centres[rng.random_range(0..count)];
                simplifier.remove(&around(centre));
                *centre = if jumps { new_towns.place(rng) } else { world::step(rng, centre) };
                simplifier.insert(around(centre));
                let changes = simplifier.flush();
                let changed = changes.added.len() + changes.removed.len();
                (total, most) = (total + changed, most.max(changed));
                changes.removed.iter().for_each(|gone| _ = output.remove(gone));
                output.extend(changes.added);
            }
        });
        let fresh = simplify(dis, centres.iter().map(around), budget(to), &Cost::Volume);
        println!(
            "  {count} to {to}, {}: {:.2} changes a move, at most {most}; \
             {:.0?} a move; {:.2} times the volume of a fresh result",
            if jumps { "jumps" } else { "steps" },
            total as f64 / MOVES as f64,
            time / MOVES as u32,
            covered(&Vec::from_iter(output)) / covered(&fresh),
        );
    }
}

fn timings(dis: &Space) {
    println!("CPU time to 1,000 boxes, median of 5 runs");
    let rng = &mut Rng::seed_from_u64(4);
    let towns = Towns::new(rng);
    let packets = (0..Sample::MAX_RECORDS).map(|_| entity_state(towns.place(rng)));
    let traffic = Cost::Traffic(Sample::new(dis, packets));
    for count in [100_000, 1_000_000] {
        for (forces, name, cost) in
            [(0, "volume", &Cost::Volume), (3, "volume", &Cost::Volume), (0, "traffic", &traffic)]
        {
            let boxes: Vec<_> =
                (0..count).map(|_| world::random_box(rng, 3, 0.01, forces)).collect();
            let mut runs = [(); 5].map(|()| {
                let boxes = boxes.clone();
                cpu_time(|| simplify(dis, boxes, budget(1000), cost))
            });
            runs.sort_by_key(|run| run.1);
            let (result, time) = &runs[2];
            let volumes = result.iter().map(|hull: &Hyperbox| Region::of(hull).volume());
            println!(
                "  from {count}, 3 axes, {forces} forces, by {name}: {time:.2?}; \
                 volumes sum to {:.2} of the world's",
                volumes.sum::<f64>() / SIDE.powi(3) / forces.max(1) as f64,
            );
        }
    }
}
