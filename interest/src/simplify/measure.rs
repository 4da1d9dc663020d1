//! What a merge costs.

use std::sync::Arc;

use super::Cost;
use super::axis::Axis;
use super::shape::{Shape, Shapes, Span, max, min};
use super::traffic::Traffic;
use crate::hyperbox::bound_of;
use crate::{Bound, Hyperbox, Space};

/// The most bounds to which an axis is fitted.
const TYPICAL: usize = 1024;
/// A merge that joins different categories has a penalty of this share of the two boxes' volume,
const CATEGORY_PENALTY: f64 = 0.2;
/// but at most this many times its excess, so that one that loses nothing stays free.
const PENALTY_LIMIT: f64 = 8.0;
/// A share of a hull's volume that may be no more than rounding.
const NOISE: f64 = 1e-12;

/// A volume. The bits of a float that is not negative are in the order of its values.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Volume(u64);

impl Volume {
    fn new(volume: f64) -> Self {
        Self(max(volume, 0.0).to_bits())
    }

    fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

/// What the hull of two boxes holds that neither does: the cost of merging them, and the gain
/// from keeping them apart.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Excess {
    records: u32,
    volume: Volume,
}

impl Excess {
    pub const NONE: Self = Self { records: 0, volume: Volume(0) };

    /// Whether it is more than `factor` times `other`.
    pub fn exceeds(self, other: Self, factor: f64) -> bool {
        match self.records == other.records {
            true => self.volume.get() > factor * other.volume.get(),
            false => f64::from(self.records) > factor * f64::from(other.records),
        }
    }
}

/// A [`Cost`], fitted to a set of boxes.
#[derive(Clone, Debug)]
pub struct Measure {
    space: Space,
    cost: Cost,
    /// The dimensions that some box bounds.
    axes: Vec<Axis>,
    traffic: Option<Arc<Traffic>>,
}

impl Measure {
    pub fn new(space: &Space, cost: &Cost, boxes: &[Hyperbox]) -> Self {
        let (space, cost) = (space.clone(), cost.clone());
        let mut measure = Self { space, cost, axes: Vec::new(), traffic: None };
        measure.refit(boxes);
        measure
    }

    /// Forgets all boxes but these. Earlier costs cannot be compared with later ones.
    pub fn refit(&mut self, boxes: &[Hyperbox]) {
        let mut counts = [0_usize; 256];
        let bounds = || boxes.iter().flat_map(Hyperbox::bounds).copied();
        bounds().for_each(|bound| counts[usize::from(bound.dimension)] += 1);

        self.axes.clear();
        for ((number, dimension), count) in (0..).zip(self.space.dimensions()).zip(counts) {
            if count > 0 {
                let own = || bounds().filter(|bound| bound.dimension == number);
                let typical = own().step_by(count.div_ceil(TYPICAL));
                let mut axis = Axis::fit(number, dimension.scalar, typical);
                own().for_each(|bound| axis.admit(bound));
                self.axes.push(axis);
            }
        }
        self.project_sample();
    }

    /// Makes room for one more box. Earlier costs stay roughly right.
    pub fn admit(&mut self, new: &Hyperbox) {
        for &bound in new.bounds() {
            if let Some(axis) = self.axes.iter_mut().find(|axis| axis.dimension == bound.dimension)
            {
                axis.admit(bound);
            } else if let Some(known) = self.space.dimensions().get(usize::from(bound.dimension)) {
                self.axes.push(Axis::fit(bound.dimension, known.scalar, [bound].into_iter()));
                self.project_sample();
            }
        }
    }

    fn project_sample(&mut self) {
        let dimensions: Vec<_> = self.axes.iter().map(|axis| axis.dimension).collect();
        if let Cost::Traffic(sample) = &self.cost
            && self.traffic.as_ref().is_none_or(|traffic| traffic.dimensions() != dimensions)
        {
            self.traffic = Some(Arc::new(Traffic::new(sample, dimensions)));
        }
    }

    pub fn axes(&self) -> &[Axis] {
        &self.axes
    }

    pub fn counts_traffic(&self) -> bool {
        self.traffic.is_some()
    }

    pub fn shape(&self, bounds: &[Bound]) -> impl Iterator<Item = Span> {
        self.axes.iter().map(|axis| Span::of(bound_of(bounds, axis.dimension), axis.scalar))
    }

    pub fn shapes<'a>(&self, boxes: impl ExactSizeIterator<Item = &'a Hyperbox>) -> Shapes {
        let mut shapes = Shapes::with_capacity(self.axes.len(), boxes.len());
        boxes.for_each(|key| shapes.push(self.shape(key.bounds())));
        shapes
    }

    pub fn volume(&self, key: &Hyperbox) -> Volume {
        let spans = self.axes.iter().zip(self.shape(key.bounds()));
        Volume::new(spans.map(|(axis, span)| axis.length(span)).product())
    }

    #[inline]
    pub fn excess(&self, a: &Shape, b: &Shape) -> Excess {
        let records = self.traffic.as_ref().map_or(0, |traffic| traffic.between(a, b));
        Excess { records, volume: self.excess_volume(a, b) }
    }

    #[inline]
    pub fn excess_volume(&self, a: &Shape, b: &Shape) -> Volume {
        let [mut hull, mut first, mut second, mut both] = [1.0; 4];
        let mut crosses = false;
        for ((axis, &a), &b) in self.axes.iter().zip(a).zip(b) {
            let (a, b) = (axis.clip(a), axis.clip(b));
            let common = a.intersection(b);
            hull *= axis.clipped_length(a.hull(b));
            first *= axis.clipped_length(a);
            second *= axis.clipped_length(b);
            both *= axis.clipped_length(common);
            crosses |= axis.categorical & (common.low > common.high);
        }
        let union = first + second - both;
        let excess = hull * (1.0 - NOISE) - union;
        Volume::new(if crosses {
            excess + min(CATEGORY_PENALTY * union, PENALTY_LIMIT * excess)
        } else {
            excess
        })
    }

    /// The volume of `from` when it is stretched just far enough to touch `to`.
    pub fn distance(&self, from: &Shape, to: &[Bound]) -> Volume {
        let spans = self.axes.iter().zip(from).zip(self.shape(to));
        let lengths = spans.map(|((axis, from), to)| {
            axis.length(Span { low: min(from.low, to.high), high: max(from.high, to.low) })
        });
        Volume::new(lengths.product())
    }
}
