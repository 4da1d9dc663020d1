//! The length of an interval on one dimension.
//!
//! A product of lengths does not care about units. What needs a scale is a point, which would
//! make the product zero, and an unbounded side, which would make it infinite. Both scales are
//! taken from the boxes themselves.

use super::shape::{Span, max};
use crate::{Bound, Scalar};

/// An unbounded side reaches past the bounded ones by at least this many times their spread.
const REACH: f64 = 3.0;
/// Sides further apart than this many grains count as unbounded, so that volumes stay finite.
const HORIZON: f64 = 1e19;
/// The records that lack the dimension, in grains. They give an empty bound its length.
const ABSENT: f64 = 1.0 / 64.0;
/// An integer dimension tested for more values than this is a quantity or an id, not a category.
const CATEGORIES: usize = 32;

#[derive(Clone, Debug)]
pub struct Axis {
    pub dimension: u8,
    pub scalar: Scalar,
    /// Whether its values name kinds of thing, so that neighbours have nothing in common.
    pub categorical: bool,
    /// The grain: the length that a point is given.
    grain: f64,
    horizon: Span,
    /// The hull of the finite sides.
    seen: Span,
    /// Where unbounded sides end.
    frame: Span,
    /// Scales lengths so that the frame, as first fitted, is about 1.
    scale: f64,
}

impl Axis {
    /// An axis that suits bounds like `typical`.
    pub fn fit(dimension: u8, scalar: Scalar, typical: impl Iterator<Item = Bound>) -> Self {
        let bounded = typical.filter(|bound| !bound.is_full() && !bound.is_empty());
        let values = |bound: Bound| [bound.low, bound.high].map(|key| scalar.value(key));
        let ends: Vec<_> = bounded.map(values).collect();
        let mut sides: Vec<_> = ends.iter().flatten().copied().filter(|v| v.is_finite()).collect();
        sides.sort_unstable_by(f64::total_cmp);
        sides.dedup();

        let points = ends.iter().filter(|[low, high]| low == high).count();
        let integer = scalar.mantissa() == 0;
        let grain = if integer { 1.0 } else { float_grain(&ends, &sides) };
        let middle = sides.get(sides.len() / 2).copied().unwrap_or(0.0);
        let mut axis = Self {
            dimension,
            scalar,
            categorical: integer && 2 * points > ends.len() && sides.len() <= CATEGORIES,
            grain,
            horizon: Span {
                low: scalar.value(0).max(middle - HORIZON * grain),
                high: scalar.value(u64::MAX).min(middle + HORIZON * grain),
            },
            seen: Span::EMPTY,
            frame: Span::EMPTY,
            scale: 1.0,
        };
        sides.into_iter().chain([middle]).for_each(|side| axis.see(side));
        axis.scale = axis.length(Span::FULL).recip();
        axis
    }

    /// Makes room for the finite sides of `bound`.
    pub fn admit(&mut self, bound: Bound) {
        let Span { low, high } = Span::of(bound, self.scalar);
        [low, high].into_iter().filter(|side| side.is_finite()).for_each(|side| self.see(side));
    }

    fn see(&mut self, side: f64) {
        if !self.seen.contains(Span::point(side)) {
            self.seen = self.seen.hull(Span::point(side));
            let Span { low, high } = self.seen;
            let around = |spreads: f64| {
                let margin = spreads * (high - low + self.grain);
                Span { low: low - margin, high: high + margin }.intersection(self.horizon)
            };
            // In large steps, because each one puts the costs worked out so far out of date.
            if !self.frame.contains(around(REACH)) {
                self.frame = around(2.0 * REACH);
            }
        }
    }

    /// The part of `span` that has a length.
    pub fn clip(&self, span: Span) -> Span {
        span.intersection(self.frame)
    }

    /// Always positive and finite.
    pub fn length(&self, span: Span) -> f64 {
        self.clipped_length(self.clip(span))
    }

    /// The same for a span that is clipped already.
    pub fn clipped_length(&self, Span { low, high }: Span) -> f64 {
        (max(high - low + self.grain, 0.0) + ABSENT * self.grain) * self.scale
    }

    /// A difference of values, on the scale of lengths.
    pub fn scaled(&self, difference: f64) -> f64 {
        difference * self.scale
    }
}

/// Small beside the usual interval, or among points, beside the usual gap. Medians, since one
/// filter that writes 1e30 for infinity must not blur the rest.
fn float_grain(ends: &[[f64; 2]], sides: &[f64]) -> f64 {
    let width = median(ends.iter().map(|[low, high]| high - low)).map(|width| width / 1024.0);
    let gap = || median(sides.windows(2).map(|pair| pair[1] - pair[0])).map(|gap| gap / 16.0);
    width.or_else(gap).unwrap_or(1.0).clamp(1e-280, 1e280)
}

/// Of those that are finite, unless it is zero.
fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.filter(|value| value.is_finite()).collect();
    values.sort_unstable_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().filter(|&median| median > 0.0)
}
