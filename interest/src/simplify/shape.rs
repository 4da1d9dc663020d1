//! Boxes as dense rows of real intervals, which are quick to measure.

use std::ops::Index;

use crate::{Bound, Scalar};

/// An interval of values. Like a [`Bound`], an empty one is inside out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    pub const FULL: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY };
    pub const EMPTY: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY };

    pub fn of(bound: Bound, scalar: Scalar) -> Self {
        if bound.is_empty() {
            return Self::EMPTY;
        }
        Self {
            low: if bound.low == 0 { Self::FULL.low } else { scalar.value(bound.low) },
            high: if bound.high == u64::MAX { Self::FULL.high } else { scalar.value(bound.high) },
        }
    }

    pub fn point(value: f64) -> Self {
        Self { low: value, high: value }
    }

    pub fn hull(self, other: Self) -> Self {
        Self { low: min(self.low, other.low), high: max(self.high, other.high) }
    }

    /// The sides cross if there is nothing in both.
    pub fn intersection(self, other: Self) -> Self {
        Self { low: max(self.low, other.low), high: min(self.high, other.high) }
    }

    pub fn contains(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn side(self, side: Side) -> f64 {
        match side {
            Side::Low => self.low,
            Side::High => self.high,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Low,
    High,
}

// One instruction each, where `f64::min` and `f64::max` spend several on NaN.
pub fn min(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

pub fn max(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// A box, as a span on each axis of a measure.
pub type Shape = [Span];

/// Widens `shape` to contain `other`.
pub fn widen(shape: &mut Shape, other: &Shape) {
    shape.iter_mut().zip(other).for_each(|(span, &other)| *span = span.hull(other));
}

/// Shapes side by side in one allocation.
#[derive(Clone, Debug)]
pub struct Shapes {
    axes: usize,
    spans: Vec<Span>,
}

impl Shapes {
    pub fn with_capacity(axes: usize, shapes: usize) -> Self {
        Self { axes, spans: Vec::with_capacity(axes * shapes) }
    }

    pub fn push(&mut self, shape: impl IntoIterator<Item = Span>) {
        self.spans.extend(shape);
    }

    pub fn clear(&mut self) {
        self.spans.clear();
    }
}

impl Index<usize> for Shapes {
    type Output = Shape;

    fn index(&self, number: usize) -> &Shape {
        &self.spans[number * self.axes..][..self.axes]
    }
}
