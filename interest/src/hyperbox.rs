//! Boxes: conjunctions of interval tests.

use std::fmt;

use router_common::MAX_FIELDS;
use smallvec::SmallVec;

use crate::bounds::Bounds;
use crate::{Space, filter};

/// An inclusive interval of keys on one dimension. A record that lacks the dimension passes.
///
/// An unbounded side is 0 or `u64::MAX`, whatever the dimension's type. Routers hold millions of
/// these, so the fields are packed: copy them rather than borrow them.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[repr(C, packed)]
pub struct Bound {
    /// The dimension's number in its space.
    pub dimension: u8,
    /// The least key.
    pub low: u64,
    /// The greatest key.
    pub high: u64,
}

impl Bound {
    /// The keys `low..=high`.
    pub fn new(dimension: u8, low: u64, high: u64) -> Self {
        if low > high { Self::empty(dimension) } else { Self { dimension, low, high } }
    }

    /// Every key.
    pub fn full(dimension: u8) -> Self {
        Self { dimension, low: 0, high: u64::MAX }
    }

    /// No key. That is not nothing: it still passes the records that lack the dimension.
    pub fn empty(dimension: u8) -> Self {
        // Turned inside out like this, it needs no special case in comparisons and hulls.
        Self { dimension, low: u64::MAX, high: 0 }
    }

    /// Whether it holds every key.
    pub fn is_full(self) -> bool {
        self == Self::full(self.dimension)
    }

    /// Whether it holds no key.
    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    /// The keys in both.
    pub fn intersection(self, other: Self) -> Self {
        Self::new(self.dimension, self.low.max(other.low), self.high.min(other.high))
    }

    /// The least interval that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high), ..self }
    }

    /// The one or two intervals that hold the other keys.
    pub(crate) fn complement(self) -> Vec<Self> {
        let Self { dimension, low, high } = self;
        if self.is_empty() {
            return vec![Self::full(dimension)];
        }
        let below = low.checked_sub(1).map(|high| Self::new(dimension, 0, high));
        let above = high.checked_add(1).map(|low| Self::new(dimension, low, u64::MAX));
        let sides: Vec<_> = below.into_iter().chain(above).collect();
        if sides.is_empty() { vec![Self::empty(dimension)] } else { sides }
    }
}

/// A box: the records that pass each of its bounds. Clones are cheap.
#[derive(Clone, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Hyperbox(Bounds);

impl Hyperbox {
    /// The whole space.
    pub fn all() -> Self {
        Self::default()
    }

    /// The box of the records that pass all of `bounds`.
    pub fn new(bounds: impl IntoIterator<Item = Bound>) -> Self {
        Self::keeping_full(bounds.into_iter().filter(|bound| !bound.is_full()))
    }

    /// The same for an exclusion, where even a full bound says something: that the record has
    /// the dimension.
    pub fn keeping_full(bounds: impl IntoIterator<Item = Bound>) -> Self {
        let normal = |bound: Bound| Bound::new(bound.dimension, bound.low, bound.high);
        let mut bounds: SmallVec<[_; MAX_FIELDS]> = bounds.into_iter().map(normal).collect();
        bounds.sort_unstable();
        bounds.dedup_by(|later, kept| {
            let same = later.dimension == kept.dimension;
            if same {
                *kept = kept.intersection(*later);
            }
            same
        });
        Self(bounds[..].into())
    }

    /// Its bounds, by dimension.
    #[inline]
    pub fn bounds(&self) -> &[Bound] {
        &self.0
    }

    /// Its bound on `dimension`, which is full if it has none.
    #[inline]
    pub fn bound(&self, dimension: u8) -> Bound {
        bound_of(&self.0, dimension)
    }

    /// A bit for each of the first 16 dimensions that it bounds. [`Self::bounds`] has the others too.
    #[inline]
    pub fn dimensions(&self) -> u16 {
        self.mask() as u16
    }

    /// Whether every record in `other` is in this box.
    #[inline]
    pub fn contains(&self, other: &Self) -> bool {
        covers(&self.0, &other.0)
    }

    /// Whether a record is in the box, given its key for each dimension that it has.
    pub fn matches(&self, key: impl Fn(u8) -> Option<u64>) -> bool {
        self.0.iter().all(|bound| {
            key(bound.dimension).is_none_or(|key| bound.low <= key && key <= bound.high)
        })
    }

    /// The records in both.
    pub fn intersection(&self, other: &Self) -> Self {
        match () {
            () if other.contains(self) => self.clone(),
            () if self.contains(other) => other.clone(),
            () => Self::new(self.0.iter().chain(&*other.0).copied()),
        }
    }

    /// The least box that contains both.
    pub fn hull(&self, other: &Self) -> Self {
        Self::new(self.0.iter().map(|bound| bound.hull(other.bound(bound.dimension))))
    }

    /// The least box that contains all of `boxes`, of which there must be some.
    pub fn hull_of<'a>(mut boxes: impl Iterator<Item = &'a Self>) -> Self {
        let first = boxes.next().map_or(&[][..], Self::bounds);
        let mut bounds = SmallVec::<[_; MAX_FIELDS]>::from_slice(first);
        for other in boxes {
            bounds.iter_mut().for_each(|bound| *bound = bound.hull(other.bound(bound.dimension)));
        }
        Self::new(bounds)
    }

    /// The records of this box that `exclusion` leaves. It takes only those that have each of its
    /// dimensions.
    pub fn without(&self, exclusion: &Self) -> Vec<Self> {
        let cuts = exclusion.bounds();
        if cuts.iter().any(|&cut| cut.intersection(self.bound(cut.dimension)).is_empty()) {
            return vec![self.clone()];
        }
        let mut inside = self.0.to_vec();
        let mut pieces = Vec::new();
        for &cut in cuts {
            let own = self.bound(cut.dimension);
            let mut sides: Vec<_> =
                cut.complement().into_iter().map(|side| side.intersection(own)).collect();
            // Either side passes the records that lack the dimension, so one empty side is enough.
            sides.sort_unstable();
            if sides.last().is_some_and(|side| side.is_empty()) {
                sides.truncate(1);
            }
            pieces.extend(
                sides.into_iter().map(|side| Self::new(inside.iter().copied().chain([side]))),
            );
            inside.push(cut);
        }
        pieces
    }

    /// The box in the filter language, as `NAME in LOW..HIGH` joined by `and`.
    pub fn display<'a>(&'a self, space: &'a Space) -> impl fmt::Display + 'a {
        fmt::from_fn(move |f| f.write_str(&filter::display(self, space)))
    }
}

/// What routers and tools need of a box. It is a trait so that `afsp` can export the type without
/// these.
pub trait HyperboxExt {
    /// A bit for each dimension that it bounds.
    fn mask(&self) -> u32;
    /// The box in the filter language, with names, ids and units, as in
    /// `id = 1:1:5 and force = friendly`. It reads back as the same box.
    fn describe(&self, space: &Space) -> String;
}

impl HyperboxExt for Hyperbox {
    fn describe(&self, space: &Space) -> String {
        filter::describe(self, space)
    }

    #[inline]
    fn mask(&self) -> u32 {
        self.0.iter().fold(0, |bits, bound| bits | 1_u32.unbounded_shl(bound.dimension.into()))
    }
}

#[inline]
pub(crate) fn bound_of(bounds: &[Bound], dimension: u8) -> Bound {
    bounds
        .iter()
        .copied()
        .find(|bound| bound.dimension == dimension)
        .unwrap_or(Bound::full(dimension))
}

#[inline]
pub(crate) fn covers(outer: &[Bound], inner: &[Bound]) -> bool {
    outer.iter().enumerate().all(|(n, outer)| {
        // Most boxes of a channel bound the same dimensions.
        let aligned = inner.get(n).copied().filter(|inner| inner.dimension == outer.dimension);
        let inner = aligned.unwrap_or_else(|| bound_of(inner, outer.dimension));
        outer.low <= inner.low && inner.high <= outer.high
    })
}

/// A bit for each of some dimensions.
pub fn mask_of(dimensions: &[u8]) -> u32 {
    dimensions.iter().fold(0, |mask, dimension| mask | 1 << dimension)
}
