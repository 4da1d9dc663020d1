//! The best way to split a set of boxes in two.

use super::measure::{Excess, Measure};
use super::shape::{Shapes, Side, Span, widen};
use crate::{BoxMap, Hyperbox};

/// Counting traffic is slow, so it is done for only so many cuts of each sweep.
const COUNTED: usize = 16;

pub struct Split {
    /// What merging the halves again would cost.
    pub gain: Excess,
    boxes: Vec<Hyperbox>,
    /// The numbers of the boxes, those of the first half first.
    order: Vec<usize>,
    middle: usize,
}

impl Split {
    /// Sweeps each side of each axis. `None` if no cut gains anything.
    pub fn best(measure: &Measure, boxes: Vec<Hyperbox>) -> Option<Self> {
        let (shapes, count, axes) =
            (measure.shapes(boxes.iter()), boxes.len(), measure.axes().len());
        let mut best = Self { gain: Excess::NONE, boxes, order: Vec::new(), middle: 0 };
        let [mut heads, mut tails] = [(); 2].map(|()| Shapes::with_capacity(axes, count));
        let mut order: Vec<_> = (0..count).collect();
        let stretch = if measure.counts_traffic() { count.div_ceil(COUNTED) } else { count };

        for (axis, side) in (0..axes).flat_map(|axis| [(axis, Side::Low), (axis, Side::High)]) {
            let value = |number: usize| shapes[number][axis].side(side);
            order.sort_by(|&a, &b| value(a).total_cmp(&value(b)));
            running_hulls(&mut heads, axes, order.iter().map(|&number| &shapes[number]));
            running_hulls(&mut tails, axes, order.iter().rev().map(|&number| &shapes[number]));
            let halves = |middle: usize| (&heads[middle - 1], &tails[count - middle - 1]);

            for start in (1..count).step_by(stretch.max(1)) {
                let middle = (start..count.min(start + stretch)).max_by_key(|&middle| {
                    let (head, tail) = halves(middle);
                    measure.excess_volume(head, tail)
                })?;
                let (head, tail) = halves(middle);
                let gain = measure.excess(head, tail);
                if gain > best.gain {
                    (best.gain, best.middle) = (gain, middle);
                    best.order.clone_from(&order);
                }
            }
        }
        (best.gain > Excess::NONE).then_some(best)
    }

    pub fn halves(&self) -> [BoxMap<()>; 2] {
        let (first, second) = self.order.split_at(self.middle);
        [first, second].map(|half| half.iter().map(|&number| self.boxes[number].clone()).collect())
    }
}

/// Fills `hulls` with the hull of the first shape, of the first two, and so on.
fn running_hulls<'a>(hulls: &mut Shapes, axes: usize, shapes: impl Iterator<Item = &'a [Span]>) {
    let mut hull = vec![Span::EMPTY; axes];
    hulls.clear();
    for shape in shapes {
        widen(&mut hull, shape);
        hulls.push(hull.iter().copied());
    }
}
