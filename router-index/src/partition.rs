//! Dividing entries among the children of a node, so that a search has few of them to visit.

use std::collections::BinaryHeap;
use std::ops::Range;

use super::entries::Entry;
use super::span::Span;

/// Items by which a cut is chosen.
const SAMPLE: usize = 48;

/// An entry, with its span on a node's axes.
#[derive(Clone, Copy)]
pub struct Item {
    pub span: Span,
    pub entry: Entry,
}

pub fn hull(items: &[Item]) -> Span {
    items.iter().fold(Span::NONE, |hull, item| hull.hull(item.span))
}

/// Reorders `items` into at most `most` groups, by halving the largest until each has at most
/// `target`. Items that look alike to the node stay together, however many they are.
pub fn partition(items: &mut [Item], axes: usize, target: usize, most: usize) -> Vec<Range<usize>> {
    let (mut open, mut done) = (BinaryHeap::from([(items.len(), 0)]), Vec::new());
    while let Some((size, start)) = open.pop() {
        let may_split = size > target && open.len() + done.len() + 2 <= most;
        match may_split.then(|| split(&mut items[start..start + size], axes)).flatten() {
            Some(first) => open.extend([(first, start), (size - first, start + first)]),
            None => done.push(start..start + size),
        }
    }
    done
}

/// Makes two groups, and gives the size of the first.
fn split(items: &mut [Item], axes: usize) -> Option<usize> {
    let whole = hull(items);
    let sample: Vec<_> =
        items.iter().step_by(items.len().div_ceil(SAMPLE)).map(|item| item.span).collect();
    let rows = |axis| {
        f64::from(whole.width(axis))
            / sample.iter().map(|span| f64::from(span.width(axis))).sum::<f64>()
    };
    let most_rows = (0..axes).map(rows).fold(0.0, f64::max);
    let cuts = (0..axes).filter_map(|axis| {
        let at = median(&sample, axis)?;
        // The fewer boxes lie in a row, the more buckets each gets, and the less often it is read.
        let bias = 1.0 - 0.3 * rows(axis) / most_rows;
        Some((cost(&sample, axes, |span| span.centre(axis) < at) * bias, axis, at))
    });
    let best = cuts.min_by(|a, b| a.0.total_cmp(&b.0));

    // A cut gains little if wide boxes reach across it. Those are better off by themselves.
    // The sample may have missed them, so the cut is tried.
    let first = best.map(|(_, axis, at)| gather(items, |span| span.centre(axis) < at));
    let left = |half: &[Item]| hull(half).volume(axes) as f64 * half.len() as f64;
    let unsplit = whole.volume(axes) as f64 * items.len() as f64;
    let is_good = |&first: &usize| left(&items[..first]) + left(&items[first..]) <= 0.7 * unsplit;
    if !first.as_ref().is_some_and(is_good) {
        let is_wide = |span: Span, axis| span.width(axis) > whole.width(axis).div_ceil(2);
        let counts = (0..axes)
            .map(|axis| (items.iter().filter(|item| is_wide(item.span, axis)).count(), axis));
        if let Some((_, axis)) =
            counts.filter(|&(wide, _)| wide > 0 && wide * 4 <= items.len() * 3).max()
        {
            return Some(gather(items, |span| is_wide(span, axis)));
        }
    }
    first
}

/// The centre below which as nearly half the items lie as can be, unless all have the same.
fn median(spans: &[Span], axis: usize) -> Option<usize> {
    let mut centres = [0; SAMPLE];
    let centres = &mut centres[..spans.len()];
    centres.iter_mut().zip(spans).for_each(|(centre, span)| *centre = span.centre(axis) as u8);
    let middle = *centres.select_nth_unstable(spans.len() / 2).1;
    let cuts =
        [middle, middle + 1].map(|at| (at, centres.iter().filter(|&&centre| centre < at).count()));
    let cuts = cuts.into_iter().filter(|&(_, below)| 0 < below && below < spans.len());
    cuts.min_by_key(|&(_, below)| (2 * below).abs_diff(spans.len())).map(|(at, _)| at.into())
}

/// Proportional to the entries that a search is expected to test after a split.
fn cost(spans: &[Span], axes: usize, is_first: impl Fn(Span) -> bool) -> f64 {
    let mut halves = [(Span::NONE, 0u32); 2];
    for &span in spans {
        let (hull, count) = &mut halves[usize::from(is_first(span))];
        (*hull, *count) = (hull.hull(span), *count + 1);
    }
    halves.iter().map(|&(hull, count)| hull.volume(axes) as f64 * f64::from(count)).sum()
}

/// Moves some items to the front, and counts them.
fn gather(items: &mut [Item], is_first: impl Fn(Span) -> bool) -> usize {
    let mut first = 0;
    for n in 0..items.len() {
        let goes_first = is_first(items[n].span);
        items.swap(first, n);
        first += usize::from(goes_first);
    }
    first
}
