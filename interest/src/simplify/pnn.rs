//! Fast pairwise nearest neighbour merging (Equitz, 1989): split the boxes into small groups,
//! find the best pairs of each, merge the cheapest of those, and repeat.

use std::cmp::Reverse;
use std::mem;

use super::groups::{self, GROUP};
use super::measure::{Excess, Measure};
use super::shape::Shapes;
use crate::{BoxMap, Hyperbox};

/// The share of the candidate pairs that one round merges, in percent.
const MERGED: usize = 30;
/// How many of the largest boxes are searched for those inside them.
const GIANTS: usize = 64;

type Pair = (Excess, usize, usize);

/// Drops the boxes inside the largest ones. Groups would not find them: a giant is in one group,
/// but covers many.
pub fn outside_giants(measure: &Measure, mut boxes: Vec<Hyperbox>) -> Vec<Hyperbox> {
    let mut sizes: Vec<_> = boxes.iter().map(|key| Reverse(measure.volume(key))).zip(0..).collect();
    if sizes.len() > GIANTS {
        sizes.select_nth_unstable(GIANTS);
        let giants: BoxMap<()> = sizes[..GIANTS].iter().map(|&(_, n)| &boxes[n]).cloned().collect();
        boxes.retain(|key| !giants.hides(key));
    }
    boxes
}

/// Merges `boxes` until `to` are left.
pub fn merge(measure: &Measure, mut boxes: Vec<Hyperbox>, to: usize) -> Vec<Hyperbox> {
    let mut shapes = measure.shapes(&boxes);
    let mut spare = Shapes::with_capacity(measure.axes().len(), boxes.len());
    while boxes.len() > to {
        let (mut order, mut pairs) = (Vec::with_capacity(boxes.len()), Vec::new());
        groups::for_each(measure.axes(), &shapes, boxes.len(), |group| {
            order.extend_from_slice(group);
            best_pairs(measure, &shapes, group, &mut pairs);
        });
        let quota = quota(boxes.len(), to, pairs.len());
        pairs.select_nth_unstable(quota - 1);

        let mut partners = vec![None; boxes.len()];
        let mut old: Vec<_> = boxes.drain(..).map(Some).collect();
        for &(_, a, b) in &pairs[..quota] {
            old[a] = old[a].take().zip(old[b].take()).map(|(a, b)| a.hull(&b));
            partners[a] = Some(b);
        }
        // In the order of the groups, so that the next round finds neighbours close in memory.
        for a in order {
            let Some(key) = old[a].take() else { continue };
            let partner = &shapes[partners[a].unwrap_or(a)];
            spare.push(shapes[a].iter().zip(partner).map(|(a, &b)| a.hull(b)));
            boxes.push(key);
        }
        mem::swap(&mut shapes, &mut spare);
        spare.clear();
    }
    boxes
}

/// How many of `pairs` to merge. Rounds shrink towards the end, when the cheap merges that remain
/// may all be in a few groups.
fn quota(boxes: usize, to: usize, pairs: usize) -> usize {
    let surplus = boxes - to;
    let careful = (surplus / 3).max(boxes / 64).min(surplus);
    (pairs * MERGED / 100).min(careful).max(1)
}

/// Adds the group's cheapest pair to `pairs`, then the cheapest of the rest, and so on. Offering
/// only the first would take four times as many rounds.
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
