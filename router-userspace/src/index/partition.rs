//! Dividing entries among the children of a node, so that a search has few of them to visit.

use std::collections::BinaryHeap;
use std::ops::Range;

use router_common::index::FANOUT;

use super::entries::EntryId;
use super::span::Span;

/// An entry as the node sees it.
#[derive(Clone, Copy)]
pub struct Item {
    pub span: Span,
    pub id: EntryId,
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
    let unsplit = whole.volume(axes) as f64 * items.len() as f64;
    let cuts = (0..axes).filter_map(|axis| {
        let at = median(items, axis)?;
        // Among equals, the longest side keeps the groups square.
        let bias = 1.0 - f64::from(whole.width(axis)) / 1024.0;
        Some((cost(items, axes, |span| span.centre(axis) < at) / unsplit * bias, axis, at))
    });
    let best = cuts.min_by(|a, b| a.0.total_cmp(&b.0));

    // A cut gains little if wide boxes reach across it. Those are better off by themselves.
    if best.is_none_or(|(ratio, ..)| ratio > 0.7) {
        let is_wide = |span: Span, axis| span.width(axis) > whole.width(axis).div_ceil(2);
        let counts = (0..axes)
            .map(|axis| (items.iter().filter(|item| is_wide(item.span, axis)).count(), axis));
        if let Some((_, axis)) =
            counts.filter(|&(wide, _)| wide > 0 && wide * 4 <= items.len() * 3).max()
        {
            return Some(gather(items, |span| is_wide(span, axis)));
        }
    }
    best.map(|(_, axis, at)| gather(items, |span| span.centre(axis) < at))
}

/// The centre below which as nearly half the items lie as can be, unless all have the same.
fn median(items: &[Item], axis: usize) -> Option<usize> {
    let mut counts = [0; 2 * FANOUT];
    items.iter().for_each(|item| counts[item.span.centre(axis)] += 1);
    let below = counts.iter().scan(0, |sum, count| Some(std::mem::replace(sum, *sum + count)));
    let cuts = below.enumerate().filter(|&(_, below)| 0 < below && below < items.len());
    cuts.min_by_key(|&(_, below)| (2 * below).abs_diff(items.len())).map(|(at, _)| at)
}

/// The entries that a search can expect to face after a split.
fn cost(items: &[Item], axes: usize, is_first: impl Fn(Span) -> bool) -> f64 {
    let mut halves = [(Span::NONE, 0u32); 2];
    for item in items {
        let (hull, count) = &mut halves[usize::from(is_first(item.span))];
        (*hull, *count) = (hull.hull(item.span), *count + 1);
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
