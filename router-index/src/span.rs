//! Spans: boxes reduced to a range of buckets on each of a node's axes.

use interest::Bound;
use router_common::axis::Axis;
use router_common::index::{LAST_BUCKET as LAST, MAX_AXES};

/// For each axis the first bucket, then for each the distance of the last from the end. Held so,
/// the hull of two spans is their minimum: one vector instruction.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[repr(align(4))]
pub struct Span([u8; 2 * MAX_AXES]);

impl Span {
    /// The empty span: the identity of [`Self::hull`].
    pub const NONE: Self = Self([LAST; 2 * MAX_AXES]);

    pub fn of(axes: &[Axis], bounds: impl Iterator<Item = Bound>) -> Self {
        let mut span = Self([0; 2 * MAX_AXES]);
        for bound in bounds {
            if let Some(n) =
                axes.iter().position(|axis| axis.dimension() == usize::from(bound.dimension))
            {
                let [first, last] = axes[n].sides(bound.low, bound.high, LAST.into());
                span.set_margins(n, [first as u8, LAST - last as u8]);
            }
        }
        span
    }

    #[inline]
    pub fn hull(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = other.min(*own));
        self
    }

    /// The buckets before it and after it on an axis.
    pub fn margins(self, axis: usize) -> [u8; 2] {
        [self.0[axis], self.0[MAX_AXES + axis]]
    }

    pub fn set_margins(&mut self, axis: usize, margins: [u8; 2]) {
        [self.0[axis], self.0[MAX_AXES + axis]] = margins;
    }

    /// At least 1.
    pub fn width(self, axis: usize) -> u8 {
        (LAST - self.0[MAX_AXES + axis]).saturating_sub(self.0[axis]) + 1
    }

    /// Twice the middle bucket.
    pub fn centre(self, axis: usize) -> usize {
        usize::from(self.0[axis] + (LAST - self.0[MAX_AXES + axis]))
    }

    /// In proportion to the chance that a search has to look inside.
    pub fn volume(self, axes: usize) -> u64 {
        (0..axes).map(|axis| u64::from(self.width(axis))).product()
    }
}
