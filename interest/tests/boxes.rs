//! The algebra of boxes against sets of records, and `BoxMap` against a linear scan.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use interest::{Bound, BoxMap, Filter, Hyperbox};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use self::common::{Rng, contains, dis, rng};

mod common;

type Record = [Option<u64>; 3];

/// Bounds end only on these, and `records` has a key in each gap between them.
const ENDS: [u64; 6] = [0, 1, 2, 3, u64::MAX - 1, u64::MAX];

fn records() -> Vec<Record> {
    let keys = || ENDS.into_iter().chain([99]).map(Some).chain([None]);
    keys().flat_map(|a| keys().flat_map(move |b| keys().map(move |c| [a, b, c]))).collect()
}

fn bounds(rng: &mut Rng) -> Vec<Bound> {
    let bound = |_| {
        let [a, b] = [(); 2].map(|()| *ENDS.choose(rng).unwrap());
        let (low, high) = if rng.random_bool(0.9) { (a.min(b), a.max(b)) } else { (a, b) };
        Bound { dimension: rng.random_range(0..3), low, high }
    };
    let mut bounds: Vec<_> = (0..4).map(bound).collect();
    bounds.truncate(rng.random_range(0..=4));
    bounds
}

/// Whether `record` passes each of `bounds`, where one on a dimension that it lacks says `absent`.
fn passes(bounds: &[Bound], record: Record, absent: bool) -> bool {
    bounds.iter().all(|&Bound { dimension, low, high }| {
        record[usize::from(dimension)].map_or(absent, |key| low <= key && key <= high)
    })
}

fn matches(key: &Hyperbox, record: Record) -> bool {
    key.matches(|dimension| record[usize::from(dimension)])
}

#[test]
fn operations_agree_with_sets_of_records() {
    let (records, rng) = (records(), &mut rng(1));
    for _ in 0..2000 {
        let (first, second) = (bounds(rng), bounds(rng));
        let (a, b) = (Hyperbox::new(first.clone()), Hyperbox::new(second.clone()));
        let (both, hull) = (a.intersection(&b), a.hull(&b));
        let mut subset = true;
        for &record in &records {
            let (in_a, in_b) = (passes(&first, record, true), passes(&second, record, true));
            assert_eq!(matches(&a, record), in_a);
            assert_eq!(matches(&both, record), in_a && in_b);
            assert!(matches(&hull, record) || !(in_a || in_b));
            subset &= in_a || !in_b;
        }
        assert_eq!(a.contains(&b), subset, "{a:?} {b:?}");
        assert_eq!(hull == a, subset, "{a:?} {b:?}");
    }
}

#[test]
fn without_leaves_just_the_records_that_are_not_excluded() {
    let (records, rng) = (records(), &mut rng(2));
    for _ in 0..2000 {
        let (wanted, excluded) = (bounds(rng), bounds(rng));
        let pieces =
            Hyperbox::new(wanted.clone()).without(&Hyperbox::keeping_full(excluded.clone()));
        assert!(pieces.len() <= 2 * excluded.len());
        for &record in &records {
            assert_eq!(
                pieces.iter().any(|piece| matches(piece, record)),
                passes(&wanted, record, true) && !passes(&excluded, record, false),
                "{record:?} in {wanted:?} without {excluded:?}"
            );
        }
    }
}

#[test]
fn every_record_lacks_a_dimension_that_its_space_does_not_have() {
    for dimension in [31, 32, 255] {
        let filter =
            Filter::from_iter((0..20).map(|n| Hyperbox::new([Bound::new(dimension, n, n)])));
        assert!(filter.matches(&dis(), &[1; 144]));
        assert_eq!(filter.boxes()[0].display(&dis()).to_string(), "all");
    }
}

/// `drift` makes later boxes land to one side, which unbalances a tree.
fn drifting_box(rng: &mut Rng, drift: u64) -> Hyperbox {
    let bound = |dimension| {
        let low = drift + rng.random_range(0..100);
        match rng.random_range(0..12) {
            0 => Bound::empty(dimension),
            1 => Bound::new(dimension, 0, low),
            2..5 => Bound::full(dimension),
            _ => Bound::new(dimension, low, low + rng.random_range(0..60)),
        }
    };
    Hyperbox::new([0, 7, 15].map(bound))
}

#[test]
fn a_box_map_agrees_with_a_scan_under_churn() {
    let rng = &mut rng(3);
    let (mut map, mut model) = (BoxMap::default(), BTreeMap::new());
    for step in 0..12_000_u64 {
        let key = drifting_box(rng, step / 20);
        if rng.random_bool(if step / 2000 % 2 == 0 { 0.3 } else { 0.75 }) {
            let key = model.keys().choose(rng).cloned().unwrap_or(key);
            assert_eq!(map.remove(&key), model.remove(&key));
        } else if let Some(value) = model.get_mut(&key) {
            assert_eq!(map.get_mut(&key), Some(value));
        } else {
            assert_eq!((map.remove(&key), map.get_mut(&key)), (None, None));
            map.insert(key.clone(), step);
            model.insert(key, step);
        }
        assert_eq!((map.len(), map.is_empty()), (model.len(), model.is_empty()));

        if step % 8 == 0 {
            let probe = drifting_box(rng, step / 20);
            let scan = |test: &dyn Fn(&Hyperbox) -> bool| -> Vec<_> {
                model.iter().filter(|(key, _)| test(key)).map(|(_, &value)| value).collect()
            };
            let sorted = |mut found: Vec<(Hyperbox, u64)>| -> Vec<_> {
                found.sort();
                found.into_iter().map(|(_, value)| value).collect()
            };
            let (mut around, mut inside) = (Vec::new(), Vec::new());
            let _ = map.around(&probe, |key, &value| {
                around.push((key.clone(), value));
                ControlFlow::<()>::Continue(())
            });
            map.inside(&probe, |key, value| inside.push((key.clone(), *value)));
            let mut containing_or_inside = Vec::new();
            map.prefetch(&[&probe]);
            map.containing_or_inside(&probe, |key, value, containment| {
                assert_eq!(
                    (containment.around, containment.inside),
                    (contains(key, &probe), contains(&probe, key))
                );
                containing_or_inside.push((key.clone(), *value));
            });
            assert_eq!(
                sorted(containing_or_inside),
                scan(&|key| contains(key, &probe) || contains(&probe, key))
            );
            assert_eq!(map.covers(&probe), !around.is_empty());
            assert_eq!(sorted(around), scan(&|key| contains(key, &probe)));
            assert_eq!(sorted(inside), scan(&|key| contains(&probe, key)));
            assert_eq!(sorted(map.iter().cloned().collect()), scan(&|_| true));
        }
    }
}

#[test]
fn a_box_map_holds_boxes_that_no_cut_can_part_until_the_last_has_gone() {
    // The tree cuts no dimension past those of a space. Only some of the boxes are held in place.
    let nested = |n: u64| {
        let common = (0..n as u8 / 40).map(|dimension| Bound::new(dimension, 1, 2));
        Hyperbox::new(common.chain([Bound::new(200, n, 1000)]))
    };
    let mut map = BoxMap::default();
    (0..200).for_each(|n| map.insert(nested(n), n));
    for n in 0..200 {
        let mut inside = Vec::new();
        map.inside(&nested(n), |_, value| inside.push(*value));
        inside.sort_unstable();
        assert_eq!(inside, Vec::from_iter(n..200));
        assert_eq!(map.remove(&nested(n)), Some(n));
        assert!(!map.covers(&nested(n)));
    }
    assert!(map.is_empty());
}
