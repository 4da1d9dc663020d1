//! Sets of longitudes.

use super::{HALF_TURN, TURN};

/// Intervals from west to east, in order, apart, and within -180 to 180 degrees.
#[derive(Clone, Debug, Default)]
pub struct Spans(Vec<(f64, f64)>);

impl Spans {
    pub fn everywhere() -> Self {
        Self(vec![(-HALF_TURN, HALF_TURN)])
    }

    /// The union of intervals that may run past the date line.
    pub fn new(intervals: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut all = Vec::new();
        for (west, east) in intervals {
            if east - west >= TURN {
                return Self::everywhere();
            }
            let shift = ((west + HALF_TURN) / TURN).floor() * TURN;
            let (west, east) = (west - shift, east - shift);
            all.push((west, east.min(HALF_TURN)));
            all.extend((east > HALF_TURN).then_some((-HALF_TURN, east - TURN)));
        }
        all.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        all.dedup_by(|later, kept| {
            let touch = later.0 <= kept.1;
            if touch {
                kept.1 = kept.1.max(later.1);
            }
            touch
        });
        Self(all)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (f64, f64)> {
        self.0.iter().copied()
    }

    pub fn width(&self) -> f64 {
        self.iter().map(|(west, east)| east - west).sum()
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::new(self.iter().chain(other.iter()))
    }

    /// The other longitudes, with the ends of these.
    pub fn complement(&self) -> Self {
        let wests = [-HALF_TURN].into_iter().chain(self.iter().map(|span| span.1));
        let easts = self.iter().map(|span| span.0).chain([HALF_TURN]);
        Self::new(wests.zip(easts).filter(|(west, east)| west < east))
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = Vec::new();
        for (west, east) in self.iter() {
            let first = other.0.partition_point(|span| span.1 < west);
            let overlapping = other.0[first..].iter().take_while(|span| span.0 <= east);
            both.extend(overlapping.map(|span| (span.0.max(west), span.1.min(east))));
        }
        Self(both)
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut left = self.intersection(&other.complement());
        left.0.retain(|(west, east)| west < east);
        left
    }
}

/// What a shape is to each longitude, within one band of latitude.
#[derive(Clone, Debug, Default)]
pub struct Fit {
    /// It touches no others.
    pub outer: Spans,
    /// These are inside it, all through the band.
    pub inner: Spans,
}

impl Fit {
    /// The width that narrower bands could settle.
    pub fn doubt(&self) -> f64 {
        (self.outer.width() - self.inner.width()).max(0.0)
    }

    fn combine(&self, other: &Self, by: fn(&Spans, &Spans) -> Spans) -> Self {
        Self { outer: by(&self.outer, &other.outer), inner: by(&self.inner, &other.inner) }
    }

    fn without<'a>(&self, holes: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let inside = Spans::new(holes.clone().flat_map(|hole| hole.inner.iter()));
        let touching = Spans::new(holes.flat_map(|hole| hole.outer.iter()));
        Self { outer: self.outer.without(&inside), inner: self.inner.without(&touching) }
    }
}

/// The same for a shape that can be read in several ways.
#[derive(Clone, Debug, Default)]
pub struct Slice {
    /// The ground that some reading has.
    pub most: Fit,
    /// The ground that all have.
    pub least: Fit,
}

impl Slice {
    /// For a shape that is one or the other.
    pub fn either(self, other: Self) -> Self {
        Self {
            most: self.most.combine(&other.most, Spans::union),
            least: self.least.combine(&other.least, Spans::intersection),
        }
    }

    pub fn without(self, holes: &[Self]) -> Self {
        Self {
            most: self.most.without(holes.iter().map(|hole| &hole.least)),
            least: self.least.without(holes.iter().map(|hole| &hole.most)),
        }
    }
}
