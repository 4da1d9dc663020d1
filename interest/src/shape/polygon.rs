//! Polygons with holes, whose edges are straight in latitude and longitude.

use super::Band;
use super::cover::Shape;
use super::spans::{Fit, Slice, Spans};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    /// It may lie past the date line.
    pub lon: f64,
    pub lat: f64,
}

#[derive(Clone, Copy)]
struct Edge(Point, Point);

impl Edge {
    /// Whether it passes through the band, and does not just touch it.
    fn enters(self, band: Band) -> bool {
        self.0.lat.max(self.1.lat) > band.south && self.0.lat.min(self.1.lat) < band.north
    }

    fn lon_at(self, lat: f64) -> f64 {
        let Self(from, to) = self;
        from.lon + (to.lon - from.lon) * (lat - from.lat) / (to.lat - from.lat)
    }

    fn span(self, band: Band) -> (f64, f64) {
        let [a, b] = [self.0, self.1].map(|end| match end.lat.clamp(band.south, band.north) {
            lat if lat == end.lat => end.lon,
            lat => self.lon_at(lat),
        });
        (a.min(b), a.max(b))
    }
}

/// The edges of each way to read one ring.
pub struct Ring(Vec<Vec<Edge>>);

impl Ring {
    /// Each reading ends at its first point.
    pub fn new(readings: &[Vec<Point>]) -> Self {
        let edges = |points: &Vec<Point>| points.windows(2).map(|it| Edge(it[0], it[1])).collect();
        Self(readings.iter().map(edges).collect())
    }

    fn edges(&self) -> impl Iterator<Item = Edge> {
        self.0.iter().flatten().copied()
    }

    fn within(&self, band: Band) -> Self {
        let kept = |edges: &Vec<Edge>| edges.iter().copied().filter(|it| it.enters(band)).collect();
        Self(self.0.iter().map(kept).collect())
    }

    fn slice(&self, band: Band) -> Slice {
        self.0.iter().map(|edges| slice(edges, band)).reduce(Slice::either).unwrap_or_default()
    }
}

/// At a longitude that no edge touches, the whole band is as its middle is.
fn slice(edges: &[Edge], band: Band) -> Slice {
    let middle = band.middle();
    let crossing = edges.iter().filter(|edge| (edge.0.lat > middle) != (edge.1.lat > middle));
    let mut crossings: Vec<_> = crossing
        .map(|edge| (edge.lon_at(middle), if edge.0.lat > middle { 1 } else { -1 }))
        .collect();
    crossings.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));

    // Tools disagree on whether ground that a ring goes round twice is inside it.
    let (mut encircled, mut odd, mut winding) = (Vec::new(), Vec::new(), 0);
    for pair in crossings.windows(2) {
        winding += pair[0].1;
        encircled.extend((winding != 0).then_some((pair[0].0, pair[1].0)));
        odd.extend((winding % 2 != 0).then_some((pair[0].0, pair[1].0)));
    }
    let boundary = Spans::new(edges.iter().map(|edge| edge.span(band)));
    let [most, least] = [encircled, odd]
        .map(Spans::new)
        .map(|inside| Fit { outer: inside.union(&boundary), inner: inside.without(&boundary) });
    Slice { most, least }
}

pub struct Polygon {
    pub outline: Ring,
    pub holes: Vec<Ring>,
}

impl Polygon {
    fn edges(&self) -> impl Iterator<Item = Edge> {
        self.outline.edges().chain(self.holes.iter().flat_map(Ring::edges))
    }
}

impl Shape for Polygon {
    fn band(&self) -> Band {
        let lats = || self.outline.edges().map(|edge| edge.0.lat);
        Band::around(lats().fold(f64::MAX, f64::min), lats().fold(f64::MIN, f64::max))
    }

    fn slice(&self, band: Band) -> Slice {
        let holes = Vec::from_iter(self.holes.iter().map(|hole| hole.slice(band)));
        self.outline.slice(band).without(&holes)
    }

    fn within(&self, band: Band) -> Self {
        let holes = self.holes.iter().map(|hole| hole.within(band));
        let holes = holes.filter(|hole| hole.edges().next().is_some()).collect();
        Self { outline: self.outline.within(band), holes }
    }

    fn size(&self) -> usize {
        self.edges().count()
    }

    /// At a corner near the middle if there is one, so that an L or a T takes few rectangles.
    fn cut(&self, band: Band) -> f64 {
        let offsets = self.edges().map(|edge| edge.0.lat - band.middle());
        let near = offsets.filter(|offset| offset.abs() <= band.height() / 4.0);
        band.middle() + near.min_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0)
    }
}
