//! Fast pairwise nearest neighbour merging (Equitz, 1989): split the boxes into small groups,
//! find the best pairs of each, merge the cheapest of those, and repeat.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem;

use super::groups::{self, GROUP};
use super::measure::{Excess, Measure};
use super::shape::Shapes;
use crate::{BoxMap, Hyperbox};

/// The share of the boxes that one round merges away, in percent.
const MERGED: usize = 30;
/// How many of the largest boxes are searched for those inside them.
const LARGEST: usize = 64;

type Pair = (Excess, usize, usize);

/// Merges `boxes` until at most `to` are left.
pub fn merge(measure: &Measure, boxes: &[Hyperbox], to: usize) -> Vec<Hyperbox> {
    let boxes = outside_largest(measure, boxes);
    let mut shapes = measure.shapes(boxes.iter().copied());
    let mut spare = Shapes::with_capacity(measure.axes().len(), boxes.len());
    // Each shape is named after one of its boxes. Exact hulls are taken once, at the end.
    let mut names: Vec<_> = (0..boxes.len()).collect();
    let mut merges = Vec::with_capacity(boxes.len());

    while names.len() > to {
        let (order, pairs) = choose_pairs(measure, &shapes, names.len(), to);
        let mut partners: Vec<_> = (0..names.len()).collect();
        for (_, a, b) in pairs {
            (partners[a], partners[b]) = (b, a);
        }
        // In the order of the groups, so that the next round finds neighbours close in memory.
        let kept = order.into_iter().map(|a| (a, partners[a])).filter(|(a, b)| a <= b);
        let kept = kept.map(|(a, b)| {
            spare.push(shapes[a].iter().zip(&shapes[b]).map(|(a, &b)| a.hull(b)));
            merges.extend((a != b).then_some((names[a], names[b])));
            names[a]
        });
        names = kept.collect();
        mem::swap(&mut shapes, &mut spare);
        spare.clear();
    }
    hulls(&boxes, &names, &merges)
}

/// Leaves out the boxes inside the largest ones. Groups would not find them: a large box is in one
/// group, but covers many.
fn outside_largest<'a>(measure: &Measure, boxes: &'a [Hyperbox]) -> Vec<&'a Hyperbox> {
    let mut largest = BinaryHeap::new();
    for key in boxes {
        let entry = Reverse((measure.volume(key), key));
        if largest.len() < LARGEST {
            largest.push(entry);
        } else if let Some(mut least) = largest.peek_mut().filter(|least| entry < **least) {
            *least = entry;
        }
    }
    let largest_boxes: BoxMap<()> =
        largest.into_iter().map(|Reverse((_, key))| key.clone()).collect();
    boxes.iter().filter(|key| !largest_boxes.strictly_covers(key)).collect()
}

/// For each of `names`, the hull of the boxes that `merges` joined to it.
fn hulls(boxes: &[&Hyperbox], names: &[usize], merges: &[(usize, usize)]) -> Vec<Hyperbox> {
    let mut homes = vec![0; boxes.len()];
    names.iter().enumerate().for_each(|(home, &name)| homes[name] = home);
    merges.iter().rev().for_each(|&(kept, gone)| homes[gone] = homes[kept]);

    let mut hulls: Vec<_> = names.iter().map(|&name| boxes[name].bounds().to_vec()).collect();
    for (key, home) in boxes.iter().zip(homes) {
        hulls[home].iter_mut().for_each(|bound| *bound = bound.hull(key.bound(bound.dimension)));
    }
    hulls.into_iter().map(Hyperbox::new).collect()
}

/// One round: the first `count` shapes in the order of their groups, and the pairs to merge.
fn choose_pairs(
    measure: &Measure,
    shapes: &Shapes,
    count: usize,
    to: usize,
) -> (Vec<usize>, Vec<Pair>) {
    let mut pairs = Vec::with_capacity(count / 2);
    let order = groups::arrange(measure.axes(), shapes, count, |group| {
        best_pairs(measure, shapes, group, &mut pairs);
    });
    // Rounds shrink towards the end, when the cheap merges that remain may be in a few groups.
    let surplus = count - to;
    let careful = (surplus / 3).max(count / 64).clamp(1, surplus);
    let quota = careful.min((count * MERGED).div_ceil(100));
    if quota < pairs.len() {
        pairs.select_nth_unstable(quota);
        pairs.truncate(quota);
    }
    (order, pairs)
}

/// Adds the group's cheapest pair to `pairs`, then the cheapest of the rest, and so on. Offering
/// only the first would take several times as many rounds.
fn best_pairs(measure: &Measure, shapes: &Shapes, group: &[usize], pairs: &mut Vec<Pair>) {
    let mut all = [(Excess::NONE, 0_u16); GROUP * (GROUP - 1) / 2];
    let mut count = 0;
    for (i, &a) in group.iter().enumerate() {
        for (j, &b) in group[..i].iter().enumerate() {
            all[count] = (measure.excess(&shapes[a], &shapes[b]), 1 << i | 1 << j);
            count += 1;
        }
    }
    while let Some(&(excess, taken)) = all[..count].iter().min_by_key(|pair| pair.0) {
        pairs.push((excess, group[taken.trailing_zeros() as usize], group[taken.ilog2() as usize]));
        for next in 0..mem::take(&mut count) {
            all[count] = all[next];
            count += usize::from(all[next].1 & taken == 0);
        }
    }
}
