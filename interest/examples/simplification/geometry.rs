//! Exact volumes and the exhaustive optimum, independent of the simplifier's own estimates.

use std::array::from_fn;

use interest::{Hyperbox, Scalar};

use crate::world::{FORCE, X};

/// The ends of a box on `force`, `x`, `y` and `z`. A dimension that it leaves free has length 1.
#[derive(Clone, Copy)]
pub struct Region([[f64; 2]; 4]);

impl Region {
    pub fn of(hyperbox: &Hyperbox) -> Self {
        Self([FORCE, X, X + 1, X + 2].map(|dimension| match hyperbox.bound(dimension) {
            bound if bound.is_full() => [0.0, 1.0],
            bound if dimension == FORCE => [bound.low as f64, bound.high as f64 + 1.0],
            bound => [bound.low, bound.high].map(|key| Scalar::F64.value(key)),
        }))
    }

    pub fn volume(self) -> f64 {
        self.0.iter().map(|[low, high]| (high - low).max(0.0)).product()
    }

    fn hull(self, Self(b): Self) -> Self {
        Self(from_fn(|n| [self.0[n][0].min(b[n][0]), self.0[n][1].max(b[n][1])]))
    }

    fn intersection(self, Self(b): Self) -> Self {
        Self(from_fn(|n| [self.0[n][0].max(b[n][0]), self.0[n][1].min(b[n][1])]))
    }

    /// Its volume outside all of `others`.
    fn outside(mut self, others: &[Self]) -> f64 {
        let meets = |&other: &Self| self.intersection(other).volume() > 0.0;
        let Some(first) = others.iter().position(meets) else { return self.volume() };
        let common = self.intersection(others[first]);
        let mut volume = 0.0;
        for (axis, [from, to]) in common.0.into_iter().enumerate() {
            let [low, high] = self.0[axis];
            for slab in [[low, from], [to, high]].into_iter().filter(|[low, high]| low < high) {
                self.0[axis] = slab;
                volume += self.outside(&others[first + 1..]);
            }
            self.0[axis] = [from, to];
        }
        volume
    }
}

fn union(regions: &[Region]) -> f64 {
    regions.iter().enumerate().map(|(n, region)| region.outside(&regions[..n])).sum()
}

/// The volume of the union of `boxes`.
pub fn covered(boxes: &[Hyperbox]) -> f64 {
    union(&Vec::from_iter(boxes.iter().map(Region::of)))
}

/// The least volume that the hulls cover, over every partition of `boxes` into at most `to` parts.
pub fn optimum(boxes: &[Hyperbox], to: usize) -> f64 {
    let mut best = f64::INFINITY;
    search(&Vec::from_iter(boxes.iter().map(Region::of)), &[], to, &mut best);
    best
}

fn search(rest: &[Region], hulls: &[Region], to: usize, best: &mut f64) {
    // Hulls only grow, so nothing below here can cover less than this.
    let least = union(&[hulls, rest].concat());
    if least >= *best {
        return;
    }
    let Some((&next, rest)) = rest.split_first() else { return *best = least };
    if hulls.len() < to {
        search(rest, &[hulls, &[next]].concat(), to, best);
    }
    for part in 0..hulls.len() {
        let mut hulls = hulls.to_vec();
        hulls[part] = hulls[part].hull(next);
        search(rest, &hulls, to, best);
    }
}
