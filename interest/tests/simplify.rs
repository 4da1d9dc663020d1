//! What `simplify` and `Simplifier` promise.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use interest::{Bound, Changes, Cost, Filter, Hyperbox, Sample, Simplifier, Space, simplify};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use self::common::{Rng, contains, dis, every_type, rng};

mod common;

fn budget(boxes: usize) -> NonZeroUsize {
    NonZeroUsize::new(boxes).unwrap()
}

fn parse(filters: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Hyperbox> {
    let dis = dis();
    filters.into_iter().flat_map(|text| Filter::parse(text.as_ref(), &dis).unwrap()).collect()
}

#[track_caller]
fn assert_simplifies(filters: &[&str], cost: &Cost, expected: &[&str]) {
    let result = simplify(&dis(), parse(filters), budget(expected.len()), cost);
    let show = |boxes: Vec<Hyperbox>| {
        BTreeSet::from_iter(boxes.iter().map(|key| key.display(&dis()).to_string()))
    };
    assert_eq!(show(result), show(parse(expected)));
}

#[track_caller]
fn assert_promises(inputs: &BTreeSet<Hyperbox>, to: usize, output: &BTreeSet<Hyperbox>) {
    assert!(output.len() <= to);
    if inputs.len() <= to {
        assert_eq!(inputs, output);
    }
    for input in inputs {
        assert!(output.iter().any(|hull| contains(hull, input)), "{input:?} is lost");
    }
}

/// Points, empty bounds, unbounded sides and extreme values, on dimensions of every type.
fn awkward_box(rng: &mut Rng, space: &Space) -> Hyperbox {
    Hyperbox::new((0..rng.random_range(1..5)).map(|_| {
        let dimension = rng.random_range(0..10);
        let scalar = space.dimensions()[usize::from(dimension)].scalar;
        let [a, b] = [(); 2].map(|()| match rng.random_range(0..8) {
            0 => rng.random_range(scalar.keys()),
            1 => *[*scalar.keys().start(), *scalar.keys().end()].choose(rng).unwrap(),
            _ => scalar.key(rng.random_range(-20.0..20.0)),
        });
        let (low, high) = (a.min(b), a.max(b));
        let ends = [(low, high), (low, high), (a, a), (0, a), (a, u64::MAX), (1, 0)];
        let &(low, high) = ends.choose(rng).unwrap();
        Bound::new(dimension, low, high)
    }))
}

fn any_cost(rng: &mut Rng, space: &Space) -> Cost {
    let payloads: Vec<Vec<u8>> = (0..rng.random_range(0..4) * 20)
        .map(|_| (0..rng.random_range(0..44)).map(|_| rng.random()).collect())
        .collect();
    if rng.random() { Cost::Volume } else { Cost::Traffic(Sample::new(space, payloads)) }
}

fn square(x: f64, y: f64, side: f64) -> Hyperbox {
    let key = |value| interest::Scalar::F64.key(value);
    Hyperbox::new([Bound::new(8, key(x), key(x + side)), Bound::new(9, key(y), key(y + side))])
}

fn area<'a>(boxes: impl IntoIterator<Item = &'a Hyperbox>) -> f64 {
    let value = |key| interest::Scalar::F64.value(key);
    let length = |bound: &Bound| value(bound.high) - value(bound.low);
    boxes.into_iter().map(|key| key.bounds().iter().map(length).product::<f64>()).sum()
}

fn entity_at(x: f64) -> Vec<u8> {
    [&[7, 1, 1][..], &[0; 45], &x.to_be_bytes(), &[0; 88]].concat()
}

/// Flushes, checks the changes against `output`, applies them, and returns their number.
fn flush(simplifier: &mut Simplifier, output: &mut BTreeSet<Hyperbox>) -> usize {
    let Changes { added, removed } = simplifier.flush();
    assert!(added.iter().all(|key| output.insert(key.clone())), "added what was there");
    assert!(removed.iter().all(|key| output.remove(key) && !added.contains(key)));
    added.len() + removed.len()
}

#[test]
fn the_result_covers_awkward_boxes_in_any_run() {
    let (space, rng) = (every_type(), &mut rng(1));
    for count in (0..60).chain([200, 1500]) {
        let boxes: Vec<_> = (0..count).map(|_| awkward_box(rng, &space)).collect();
        let (to, cost) = (rng.random_range(1..30), any_cost(rng, &space));
        let [result, again] = [(); 2].map(|()| simplify(&space, boxes.clone(), budget(to), &cost));
        assert_eq!(result, again);
        assert!(result.is_sorted_by(|a, b| a < b));
        assert_promises(&boxes.into_iter().collect(), to, &result.into_iter().collect());
    }
}

#[test]
fn repeats_do_not_count_against_the_budget() {
    let two = ["x in 0..9", "x in 1..2"];
    assert_simplifies(&two.repeat(500), &Cost::Volume, &two);
}

#[test]
fn lossless_merges_come_first() {
    let apart = ["x in 5000..5001 and force = 1", "x in 5001.5..5002 and force = 1"];
    for (pair, merged) in [
        (
            ["x in 0..900 and force = 1", "x in 800..2000 and force = 1"],
            "x in 0..2000 and force = 1",
        ),
        (
            ["x in 0..900 and force = 1", "x in 0..900 and force = 2"],
            "x in 0..900 and force in 1..2",
        ),
        (["x < 100", "x in 3..4 and y = 7"], "x < 100"),
    ] {
        assert_simplifies(&[pair, apart].concat(), &Cost::Volume, &[merged, apart[0], apart[1]]);
    }
}

#[test]
fn boxes_inside_a_giant_take_none_of_the_budget() {
    let inside = (0..3000).map(|n| square(f64::from(n % 60) * 50.0, f64::from(n / 60) * 50.0, 1.0));
    let outside = (0..700).map(|n| square(-10.0 - f64::from(n) * 2.0, 0.0, 1.0));
    let outermost: BTreeSet<_> = outside.chain([square(0.0, 0.0, 4000.0)]).collect();
    let result = simplify(&dis(), inside.chain(outermost.clone()), budget(701), &Cost::Volume);
    assert_eq!(BTreeSet::from_iter(result), outermost);
}

#[test]
fn forces_stay_apart() {
    let rng = &mut rng(2);
    for (count, to) in [(12, 2), (40, 2), (40, 6), (300, 2), (300, 20), (3000, 2), (3000, 50)] {
        let boxes = (0..count).map(|n| {
            let place = square(rng.random_range(0.0..1e3), rng.random_range(0.0..1e3), 200.0);
            place.intersection(&Hyperbox::new([Bound::new(5, 1 + n % 2, 1 + n % 2)]))
        });
        for hull in simplify(&dis(), boxes, budget(to), &Cost::Volume) {
            assert_eq!({ hull.bound(5).low }, { hull.bound(5).high }, "{count} to {to}");
        }
    }
}

#[test]
fn points_merge_with_their_neighbours() {
    assert_simplifies(
        &["x = 0 and y = 0", "x = 3 and y = 4", "x = 9e5 and y = 0", "x = 900003 and y = 4"],
        &Cost::Volume,
        &["x in 0..3 and y in 0..4", "x in 9e5..900003 and y in 0..4"],
    );
}

#[test]
fn units_do_not_matter() {
    for unit in ["e-30", "", "e30"] {
        let at = |x: &str, low, high| format!("x in {x} and y in {low}{unit}..{high}{unit}");
        let boxes = [at("0..1", 0, 1), at("0..1", 9, 10), at("2..3", 0, 1), at("2..3", 9, 10)];
        let boxes = boxes.each_ref().map(String::as_str);
        assert_simplifies(&boxes, &Cost::Volume, &[&at("0..3", 0, 1), &at("0..3", 9, 10)]);
    }
}

#[test]
fn unbounded_sides_and_empty_bounds_keep_their_own_company() {
    for (pair, merged) in [
        (["x > 50 and y in 0..1", "x > 60 and y in 2..3"], "x > 50 and y in 0..3"),
        (["y in 0..1", "y in 2..3"], "y in 0..3"),
        (
            ["x in -1e300..1e300 and y = 0", "x in -1e300..1e300 and y = 1"],
            "x in -1e300..1e300 and y in 0..1",
        ),
        (["x < -inf and y in 0..1", "x < -inf and y in 900..901"], "x < -inf and y in 0..901"),
    ] {
        let small = ["x in 0..10 and y in 5..6", "x in 20..30 and y in 5..6"];
        let expected = [merged, "x in 0..30 and y in 5..6"];
        assert_simplifies(&[pair, small].concat(), &Cost::Volume, &expected);
    }
}

#[test]
fn traffic_outranks_volume_and_volume_breaks_ties() {
    let boxes = ["x in 0..10", "x in 12..20", "x in 500..510"];
    let [narrow, wide] = [["x in 0..20", boxes[2]], [boxes[0], "x in 12..510"]];
    let traffic = |xs: &[f64]| Cost::Traffic(Sample::new(&dis(), xs.iter().map(|&x| entity_at(x))));
    assert_simplifies(&boxes, &traffic(&[11.0, 11.0, 300.0]), &wide);
    assert_simplifies(&boxes, &traffic(&[11.0, 300.0]), &narrow);
    assert_simplifies(&boxes, &traffic(&[]), &narrow);
    // Records that are wanted, or that pass anyway for lack of an `x`, are no excess.
    assert_simplifies(&boxes, &traffic(&[11.0, 505.0, 505.0, f64::NAN, f64::NAN]), &wide);
}

#[test]
fn a_sample_favours_neither_early_nor_late_traffic() {
    let boxes = ["x in 0..1", "x in 10..11", "x in 20..21"];
    let (less, more) = (vec![5.0; 40_000], vec![15.0; 46_000]);
    for stream in [[&less, &more], [&more, &less]] {
        let sample = Sample::new(&dis(), stream.into_iter().flatten().map(|&x| entity_at(x)));
        assert_eq!(format!("{sample:?}"), "Sample { records: 16384 }");
        assert_simplifies(&boxes, &Cost::Traffic(sample), &["x in 0..11", "x in 20..21"]);
    }
}

#[test]
fn a_simplifier_keeps_its_promises_as_inputs_come_and_go() {
    let space = every_type();
    for seed in 0..16 {
        let rng = &mut rng(seed);
        let (to, cost) = (*[1, 2, 5, 20].choose(rng).unwrap(), any_cost(rng, &space));
        let mut twins = [(); 2].map(|()| Simplifier::new(&space, budget(to), cost.clone()));
        let (mut inputs, mut outputs) = (Vec::new(), [BTreeSet::new(), BTreeSet::new()]);
        let batch = *[1.0, 0.3, 0.02].choose(rng).unwrap();
        for target in [to + 1, to, to + 1, 80, to, to + 3, 0, 40, 0] {
            while inputs.len() != target {
                let key = awkward_box(rng, &space);
                if rng.random_bool(if inputs.len() < target { 0.3 } else { 0.7 }) {
                    inputs.shuffle(rng);
                    inputs.pop().inspect(|key| twins.iter_mut().for_each(|twin| twin.remove(key)));
                } else if !inputs.contains(&key) {
                    twins.iter_mut().for_each(|twin| twin.insert(key.clone()));
                    inputs.push(key);
                }
                if inputs.len() == target || rng.random_bool(batch) {
                    twins.iter_mut().zip(&mut outputs).for_each(|(twin, out)| _ = flush(twin, out));
                    assert_eq!(outputs[0], outputs[1]);
                    assert_eq!(twins[0].is_exact(), inputs.len() <= to);
                    assert_promises(&inputs.iter().cloned().collect(), to, &outputs[0]);
                    assert_eq!(twins[0].flush(), Changes::default());
                }
            }
        }
    }
}

#[test]
fn a_move_changes_few_boxes_and_a_migration_costs_little_quality() {
    let rng = &mut rng(3);
    let mut place = |shift: f64| {
        let town = f64::from(rng.random_range(0..7)) * 1e4 + shift;
        square(town + rng.random_range(0.0..2e3), rng.random_range(0.0..2e3) - town, 50.0)
    };
    let mut inputs: Vec<_> = (0..600).map(|_| place(0.0)).collect();
    let (mut simplifier, mut output) =
        (Simplifier::new(&dis(), budget(60), Cost::Volume), [].into());
    inputs.iter().for_each(|key| simplifier.insert(key.clone()));
    flush(&mut simplifier, &mut output);

    let mut total = 0;
    for n in 0..3000 {
        simplifier.remove(&inputs[n % 600]);
        inputs[n % 600] = place(1e6);
        simplifier.insert(inputs[n % 600].clone());
        let changed = flush(&mut simplifier, &mut output);
        assert!(changed <= 12, "{changed} boxes changed");
        total += changed;
    }
    assert!(total < 3 * 3000, "{total} changes");
    let ratio = area(&output) / area(&simplify(&dis(), inputs.clone(), budget(60), &Cost::Volume));
    assert!(ratio < 1.25, "{ratio} times the area");
    assert_promises(&inputs.into_iter().collect(), 60, &output);
}

#[test]
fn a_stray_box_leaves_no_trace() {
    let mut simplifier = Simplifier::new(&dis(), budget(1), Cost::Volume);
    (0..500).for_each(|n| simplifier.insert(square(f64::from(n), 0.0, 1.0)));
    let hull = simplifier.flush().added;
    simplifier.insert(square(1e6, 1e6, 1.0));
    assert_eq!(simplifier.flush().removed, hull);
    simplifier.remove(&square(1e6, 1e6, 1.0));
    assert_eq!(simplifier.flush().added, hull);
}
