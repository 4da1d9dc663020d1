//! Unions and complements of rectangles.

use std::collections::BTreeMap;

use super::cover::{MAX_RECTANGLES, TooIntricate};
use super::spans::Spans;
use super::{Band, POLE};

/// Sides of rectangles looked at in one sweep. It bounds the time taken.
const MAX_WORK: usize = 1 << 24;

/// Its sides are part of it.
#[derive(Clone, Copy, Debug)]
pub struct Rectangle {
    pub south: f64,
    pub north: f64,
    pub west: f64,
    pub east: f64,
}

impl Rectangle {
    /// With each side moved out by `ticks`, and on to a whole number.
    pub fn grown(self, ticks: f64) -> Self {
        Self {
            south: (self.south - ticks).floor().max(-POLE),
            north: (self.north + ticks).ceil().min(POLE),
            west: (self.west - ticks).floor(),
            east: (self.east + ticks).ceil(),
        }
    }

    /// In proportion to its ground area.
    pub(super) fn area(self) -> f64 {
        Band { south: self.south, north: self.north }.weight() * (self.east - self.west)
    }
}

/// The same ground with no overlap, and nothing past the date line.
pub fn union(rectangles: &[Rectangle]) -> Result<Vec<Rectangle>, TooIntricate> {
    sweep(rectangles, |spans| spans)
}

/// The rest of the earth, with the edges of `rectangles`.
pub fn outside(rectangles: &[Rectangle]) -> Result<Vec<Rectangle>, TooIntricate> {
    sweep(rectangles, |spans| spans.complement())
}

/// Goes from south to north. A rectangle of the result grows for as long as its sides stay.
fn sweep(
    rectangles: &[Rectangle],
    choose: fn(Spans) -> Spans,
) -> Result<Vec<Rectangle>, TooIntricate> {
    let mut waiting = rectangles.to_vec();
    waiting.sort_unstable_by(|a, b| b.south.total_cmp(&a.south));
    let mut lats = Vec::from_iter(waiting.iter().flat_map(|it| [it.south, it.north]));
    lats.extend([-POLE, POLE]);
    lats.sort_unstable_by(f64::total_cmp);
    lats.dedup();

    let (mut result, mut here, mut work) = (Vec::<Rectangle>::new(), Vec::new(), 0);
    let mut growing = BTreeMap::new();
    for pair in lats.windows(2) {
        let (south, north) = (pair[0], pair[1]);
        here.extend(std::iter::from_fn(|| waiting.pop_if(|it| it.south <= south)));
        here.retain(|it| it.north > south);
        let before = std::mem::take(&mut growing);
        for (west, east) in choose(Spans::new(here.iter().map(|it| (it.west, it.east)))).iter() {
            let sides = (west.to_bits(), east.to_bits());
            let place = before.get(&sides).copied().unwrap_or_else(|| {
                result.push(Rectangle { south, north, west, east });
                result.len() - 1
            });
            result[place].north = north;
            growing.insert(sides, place);
        }
        work += here.len();
        if work > MAX_WORK || result.len() > 2 * MAX_RECTANGLES {
            return Err(TooIntricate);
        }
    }
    Ok(result)
}
