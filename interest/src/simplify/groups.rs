//! The recursive split of Fast-PNN: from many shapes to small groups of neighbours.

use super::axis::Axis;
use super::shape::{Shapes, Side, Span, min};

/// The largest group. Most are a little smaller.
pub const GROUP: usize = 10;
/// Shapes looked at to choose a cut. So few give a rough median, which is as well: the cuts move
/// from round to round, and neighbours that one round parts meet in the next.
const PROBES: usize = 7;

#[derive(Clone, Copy)]
struct Cut {
    axis: usize,
    side: Side,
    /// The greatest value of the first half.
    at: f64,
}

/// Calls `visit` with the numbers of each group of the first `count` shapes, and returns them all
/// in that order.
pub fn arrange(
    axes: &[Axis],
    shapes: &Shapes,
    count: usize,
    mut visit: impl FnMut(&[usize]),
) -> Vec<usize> {
    let mut numbers: Vec<_> = (0..count).collect();
    let mut stack = vec![&mut numbers[..]];
    while let Some(part) = stack.pop() {
        if part.len() <= GROUP {
            visit(part);
            continue;
        }
        let middle = choose_cut(axes, shapes, part).map(|cut| partition(shapes, part, cut));
        let middle = middle.filter(|&middle| 0 < middle && middle < part.len());
        let (first, second) = part.split_at_mut(middle.unwrap_or(part.len() / 2));
        stack.extend([second, first]);
    }
    numbers
}

/// Categories first, then the side that is most spread out, counted in lengths of a box.
fn choose_cut(axes: &[Axis], shapes: &Shapes, part: &[usize]) -> Option<Cut> {
    let probes: [_; PROBES] =
        std::array::from_fn(|n| &shapes[part[(2 * n + 1) * part.len() / (2 * PROBES)]]);
    let mut best = ((false, 0.0), None);
    for (number, axis) in axes.iter().enumerate() {
        let spans = probes.map(|shape| axis.clip(shape[number]));
        let shortest = spans.iter().map(|&span| axis.length(span)).fold(f64::INFINITY, min);
        for side in [Side::Low, Side::High] {
            let sides = spans.iter().map(|span| Span::point(span.side(side)));
            let Span { low, high } = sides.fold(Span::EMPTY, Span::hull);
            let merit = (axis.categorical, axis.scaled(high - low) / shortest);
            if low < high && merit > best.0 {
                best = (merit, Some((number, side)));
            }
        }
    }
    let (axis, side) = best.1?;
    let mut values = probes.map(|shape| shape[axis].side(side));
    values.sort_unstable_by(f64::total_cmp);
    // Equal values stay together, so the cut must lie below the greatest.
    let at = *values[..=PROBES / 2].iter().rfind(|&&value| value < values[PROBES - 1])?;
    Some(Cut { axis, side, at })
}

/// Moves the first half to the front and returns its size. It does not branch on the values,
/// which no processor could predict.
fn partition(shapes: &Shapes, part: &mut [usize], cut: Cut) -> usize {
    let mut middle = 0;
    for next in 0..part.len() {
        let is_first = shapes[part[next]][cut.axis].side(cut.side) <= cut.at;
        part.swap(middle, next);
        middle += usize::from(is_first);
    }
    middle
}
