//! Cutting shapes into bands of latitude, until rectangles fit them closely enough.

use std::collections::BinaryHeap;
use std::fmt;

use super::spans::{Slice, Spans};
use super::sweep::{Rectangle, outside, union};
use super::{Band, HALF_TURN, POLE};

pub const MAX_RECTANGLES: usize = 16_384;
/// Edges looked at for one cover. It bounds the time and memory taken.
const MAX_WORK: usize = 1 << 24;
/// A band of so few ticks, about 10 cm, is not cut again.
const LEAST_HEIGHT: f64 = 8.0;

pub(super) trait Shape {
    /// The latitudes that it has.
    fn band(&self) -> Band;
    /// As much of it as matters to `band`.
    fn within(&self, band: Band) -> Self;
    /// For the band of `within`.
    fn slice(&self, band: Band) -> Slice;
    /// The work of one slice.
    fn size(&self) -> usize;
    /// A good latitude to cut `band` at, in its middle half.
    fn cut(&self, band: Band) -> f64;
}

#[derive(Debug)]
pub struct TooIntricate;

impl fmt::Display for TooIntricate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "this shape is too thin or intricate to fit with {MAX_RECTANGLES} boxes; \
             simplify it, or allow more excess area with a last argument such as `100%`"
        )
    }
}

pub struct Cover {
    /// These hold the whole shape.
    pub shape: Vec<Rectangle>,
    /// These hold all the rest of the earth.
    pub rest: Vec<Rectangle>,
}

impl Cover {
    /// Of one circle, with at most `excess` more ground area than it has.
    pub fn of_circle(circle: super::Circle, excess: f64) -> Result<Self, TooIntricate> {
        Self::new(&[circle], excess, 0.0)
    }

    /// Of the union of `shapes`, whose edges may be off by `error` ticks.
    pub(super) fn new<S: Shape>(
        shapes: &[S],
        excess: f64,
        error: f64,
    ) -> Result<Self, TooIntricate> {
        let mut pieces = Pieces::default();
        shapes.iter().try_for_each(|shape| pieces.add(shape.within(shape.band()), shape.band()))?;
        // Where shapes overlap, the sum of their areas counts the same ground twice.
        let mut distinct = 1.0;
        loop {
            while pieces.waste > excess * distinct * pieces.needed && pieces.cut_worst()? {}
            let needed = union(&pieces.rectangles(|slice| &slice.most.inner))?;
            let area: f64 = needed.iter().map(|it| it.area()).sum();
            if pieces.waste <= excess * area || !pieces.cut_worst()? {
                break;
            }
            distinct = 0.99 * (area / pieces.needed).min(distinct);
        }
        let finish = |rectangles: Vec<Rectangle>| {
            let grown = rectangles.into_iter().map(|it| it.grown(error));
            union(&Vec::from_iter(grown.flat_map(with_other_names)))
        };
        Ok(Self {
            shape: finish(pieces.rectangles(|slice| &slice.most.outer))?,
            rest: finish(outside(&pieces.rectangles(|slice| &slice.least.inner))?)?,
        })
    }
}

/// The date line is both 180 and -180 degrees, and a pole has every longitude.
fn with_other_names(rectangle: Rectangle) -> impl Iterator<Item = Rectangle> {
    let Rectangle { south, north, west, east } = rectangle;
    let cap = |south| Rectangle { south, north: south + 1.0, west: -HALF_TURN, east: HALF_TURN };
    let west = west - f64::from(west == -HALF_TURN);
    let east = east + f64::from(east == HALF_TURN);
    let caps = [(south == -POLE).then(|| cap(-POLE)), (north == POLE).then(|| cap(POLE - 1.0))];
    caps.into_iter().flatten().chain([Rectangle { west, east, ..rectangle }])
}

/// One band of one shape.
struct Piece<S> {
    shape: S,
    band: Band,
    slice: Slice,
}

impl<S> Piece<S> {
    /// The area that is surely to be covered.
    fn needed(&self) -> f64 {
        self.band.weight() * self.slice.most.inner.width()
    }

    /// The excess area that cutting could save.
    fn waste(&self) -> f64 {
        let width = self.slice.most.doubt().max(self.slice.least.doubt());
        if self.band.height() > LEAST_HEIGHT { self.band.weight() * width } else { 0.0 }
    }
}

struct Pieces<S> {
    /// `None` for one that has been cut.
    all: Vec<Option<Piece<S>>>,
    /// The bits of each one's waste, which sort as it does, and its place.
    by_waste: BinaryHeap<(u64, usize)>,
    waste: f64,
    needed: f64,
    rectangles: usize,
    work: usize,
}

impl<S> Default for Pieces<S> {
    fn default() -> Self {
        let (all, by_waste) = Default::default();
        Self { all, by_waste, waste: 0.0, needed: 0.0, rectangles: 0, work: 0 }
    }
}

impl<S: Shape> Pieces<S> {
    fn add(&mut self, shape: S, band: Band) -> Result<(), TooIntricate> {
        let piece = Piece { slice: shape.slice(band), shape, band };
        self.waste += piece.waste();
        self.needed += piece.needed();
        self.rectangles += piece.slice.most.outer.iter().len();
        self.work += piece.shape.size() + 1;
        self.by_waste
            .extend((piece.waste() > 0.0).then(|| (piece.waste().to_bits(), self.all.len())));
        self.all.push(Some(piece));
        let is_too_much = self.rectangles > MAX_RECTANGLES || self.work > MAX_WORK;
        if is_too_much { Err(TooIntricate) } else { Ok(()) }
    }

    /// Whether there was any waste left to cut.
    fn cut_worst(&mut self) -> Result<bool, TooIntricate> {
        let Some(piece) = self.by_waste.pop().and_then(|(_, place)| self.all[place].take()) else {
            return Ok(false);
        };
        self.waste -= piece.waste();
        self.needed -= piece.needed();
        self.rectangles -= piece.slice.most.outer.iter().len();
        let cut = piece.shape.cut(piece.band).round();
        for band in [Band { north: cut, ..piece.band }, Band { south: cut, ..piece.band }] {
            self.add(piece.shape.within(band), band)?;
        }
        Ok(true)
    }

    fn rectangles(&self, part: fn(&Slice) -> &Spans) -> Vec<Rectangle> {
        let mut rectangles = Vec::new();
        for &Piece { band: Band { south, north }, ref slice, .. } in self.all.iter().flatten() {
            let spans = part(slice).iter();
            rectangles.extend(spans.map(|(west, east)| Rectangle { south, north, west, east }));
        }
        rectangles
    }
}
